"""The shares of the categories, with intervals that allow for the correlation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from rpurn_jax._chi2.clearest import clearest_cell, furthest_clusters
from rpurn_jax._chi2.result import Chi2Result, largest_differences, wilson
from rpurn_jax._display import printable
from rpurn_jax._errors import check_type
from rpurn_jax.plot import _style as style

_MOST_CATEGORIES = 6
_MOST_GROUPS = 12
_MOST_ROWS = 20
_GOLDEN = 0.6180339887


def shares(test: Chi2Result) -> Figure:
    """Draw each share with its corrected interval, beside the share that it is compared with.

    A thick bar shows the interval that independent observations would give. For a test between
    groups or conditions, the clusters' own shares are drawn around each one's interval.

    Args:
        test: the result of `chi2_test`.

    Returns:
        A figure with a panel for each category shown, or one panel for a single cluster.

    Example:
        >>> test = rp.chi2_test(counts={"north": [52, 48], "south": [40, 60]}, lam=2)
        >>> [label.get_text() for label in rp.plot.shares(test).axes[0].get_yticklabels()]
        ['south', 'north']
    """
    check_type("test", test, Chi2Result, "the result of chi2_test")
    if test.expected is None:
        return _groups(test)
    count, k = test.expected.shape
    rows = furthest_clusters(test)
    sizes = test.clusters["n"].to_numpy()
    columns = {name: x.to_numpy().reshape(count, k) for name, x in test.intervals.items()}
    totals = sizes @ columns["frequency"]
    columns = {name: x[rows] for name, x in columns.items()}
    usual = wilson(columns["frequency"], special.chdtri(1, 1 - test.level) / sizes[rows, None])
    columns |= {f"usual_{end}": usual[end].reshape(-1, k) for end in ("lower", "upper")}
    columns["expected"] = test.expected.to_numpy()[rows]
    _, clearest = clearest_cell(test)
    if count == 1:
        colours = _leading(totals, clearest, _MOST_ROWS)
        figure = style.new_figure(1.6 + 0.3 * len(colours))
        _panel(ax := figure.subplots(), test, {name: x[0, colours] for name, x in columns.items()})
        style.label_rows(ax, test.expected.columns[colours])
        style.set_title(ax, "Share of each category")
        style.say_what_is_shown(figure, _categories_shown(colours, k))
        return style.finish(figure, ax, columns=2)

    colours = np.array([1]) if k == 2 else _leading(totals, clearest, _MOST_CATEGORIES)
    # Sorted by the share that differs most, the rows show a pattern and not an alphabet.
    order = np.argsort(-columns["frequency"][:, clearest], kind="stable")
    across = min(len(colours), 2 + (len(colours) not in (2, 4)))
    down = -(-len(colours) // across)
    figure = style.new_figure(0.8 + down * (0.7 + 0.19 * max(len(rows), 4)))
    for place, colour in enumerate(colours):
        ax = figure.add_subplot(down, across, place + 1)
        _panel(ax, test, {name: x[order, colour] for name, x in columns.items()})
        name = printable(test.expected.columns[colour], 24 if across < 3 else 16)
        style.set_title(ax, f"Share of {name}")
        style.label_rows(ax, test.expected.index[rows[order]])
        ax.tick_params(labelleft=place % across == 0)
    some = style.selection(rows, count, "clusters: those that differ most")
    style.say_what_is_shown(figure, some, _categories_shown(colours, k))
    return style.finish(figure, figure.axes[0], columns=2)


def _leading(totals: np.ndarray, clearest: int, most: int) -> np.ndarray:
    """Return the commonest categories, with room for the one that the verdict names."""
    return style.commonest(np.where(np.arange(len(totals)) == clearest, np.inf, totals), most)


def _categories_shown(colours: np.ndarray, k: int) -> str:
    which = "categories: the commonest, with the one that differs most"
    return style.selection(colours, k, which) if k > 2 else ""


def _panel(ax: Axes, test: Chi2Result, values: dict[str, np.ndarray]) -> None:
    rows = np.arange(len(values["frequency"]))
    bar: dict[str, Any] = {"color": style.SKY, "lw": 6, "label": "interval if independent"}
    ax.hlines(rows, values["usual_lower"], values["usual_upper"], **bar)
    label = f"corrected {100 * test.level:g}% interval"
    ax.hlines(rows, values["lower"], values["upper"], "black", lw=1.3, label=label)
    ax.plot(values["frequency"], rows, "o", color="black", ms=4, label="observed", clip_on=False)
    reference = printable(test.reference, 40).replace("$", r"\$")
    ax.vlines(values["expected"], rows - 0.5, rows + 0.5, style.ORANGE, lw=1.5, label=reference)
    style.percent_axis(ax.xaxis)


def _groups(test: Chi2Result) -> Figure:
    """Draw each group's shares with their intervals, among the clusters that they come from."""
    assert test.groups is not None
    k, sizes = test.residuals.shape[1], test.groups["n"].to_numpy()
    shown = style.commonest(sizes, _MOST_GROUPS)
    totals = sizes @ test.groups.iloc[:, 2:].to_numpy()
    clearest = test.residuals.columns.get_loc(largest_differences(test).index[0][-1])
    colours = np.array([1]) if k == 2 else _leading(totals, clearest, _MOST_CATEGORIES)
    middle, lower, upper = (
        test.intervals[name].to_numpy().reshape(-1, k)[shown]
        for name in ("frequency", "lower", "upper")
    )
    row = test.groups.index[shown].get_indexer(test.clusters["group"])
    # By name, since a very large table of clusters may lack some of the groups' categories.
    own = test.clusters.loc[:, ~test.clusters.columns.duplicated()]
    own_shares = own.reindex(columns=test.groups.columns[2 + colours]).to_numpy()[row >= 0]
    lengths, row = test.clusters["n"].to_numpy()[row >= 0], row[row >= 0]
    # Multiples of the golden ratio spread the points evenly, with no random numbers.
    height = row + 0.6 * (np.arange(len(row)) * _GOLDEN % 1 - 0.5)
    area = np.clip(3000 / len(row), 4, 24) * np.minimum(lengths / lengths.mean(), 6)

    noun, columns = "group" if test.between == "groups" else "condition", min(len(colours), 2)
    panels = -(-len(colours) // columns)
    figure = style.new_figure(0.7 + panels * (0.8 + 0.45 * len(shown)))
    for place, colour in enumerate(colours):
        ax = figure.add_subplot(panels, columns, place + 1)
        if test.groups["num_clusters"].max() > 1:
            ax.scatter(
                own_shares[:, place],
                height,
                area,
                style.SKY,
                alpha=0.55,
                linewidths=0,
                rasterized=len(row) > 500,
                label="a cluster, with its length as area",
            )
        ax.axvline(totals[colour] / totals.sum(), color=style.GREY, lw=1, label="all together")
        share = middle[:, colour]
        ax.errorbar(
            share,
            np.arange(len(shown)),
            xerr=abs(np.stack([lower[:, colour], upper[:, colour]]) - share),
            fmt="D",
            color="black",
            ms=4,
            capsize=3,
            label=f"the {noun}, with its {100 * test.level:g}% interval",
        )
        style.set_title(ax, f"Share of {printable(test.residuals.columns[colour], 32)}")
        style.label_rows(ax, test.groups.index[shown])
        ax.tick_params(labelleft=place % columns == 0)
        style.percent_axis(ax.xaxis)
    some = style.selection(shown, len(sizes), f"{noun}s: the largest")
    style.say_what_is_shown(figure, some, _categories_shown(colours, k))
    return style.finish(figure, figure.axes[0])
