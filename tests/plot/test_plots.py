import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib import _pylab_helpers
from scipy import stats

import rpurn_jax as rp
from rpurn_jax._model.draws import labelled

# As mathematics, the first would fail to parse.
LABELS = [r"$5-\bad{$10", "_hidden", "a very long label " * 10]


def drawn(figure):
    """Render a figure as a notebook would, and check that pyplot does not hold on to it."""
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure not in [x.canvas.figure for x in _pylab_helpers.Gcf.get_all_fig_managers()]
    return figure


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


@pytest.fixture(scope="module")
def fit(data, partial_fit):
    data = rp.Sequences(data.codes, data.lengths, LABELS, data.clusters)
    return dataclasses.replace(
        partial_fit, data=data, posterior=labelled(partial_fit.posterior, data)
    )


def test_public_names():
    assert rp.plot.__all__ == [
        "changes",
        "clusters",
        "effects",
        "kappa",
        "memories",
        "posterior",
        "power",
        "psi",
        "shares",
    ]


def test_psi_draws_the_longest_cluster(fit):
    figure = drawn(rp.plot.psi(fit))
    expected = rp.filtered(fit, "north").sel(category="_hidden")
    assert titles(figure)[:2] == [f"{label} in north" for label in LABELS[:2]]
    for line, name in zip(figure.axes[1].lines, ("mean", "frequency"), strict=True):
        np.testing.assert_allclose(line.get_ydata(), expected[name])


def test_psi_is_drawn_against_the_times(fit):
    data = fit.data
    times = np.datetime64("2020-01-01T00:00:00") + np.arange(len(data.codes)) ** 2
    timed = rp.Sequences(data.codes, data.lengths, LABELS, data.clusters, times=times)
    fit = dataclasses.replace(fit, data=timed)
    x = drawn(rp.plot.psi(fit, "east")).axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(x, times[[500, *range(500, 800)]])
    x = rp.plot.psi(fit, "east", by_step=True).axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(x, np.arange(301))


def test_psi_thins_a_long_cluster(fit, monkeypatch):
    monkeypatch.setattr(rp.plot._psi, "_MOST_POINTS", 100)
    (ax,) = rp.plot.psi(fit, "north", categories=["_hidden"]).axes
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.arange(0, 501, 5))
    assert "one in 5" in ax.get_xlabel()


def test_posterior_tells_what_is_fixed_or_undefined(fit):
    draws = fit.posterior
    changed = draws.assign(
        alpha=0 * draws["alpha"],
        gamma=np.nan * draws["gamma"],
        lam=draws["lam"].where(draws["draw"] % 4 > 0),
    )
    alpha, beta, gamma, lam, _ = titles(
        drawn(rp.plot.posterior(dataclasses.replace(fit, posterior=changed)))
    )
    assert alpha == "alpha: fixed at 0"
    assert beta.startswith(f"beta: {draws['beta'].median().item():.3g} (")
    assert "undefined" in gamma
    assert lam.endswith("undefined in 25.0% of the draws")


@pytest.mark.parametrize("lags", [[1], [1, 2, 8]])
def test_kappa_marks_what_is_outside_the_band(lags):
    columns = {"observed": [0.5, 0.2, 0.1], "model": 0.2, "lower": 0.05, "upper": 0.3}
    table = pd.DataFrame(columns)[: len(lags)].set_axis(lags)
    figure = drawn(rp.plot.kappa(rp.ModelCheck(pd.DataFrame(), table, pd.DataFrame(), ())))
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[1, 0.5]]


@pytest.mark.parametrize(("count", "lam"), [(600, 3.0), (5, "clusters")])
@pytest.mark.filterwarnings("ignore:There is no overall p-value")
@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_clusters_past_the_corrected_threshold_are_those_rejected(count, lam):
    rng = np.random.default_rng(0)
    # The threshold is the chi-squared law's, which needs large counts.
    counts = rng.multinomial(2000, rng.dirichlet([300, 200, 100], count))
    counts[0] = [400, 600, 1000]
    test = rp.chi2_test(counts=counts, lam=lam)
    (ax,) = drawn(rp.plot.clusters(test)).axes
    pearson, corrected = (lines.get_segments()[0][0, 0] for lines in ax.collections)
    assert pearson == pytest.approx(stats.chi2.ppf(0.95, 2))
    assert ax.lines[0].get_xdata().max() < corrected < ax.lines[1].get_xdata().min()
    assert len(ax.lines[0].get_xdata()) == (test.clusters["pvalue"] >= 0.05).sum()


@pytest.mark.filterwarnings("ignore:The null gives probability 0")
def test_clusters_keeps_labels_and_an_infinite_statistic():
    counts = pd.DataFrame([[50, 50, 0], [60, 40, 1], [55, 45, 0]], LABELS)
    (ax,) = drawn(rp.plot.clusters(rp.chi2_test(counts=counts, p0=[0.5, 0.5, 0], lam=2))).axes
    assert [label.get_text() for label in ax.get_yticklabels()][::2] == ["_hidden", LABELS[0]]
    assert ax.lines[-1].get_xydata().tolist() == [[ax.get_xlim()[1], 0]]


@pytest.mark.slow
def test_power_marks_where_each_curve_reaches_80_percent():
    (ax,) = drawn(rp.plot.power(rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2]), [0.42, 0.3, 0.28])).axes
    sizes = [ax.lines[i].get_xdata()[0] for i in (1, 3)]
    assert sizes[0] > 10 * sizes[1]
    for curve, size in zip(ax.lines[:4:2], sizes, strict=True):
        assert np.interp(size, *curve.get_data()) == pytest.approx(0.8, abs=0.005)


def test_wrong_arguments_are_named(fit):
    with pytest.raises(TypeError, match="result of chi2_test"):
        rp.plot.clusters(fit)
    with pytest.raises(ValueError, match="lacks 'nowhere'"):
        rp.plot.psi(fit, "nowhere")
    with pytest.raises(ValueError, match="one urn"):
        rp.plot.power(rp.Urn([0.1, 0.2], 0.5, [1, 1]), [0.4, 0.6])


@pytest.mark.parametrize(("k", "count"), [(2, 2), (3, 3), (9, 14)])
def test_groups_are_drawn_with_their_intervals_and_clusters(k, count):
    counts = np.random.default_rng(0).multinomial(200, [1 / k] * k, 5 * count)
    test = rp.chi2_test(counts=counts, groups=[*LABELS, *range(11)][:count] * 5)
    figure = drawn(rp.plot.clusters(test))
    assert len(figure.axes) == {2: 1, 3: 3, 9: 6}[k]
    if k < 9:
        points, bars = figure.axes[-1].collections
        np.testing.assert_allclose(points.get_offsets()[:, 0], counts[:, -1] / 200)
        expected = test.intervals.xs(k - 1, level="category")[["lower", "upper"]]
        np.testing.assert_allclose(np.array(bars.get_segments())[..., 0], expected)


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_with_small_counts_the_threshold_says_that_it_is_for_large_ones():
    figure = drawn(rp.plot.clusters(rp.chi2_test(counts=[[9, 1], [4, 6], [5, 0]], lam=2)))
    assert "corrected threshold, 5%, for large counts" in [
        x.get_text() for x in figure.legends[0].texts
    ]


@pytest.mark.parametrize(("count", "k"), [(1, 3), (3, 2), (25, 8)])
def test_shares_have_wilsons_intervals_on_the_effective_size(count, k):
    counts = 4 * np.random.default_rng(0).integers(10, 30, (count, k))
    figure = rp.plot.shares(rp.chi2_test(counts=counts, p0="uniform", lam=4))
    assert len(figure.axes) == (6 if k == 8 else 1)
    for ax in figure.axes:
        usual, corrected, expected = (np.array(x.get_segments())[..., 0] for x in ax.collections)
        np.testing.assert_allclose(expected, 1 / k)
        rows = [int(label.get_text()) for label in figure.axes[0].get_yticklabels()]
        assert len(rows) == (k if count == 1 else min(count, 20))
        for place, row in enumerate(rows):
            cell = (0, row) if count == 1 else (row, int(ax.get_title("left").split()[-1]))
            for drawn, lam in ((usual, 1), (corrected, 4)):
                right = stats.binomtest(counts[cell] // lam, counts[cell[0]].sum() // lam)
                np.testing.assert_allclose(drawn[place], right.proportion_ci(method="wilson"))


@pytest.mark.filterwarnings("ignore::rpurn_jax.SmallSampleWarning")
def test_the_legend_of_clusters_fits_with_every_kind_of_entry():
    counts = [[5, 5]] * 1000 + [[9, 1]] * 30 + [[200, 1]] * 1000
    figure = drawn(rp.plot.clusters(rp.chi2_test(counts=counts, p0="uniform", lam=1)))
    (legend,) = figure.legends
    assert len(legend.texts) == 5
    assert 0 < legend.get_window_extent().x0 < legend.get_window_extent().x1 < figure.bbox.x1


@pytest.mark.parametrize("null", [{"lam": 1}, {"groups": ["a", "b"] * 15}])
def test_of_many_categories_the_one_that_differs_is_drawn_though_it_is_rare(null):
    counts = np.random.default_rng(0).poisson(np.repeat([400, 40], [10, 50]), (30, 60))
    counts[::2, 55] += 200
    figure = rp.plot.shares(rp.chi2_test(counts=counts, **null))
    assert titles(figure)[-1] == "Share of 55"
    assert "6 of 60 categories" in figure.get_suptitle()
    assert ("20 of 30 clusters" in figure.get_suptitle()) == ("lam" in null)


def test_the_clusters_of_groups_are_drawn_from_whichever_shares_their_table_has():
    counts = np.random.default_rng(0).multinomial(200, [0.2, 0.3, 0.5], 10)
    test = rp.chi2_test(counts=counts, groups=list("ab") * 5)
    test = dataclasses.replace(test, clusters=test.clusters.drop(columns="share[0]"))
    points = drawn(rp.plot.shares(test)).axes[1].collections[0]
    np.testing.assert_allclose(points.get_offsets()[:, 0], counts[:, 1] / 200)


def test_changes_draws_the_means_between_them():
    codes = 1 * (np.random.default_rng(0).random(600) < np.repeat([0.1, 0.8], [400, 200]))
    days = np.datetime64("2020-01-01") + np.arange(600)
    result = rp.changes(rp.Sequences(codes, [600], LABELS[1::-1], times=days))
    (ax,), (step,) = drawn(rp.plot.changes(result)).axes, result.table["step"]
    points, means = ax.lines
    np.testing.assert_allclose(points.get_ydata(), codes.reshape(100, 6).mean(1))
    np.testing.assert_array_equal(means.get_xdata(), days[[0, step, -1]])
    np.testing.assert_allclose(means.get_ydata()[:2], [x.mean() for x in np.split(codes, [step])])
