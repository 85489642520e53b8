"""Each group's shares with their intervals, among the clusters that they come from."""

import numpy as np
from matplotlib.figure import Figure

from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._display import printable
from rpurn_jax.plot import _style as style

_MOST_CATEGORIES = 6
_MOST_GROUPS = 12
_GOLDEN = 0.6180339887


def groups(test: Chi2Result) -> Figure:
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
