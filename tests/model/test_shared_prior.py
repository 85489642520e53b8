import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

from rpurn_jax._model.shared_prior import shared_prior
from rpurn_jax._model.specification import specify


@pytest.mark.parametrize("options", [{}, {"memories": 2}, {"pin": {"alpha": 2.0}}])
def test_the_default_prior_is_flat_in_p0_and_w(data, options):
    prior = shared_prior(specify(data, "partial", **options), data).isel(chain=0)
    assert stats.kstest(prior["p0_mean"][:, 1], stats.beta(1, 2).cdf).pvalue > 1e-3
    if "memories" in options:
        odds = (prior["alpha"] / (1 - prior["beta"])).sum("memory")
        w = odds / (1 + odds)
    else:
        w = (prior["gamma"] - prior["beta"]) / (1 - prior["beta"])
    assert stats.kstest(w, "uniform").pvalue > 1e-3


def test_given_priors_are_followed(data):
    priors = {"p0": np.array([0.5, 0.3, 0.2]), "beta": dist.Uniform(0.2, 0.4)}
    prior = shared_prior(specify(data, "complete", priors, memory_by_cluster=True), data)
    np.testing.assert_allclose(prior["p0"][0, :5], [priors["p0"]] * 5)
    assert stats.kstest(prior["beta"][0, :, 3], stats.uniform(0.2, 0.2).cdf).pvalue > 1e-3
