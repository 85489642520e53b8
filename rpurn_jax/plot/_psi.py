"""psi_n along one cluster."""

from collections.abc import Collection, Hashable, Sequence

from matplotlib.figure import Figure

from rpurn_jax._data.labels import chosen_positions
from rpurn_jax._display import named, printable
from rpurn_jax._errors import check_type
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._prediction.filtering import filtered
from rpurn_jax.plot import _style as style

_MOST_PANELS = 4
_MOST_POINTS = 1000


def psi(
    fit: Fit,
    cluster: Hashable | None = None,
    *,
    categories: Sequence[Hashable] | None = None,
    by_step: bool = False,
) -> Figure:
    """Draw psi_n with its 95% credible band, beside the running frequency.

    It is drawn against the data's times, if it has any. A long cluster is drawn at about 1,000
    evenly spaced steps.

    Args:
        fit: gives the data and the posterior.
        cluster: its label. By default, the longest.
        categories: a panel for each. By default the cluster's four commonest, or the second of two.
        by_step: draw it against the number of observations, even if the data has times.

    Returns:
        A figure with a panel for each category.

    Example:
        >>> fit = rp.fit(rp.example_data("seattle_rain"))
        >>> rp.plot.psi(fit, "2014").axes[0].get_title("left")
        'wet in cluster 2014'
    """
    check_fit(fit)
    check_type("categories", categories, Collection | None, "a list of labels")
    data = fit.data
    if cluster is None:
        cluster = data.clusters[data.lengths.argmax()]
    (row,) = chosen_positions("cluster", [cluster], data.clusters)
    some = ""
    if categories is None:
        colours = [1] if data.num_colours == 2 else style.commonest(data.counts[row], _MOST_PANELS)
        categories = [data.categories[colour] for colour in colours]
        if data.num_colours > 2:
            some = style.selection(colours, data.num_colours, "categories: the commonest")
    if isinstance(categories, str) or not len(categories):
        raise ValueError(f"categories must be a list of one label or more, got {categories!r}.")
    every = -(-int(data.lengths[row]) // _MOST_POINTS)
    curves = filtered(fit, cluster, categories=categories, every=every)

    axis = "time" if "time" in curves.coords and not by_step else "step"
    count, steps = curves.sizes["category"], curves[axis].to_numpy()
    figure = style.new_figure(1.7 + 1.3 * count)
    axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    where = f" in {named(cluster, 'cluster', 36)}" if len(data.clusters) > 1 else ""
    for index, ax in enumerate(axes):
        curve = curves.isel(category=index)
        ax.plot(
            steps, curve["mean"], color=style.BLUE, lw=0.8, label=r"$\psi_n$, the urn's forecast"
        )
        band = curve["lower"], curve["upper"]
        ax.fill_between(steps, *band, color=style.SKY, alpha=0.5, lw=0, label="95% band")
        ax.plot(steps, curve["frequency"], "--", color=style.ORANGE, label="running frequency")
        # The first few frequencies are 0 or 1, and would flatten a rare category's curve.
        settled = curve["frequency"][len(steps) // 10 :]
        top = min(1.1 * max(float(band[1].max()), float(settled.max()), 1e-3), 1.02)
        ax.set(xmargin=0, ylim=(-0.02 * top, top), ylabel="probability")
        style.set_title(ax, printable(curve["category"].item(), 40) + where)
    axes[-1].set_xlabel(axis if every == 1 else f"{axis} (one in {every:,} steps is drawn)")
    style.time_axis(axes[-1].xaxis, steps)
    style.say_what_is_shown(figure, some)
    return style.finish(figure, axes[0])
