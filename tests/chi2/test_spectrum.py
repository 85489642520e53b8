import json
import warnings
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import fft, linalg, stats

import rpurn_jax as rp
from benchmarks import worlds
from benchmarks.calibration import TESTS, rejections
from benchmarks.cells import P4, Cell
from rpurn_jax._chi2 import whittle
from rpurn_jax._cli import main


def sequences(world, lengths, p0=P4, seed=0):
    world = worlds.WORLDS[world] if isinstance(world, str) else world
    p0 = np.broadcast_to(p0, (len(lengths), np.shape(p0)[-1])).astype(float)
    paths = world(np.random.default_rng(seed), p0, max(lengths))
    return rp.Sequences.from_arrays([x[:n] for x, n in zip(paths, lengths, strict=True)])


@pytest.mark.parametrize("phi", [0, 0.3, 0.99, -0.8])
@pytest.mark.parametrize("length", [1, 2, 7, 40])
def test_variances_are_those_of_the_transformed_covariance(phi, length):
    basis, index = fft.dct(np.eye(length), norm="ortho", axis=0), np.arange(1, length)
    expected = (basis @ linalg.toeplitz(phi ** np.arange(length)) @ basis.T).diagonal()
    found = whittle.variance_of_cosine(phi, length, index, (-1) ** index)
    np.testing.assert_allclose([whittle.variance_of_mean(phi, length), *found], expected)


def test_the_cosines_hold_all_the_variation_inside_clusters(monkeypatch):
    monkeypatch.setattr("rpurn_jax._data.matrices._BLOCK_CELLS", 4)
    data = sequences("stickiness", [300, 1, 5, 300, 2])
    shares = np.random.default_rng(0).dirichlet([5] * 4, 5)
    bands = whittle.periodogram(data, shares.__getitem__, 3, 2)
    inside = data.counts * (1 - data.counts / data.lengths[:, None]) / shares
    assert bands.squares.sum() == pytest.approx(inside.sum())
    assert bands.df.sum() == 3 * (data.lengths - 1).sum()
    second = np.sqrt(2 / 300) * np.cos(2 * np.pi * (np.arange(300) + 0.5) / 300)
    expected = second @ np.eye(4)[data.to_arrays()[3]] / np.sqrt(shares[3])
    np.testing.assert_allclose(bands.slowest[3 * 2 + 1], expected)
    assert bands.slow[3, 1] == pytest.approx(expected @ expected)


def test_tempering_finds_a_known_posterior():
    a, b = np.array([[300, 2, 1], [5, 40, 1]]), np.array([[700, 30, 1], [1, 40, 1]])
    draws = whittle.tempered_smc(
        lambda x: stats.beta.logpdf(np.moveaxis(x, -1, 0), a, b).sum((1, 2)),
        (2, 3),
        np.random.default_rng(0),
    )
    # The draws are worth about 400 independent ones.
    law = stats.beta(a, b)
    assert (abs(draws.mean(-1) - law.mean()) < 4 * law.std() / 20).all()
    np.testing.assert_allclose(draws.std(-1), law.std(), rtol=4 / 20)


@pytest.mark.parametrize(
    ("world", "lam"),
    [("two scales", 12.86), ("alternation", 0.9 / 1.1), (worlds.stickiness([0.8] * 4), 9)],
)
def test_long_data_gives_the_known_lambda(world, lam):
    test = rp.chi2_test(sequences(world, [5000] * 30 + [300] * 3), level=0.999)
    lower, upper = test.lam_interval
    assert lower < lam < upper
    assert test.lam == pytest.approx(lam, rel=0.12)
    assert test.warnings == ()


def test_a_real_difference_is_not_taken_for_memory():
    p0 = [[0.7, 0.1, 0.1, 0.1], [0.1, 0.1, 0.1, 0.7]] * 3
    data = sequences(worlds.stickiness([0.5] * 4), [3000] * 6, p0)
    tests = [rp.chi2_test(data, x) for x in ("common", "uniform", [0.97, 0.01, 0.01, 0.01], p0)]
    assert all(x.pvalue < 1e-6 for x in tests[:3])
    assert tests[3].pvalue > 0.01
    np.testing.assert_allclose([x.lam for x in tests], 3, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell", [Cell("two scales", (3000,)), Cell("stickiness", (600,) * 8, "common")], ids=str
)
@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
@pytest.mark.filterwarnings("ignore::rpurn_jax.IdentifiabilityWarning")
def test_the_default_keeps_its_size_and_its_power(cell):
    # At a size of 10% each of these cells would fail four times in five.
    count = 300
    found = np.nansum([rejections((cell, seed)) for seed in range(count)], axis=0)
    size, power = (dict(zip(TESTS, row, strict=True)) for row in found)
    most = stats.binom.ppf(0.99, count, 0.05)
    assert max(size["default"], size["any cluster"]) <= most < size["Pearson"]
    assert power["default"] > 0.6 * power["known"]


def test_sticky_categories_and_clusters_get_their_own_lambda():
    test = rp.chi2_test(sequences("stickiness", [1000] * 40))
    widths = (test.intervals["upper"] - test.intervals["lower"]).groupby("category").mean()
    # The last colour has lambda 17, twice the mean.
    assert widths[3] == pytest.approx(2 * 1.96 * np.sqrt(17 * 0.09 / 1000), rel=0.2)
    calm, sticky = (sequences(worlds.stickiness([x] * 4), [2000] * 6) for x in (0.2, 0.9))
    lam = rp.chi2_test([*calm.to_arrays(), *sticky.to_arrays()[:2]]).clusters["lam"]
    assert lam[6:].min() > 2 * lam[:6].max()


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
@pytest.mark.filterwarnings("ignore::rpurn_jax.IdentifiabilityWarning")
def test_it_needs_no_device_and_follows_the_seed(data):
    short = rp.Sequences.from_arrays([x[:12] for x in data.to_arrays()])
    # So it compiles nothing. Unlike a count, the guard also sees code that was compiled earlier.
    with jax.transfer_guard("disallow_explicit"):
        for x in (data, short):
            first, again, other = (rp.chi2_test(x, seed=seed).pvalue for seed in (0, 0, 1))
            assert first == again != other
    assert "spectrum" in rp.chi2_test(data, finite=True).lam_source


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
@pytest.mark.filterwarnings("ignore::rpurn_jax.IdentifiabilityWarning")
def test_memory_as_long_as_a_cluster_points_to_groups():
    tests = [rp.chi2_test(sequences("two scales", [100] * 30, seed=seed)) for seed in range(10)]
    misled = [x.warnings[0] for x in tests if x.pvalue < 0.05]
    assert len(misled) >= 3
    assert all("as long as a cluster" in x and "groups=" in x for x in misled)
    with pytest.warns(rp.IdentifiabilityWarning, match="as long as a cluster"):
        rp.chi2_test([[0] * 50, [1] * 50, [0] * 50])
    assert rp.chi2_test(sequences(worlds.stickiness([0.3] * 4), [300] * 10)).warnings == ()


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_single_observations_have_no_memory():
    with pytest.warns(rp.InputWarning, match="600 clusters of one observation"):
        test = rp.chi2_test(np.arange(600)[:, None] % 3, "uniform")
    assert test.lam == pytest.approx(1)
    assert test.pvalue > 0.4


def test_the_earlier_period_is_matched_by_label():
    paths = sequences("urn", [900, 700, 800, 600, 500]).to_arrays()
    now, before = {"a": paths[0], "b": paths[1]}, {"a": paths[2], "b": paths[3]}
    expected = rp.chi2_test(now, earlier=before)
    shuffled = {"b": paths[3], "c": paths[4], "a": paths[2]}
    other = rp.Sequences.from_arrays(shuffled, categories=[3, 0, 2, 1])
    with pytest.warns(rp.InputWarning, match="one period only"):
        assert rp.chi2_test({"z": paths[4], **now}, earlier=other).pvalue == expected.pvalue
    counts = pd.DataFrame(rp.Sequences.from_arrays(before).counts, ["a", "b"])
    test = rp.chi2_test(now, earlier=counts)
    assert test.statistic == expected.statistic
    assert test.lam_interval[0] < expected.lam < test.lam_interval[1]


@pytest.mark.slow
def test_a_fit_warns_of_memory_that_the_urn_missed():
    data = sequences("two scales", [1000] * 8)
    with pytest.warns(rp.MisfitWarning, match="more memory than the urn has taken up"):
        rp.chi2_test(data, lam="fit")
    with pytest.warns(rp.MisfitWarning, match="more memory than the urn has taken up"):
        rp.chi2_test(counts=data.counts, lam=rp.fit(data, "partial", num_draws=200))


def test_an_analysis_reads_the_spectrum_once(partial_fit, monkeypatch, capsys):
    periodogram = mock.Mock(wraps=whittle.periodogram)
    monkeypatch.setattr(whittle, "periodogram", periodogram)
    monkeypatch.setattr(rp, "example_data", lambda _: partial_fit.data)
    monkeypatch.setattr(rp, "fit", lambda *_, **__: partial_fit)
    main(["demo", "seattle_rain", "--no-check", "--json"])
    assert json.loads(capsys.readouterr().out)["urn_test"] is not None
    assert periodogram.call_count == 1


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_clusters_that_never_switch_count_once_each():
    with pytest.warns(rp.IdentifiabilityWarning, match="No cluster ever changes"):
        test = rp.chi2_test([[0] * 500, [1] * 500])
    assert test.effective_size == 2
    assert test.pvalue > 0.3


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
@pytest.mark.parametrize(("world", "warns"), [("power law", True), ("urn", False)])
def test_a_narrow_rejection_is_doubted_if_the_memory_has_several_scales(world, warns):
    data = sequences(world, [6000])
    shares, lam = data.counts[0] / 6000, rp.chi2_test(data, data.counts[0] / 6000).lam
    direction = np.array([1, 0, -1, 0])
    # Nulls at which the corrected statistic is about 9.5, and 60.
    narrow, clear = (
        shares + direction * np.sqrt(x * lam / 6000 / (direction**2 / shares).sum())
        for x in (9.5, 60)
    )
    with warnings.catch_warnings(action="ignore"):
        test = rp.chi2_test(data, narrow)
    assert test.pvalue < 0.05
    assert any("several time scales" in x for x in test.warnings) == warns
    assert not any("memory" in x for x in rp.chi2_test(data, clear).warnings)
