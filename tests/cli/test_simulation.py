import gzip
import io
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import rpurn_jax as rp
from rpurn_jax._cli import simulation

LINE = "simulate --alpha 0.6 --beta 0.7 --steps 30 --clusters 11 --seed 5"


@pytest.mark.usefixtures("x64")
def test_batches_make_the_draws_of_simulate_and_read_back(rpurn, monkeypatch):
    monkeypatch.setattr(simulation, "_BATCH_VALUES", 120)
    monkeypatch.setattr(simulation, "_ROWS_AT_ONCE", 50)
    labels = ["--b0", '"a, b"=5,c=3,été=2', "--B0", "c=4"]
    status, out, err = rpurn(LINE, *labels)
    assert (status, err) == (0, "")
    data = rp.read(io.StringIO(out), "category", "cluster", "step")
    expected = rp.simulate(jax.random.key(5), rp.Urn(0.6, 0.7, [5, 3, 2], [0, 4, 0]), 30, 11)
    assert data.categories == ("a, b", "c", "été")
    np.testing.assert_array_equal(data.to_arrays(), expected)

    assert rpurn(f"{LINE} --out urn.csv.gz", *labels) == (0, "", "")
    assert gzip.decompress(Path("urn.csv.gz").read_bytes()).decode() == out


@pytest.mark.usefixtures("x64")
def test_labels_are_protected_from_spreadsheets_and_read_back(rpurn):
    labels = ["=1+2", "'=1+2", "+", "-a", "@b", "-1", "'tis"]
    out = rpurn(LINE, "--b0", ",".join(f"{label}=9" for label in labels)).out
    cells = {line.split(",")[2] for line in out.split()[1:]}
    assert cells == {"'=1+2", "''=1+2", "'+", "'-a", "'@b", "-1", "'tis"}
    data = rp.read(io.StringIO(out), "category", "cluster", "step")
    assert data.categories == tuple(sorted(labels))


def test_an_interruption_keeps_the_old_file(rpurn, monkeypatch):
    def interrupted(*_):
        yield np.zeros(30, int)
        raise KeyboardInterrupt

    monkeypatch.setattr(simulation, "_draws", interrupted)
    before = Path("data.csv").read_bytes()
    assert rpurn(f"{LINE} --b0 1,1 --out data.csv") == (130, "", "")
    assert Path("data.csv").read_bytes() == before
    assert sorted(os.listdir()) == ["counts.csv", "data.csv"]
