import dataclasses
import pickle
import socket
import subprocess
import sys

import jax
import pandas as pd
import pytest

import rpurn_jax as rp
from tests.chi2 import two_processes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rpurn_jax.RpurnWarning")]


def in_two_processes(fit, folder):
    (folder / "fit").write_bytes(pickle.dumps(dataclasses.replace(fit, _prior_source=None)))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, two_processes.__file__, address, str(n), folder])
        for n in range(2)
    ]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [pickle.loads((folder / str(n)).read_bytes()) for n in range(2)]


def assert_same(found, expected):
    assert isinstance(found, rp.Chi2Result), found
    for name, value in vars(expected).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(found, name), value, rtol=1e-9, atol=1e-12)
        elif isinstance(value, float) or name == "lam_interval":
            assert getattr(found, name) == pytest.approx(value, rel=1e-9), name
        else:
            assert getattr(found, name) == value, name


def test_two_processes_agree_with_one_and_fail_together(data, partial_fit, tmp_path):
    # One test, since starting the processes costs more than most of what they are asked.
    both = in_two_processes(partial_fit, tmp_path)
    for name, arguments in two_processes.cases(partial_fit, [0, 1, 2, 3]).items():
        expected = rp.chi2_test(**arguments)
        for found in both:
            assert_same(found[name], expected)
    for name, words in {
        "categories": "the same categories",
        "clusters": "More than one process holds the clusters 'north'",
        "early": "counts must be whole numbers",
        "late": "lam must be positive",
        "seed": "the same seed",
        "lam": "the same lam",
        "p0": "the same null",
        "fits": "Pass the mesh to fit too",
        "groups": "must hold only its own",
    }.items():
        assert all(words in found[f"wrong {name}"] for found in both), name
    assert both[0]["wrong late"].startswith("Process 1 stopped with ValueError")

    first, second = (x["quick fit"] for x in both)
    assert_same(first, second)
    expected = rp.chi2_test(data, lam=partial_fit)
    # The interval spans about 4 standard deviations, and the 512 draws are worth at least 128.
    lower, upper = expected.lam_interval
    assert abs(first.lam - expected.lam) < 4 * (upper - lower) / 4 / 128**0.5
    assert first.lam_source == expected.lam_source


def test_a_mesh_in_one_process_changes_nothing(data):
    assert_same(rp.chi2_test(data, mesh=jax.make_mesh((3,), ("x",))), rp.chi2_test(data))
    with pytest.raises(ValueError, match="mesh"):
        rp.chi2_test(data, mesh=3)
