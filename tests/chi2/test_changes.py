import numpy as np
import pytest
from scipy import fft, linalg, stats

import rpurn_jax as rp
from benchmarks import worlds
from rpurn_jax._chi2 import segments, whittle
from rpurn_jax._chi2.segments import Memory, Segments, fit_memory


def stepped(shares, lengths, seed=0):
    return 1 * (np.random.default_rng(seed).random(sum(lengths)) < np.repeat(shares, lengths))


def test_the_best_cut_has_the_largest_likelihood_ratio():
    codes = np.random.default_rng(0).integers(3, size=140)
    data = rp.Sequences(codes, [40, 100], "abc")
    cuts, statistics = Segments(data).best(np.array([0, 60]), np.array([40, 140]))
    for start, end, cut, statistic in zip((0, 60), (40, 140), cuts, statistics, strict=True):
        margin = max(5, (end - start) // 10)
        tables = (
            [np.bincount(x, minlength=3) for x in (codes[start:t], codes[t:end])]
            for t in range(start + margin, end - margin + 1)
        )
        ratios = [stats.chi2_contingency(x, lambda_=0).statistic for x in tables]
        assert (cut, statistic) == (start + margin + np.argmax(ratios), pytest.approx(max(ratios)))


def test_leverage_and_lambda_are_those_of_the_matrices():
    data = rp.Sequences(stepped([0.5], [90]), [30, 60], "ab")
    found, cuts = Segments(data), np.array([40, 70])
    parts = np.eye(3)[np.repeat([0, 1, 2], [10, 30, 20])]
    basis = fft.dct(np.eye(60), norm="ortho", axis=0)
    expected = (basis @ parts @ np.linalg.pinv(parts) @ basis.T).diagonal()
    np.testing.assert_allclose(found.regression(cuts).leverage[30:], expected, atol=1e-12)

    memory = fit_memory(found, cuts, 0)
    covariance = linalg.toeplitz(memory._summary[0] @ memory.spectra.phi[:, None] ** np.arange(40))
    contrast = np.repeat([1 / 10, -1 / 30], [10, 30])
    lam = contrast @ covariance @ contrast / (contrast @ contrast) * memory.factors[1]
    assert memory.lam(*np.array([[30], [40], [70]])) == pytest.approx(lam)


def test_the_pvalue_allows_for_the_search(monkeypatch):
    data = rp.Sequences(stepped([0.4], [2000 * 1000]), [2000] * 1000, "ab")
    found = Segments(data)
    one, white = rp.Sequences(data.codes[:2000], [2000], "ab"), np.ones(1)
    spectra = whittle.Spectra(np.zeros(1), white[None], white, white)
    memory = Memory(Segments(one), spectra, 1, white, np.full(1, np.inf))
    critical = np.quantile(found.best(data.starts, data.starts + 2000)[1], 0.9)
    monkeypatch.setattr(Segments, "statistic", lambda *_: np.array([critical]))
    (pvalue,) = memory.pvalues(*np.array([[0], [1000], [2000]]))
    # The formula is for continuous time, which has a slightly larger maximum.
    assert 0.1 - 3 * np.sqrt(0.09 / 1000) < pvalue / segments._CAUTION < 0.15


def test_several_changes_do_not_hide_one_another():
    lengths, shares = [500, 300, 700, 400, 600], [0.2, 0.7, 0.3, 0.8, 0.4]
    codes, days = stepped(shares, lengths), np.datetime64("2000-01-01") + np.arange(2500)
    result = rp.changes(rp.Sequences(codes, [2500], ["dry", "wet"], times=days), level=0.999)
    table, steps = result.table, np.cumsum(lengths)[:-1]
    assert ((table["lower"] <= steps) & (steps <= table["upper"])).all()
    assert (table["upper"] - table["lower"]).max() < 150
    np.testing.assert_array_equal(table["time"], days[table["step"]])
    means = [x.mean() for x in np.split(codes, table["step"])]
    np.testing.assert_allclose(table[["before[wet]", "after[wet]"]].T, [means[:-1], means[1:]])
    assert table["pvalue"].min() <= result.pvalue < 0.001
    assert result.lam == pytest.approx(1, abs=0.3)
    assert str(table["time"][0].date()) in repr(result)


def test_only_the_cluster_that_changed_is_named():
    paths = {
        name: stepped([x], [400], seed)
        for seed, (name, x) in enumerate(zip("abc", (0.1, 0.5, 0.9), strict=True))
    }
    paths |= {"short": [0, 1], "still": [1] * 50, "moved": stepped([0.1, 0.7], [390, 210])}
    with pytest.warns(rp.SmallSampleWarning, match="under 10 observations: 'short'"):
        result = rp.changes(paths)
    (row,) = result.table.itertuples()
    assert (row.cluster, np.isnan(row.time)) == ("moved", True)
    assert row.lower <= 390 <= row.upper
    assert result.clusters["num_changes"].to_dict() == {"a": 0, "b": 0, "c": 0, "moved": 1}
    assert list(result.clusters["pvalue"] < 0.05) == [False, False, False, True]


@pytest.mark.filterwarnings("ignore::rpurn_jax.IdentifiabilityWarning")
def test_memory_is_not_taken_for_change():
    paths = worlds.WORLDS["urn"](np.random.default_rng(0), np.tile([0.5, 0.3, 0.2], (15, 1)), 2000)
    results = list(map(rp.changes, paths))
    assert sum(x.pvalue < 0.05 for x in results) <= stats.binom.ppf(0.999, 15, 0.05)
    assert all((x.pvalue < 0.05) == (len(x.table) > 0) for x in results)


def test_a_drift_is_said_to_be_like_slow_memory():
    codes = stepped(0.5 + 0.4 * np.sin(np.arange(1500) / 60), [1] * 1500)
    with pytest.warns(rp.IdentifiabilityWarning, match="cannot be told from a change"):
        rp.changes(codes)


def test_the_limits_of_the_search_are_stated():
    codes = np.random.default_rng(0).integers(40, size=2000)
    codes[1200::2] = 7
    with pytest.warns(rp.InputWarning, match="11 commonest categories, and the other 29"):
        table = rp.changes(codes).table
    assert table["after[7]"].item() == pytest.approx(np.mean(codes[table["step"].item() :] == 7))
    with pytest.warns(rp.MisfitWarning, match=f"stops at {segments.MOST_CHANGES} changes"):
        rp.changes(stepped([0.1, 0.9] * 5 + [0.1], [300] * 11))
    with pytest.raises(ValueError, match=r"needs 10 observations and two categories.*since="):
        rp.changes([[0, 1, 0], [1] * 30])


@pytest.mark.filterwarnings("ignore::rpurn_jax.IdentifiabilityWarning")
def test_a_few_long_runs_are_a_change_only_if_no_other_cluster_is_sticky():
    runs = [[2] * 53 + [1] * 47, [3] * 30 + [1] + [0] * 69]
    for most, expected in ((0.9, []), (0, [0, 1])):
        p0 = np.tile([0.4, 0.3, 0.2, 0.1], (60, 1))
        others = worlds.unequal_clusters(most)(np.random.default_rng(0), p0, 100)
        assert rp.changes(np.vstack([runs, others])).table["cluster"].tolist() == expected
