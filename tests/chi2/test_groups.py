import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._chi2.groups import _every_assignment, sandwich

# The reference values come from groups_reference.R, with survey 4.1.1 and clubSandwich 0.5.8.
COUNTS = np.array([
    12, 5, 3,  40, 31, 9,  150, 60, 45,  7, 1, 2,  61, 50, 22,  33, 8, 12,
    9, 14, 7,  70, 88, 61,  5, 2, 6,  21, 40, 12,  48, 39, 40,  16, 9, 3,  30, 41, 35,
    18, 6, 9,  55, 47, 20,  11, 15, 4,  90, 52, 63,  6, 7, 2,
]).reshape(-1, 3)  # fmt: skip
ARMS = np.repeat(["a", "b", "c"], [6, 7, 5])


def test_shares_and_differences_are_clubsandwichs():
    order = np.random.default_rng(0).permutation(18)
    with pytest.warns(rp.SmallSampleWarning, match="hold most of the observations in 'c'"):
        test = rp.chi2_test(counts=COUNTS[order], groups=ARMS[order])
    np.testing.assert_allclose(
        test.intervals.xs(0, level="category")[["frequency", "stderr", "df"]],
        [
            [0.5499092559, 0.03676791262, 2.493176228],
            [0.3338926174, 0.02065179411, 3.425219137],
            [0.4444444444, 0.01152957855, 1.944621419],
        ],
    )
    found = test.differences.loc[[("b", "a", 0), ("c", "a", 1), ("c", "b", 2)]]
    np.testing.assert_allclose(
        found[["difference", "stderr", "df", "lower", "upper"]],
        [
            [-0.2160166384, 0.04217079556, 5.692511035, -0.3205711553, -0.1114621215759],
            [0.03227353185, 0.06993579425, 4.118442430, -0.15971675811, 0.22426382181],
            [-0.03319247659, 0.06005571428, 4.346070276, -0.19482584332, 0.1284408901],
        ],
    )
    assert test.groups.loc["c"].tolist() == [5, 405, 180 / 405, 127 / 405, 98 / 405]
    assert test.clusters["group"].tolist() == ARMS[order].tolist()
    totals = pd.DataFrame(COUNTS).groupby(ARMS).sum()
    pearson = stats.chi2_contingency(totals)
    assert (test.statistic, test.pearson_pvalue, test.df) == pytest.approx(pearson[:3])


def test_with_two_categories_the_f_law_is_clubsandwichs_htz():
    counts = np.stack([COUNTS[:13, 0], COUNTS[:13, 1:].sum(1)], axis=1)
    test = rp.chi2_test(counts=counts, groups=ARMS[:13])
    law = stats.f(*sandwich(counts, np.array([6, 7])).f_df(counts.sum(0) / counts.sum()))
    assert test.statistic / test.lam == pytest.approx(26.239213832797)
    assert law.sf(test.statistic / test.lam) == pytest.approx(0.002539118131)
    np.testing.assert_allclose(abs(test.residuals), np.sqrt(26.239213832797))


def test_many_clusters_give_svychisqs_pvalue():
    i = np.arange(1, 1001)
    first = 5 + i * 7 % 11 + (i % 10 == 0) + (i % 6 == 0)
    counts = np.stack([first, 2 + i * 5 % 13, 1 + i * 3 % 7], axis=1)
    test = rp.chi2_test(counts=counts, groups=i % 2)
    # R has no correction for leverage, which is a part in 500 here.
    assert test.statistic == pytest.approx(3.1813376397)
    assert test.statistic / test.df / test.lam == pytest.approx(1.2836368323, rel=0.005)
    assert test.pvalue == pytest.approx(0.2767677666, rel=0.005)
    assert "F test" in test.method


def studentised(counts, members):
    """The statistic of two groups, cluster by cluster."""
    pooled, shares, variance = counts.sum(0) / counts.sum(), [], 0
    for own in (counts[members], counts[~members]):
        shares.append(own.sum(0) / own.sum())
        for row in own:
            residual = (row - row.sum() * shares[-1]) / own.sum()
            variance += (residual**2 / pooled).sum() / (1 - row.sum() / own.sum())
    return ((shares[0] - shares[1]) ** 2 / pooled).sum() / variance


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_the_pvalue_counts_every_permutation_or_samples_them(monkeypatch):
    counts, first = COUNTS[6:], np.arange(12) < 7
    ratios = [
        studentised(counts, np.isin(np.arange(12), x)) for x in itertools.combinations(range(12), 7)
    ]
    exact = np.mean(np.array(ratios) >= studentised(counts, first) * (1 - 1e-9))
    test = rp.chi2_test(counts=counts, groups=ARMS[6:])
    assert test.pvalue == pytest.approx(exact)
    assert test.method == "a permutation test of the clusters, with all 792 permutations"
    monkeypatch.setattr("rpurn_jax._chi2.groups._log_assignments", lambda _: 99)
    test = rp.chi2_test(counts=counts, groups=ARMS[6:])
    tried = int(test.method.split()[-3].replace(",", ""))
    assert abs(test.pvalue - exact) < 4 * np.sqrt(exact / tried)


def test_three_groups_are_filled_in_every_way_once():
    expected = {
        (*sorted(x[:2]), *sorted(x[2:5]), *sorted(x[5:])) for x in itertools.permutations(range(7))
    }
    assert sorted(map(tuple, _every_assignment(np.array([2, 3, 2])))) == sorted(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_size_with_five_unequal_and_differing_clusters_a_group():
    rng, count = np.random.default_rng(0), 600
    lengths = np.exp(rng.uniform(np.log(20), np.log(1000), (count, 10))).astype(int)
    tables = rng.multinomial(lengths, rng.dirichlet([4, 3, 2, 1], (count, 10)))
    tests = [rp.chi2_test(counts=x, groups=["a", "b"] * 5) for x in tables]
    lower, upper = stats.binom.interval(0.998, count, 0.05)
    assert lower <= sum(x.pvalue < 0.05 for x in tests) <= upper < 0.1 * count
    assert sum(x.pearson_pvalue < 0.05 for x in tests) > 0.9 * count


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_a_small_group_that_varies_more_keeps_the_size():
    rng, count, p0 = np.random.default_rng(0), 400, np.array([0.4, 0.3, 0.2, 0.1])
    shares = [rng.dirichlet(x * p0, (count, size)) for x, size in ((5, 4), (50, 16))]
    tables = rng.multinomial(300, np.concatenate(shares, axis=1))
    tests = [rp.chi2_test(counts=x, groups=[0] * 4 + [1] * 16) for x in tables]
    assert sum(x.pvalue < 0.05 for x in tests) <= stats.binom.ppf(0.999, count, 0.05)


def test_a_large_difference_goes_past_the_permutations():
    counts = np.random.default_rng(0).multinomial(100, [[0.7, 0.3], [0.3, 0.7]] * 40)
    test = rp.chi2_test(counts=counts, groups=[0, 1] * 40)
    assert 1e-24 < test.pvalue < 1e-15
    assert "since none of 20,000 random permutations" in test.method


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_data_with_groups_is_tested_for_them_unless_a_null_is_given(data):
    arms = {"west": "x", "north": "y", "east": "x", "south": "y"}
    grouped = rp.Sequences(data.codes, data.lengths, data.categories, data.clusters, groups=arms)
    with pytest.warns(rp.SmallSampleWarning, match="no p-value can be under 0.33"):
        test = rp.chi2_test(grouped)
    assert test.groups["n"].tolist() == [550, 950]
    assert test.pvalue == rp.chi2_test(data, groups=arms).pvalue
    assert "count every observation alike" in repr(test)
    assert rp.chi2_test(grouped, "common", lam=3).groups is None
    with pytest.raises(ValueError, match="leave out lam="):
        rp.chi2_test(grouped, lam="fit")


def test_clusters_that_do_not_vary_and_a_category_never_seen():
    same = rp.chi2_test(counts=[[3, 7, 0]] * 10, groups=[0, 1] * 5)
    apart = rp.chi2_test(counts=[[9, 0, 0], [0, 9, 0]] * 5, groups=[0, 1] * 5)
    assert (same.pvalue, apart.pvalue, apart.df) == (1, pytest.approx(1 / 126), 1)
    assert apart.intervals.loc[(0, 2), "upper"] > 0.05


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_short_clusters_that_miss_a_rare_category_prove_nothing():
    counts = [[3, 0]] * 10 + [[285, 15], [280, 20], [290, 10]] * 10
    test = rp.chi2_test(counts=counts, groups=[0] * 10 + [1] * 30)
    assert test.pvalue > 0.1
    assert (test.differences["lower"] * test.differences["upper"] < 0).all()


def test_many_groups_are_compared_with_the_first():
    counts = np.random.default_rng(0).multinomial(50, [0.5, 0.5], 36)
    test = rp.chi2_test(counts=counts, groups=np.arange(36) % 12)
    assert test.differences.index.unique("reference").tolist() == [0]
    assert len(test.differences) == 22
    assert "The first 6 of 12 groups" in repr(test)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": ["a"] * 18}, "needs at least 2, but every cluster is in 'a'"),
        ({"groups": ["a"] * 17 + ["b"]}, "at least 2 clusters.*only one in 'b'"),
        ({"groups": ["a", "b"]}, "2 labels for 18 clusters"),
        ({"groups": ARMS, "p0": "common"}, "give one"),
        ({"groups": ARMS, "counts": COUNTS * [1, 0, 0]}, "Only one category"),
    ],
)
def test_bad_groups_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rp.chi2_test(**{"counts": COUNTS, **arguments})


def test_more_categories_than_clusters_give_the_same_f_law():
    counts = np.random.default_rng(0).multinomial(400, np.ones(12) / 12, 6)
    found, pooled = sandwich(counts, np.array([3, 3])), counts.sum(0) / counts.sum()
    whitened = found.influence.rows() / np.sqrt(pooled)
    covariance = whitened.T @ whitened
    assert found.f_df(pooled)[0] == pytest.approx(covariance.trace() ** 2 / (covariance**2).sum())


def test_the_printed_table_keeps_the_category_that_differs():
    shares = np.array([[26, 24, 22, 20, 7, 1], [25, 23, 21, 19, 7, 5]] * 10) / 100
    counts = pd.DataFrame(np.random.default_rng(0).multinomial(2000, shares), columns=[*"abcdef"])
    test = rp.chi2_test(counts=counts, groups=[0, 1] * 10)
    assert list(test._blocks()[-3].columns) == ["clusters", "n", *"abcf"]
    assert "Of 6 categories" in repr(test)
