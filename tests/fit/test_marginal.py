"""The likelihood with each cluster's p0 integrated out, against a sum over every origin."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import rpurn_jax as rp
from rpurn_jax._core.ragged import cells_of
from rpurn_jax._fit import marginal
from rpurn_jax._fit.marginal import LONGEST, Marginal
from rpurn_jax._model.learning import LearningUrn
from tests.reference import looped_log_terms

PATHS = [[0, 0, 1, 0, 2, 2, 1, 0], [1], [2, 0, 1], [1, 1, 1, 1], [3, 1, 3, 3, 1], [1, 1, 1, 1]]
DATA = rp.Sequences.from_arrays(PATHS, range(5))
ALPHA = np.array([[0.7, 0.2], [0.0, 0.0], [40.0, 1.0], [0.1, 0.3]])
BETA = np.array([[0.3, 0.9], [0.1, 0.5], [0.0, 1.0], [0.5, 0.6]])
PRIOR = np.array([0.5, 1.2, 2.0, 0.1, 0.7]) * [[1], [0.001], [3], [1e6]]


def origins(path, alpha, beta, prior):
    """Yield the counts from b0 of each way to explain the path, with its probability."""
    B, memory, totals = np.zeros((len(alpha), len(prior))), [], []
    for colour in path:
        memory.append(B[:, colour].sum())
        totals.append(1 + B.sum())
        B *= beta[:, None]
        B[:, colour] += alpha
    for from_b0 in itertools.product((False, True), repeat=len(path)):
        counts = np.bincount(path, from_b0, len(prior))
        moment = special.poch(prior, counts).prod() / special.poch(prior.sum(), counts.sum())
        yield counts, moment * np.where(from_b0, 1, memory).prod() / np.prod(totals)


@pytest.mark.parametrize("points", [1, marginal._BLOCK_CLUSTERS])
def test_it_is_the_sum_over_origins(points):
    expected = [
        sum(np.log(sum(x for _, x in origins(path, *urn))) for path in PATHS)
        for urn in zip(ALPHA, BETA, PRIOR, strict=True)
    ]
    np.testing.assert_allclose(Marginal(DATA, points)(ALPHA, BETA, PRIOR), expected, 1e-10)


@pytest.mark.parametrize("points", [1, marginal._BLOCK_CLUSTERS])
def test_the_counts_from_b0_have_their_posterior(points):
    urn, count, cells = (ALPHA[0], BETA[0], PRIOR[0]), 20_000, cells_of(DATA).repeated()
    urns = (np.tile(x, (count, 1)) for x in urn)
    drawn = Marginal(DATA, points).draw_from_b0(np.random.default_rng(0), *urns)
    for cluster in (0, 4, 5):
        own, law = cells.clusters == cluster, {}
        for counts, chance in origins(PATHS[cluster], *urn):
            key = tuple(counts[cells.colours[own]] - 1)
            law[key] = law.get(key, 0) + chance
        law = {key: x for key, x in law.items() if x > 0}
        observed = [(drawn[:, own] == key).all(1).sum() for key in law]
        expected = count * np.array([*law.values()]) / sum(law.values())
        assert stats.chisquare(observed, expected).pvalue > 1e-3


@pytest.mark.parametrize("concentration", [1e-3, 1.0, 1e9])
def test_the_longest_clusters_stay_in_range(concentration):
    paths = [np.zeros(LONGEST, int), np.arange(LONGEST) % 30, np.arange(LONGEST) // 32]
    data, prior = rp.Sequences.from_arrays(paths), np.full((1, 30), concentration / 30)
    seats = [np.arange(x) for x in data.counts.ravel()]
    polya = np.log(prior[0, 0] + np.concatenate(seats)).sum()
    polya -= 3 * np.log(concentration + np.arange(LONGEST)).sum()
    likelihood = Marginal(data, 1)
    assert likelihood(np.zeros(1), np.zeros(1), prior)[0] == pytest.approx(polya, rel=1e-10)
    for alpha, beta in ((1e4, 1.0), (1e4, 0.0), (1e-9, 0.99)):
        urn = np.array([alpha]), np.array([beta])
        plain = looped_log_terms(data, alpha, beta, np.full(30, 1 / 30)).sum()
        assert likelihood(*urn, prior * 1e14 / concentration)[0] == pytest.approx(plain, rel=1e-8)


def test_the_learning_urn_is_a_true_forecast_and_exact_at_both_ends():
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    mean, urn = np.array([0.5, 0.3, 0.2]), LearningUrn(rp.Sequences.from_arrays(paths))
    chances = urn.chances(ALPHA[0], BETA[0], mean, 2.0, 3).reshape(paths.shape)
    assert chances.prod(1).sum() == pytest.approx(1)
    for alpha, concentration in ((0 * ALPHA[0], 2.0), (ALPHA[0], 1e12)):
        chances = urn.chances(alpha, BETA[0], mean, concentration, 3).reshape(paths.shape)
        exact = sum(x for _, x in origins(paths[100], alpha, BETA[0], concentration * mean))
        assert chances[100].prod() == pytest.approx(exact)
