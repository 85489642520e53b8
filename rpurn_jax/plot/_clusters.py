"""Each cluster's statistic against both thresholds, or its shares within its group."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._chi2.small_counts import CHI_SQUARED
from rpurn_jax._display import printable
from rpurn_jax._errors import check_type
from rpurn_jax.plot import _style as style

_MOST_NAMED = 30
_MOST_CATEGORIES = 6
_MOST_GROUPS = 12
_GOLDEN = 0.6180339887


def clusters(test: Chi2Result) -> Figure:
    """Draw each cluster's statistic against Pearson's threshold and the corrected one.

    A point's marker follows the cluster's p-value. The corrected threshold holds lambda at its
    mean and uses the chi-squared law, so where the two differ, trust the marker.

    For a test between groups, draw the clusters' shares around each group's interval.

    Args:
        test: the result of `chi2_test`.

    Returns:
        A figure with one panel, or for groups one for each category shown.

    Example:
        >>> test = rp.chi2_test(counts=[[520, 480], [400, 600]], p0=[0.5, 0.5], lam=2)
        >>> [line.get_label() for line in rp.plot.clusters(test).axes[0].lines]
        ['not rejected (1)', "rejected after Holm's adjustment (1)"]
    """
    check_type("test", test, Chi2Result, "the result of chi2_test")
    if test.groups is not None:
        return _groups(test)
    table = test.clusters.sort_values("statistic", ascending=False, kind="stable")
    named, rows = len(table) <= _MOST_NAMED, np.arange(len(table))
    figure = style.new_figure(1.7 + 0.2 * len(table) if named else 4.5)
    ax, level = figure.subplots(), f"{100 * (1 - test.level):g}%"

    pearson, corrected = _thresholds(test, table)
    simulated = test.pvalue is not None and test.method != CHI_SQUARED
    for values, colour, width, name in (
        (pearson, style.GREY, 1, f"Pearson's threshold, {level}"),
        (corrected, "black", 2, f"corrected threshold, {level}" + ", for large counts" * simulated),
    ):
        lines = ax.vlines(values, rows - 0.5, rows + 0.5, colour, lw=width, rasterized=not named)
        lines.set(capstyle="projecting", label=name)

    statistics = table["statistic"].to_numpy()
    finite = np.isfinite(statistics)
    edge = 1.5 * np.nanmax([1, *statistics[finite], *pearson, *corrected])
    _points(ax, np.where(finite, statistics, edge), table, 1 - test.level, 6 if named else 3)

    ax.set_xscale("symlog", linthresh=1, linscale=0.4, subs=range(2, 10))
    ax.set_xlim(0, edge)
    if edge < 300:
        ax.set_xticks([x for x in (0, 1, 2, 5, 10, 20, 50, 100, 200) if x <= edge])
    style.plain_numbers(ax.xaxis)
    ax.set_xlabel("Pearson's statistic" + " (infinite at the right edge)" * (not finite.all()))
    if named:
        style.label_rows(ax, table.index)
        ax.grid(axis="y", color="0.93")
        ax.set_axisbelow(True)
    else:
        ax.set(ylim=(1.02 * len(table), -0.02 * len(table)), ylabel="clusters, largest first")
        style.plain_numbers(ax.yaxis)
    return style.finish(figure, ax)


def _thresholds(test: Chi2Result, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    df = table["df"].to_numpy()
    pearson = special.chdtri(df, 1 - test.level)
    if test.pvalue is None:
        # Lambda came from these statistics, so each is judged by its share of their total.
        return pearson, test.statistic * special.betaincinv(df / 2, (test.df - df) / 2, test.level)
    return pearson, pearson * table["lam"].to_numpy()


def _points(ax: Axes, x: np.ndarray, table: pd.DataFrame, threshold: float, size: float) -> None:
    alone, jointly = (table[name].to_numpy() < threshold for name in ("pvalue", "holm_pvalue"))
    surest = "rejected after Holm's adjustment" if len(table) > 1 else "rejected"
    for chosen, marker, colour, fill, label in (
        (~alone, "o", style.SKY, "none", "not rejected"),
        (alone & ~jointly, "o", style.BLUE, "full", "rejected on its own"),
        (jointly, "D", style.ORANGE, "full", surest),
    ):
        if chosen.any():
            ax.plot(
                x[chosen],
                np.flatnonzero(chosen),
                marker,
                color=colour,
                fillstyle=fill,
                ms=size,
                mew=size / 6,
                clip_on=False,
                rasterized=len(table) > _MOST_NAMED,
                label=f"{label} ({chosen.sum():,})",
            )


def _groups(test: Chi2Result) -> Figure:
    """Draw each group's shares with their intervals, among the clusters that they come from."""
    assert test.groups is not None
    k, sizes = test.residuals.shape[1], test.groups["n"].to_numpy()
    shown = style.commonest(sizes, _MOST_GROUPS)
    totals = sizes @ test.groups.iloc[:, 2:].to_numpy()
    colours = [1] if k == 2 else style.commonest(totals, _MOST_CATEGORIES).tolist()
    shares, lower, upper = (
        test.intervals[name].to_numpy().reshape(-1, k)[shown]
        for name in ("frequency", "lower", "upper")
    )
    row = test.groups.index[shown].get_indexer(test.clusters["group"])
    clusters, row = test.clusters[row >= 0], row[row >= 0]
    # Multiples of the golden ratio spread the points evenly, with no random numbers.
    height = row + 0.6 * (np.arange(len(row)) * _GOLDEN % 1 - 0.5)
    area = np.clip(3000 / len(row), 4, 24) * np.minimum(clusters["n"] / clusters["n"].mean(), 6)

    columns = min(len(colours), 2)
    panels = -(-len(colours) // columns)
    figure = style.new_figure(0.7 + panels * (0.8 + 0.45 * len(shown)))
    for place, colour in enumerate(colours):
        ax = figure.add_subplot(panels, columns, place + 1)
        ax.scatter(
            clusters.iloc[:, 2 + colour],
            height,
            area,
            style.SKY,
            alpha=0.55,
            linewidths=0,
            rasterized=len(row) > 500,
            label="a cluster, with its length as area",
        )
        ax.axvline(totals[colour] / totals.sum(), color=style.GREY, lw=1, label="all together")
        share = shares[:, colour]
        ax.errorbar(
            share,
            np.arange(len(shown)),
            xerr=abs(np.stack([lower[:, colour], upper[:, colour]]) - share),
            fmt="D",
            color="black",
            ms=4,
            capsize=3,
            label=f"the group, with its {100 * test.level:g}% interval",
        )
        style.set_title(ax, f"Share of {printable(test.residuals.columns[colour], 32)}")
        style.label_rows(ax, test.groups.index[shown])
        ax.tick_params(labelleft=place % columns == 0)
        ax.xaxis.set_major_formatter(lambda x, _: f"{100 * x:g}%")
    if len(shown) < len(sizes):
        figure.suptitle(f"The {len(shown)} largest of {len(sizes):,} groups", fontsize="medium")
    return style.finish(figure, figure.axes[0])
