"""One cluster's shares over time, with its changes."""

from collections.abc import Hashable

import numpy as np
from matplotlib.figure import Figure

from rpurn_jax._chi2.changes import Changes
from rpurn_jax._data.labels import chosen_positions, positions
from rpurn_jax._display import named, printable
from rpurn_jax._errors import check_type
from rpurn_jax.plot import _style as style

_MOST_PANELS = 4
_MOST_POINTS, _FEWEST_IN_A_POINT = 100, 5


def changes(result: Changes, cluster: Hashable | None = None) -> Figure:
    """Draw a cluster's shares over time, with their means between changes and when each came.

    Args:
        result: the result of `changes`.
        cluster: its label. By default, the one with the smallest p-value.

    Returns:
        A figure with a panel for each of the four categories that vary the most between the
        changes, or for the second of two.

    Example:
        >>> wet = np.random.default_rng(0).random(1000) < np.repeat([0.2, 0.7], [600, 400])
        >>> rp.plot.changes(rp.changes(wet.astype(int))).axes[0].get_title("left")
        'Share of 1'
    """
    check_type("result", result, Changes, "the result of changes")
    data = result.data
    cluster = result.clusters["pvalue"].idxmin() if cluster is None else cluster
    (row,) = chosen_positions("cluster", [cluster], data.clusters)
    table = result.table[positions(list(result.table["cluster"]), data.clusters) == row]
    length, k = int(data.lengths[row]), data.num_colours
    own = slice(data.starts[row], data.starts[row] + length)
    times = np.arange(length) if data.times is None else data.times[own]

    def shares(edges: np.ndarray) -> np.ndarray:
        parts = np.split(data.codes[own], edges[1:-1])
        return np.array([np.bincount(x, minlength=k) / len(x) for x in parts])

    count = int(np.clip(length // _FEWEST_IN_A_POINT, 1, _MOST_POINTS))
    edges, bounds = np.arange(count + 1) * length // count, np.array([0, *table["step"], length])
    points, means = shares(edges), shares(bounds)
    interest = np.ptp(np.sqrt(means), axis=0) if len(table) else means[0]
    colours = [1] if k == 2 else style.commonest(interest, _MOST_PANELS).tolist()

    figure = style.new_figure(1.7 + 1.3 * len(colours))
    axes = figure.subplots(len(colours), sharex=True, squeeze=False)[:, 0]
    where = f" in {named(data.clusters[row], 'cluster', 36)}" if len(data.clusters) > 1 else ""
    for ax, colour in zip(axes, colours, strict=True):
        middles = times[(edges[:-1] + edges[1:]) // 2]
        label = f"about {length // count:,} observations"
        ax.plot(middles, points[:, colour], "o", color=style.SKY, ms=3, label=label)
        ends = times[np.minimum(bounds, length - 1)]
        levels = np.append(means[:, colour], means[-1, colour])
        ax.step(ends, levels, where="post", color="black", label="mean between changes")
        label = f"{100 * result.level:g}% interval for a change"
        for lower, upper in times[table[["lower", "upper"]].to_numpy()]:
            ax.axvspan(lower, upper, color=style.ORANGE, alpha=0.3, label=label)
            label = "_nolegend_"
        ax.set_xmargin(0)
        style.percent_axis(ax.yaxis)
        style.set_title(ax, f"Share of {printable(data.categories[colour], 40)}{where}")
    axes[-1].set_xlabel("step" if data.times is None else "time")
    style.time_axis(axes[-1].xaxis, times)
    if k > 2:
        which = "those that moved the most" if len(table) else "the commonest"
        style.say_what_is_shown(figure, style.selection(colours, k, f"categories: {which}"))
    return style.finish(figure, axes[0])
