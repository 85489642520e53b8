"""Each example runs, saves its figure, and the figure shows what the example claims."""

import runpy
import sys
from pathlib import Path

import jax
import matplotlib.image
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, signal, stats

import rpurn_jax as rp

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.slow


@pytest.fixture
def example(request, tmp_path, monkeypatch):
    """Run the script that the test is named after, and return its variables and its axes."""
    script, saved, savefig = request.node.name.removeprefix("test_") + ".py", [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *x, **y: saved.append(x[0]) or savefig(*x, **y))
    monkeypatch.setattr(sys, "argv", [script, "--small", "--out", str(tmp_path / "figure.png")])

    def run():
        with jax.numpy_rank_promotion("allow"):
            names = runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        assert matplotlib.image.imread(tmp_path / "figure.png").ndim == 3
        return names, saved[0].axes

    yield run
    plt.close("all")


def test_every_example_has_a_test():
    assert [x.name for x in EXAMPLES.glob("*.py") if f"test_{x.stem}" not in globals()] == []


def test_why_pearson_fails(example):
    names, (ax,) = example()
    lam, count = float(names["urn"].lam), names["num_clusters"]
    # With two degrees of freedom, the statistic's tail is exp(-x / (2 lambda)).
    for line, rate in zip(ax.lines, (0.05 ** (1 / lam), 0.05), strict=True):
        shown = float(line.get_label().split()[-1].rstrip("%")) / 100
        assert abs(shown - rate) < 4 * np.sqrt(rate * (1 - rate) / count) + 0.005
    shares, edges, _ = ax.patches[0].get_data()
    curve = np.interp(np.sqrt(edges[1:] * edges[:-1]), *ax.lines[1].get_data())
    assert (abs(shares - curve) < 4 * np.sqrt((curve + 1 / count) / count)).all()


def test_paper_figure(example):
    names, axes = example()
    for ax, draws, alpha, beta in zip(
        axes, names["draws"], (199, 1, 1, 0.5), (0, 0.975, 1, 1.0001), strict=True
    ):
        weights = 0.5 + signal.lfilter([alpha], [1.0, -beta], [draws == 0, draws == 1])
        psi, frequency = (line.get_ydata() for line in ax.lines)
        np.testing.assert_allclose(psi, weights[0] / weights.sum(0), atol=1e-4)
        assert frequency[-1] == (draws == 0).mean()


def test_parameter_grid(example):
    names, axes = example()
    simulated, exact = (ax.collections[0].get_array() for ax in axes[:2])
    errors = stats.sem(names["statistic"].reshape(*exact.shape, -1) / 2, axis=-1)
    assert (abs(simulated - exact) < 4 * errors).all()
    assert exact.max() > 50 * exact.min()


def test_sampling_distribution(example):
    names, axes = example()
    found = names["found"]
    assert found.converged.all()
    for ax, errors in zip(axes, found.stderr.beta, strict=True):
        offsets = ax.collections[0].get_offsets().data - ax.lines[0].get_xydata()
        covered = (abs(offsets[:, 1]) < 1.96 * errors).mean()
        assert ax.texts[0].get_text().endswith(f" {covered:.0%}")
    # The last urn has the strongest and longest memory, and the first has the weakest.
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(errors))
    assert (
        stats.binomtest((offsets[:, 0] < 0).sum(), len(errors), alternative="greater").pvalue < 0.05
    )
    weakest = axes[0].collections[0].get_offsets()[:, 1]
    assert (weakest == 0).sum() > 1
    assert weakest.max() > 0.6


def test_sensitivity_study(example):
    names, axes = example()
    for index, ax in enumerate(axes):
        tangents = np.array([x.get_xydata() for x in ax.lines[:14:2]])
        x, y = tangents.mean(1).T
        slopes = np.divide(*np.diff(tangents, axis=1)[:, 0, ::-1].T)
        # The tangents, integrated along the axis, must give the rise of the points.
        rise, integral = y[-1] - y[0], integrate.simpson(slopes, x)
        assert rise > 0
        if index < 2:
            # Each rate is a share of the clusters, and the slopes' noise adds about as much again.
            assert abs(integral - rise) < 4 * np.sqrt(2 * 0.5 / names["num_clusters"])
        else:
            assert integral == pytest.approx(rise, rel=0.05)


def test_own_model(example):
    names, (ax,) = example()
    for name, value in names["truth"].items():
        draws = names["result"].posterior[name]
        assert abs(draws.mean() - value) < 3 * draws.std()
    assert names["result"].posterior["slope"].quantile(0.025) > 0
    discount, curve = ax.lines[0].get_data()
    band = ax.collections[0].get_paths()[0]
    assert band.contains_points(np.column_stack([discount, curve])[1:-1]).all()


def test_mixture(example):
    names, _ = example()
    for name, value in names["truth"].items():
        samples = np.asarray(names["samples"][name])
        assert (abs(samples.mean(0) - value) < 3.5 * samples.std(0)).all()
        assert (samples.std(0) < 0.15 * value).all()
    # If the chances are right, their errors average 0 and have the variance of coins.
    chance, is_loyal = np.asarray(names["chance"]), names["is_loyal"]
    assert abs((is_loyal - chance).sum()) < 4 * np.sqrt((chance * (1 - chance)).sum())
    assert ((chance > 0.5) == is_loyal).mean() > 0.85


def test_bandit(example):
    names, (ax,) = example()
    truth = np.array([*names["truth"].values()])
    assert (abs(names["estimates"] - truth) < 3 * names["errors"]).all()
    assert names["estimates"][2] - 3 * names["errors"][2] > 1
    drawn = np.asarray(names["arms"])[..., None] == range(3)
    added = truth[0] * truth[2] ** np.asarray(names["rewards"])[..., None] * drawn
    weights = 1 / 3 + signal.lfilter([0, 1], [1, -truth[1]], added, axis=1)
    psi = (weights / weights.sum(-1, keepdims=True)).mean(0)
    np.testing.assert_allclose([x.get_ydata() for x in ax.lines[::2]], psi.T, atol=1e-5)
    assert (psi[99].argmax(), psi[-1].argmax()) == (0, 2)


def test_size_study(example):
    names, axes = example()
    for ax, beta in zip(axes, names["betas"], strict=True):
        lam = np.array(rp.theory.finite_lam(rp.Urn(names["alphas"], beta, names["p0"]), 1000))
        # With two degrees of freedom, the statistic's tail is exp(-x / (2 lambda)).
        for line, rate in zip(ax.lines, (0.05 ** (1 / lam), 0.05), strict=False):
            error = np.sqrt(rate * (1 - rate) / names["replicates"])
            assert (abs(line.get_ydata() - rate) < 4 * error).all()
    assert axes[1].lines[2].get_ydata()[-1] < axes[1].lines[0].get_ydata()[-1] / 4


def test_real_data(example, capsys):
    with pytest.warns(rp.MisfitWarning):
        names, (ax,) = example()
    assert "not rejected at 5%" in capsys.readouterr().out
    wet = names["data"].to_arrays()[2] == 1
    psi, frequency = (line.get_ydata() for line in ax.lines)
    assert frequency[-1] == wet.mean()
    assert psi[1:][wet].min() > psi[1:][~wet].max()


def test_false_alarms(example):
    names, axes = example()
    pearson, corrected = (len(ax.collections[0].get_offsets()) for ax in axes)
    splits = names["splits"]
    assert corrected <= stats.binom.ppf(0.999, splits, 0.05) < splits / 2 < pearson
    assert f" {pearson} false alarms" in axes[0].get_title()


def test_every_example_is_in_the_gallery():
    gallery = (EXAMPLES.parent / "docs" / "gallery.md").read_text("utf-8")
    assert [x.name for x in EXAMPLES.glob("*.py") if f"figures/{x.stem}.png" not in gallery] == []
