import json
import socket
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import handlers

import rpurn_jax as rp
from rpurn_jax._core import routes
from rpurn_jax._sampling import density


@pytest.mark.slow
@pytest.mark.parametrize("is_set", [False, True])
@pytest.mark.parametrize("pooling", ["complete", "partial"])
def test_a_fit_on_a_mesh_is_the_same_fit(data, pooling, is_set, request):
    mesh = jax.make_mesh((3,), ("x",))
    with jax.set_mesh(mesh if is_set else None):
        fit = rp.fit(data, pooling, mesh=mesh, num_draws=500)
    assert fit.sampler == "laplace"
    for name in ("beta", "p0"):
        expected = request.getfixturevalue(f"{pooling}_fit").posterior[name]
        assert_same_means(fit.posterior[name], expected, effective_size=500)


def assert_same_means(found, expected, effective_size):
    found, expected = np.asarray(found), np.asarray(expected)
    errors = expected.std((0, 1)) / np.sqrt(effective_size)
    assert (abs(found.mean((0, 1)) - expected.mean((0, 1))) < 4 * errors).all()


@pytest.mark.slow
def test_fits_in_two_threads_are_the_fits_made_alone(data):
    def fit(pooling):
        return rp.fit(data, pooling, pin={"alpha": 3.0}, num_draws=500)

    # These models are traced for the first time. NumPyro's handlers would reach into any thread.
    with handlers.trace() as trace, ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(fit, ("complete", "partial")))
        assert fits[0].prior["alpha"].mean() == 3
    assert not trace
    for found in fits:
        assert found.posterior.identical(fit(found.pooling).posterior)


@pytest.mark.slow
def test_fits_in_threads_leave_the_warning_filters_as_they_were(data, monkeypatch):
    covariates = {"kind": np.resize(list("ab"), 1500)}
    data = rp.Sequences(data.codes, data.lengths, data.categories, covariates=covariates)
    inside, overlaps = [], []

    class Lingering(warnings.catch_warnings):
        def __enter__(self):
            overlaps.extend(set(inside) - {threading.get_ident()})
            inside.append(threading.get_ident())
            super().__enter__()
            time.sleep(0.005)  # gives the other threads their turn

        def __exit__(self, *error):
            super().__exit__(*error)
            inside.remove(threading.get_ident())

    def fit(_):
        return rp.fit(data, formula="kind")

    fit(0)  # Importing a library may add filters.
    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(3) as pool:
        patch.setattr(warnings, "catch_warnings", Lingering)
        list(pool.map(fit, range(3)))
    assert not overlaps
    assert warnings.filters == before


def test_a_large_fit_computes_on_the_default_device(data, monkeypatch):
    def evaluate(*arguments):
        outputs = real_evaluate(*arguments)
        used.update(outputs.devices())
        return outputs

    used, real_evaluate = set(), density._evaluate_first
    monkeypatch.setattr(routes, "_HOST_DRAWS", 0)
    monkeypatch.setattr(density, "_SMALL_TERMS", 0)
    monkeypatch.setattr(density, "_THREADED_TERMS", 0)
    monkeypatch.setattr(density, "_evaluate_first", evaluate)
    with jax.default_device(jax.devices()[1]):
        rp.fit(data)
    assert used == {jax.devices()[1]}


@pytest.mark.slow
def test_two_processes_from_simulation_to_a_fit(x64):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).with_name("two_processes.py")
    workers = [
        subprocess.Popen([sys.executable, script, address, str(n)], stdout=subprocess.PIPE)
        for n in range(2)
    ]
    # A process that has filled its pipe would keep the other from ending, so both are read at once.
    with ThreadPoolExecutor(2) as readers:
        try:
            outputs = readers.map(lambda x: x.communicate(timeout=400)[0], workers)
            first, second = (json.loads(x.splitlines()[-1]) for x in outputs)
        finally:
            for worker in workers:
                worker.kill()

    urn = rp.Urn(0.6, 0.7, [0.5, 0.3, 0.2])
    draws = np.asarray(rp.simulate(jax.random.key(0), urn, 200, 8))
    assert first["draws"] + second["draws"] == draws.tolist()
    assert first["numbers"] == second["numbers"]
    held = np.delete(draws, 3, axis=0)
    value, gradient = jax.value_and_grad(rp.log_likelihood)(urn, held)
    *exact, beta = first["numbers"]
    np.testing.assert_allclose(exact, [value, gradient.beta, rp.log_likelihood(urn, draws)])
    with pytest.warns(rp.ConvergenceWarning):
        fit = rp.fit(held, mesh=jax.make_mesh((3,), ("x",)), num_chains=2, num_draws=60)
    np.testing.assert_allclose(beta, fit.posterior["beta"])

    assert first["shared"] == second["shared"]
    assert first["refusals"] == second["refusals"]
    causes = "needs sampler='laplace'", "the same seed", "the same numbers in priors"
    assert all(cause in x for cause, x in zip(causes, first["refusals"], strict=True))
    alone = rp.fit(held, "partial").posterior
    assert_same_means(first["shared"], np.dstack([alone["beta"], alone["p0_mean"]]), 100)
    assert_same_means(np.concatenate([first["p0"], second["p0"]], axis=2), alone["p0"], 100)
