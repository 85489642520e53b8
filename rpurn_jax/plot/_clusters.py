"""Each cluster's statistic against both thresholds, or its shares within its group."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._chi2.small_counts import CHI_SQUARED
from rpurn_jax._errors import check_type
from rpurn_jax.plot import _style as style
from rpurn_jax.plot._shares import shares

_MOST_NAMED = 30
_FAR_FROM_ZERO = 10


def clusters(test: Chi2Result) -> Figure:
    """Draw each cluster's statistic against Pearson's threshold and the corrected one.

    A point's marker follows the cluster's p-value. The corrected threshold holds lambda at its
    mean and uses the chi-squared law, so where the two differ, trust the marker.

    For a test between groups or conditions, this is the same as `shares`.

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
        return shares(test)
    table = test.clusters.sort_values("statistic", ascending=False, kind="stable")
    named, rows = len(table) <= _MOST_NAMED, np.arange(len(table))
    figure = style.new_figure(1.7 + 0.2 * len(table) if named else 4.5)
    ax, level = figure.subplots(), f"{100 * (1 - test.level):g}%"

    pearson, corrected = _thresholds(test, table)
    simulated = test.pvalue is not None and test.method != CHI_SQUARED
    proviso = ", for large counts" if simulated else ""
    for values, colour, width, name in (
        (pearson, style.GREY, 1, f"Pearson's threshold, {level}"),
        (corrected, "black", 2, f"corrected threshold, {level}{proviso}"),
    ):
        lines = ax.vlines(values, rows - 0.5, rows + 0.5, colour, lw=width, rasterized=not named)
        lines.set(capstyle="projecting", label=name)

    statistics = table["statistic"].to_numpy()
    finite = np.isfinite(statistics)
    edge = 1.5 * np.nanmax([1, *statistics[finite], *pearson, *corrected])
    _points(ax, np.where(finite, statistics, edge), table, 1 - test.level, 6 if named else 3)

    # Many categories put every statistic far from 0.
    if (least := np.nanmin([*statistics, *pearson, *corrected])) > _FAR_FROM_ZERO:
        ax.set_xlim(least / 1.2, edge)
        style.log_x(ax)
    else:
        ax.set_xscale("symlog", linthresh=1, linscale=0.4, subs=range(2, 10))
        ax.set_xlim(0, edge)
        if edge < 300:
            ax.set_xticks([x for x in (0, 1, 2, 5, 10, 20, 50, 100, 200) if x <= edge])
        style.plain_numbers(ax.xaxis)
    ax.set_xlabel("Pearson's statistic" + ("" if finite.all() else " (infinite at the right edge)"))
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
