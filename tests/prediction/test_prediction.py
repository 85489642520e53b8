import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._model.draws import parameter_dataset
from rpurn_jax._model.specification import specify
from tests.reference import REGIMES, all_paths, exact_means, exact_probability

KEY = jax.random.key(0)
PATHS = [[0, 2, 2, 0, 0], [2, 0]]


def certain(fit, data, alpha, beta, b0, B0):
    """A fit whose every draw is one urn."""
    sites = {"alpha": alpha, "beta": beta, "b0": b0, "B0": B0}
    draws = {name: np.array([[x] * 2]) for name, x in sites.items()}
    spec = specify(data, "complete")
    return dataclasses.replace(fit, data=data, posterior=parameter_dataset(draws, data, spec))


@pytest.mark.parametrize("regime", sorted(set(REGIMES) - {"absorbing"}))
def test_forecast_and_filter_match_enumeration(complete_fit, regime):
    urn = REGIMES[regime]
    fit = certain(complete_fit, rp.Sequences.from_arrays(PATHS, range(3)), *urn)
    for cluster, path in enumerate(PATHS):
        futures = all_paths(3, 3)
        chances = [
            exact_probability(*urn, [*path, *x]) / exact_probability(*urn, path) for x in futures
        ]
        expected = [np.bincount(x, np.array(chances, float)) for x in futures.T]
        np.testing.assert_allclose(rp.forecast(fit, 3)["mean"][cluster], expected, atol=1e-12)
    psi = rp.filtered(fit, 0, categories=[2, 0], every=2)
    expected = np.array(exact_means(*urn, PATHS[0]), float)[::2, [2, 0]]
    np.testing.assert_allclose(psi["mean"], expected)
    np.testing.assert_allclose(psi["frequency"], [[np.nan] * 2, [0.5, 0.5], [0.5, 0.5]])


def test_bands_come_from_the_posterior(partial_fit):
    psi = rp.filtered(partial_fit, "west", level=0.8, num_draws=400)
    p0 = partial_fit.urns(400).b0[:, 3]
    np.testing.assert_allclose([psi["lower"][0], psi["upper"][0]], np.quantile(p0, [0.1, 0.9], 0))
    ahead = rp.forecast(partial_fit, 200, level=0.8, num_draws=400).sel(cluster="west")
    np.testing.assert_allclose(ahead["upper"][0], psi["upper"][-1])
    np.testing.assert_allclose(ahead["mean"][-1], p0.mean(0), atol=1e-4)
    with pytest.raises(ValueError, match="Give a cluster"):
        rp.filtered(partial_fit)


def test_posterior_predictive_keeps_each_clusters_length_and_urn(complete_fit):
    data = rp.Sequences.from_arrays([[0]] * 8 + [[1] * 3000] + [[0, 1]], clusters="abcdefghij")
    b0 = [[1.0, 0.0]] * 8 + [[1.0, 3.0], [0.0, 1.0]]
    first, second = rp.posterior_predictive(
        KEY, certain(complete_fit, data, 0.0, 0.5, b0, [0.0, 0.0]), 2
    )
    assert first.clusters == data.clusters
    np.testing.assert_array_equal(np.delete(first.counts, 8, 0), [[1, 0]] * 8 + [[0, 2]])
    assert stats.binomtest(first.counts[8, 0], 3000, 0.25).pvalue > 1e-3
    assert (first.codes != second.codes).any()


def test_predictive_data_sets_keep_groups():
    data = rp.Sequences.from_arrays([[0, 1], [1, 0]], groups=["A", "B"])
    (replicate,) = rp.prior_predictive(KEY, data, 1)
    assert replicate.groups == ("A", "B")


@pytest.mark.slow
def test_prior_predictive_of_a_flat_p0_gives_uniform_counts():
    sets = rp.prior_predictive(KEY, [0, 1, 1, 0], 500, priors={"alpha": 0, "beta": 0})
    assert stats.chisquare(np.bincount([x.counts[0, 0] for x in sets], minlength=5)).pvalue > 1e-3
