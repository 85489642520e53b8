import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rpurn_jax as rp
from benchmarks.cells import SPARSE

P0 = np.array([0.7, 0.25, 0.05])
URN = rp.Urn(0.3, 0.8, SPARSE)
# Every table here is sparse, and most of its clusters are short.
pytestmark = pytest.mark.filterwarnings(
    "ignore::rpurn_jax.SmallSampleWarning", "ignore::rpurn_jax.IdentifiabilityWarning"
)


def outcomes(length):
    counts = [x for x in itertools.product(range(length + 1), repeat=3) if sum(x) == length]
    statistics = stats.chisquare(counts, length * P0, axis=1).statistic
    return np.array(counts), statistics, stats.multinomial.pmf(counts, length, P0)


@pytest.mark.parametrize("length", [2, 3, 8])
def test_independent_draws_get_the_multinomials_tail(length):
    counts, statistics, chances = outcomes(length)
    exact = np.array([chances[statistics >= x - 1e-9].sum() for x in statistics])
    tests = [rp.chi2_test(counts=counts, p0=P0, lam=1, seed=seed) for seed in range(16)]
    ratios = np.array([x.clusters["pvalue"] for x in tests]) / exact
    mean, sd, resolved = ratios.mean(0), ratios.std(0, ddof=1), exact > 1e-4
    assert (abs(mean - 1) < 4.5 * sd / 4 + 0.01)[resolved].all()
    assert sd[resolved].max() < 0.2
    assert 0.8 < mean.min() <= mean[exact.argmin()] < 2


def test_the_overall_tail_is_that_of_the_sum():
    laws = [outcomes(length) for length in (3, 4, 6)]
    totals = sum(np.ix_(*(x[1] for x in laws))).ravel()
    chances = np.einsum("i,j,k", *(x[2] for x in laws)).ravel()
    for table in ([[2, 0, 1], [2, 2, 0], [3, 2, 1]], [[0, 1, 2], [3, 0, 1], [2, 3, 1]]):
        test = rp.chi2_test(counts=table, p0=P0, lam=1)
        # Where the law has tall steps, the p-value errs on the large side.
        assert 0.9 < test.pvalue / chances[totals >= test.statistic - 1e-9].sum() < 1.6
        assert "simulation" in test.method


@pytest.mark.slow
@pytest.mark.parametrize("length", [8, 40, 200])
def test_the_tail_is_as_good_as_simulating_the_urn(length):
    counts = np.asarray(rp.simulate_counts(jax.random.key(0), URN, length, 200_000))
    test = rp.chi2_test(counts=counts, p0=SPARSE, lam=URN, finite=True)
    chi_squared = stats.chi2.sf(test.clusters["statistic"] / test.lam, 7)
    for level in (0.05, 0.001):
        lower, upper = stats.binom.interval(0.999, len(counts), level)
        assert 0.4 * lower < (test.clusters["pvalue"] <= level).sum() < 1.2 * upper
    assert (chi_squared <= 0.001).sum() > 10 * upper


@pytest.mark.slow
@pytest.mark.parametrize("p0", [SPARSE, "common"])
def test_many_short_clusters_keep_the_size(p0):
    count = 250
    tables = np.asarray(rp.simulate_counts(jax.random.key(1), URN, 8, 100 * count))
    tests = [
        rp.chi2_test(counts=x, lam=URN, p0=p0, finite=True, seed=seed)
        for seed, x in enumerate(tables.reshape(count, 100, -1))
    ]
    most = stats.binom.ppf(0.99, count, 0.05)
    assert 2 <= sum(x.pvalue < 0.05 for x in tests) <= most < 0.1 * count
    assert sum(x.clusters["holm_pvalue"].min() < 0.05 for x in tests) <= most


@pytest.mark.parametrize("table", [[[1, 0], [0, 1], [100, 900]], [[1, 9], [0, 1000]]])
def test_tiny_clusters_beside_a_long_one_get_the_conditional_tail(table):
    table = np.array(table)
    expected = stats.contingency.expected_freq(table)
    tables = stats.random_table(table.sum(1), table.sum(0), seed=0).rvs(20_000)
    test = rp.chi2_test(counts=table, lam=1)
    exact = (((tables - expected) ** 2 / expected).sum((1, 2)) >= test.statistic - 1e-9).mean()
    assert test.pvalue == pytest.approx(exact, rel=0.25)


def test_short_pairs_do_not_add_up_to_a_rejection():
    now, before = np.random.default_rng(0).multinomial(3, P0, (2, 2000))
    test = rp.chi2_test(counts=now, earlier=before, lam=1)
    assert test.pearson_pvalue < 1e-4 < 0.01 < test.pvalue
    later = np.random.default_rng(1).multinomial(3, [0.4, 0.4, 0.2], 2000)
    assert rp.chi2_test(counts=later, earlier=before, lam=1).pvalue < 1e-6


@pytest.mark.parametrize("lam", ["spectrum", "clusters", 0.5, 1, 2, 50, rp.Urn(0.3, 0.8, [1, 1])])
@pytest.mark.parametrize("null", [{"p0": [0.6, 0.39, 0.01]}, {}, {"benchmark": 1}])
def test_three_ratings_are_never_overwhelming(lam, null):
    others = np.random.default_rng(0).choice(3, (40, 300), p=[0.6, 0.39, 0.01])
    test = rp.chi2_test([[2, 2, 2], *others], lam=lam, **null)
    assert test.clusters["pearson_pvalue"][0] < 1e-25
    assert test.clusters["pvalue"][0] > 0.01**3 / 2
    assert lam in ("clusters", 0.5) or test.pvalue > 0.01**4
    assert "simulation" in test.method


def test_a_real_departure_is_still_found_among_sparse_clusters():
    counts = np.array(rp.simulate_counts(jax.random.key(2), URN, 40, 50))
    counts[7] = [1, 0, 0, 0, 0, 0, 19, 20]
    clusters = rp.chi2_test(counts=counts, p0=SPARSE, lam=URN, finite=True).clusters
    assert clusters.index[clusters["holm_pvalue"] < 0.05].tolist() == [7]


def test_large_counts_keep_the_chi_squared_law_beside_small_ones():
    table = pd.DataFrame([[700, 240, 60], [1, 0, 2]], ["long", "short"])
    test = rp.chi2_test(counts=table, p0=P0, lam=1)
    assert test.clusters["pvalue"]["long"] == test.clusters["pearson_pvalue"]["long"]
    assert "small in 1 of 2 clusters" in repr(test)
    assert rp.chi2_test(counts=table[:1], p0=P0, lam=1).method == "the chi-squared distribution"


def test_the_floor_of_a_simulation_is_shown_as_a_bound():
    with pytest.warns(rp.SmallSampleWarning, match="expected counts are under 5"):
        assert "p <= 1e-12, rejected" in repr(rp.chi2_test(counts=[0, 0, 40], p0=P0, lam=1))
