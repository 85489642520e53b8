import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.optim import Adam

import rpurn_jax as rp
from tests.reference import exact_log_likelihood

KEY = jax.random.key(0)
TINY = rp.Sequences.from_arrays([[0, 0, 2, 1, 1, 0], [2, 2, 1]])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pooling": "partial", "pin": {"alpha": 2.0}},
        {"pooling": "none", "pin": {"b0_total": 7.0}, "B0": "long-run"},
        {"pooling": "none", "priors": {"b0": dist.LogNormal(), "beta": dist.Uniform(1, 2)}},
        {"pooling": "partial", "priors": {"b0": [1, 2, 3], "concentration": 4.0}},
        {"memory_by_cluster": True, "pin": {"alpha": 1.0}, "B0": [[1, 0, 2], [0, 0, 1]]},
        {"priors": {"alpha": dist.LogNormal(), "p0": {0: 0.5, 1: 0.3, 2: 0.2}}, "B0": [1, 0, 2]},
    ],
)
def test_likelihood_is_that_of_the_sites_reported(x64, options):
    trace = handlers.trace(handlers.seed(rp.model, KEY)).get_trace(TINY, **options)
    alpha, beta = (np.broadcast_to(trace[x]["value"], 2) for x in ("alpha", "beta"))
    b0, B0, p0 = (
        np.broadcast_to(trace.get(x, {"value": 0.0})["value"], (2, 3)) for x in ("b0", "B0", "p0")
    )
    expected = sum(map(exact_log_likelihood, alpha, beta, b0, B0, TINY.to_arrays()))
    assert trace["log_likelihood"]["fn"].log_factor == pytest.approx(expected)
    np.testing.assert_allclose(p0, b0 / b0.sum(1, keepdims=True))
    for name, value in options.get("pin", {}).items():
        np.testing.assert_allclose(alpha if name == "alpha" else b0.sum(1), value)
    if options.get("B0") == "long-run":
        np.testing.assert_allclose(B0, p0 * (alpha / (1 - beta))[:, None])


@jax.numpy_rank_promotion("allow")  # NumPyro's own simplex transform needs it
def test_mcmc_and_svi_find_the_posterior(data, complete_fit):
    beta = complete_fit.posterior["beta"]
    mcmc = MCMC(NUTS(rp.model), num_warmup=150, num_samples=200, progress_bar=False)
    mcmc.run(KEY, data)
    assert abs(mcmc.get_samples()["beta"].mean() - float(beta.mean())) < 4 * beta.std() / np.sqrt(
        50
    )
    guide = autoguide.AutoDelta(rp.model)
    found = SVI(rp.model, guide, Adam(0.05), Trace_ELBO()).run(KEY, 500, data, progress_bar=False)
    assert abs(guide.median(found.params)["beta"] - float(beta.mean())) < beta.std()


def test_predictive_simulates_the_datas_lengths():
    draws = Predictive(rp.model, num_samples=4)(KEY, TINY, "partial", observed=False)["draws"]
    np.testing.assert_array_equal((draws >= 0).sum(-1), [[6, 3]] * 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pooling": "some"}, "pooling must be one of 'complete', 'partial', 'none'"),
        ({"priors": {"gamma": 1}}, "'alpha', 'beta', 'b0', 'p0', 'concentration', got 'gamma'"),
        ({"priors": {"alpha": dist.Normal()}}, "never negative"),
        ({"priors": {"beta": -1}}, "at least 0"),
        ({"priors": {"p0": dist.Dirichlet(np.ones(4))}}, r"shape \(3,\)"),
        ({"priors": {"p0": [0.5, 0.2, 0.1]}}, "sums to 0.8"),
        ({"priors": {"p0": [0.5, 0.3, 0.2], "b0": [1, 1, 1]}}, "both b0 and p0"),
        ({"priors": {"concentration": 2}}, "belongs to pooling='partial'"),
        ({"priors": {"alpha": 1}, "pin": {"alpha": 2}}, "cannot also set alpha"),
        ({"pin": {"beta": 1}}, "'b0_total', 'alpha'"),
        ({"priors": {"beta": 1}, "B0": "long-run"}, "needs beta < 1"),
        ({"B0": [1, 2]}, "B0 must have shape"),
        ({"sampler": "laplace", "memory_by_cluster": True}, "Use 'nuts'"),
        ({"priors": {"alpha": 1, "beta": 0.5, "b0": [1, 1, 1]}}, "nothing to fit"),
        ({"num_draws": 0}, "num_draws"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rp.fit(TINY, **options)


def test_one_category_is_refused():
    with pytest.raises(ValueError, match="only one category"):
        rp.fit([0, 0, 0])
