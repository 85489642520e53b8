import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rpurn_jax as rp
from benchmarks import worlds
from rpurn_jax._chi2 import whittle

pytestmark = pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")


def chains(count, length, repeat=0.5, k=2, seed=0):
    """Markov chains with equal shares, whose correlation at lag h is repeat ** h."""
    rng = np.random.default_rng(seed)
    fresh = np.maximum.accumulate(np.arange(length) * (rng.random((count, length)) >= repeat), 1)
    return np.take_along_axis(rng.integers(k, size=(count, length)), fresh, 1)


def halves(codes):
    return np.broadcast_to(2 * np.arange(codes.shape[1]) // codes.shape[1], codes.shape)


def changes(codes):
    return np.diff(codes.reshape(len(codes), 2, -1).mean(2))[:, 0]


def test_one_cluster_gives_pearsons_statistic():
    codes, condition = chains(2, 400, k=3)
    test = rp.chi2_test(codes, condition=condition, lam=2)
    table = pd.crosstab(condition, codes)
    expected = stats.chi2_contingency(table)
    assert (test.statistic, test.df) == (pytest.approx(expected.statistic), expected.dof)
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected.statistic / 2, 4))
    np.testing.assert_allclose(test.groups.iloc[:, 2:], table.div(table.sum(axis=1), axis=0))


def test_pairs_give_mcnemars_statistic():
    pairs = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [30, 14, 5, 20], axis=0)
    assert rp.chi2_test(pairs, condition=halves(pairs)).statistic == pytest.approx(9**2 / 19)


def test_balanced_clusters_give_the_paired_t_test():
    codes = chains(12, 40)
    test, expected = (
        rp.chi2_test(codes, condition=halves(codes)),
        stats.ttest_1samp(changes(codes), 0),
    )
    assert test.pvalue == pytest.approx(expected.pvalue)
    found = test.differences.loc[1, 0, 1]
    np.testing.assert_allclose(found[["lower", "upper"]], expected.confidence_interval())
    assert "spread" in test.lam_source
    late = codes[:, 20:].mean(1)
    assert test.intervals.loc[(1, 1), "stderr"] == pytest.approx(stats.sem(late))


def test_unbalanced_clusters_give_cr2_with_fixed_effects():
    rng, lengths = np.random.default_rng(1), [9, 14, 20, 11, 16, 12, 18, 10, 15]
    data = rp.Sequences(rng.integers(2, size=sum(lengths)), lengths, "ab")
    condition, cluster = rng.integers(3, size=sum(lengths)), np.arange(9).repeat(lengths)
    design = np.hstack([np.eye(3)[condition][:, 1:], np.eye(9)[cluster]])
    solve = np.linalg.pinv(design)
    rest = np.eye(len(design)) - design @ solve
    columns = []
    for own in cluster == np.arange(9)[:, None]:
        values, vectors = np.linalg.eigh(rest[own][:, own])
        root = vectors[:, 1:] / np.sqrt(values[1:]) @ vectors[:, 1:].T
        columns.append(rest[:, own] @ root @ solve[1, own])
    gram = np.inner(columns, columns)
    found = rp.chi2_test(data, condition=condition).differences.loc[2, 0, "b"]
    assert found["difference"] == pytest.approx(solve[1] @ data.codes)
    assert found["stderr"] == pytest.approx(np.linalg.norm(np.array(columns) @ data.codes))
    assert found["df"] == pytest.approx(np.trace(gram) ** 2 / (gram**2).sum())


def test_with_groups_it_is_the_t_test_of_their_changes():
    codes, groups = chains(16, 40), ["old", "new"] * 8
    test = rp.chi2_test(codes, condition=halves(codes), groups=groups, benchmark="old")
    expected = stats.ttest_ind(changes(codes)[1::2], changes(codes)[::2])
    assert (test.between, test.pvalue) == ("changes", pytest.approx(expected.pvalue))
    found = test.differences.loc["new", "old", 1]
    np.testing.assert_allclose(found[["lower", "upper"]], expected.confidence_interval())


@pytest.mark.parametrize("count", [2, 40])
def test_a_difference_between_clusters_is_no_effect(count):
    rng, high = np.random.default_rng(0), np.arange(count)[:, None] % 2
    codes = 1 * (rng.random((count, 1000)) < 0.2 + 0.6 * high)
    condition = np.arange(1000) >= 900 - 800 * high
    assert stats.chi2_contingency(pd.crosstab(condition.ravel(), codes.ravel())).pvalue < 1e-50
    test = rp.chi2_test(codes, condition=condition)
    assert test.pvalue > 0.05
    # The standard error is 0.4 / sqrt(90 * count).
    np.testing.assert_allclose(test.groups["share[1]"], 0.5, atol=1.2 / np.sqrt(90 * count))


def test_the_covariance_of_sums_is_that_of_the_time_domain():
    data = rp.Sequences(np.zeros(900, int), [300, 600], "a")
    weights = chains(2, 900, 0.9).T.astype(float)
    parts = [x - x.mean(0) for x in np.split(weights, [300])]
    phi = np.array([0, 0.8, -0.5])
    found = whittle.covariance_of_sums(data, whittle.cosines(data, np.vstack(parts)), phi)
    for x, covariance in zip(phi, found, strict=True):
        expected = sum(y.T @ linalg.toeplitz(x ** np.arange(len(y))) @ y for y in parts)
        # The cosines are only nearly independent.
        np.testing.assert_allclose(covariance, expected, atol=0.02 * expected.max())


@pytest.mark.parametrize("pace", [0, 0.8, 0.999])
def test_lambda_follows_the_conditions_pace_and_not_its_effect(pace):
    codes, condition = chains(2, 40_000, 0.8), chains(2, 40_000, pace, seed=1)
    test = rp.chi2_test(codes, condition=condition, level=0.999)
    lam = (1 + 0.8 * pace) / (1 - 0.8 * pace)
    assert test.lam == pytest.approx(lam, rel=0.1)
    assert "spectrum" in test.lam_source
    stderr = test.differences["stderr"].iloc[0]
    assert stderr == pytest.approx(np.sqrt(lam / 4 / condition.var(1).sum() / 40_000), rel=0.1)
    moved = rp.chi2_test(np.where(condition, codes, 2 + codes), condition=condition)
    assert moved.lam < 1.1 * lam
    assert moved.pvalue < 1e-12


def test_clusters_that_share_their_shocks_count_once():
    (codes,), (condition,) = chains(1, 2000), chains(1, 2000, 0.98, seed=1)
    days = np.datetime64("2020-01-01") + np.arange(2000)

    def test(count):
        data = rp.Sequences(np.tile(codes, count), [2000] * count, "ab", times=np.tile(days, count))
        return rp.chi2_test(data, condition=np.tile(condition, count))

    assert test(3).effective_size == pytest.approx(test(1).effective_size, rel=0.25)
    with pytest.warns(rp.MisfitWarning, match="rise and fall together"):
        test(8)


def test_a_memory_as_long_as_a_condition_is_warned_of():
    codes = chains(1, 600, 0.995, seed=3)
    with pytest.warns(rp.IdentifiabilityWarning, match="as long as a condition"):
        rp.chi2_test(codes, condition=halves(codes))


def test_clusters_that_agree_exactly_prove_no_more_than_their_signs():
    pairs = np.array([[0, 1]] * 4 + [[0, 0], [1, 1]] * 10)
    with pytest.warns(rp.SmallSampleWarning) as caught:
        assert rp.chi2_test(pairs, condition=halves(pairs)).pvalue == stats.binomtest(4, 4).pvalue
    assert "in only 4 of the 24 clusters" in str(caught[0].message)
    with pytest.raises(ValueError, match="keeps to one category"):
        rp.chi2_test(pairs[4:], condition=halves(pairs[4:]))
    pairs = np.array([[0, 1]] * 8)
    assert 0.001 < rp.chi2_test(pairs, condition=halves(pairs)).pvalue <= 2**-7


@pytest.fixture(scope="module")
def frame():
    codes = chains(8, 30)
    days = np.tile(pd.date_range("2024-01-01", periods=30), 8)
    users = np.repeat(list("abcdefgh"), 30)
    columns = {"user": users, "day": days, "x": codes.ravel(), "half": halves(codes).ravel()}
    return pd.DataFrame(columns).assign(arm=np.where(users < "e", "old", "new"))


def test_every_way_to_give_the_conditions_agrees(frame):
    data = rp.read(frame.sample(frac=1, random_state=0), "x", "user", "day", covariates=["half"])
    half = frame["half"].to_numpy()
    ways = [
        {"since": "2024-01-16"},
        {"since": "2024-01-16T09:00+09:00"},
        {"since": pd.Timestamp("2024-01-15 12:00")},
        {"condition": "half"},
        {"condition": half},
        {"condition": data.covariates["half"] > 0},
        {"condition": dict(zip(data.clusters, half.reshape(8, 30), strict=True))},
        {"condition": rp.Sequences(half, data.lengths, "xy", data.clusters)},
    ]
    tests = [rp.chi2_test(data, **way) for way in ways]
    expected = stats.ttest_1samp(changes(frame["x"].to_numpy().reshape(8, 30)), 0).pvalue
    np.testing.assert_allclose([x.pvalue for x in tests], expected)
    assert list(tests[0].groups.index) == ["before", "since"]
    assert tests[0].null.endswith("before and since 2024-01-16")
    with pytest.warns(rp.InputWarning, match="Reading changed the order"):
        rp.chi2_test(data, condition=frame["half"].rename("other"))


def test_what_cannot_be_compared_is_left_out(frame):
    data = rp.read(frame, "x", "user")
    half = frame["half"].mask(frame["user"] == "a", 0).mask(frame.index == 40)
    with pytest.warns(rp.InputWarning, match="Left out"):
        test = rp.chi2_test(data, condition=half)
    assert "1 observation with no condition" in test.warnings[0]
    assert "never changes: 'a'" in test.warnings[1]
    rest = frame[30:].drop(40)
    assert test.pvalue == rp.chi2_test(rp.read(rest, "x", "user"), condition=rest["half"]).pvalue


def test_the_benchmark_may_be_a_group_or_a_condition(frame):
    data = rp.read(frame, "x", "user", group="arm")
    test = rp.chi2_test(data, benchmark="old")
    assert test.pvalue == rp.chi2_test(data).pvalue
    shares = frame.groupby("arm")["x"].mean()
    assert test.differences.loc[("new", "old", "1"), "difference"] == pytest.approx(
        -shares.diff()["old"]
    )
    assert rp.chi2_test(data, benchmark="c", lam=1).groups is None
    test = rp.chi2_test(rp.read(frame, "x", "user"), condition=np.arange(240) % 3, benchmark=1)
    assert {x[:2] for x in test.differences.index} == {(0, 1), (2, 1)}
    both = rp.Sequences(data.codes, data.lengths, "xy", data.clusters, groups=list("aaaabbbb"))
    with pytest.warns(rp.InputWarning, match="both a cluster and a group"):
        rp.chi2_test(both, benchmark="a", lam=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition": np.arange(240) // 120}, "never changes within a cluster.*groups="),
        ({"condition": np.arange(8)}, "8 labels for 240 observations.*groups="),
        ({"condition": np.zeros(240)}, "at least 2"),
        ({"condition": np.arange(240)}, "too many conditions: 240"),
        ({"condition": np.arange(240) % 2 + np.arange(240) // 120 * 2}, "No cluster has both"),
        ({"condition": "half"}, r"covariates=\['half'\]"),
        ({"groups": np.arange(240) % 2}, "use condition="),
        ({"since": "2025-01-01"}, "run from 2024-01-01 to 2024-01-30"),
        ({"since": "01/02/2024"}, "a date with the year first"),
        ({"since": 16}, "a date with the year first"),
        ({"since": "2024-01-16", "p0": "uniform"}, "different null"),
        ({"since": "2024-01-16", "lam": "fit"}, "one positive number"),
        ({"since": "2024-01-16", "benchmark": "a"}, "lacks 'a'"),
    ],
)
def test_errors_name_their_cause(frame, options, message):
    with pytest.raises(ValueError, match=message):
        rp.chi2_test(rp.read(frame, "x", "user", "day"), **options)


def test_data_that_cannot_have_conditions_is_refused(frame):
    with pytest.raises(ValueError, match="needs the observations' times"):
        rp.chi2_test(rp.read(frame, "x", "user"), since=3)
    with pytest.raises(ValueError, match="not counts"):
        rp.chi2_test(counts=[3, 4], condition=[0, 1])
    with pytest.raises(ValueError, match=r"it is a condition.*--condition half"):
        rp.read(frame, "x", "user", group="half")


def test_an_earlier_period_finds_a_shared_shift():
    rng = np.random.default_rng(0)
    before, now = (worlds.urn(0.5, 0.8)(rng, np.tile([1 - x, x], (200, 1)), 30) for x in (0.2, 0.3))
    test, expected = rp.chi2_test(now, earlier=before), stats.ttest_rel(now.mean(1), before.mean(1))
    assert test.pvalue == pytest.approx(2 * expected.pvalue)
    found = test.differences.loc["now", "earlier", 1]
    np.testing.assert_allclose(found[["lower", "upper"]], expected.confidence_interval())
    papers = rp.chi2_test(now, earlier=before, lam=4.5)
    assert papers.differences is None
    assert test.pvalue < 0.001 < papers.pvalue


def test_an_earlier_period_still_finds_scattered_changes():
    before, now = chains(3, 4000), chains(3, 4000, seed=1)
    now[0] |= chains(1, 4000, seed=2)[0]
    now[1] &= chains(1, 4000, seed=3)[0]
    test = rp.chi2_test(now, earlier=before)
    shift = test.differences.loc["now", "earlier", 1]
    assert test.pvalue < 1e-6
    assert shift["lower"] < 0 < shift["upper"]
    assert shift["stderr"] == pytest.approx(np.sqrt(3 * 0.23 * 2 / 12_000), rel=0.15)


def test_groups_of_too_few_clusters_are_said_to_speak_for_themselves():
    codes = chains(4, 400)
    with pytest.warns(rp.SmallSampleWarning, match="compares these very clusters"):
        rp.chi2_test(codes, condition=chains(4, 400, seed=1), groups=[0, 0, 1, 1])
