import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import rpurn_jax as rp

TABLE = pd.DataFrame([[440, 740, 480], [90, 100, 110], [300, 420, 200]], list("xyz"), list("abc"))
EARLIER = pd.DataFrame([[50, 30, 20], [210, 190, 300], [70, 60, 90]], list("zxy"), list("cba"))


def contingency(table):
    return stats.chi2_contingency(table, correction=False)


def test_given_p0_is_scipys_chisquare():
    p0 = np.array([0.3, 0.42, 0.28])
    test = rp.chi2_test(counts=TABLE, p0=p0, lam=1)
    expected = stats.chisquare(TABLE, np.outer(TABLE.sum(axis=1), p0), axis=1)
    np.testing.assert_allclose(test.clusters[["statistic", "pvalue"]].T, expected)
    assert (test.statistic, test.df) == (pytest.approx(expected.statistic.sum()), 6)
    assert test.pvalue == pytest.approx(test.pearson_pvalue)


@pytest.mark.parametrize("null", [{}, {"p0": "common"}, {"benchmark": "y"}])
def test_clusters_alike_is_scipys_contingency(null):
    test, expected = rp.chi2_test(counts=TABLE, lam=1, **null), contingency(TABLE)
    assert (test.statistic, test.pvalue, test.df) == pytest.approx(expected[:3])
    other = TABLE.loc["y"] if "benchmark" in null else TABLE.drop("x").sum()
    assert test.clusters.loc["x", "pvalue"] == pytest.approx(
        contingency([TABLE.loc["x"], other])[1]
    )


def test_earlier_period_is_matched_by_label():
    test = rp.chi2_test(counts=TABLE, earlier=EARLIER, lam=1)
    expected = [contingency([TABLE.loc[x], EARLIER.loc[x, list("abc")]])[0] for x in "xyz"]
    np.testing.assert_allclose(test.clusters["statistic"], expected)
    assert (test.statistic, test.df) == (pytest.approx(sum(expected)), 6)
    with pytest.warns(rp.InputWarning, match="one period only: the clusters 'z'"):
        assert list(rp.chi2_test(counts=TABLE, earlier=EARLIER[1:], lam=1).clusters.index) == [
            "x",
            "y",
        ]


@pytest.mark.slow
@pytest.mark.parametrize("null", [{"p0": [0.5, 0.3, 0.2]}, {}, {"benchmark": 0}, {"earlier": None}])
def test_pvalues_are_uniform_with_unequal_sizes_and_lambdas(null):
    # Counts scaled up by lambda have exactly lambda times the multinomial's variance.
    rng, lam, sizes = np.random.default_rng(0), np.array([9, 1, 4]), np.array([60, 2000, 300])

    def counts(sizes):
        return lam[:, None] * rng.multinomial(sizes, [0.5, 0.3, 0.2])

    found = []
    for _ in range(300):
        stated = {"earlier": counts(sizes[::-1])} if "earlier" in null else null
        test = rp.chi2_test(counts=counts(sizes), lam=lam, **stated)
        found.append([test.pvalue, test.clusters["pvalue"].iloc[-1], test.residuals.iloc[0, 1]])
    overall, own, residuals = np.transpose(found)
    assert min(stats.kstest(x, "uniform").pvalue for x in (overall, own)) > 1e-3
    assert abs((residuals**2).mean() - 1) < 4 * np.sqrt(2 / 300)


def test_p0_by_label_and_by_cluster():
    rows = {"x": [0.2, 0.5, 0.3], "y": [0.3, 0.3, 0.4], "z": [0.3, 0.5, 0.2]}
    expected = rp.chi2_test(counts=TABLE, p0=list(rows.values()), lam=2).clusters
    nested = {x: dict(zip("cba", rows[x][::-1], strict=True)) for x in "zyx"}
    for p0 in (dict(reversed(rows.items())), nested, pd.DataFrame(nested).T):
        pd.testing.assert_frame_equal(rp.chi2_test(counts=TABLE, p0=p0, lam=2).clusters, expected)
    for counts, p0 in (({"a": 20, "b": 80}, {"b": 0.8, "a": 0.2}), ([20, 80], {1: 0.8, 0: 0.2})):
        assert rp.chi2_test(counts=counts, p0=p0, lam=2).statistic == 0
    assert rp.chi2_test(counts={"1": 20, "2": 80}, p0={2: 0.8, 1: 0.2}, lam=2).statistic == 0


def test_large_counts_in_small_types_and_tiny_pvalues():
    assert rp.chi2_test(counts=np.int32([2, 1000001]), lam=1).statistic == pytest.approx(
        999995.000016, abs=1e-6
    )
    assert rp.chi2_test(counts=np.uint8([200, 100]), lam=1).statistic == pytest.approx(100 / 3)
    test = rp.chi2_test(counts=[200, 100, 100, 100, 0], lam=200 / 161.1336015828745)
    assert test.pvalue == pytest.approx(8.352114e-34, rel=1e-6, abs=0)


def test_rounded_p0_is_rescaled():
    assert rp.chi2_test(counts=[10, 10, 10], p0=[0.333] * 3, lam=1).statistic == pytest.approx(0)


def test_categories_of_probability_zero():
    assert rp.chi2_test(counts=[5, 5, 0], p0=[0.5, 0.5, 0], lam=1).df == 1
    with pytest.warns(rp.MisfitWarning, match="probability 0 to '2'"):
        assert rp.chi2_test(counts=[5, 5, 1], p0=[0.5, 0.5, 0], lam=1).pvalue == 0
    assert rp.chi2_test(counts=[[50, 40, 0], [30, 60, 0]], lam=1).df == 1


def test_categories_that_one_side_lacks():
    with pytest.warns(rp.SmallSampleWarning, match="never shows '2'"):
        test = rp.chi2_test(counts=[[50, 40, 0], [30, 60, 20]], benchmark=0, lam=1)
    assert test.pvalue == pytest.approx(contingency([[50, 40, 0], [30, 60, 20]])[1])
    with pytest.warns(rp.InputWarning, match="'c', which the data lacks"):
        test = rp.chi2_test(counts={"a": 50, "b": 50}, p0={"c": 0.2, "a": 0.4, "b": 0.4}, lam=1)
    assert (test.statistic, test.df) == (pytest.approx(25), 2)


def test_holm_residuals_intervals_and_effective_size():
    test = rp.chi2_test(counts=TABLE, lam=4)
    p = test.clusters["pvalue"].sort_values()
    np.testing.assert_allclose(test.clusters["holm_pvalue"][p.index], (p * [3, 2, 1]).cummax())
    expected = contingency(TABLE).expected_freq
    rest = np.outer(1 - TABLE.sum(axis=1) / 2880, 1 - TABLE.sum() / 2880)
    np.testing.assert_allclose(test.residuals, (TABLE - expected) / np.sqrt(4 * expected * rest))
    wilson = stats.binomtest(110, 415).proportion_ci(method="wilson")
    np.testing.assert_allclose(test.intervals.loc[("x", "a"), ["lower", "upper"]], wilson)
    assert test.effective_size == 720
    assert "all 3 clusters share" in repr(test)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": [1, np.nan]}, "got nan"),
        ({"counts": [1, -2]}, "got -2"),
        ({"counts": [1, 2.5]}, "got 2.5"),
        ({"counts": [[1, 2], [0, 0]]}, "Cluster 1 of counts is empty"),
        ({"counts": [[1, 2], [3]]}, "counts must be numbers"),
        ({"counts": [7]}, "Only one category"),
        ({"counts": [[7, 0], [3, 0]]}, "Only one category"),
        ({"counts": [1, 2, 3], "p0": [0.5, 0.2, 0.1]}, "sums to 0.8"),
        ({"counts": [1, 2], "p0": [1.5, -0.5]}, "at least 0"),
        ({"counts": [1, 2, 3], "p0": [0.5, 0.5]}, "one value for each"),
        ({"counts": TABLE, "p0": {"a": 0.5, "b": 0.5}}, "p0 lacks 'c'"),
        ({"counts": [1, 2], "p0": "common"}, "only one"),
        ({"counts": TABLE, "benchmark": "w"}, "lacks 'w'. It has 'x', 'y', 'z'"),
        ({"counts": TABLE, "benchmark": "x", "p0": "uniform"}, "give one"),
        ({"counts": TABLE, "earlier": TABLE.T}, "none of the data's clusters"),
        ({}, "either data"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rp.chi2_test(lam=1, **arguments)


@pytest.mark.parametrize(
    "p0",
    [
        pd.DataFrame({"year": [2013, 2012], 1: [0.3, 0.7], 0: [0.7, 0.3]}).set_index("year"),
        {2013: {1: 0.3, 0: 0.7}, 2012: {1: 0.7, 0: 0.3}},
        {2013: [0.7, 0.3], 2012: [0.3, 0.7]},
        xr.DataArray([[0.3, 0.7], [0.7, 0.3]], {"cluster": [2013, 2012], "category": [1, 0]}),
        pd.DataFrame([[0.3, 0.7], [0.7, 0.3]]),
    ],
)
def test_integer_labels_are_labels(p0):
    test = rp.chi2_test(
        counts={2012: [30, 70], 2013: [70, 30]}, p0=p0, lam=pd.Series({2013: 2, 2012: 1})
    )
    assert (test.statistic, test.clusters["lam"].tolist()) == (0, [1, 2])


def test_earlier_counts_are_not_read_as_codes():
    data = rp.Sequences.from_arrays([[0, 1, 2] * 20, [0, 1, 1] * 20])
    with (
        pytest.warns(rp.InputWarning, match="read as codes"),
        pytest.raises(ValueError, match="looks like counts"),
    ):
        rp.chi2_test(data, earlier=data.counts, lam=1)
    assert rp.chi2_test(data, earlier=pd.DataFrame(data.counts), lam=1).statistic == 0


def test_two_clusters_make_one_comparison():
    test = rp.chi2_test(counts=TABLE[:2], lam=4)
    np.testing.assert_allclose(test.clusters["holm_pvalue"], test.pvalue)
    assert "one comparison" in repr(test)
    apart = rp.chi2_test(counts=TABLE[:2], p0="uniform", lam=4).clusters
    assert apart["holm_pvalue"].min() == 2 * apart["pvalue"].min() > 0


@pytest.mark.parametrize("null", [{}, {"benchmark": "x"}, {"earlier": 2 * TABLE}])
def test_the_effective_size_follows_from_lambda(null):
    test = rp.chi2_test(counts=TABLE, lam=[2, 3, 5], **null)
    assert test.effective_size == pytest.approx((TABLE.sum(axis=1) / [2, 3, 5]).sum())
    assert test.lam * test.effective_size == pytest.approx(2880)
    assert test.lam_interval == (test.lam, test.lam)
