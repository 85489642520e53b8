"""Each cluster's alpha and beta, against their population."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpurn_jax._data.messages import option
from rpurn_jax._fit.remarks import population_range
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.draws import b0_total
from rpurn_jax.plot import _style as style

_MOST_NAMED = 30
_INTERVAL = (0.025, 0.5, 0.975)


def memories(fit: Fit) -> Figure:
    """Draw each cluster's alpha and beta with 95% intervals, and the population if they are pooled.

    Up to 30 clusters are named, in one order for all panels. More are ranked in each panel by
    itself. Where clusters differ in |b0|, alpha / |b0| is drawn, since only that can be compared.

    Args:
        fit: a fit with `memory_by_cluster`, either "partial" or True.

    Returns:
        A figure with a panel for alpha and one for beta, unless that is fixed. Several memories
        each get a row.

    Example:
        >>> fit = rp.fit(rp.example_data("seattle_rain"), memory_by_cluster=True)
        >>> [ax.get_xlabel() for ax in rp.plot.memories(fit).axes]
        ['alpha', 'beta']
    """
    check_fit(fit)
    if not (own := _own_parameters(fit)):
        raise ValueError(
            "This fit does not give each cluster a memory of its own. Fit with "
            f"{option('memory_by_cluster', 'partial')}, or draw the common one with plot.posterior."
        )
    count = len(fit.data.clusters)
    named = count <= _MOST_NAMED
    figure = style.new_figure(0.7 + fit.memories * (1.1 + 0.2 * count if named else 3.8))
    grid = figure.subplots(fit.memories, len(own), sharey=True, squeeze=False)
    order = None
    for (j, column), ax in np.ndenumerate(grid):
        name = list(own)[column]
        draws = own[name].isel(memory=j, missing_dims="ignore")
        ends = np.quantile(draws.to_numpy(), _INTERVAL, (0, 1))
        if order is None or not named:
            order = np.argsort(-ends[1], kind="stable")
        _clusters(ax, ends[:, order], named)
        if f"{name}_mean" in fit.posterior:
            _population(ax, name, fit.posterior)
        if name != "beta":
            style.log_x(ax)
        ax.set_xlabel(name + f"[{j}]" * (fit.memories > 1))
        if named:
            style.label_rows(ax, [fit.data.clusters[i] for i in order])
        else:
            ax.set_ylim(1.02 * count, -0.02 * count)
            ax.set_ylabel("" if column else f"{count:,} clusters, ranked in each panel")
            style.plain_numbers(ax.yaxis)
    style.finish(figure, grid[0, 0], columns=2)
    # Among many clusters, the line itself is too thin to be seen alone.
    figure.legends[0].get_lines()[0].set_linewidth(1.5)
    return figure


def has_own_memories(fit: Fit) -> bool:
    """Return whether `memories` has anything to draw."""
    return bool(_own_parameters(fit))


def _own_parameters(fit: Fit) -> dict[str, xr.DataArray]:
    spec, draws = fit._specification, fit.posterior
    if not spec.memory_by_cluster:
        return {}
    own = {name: draws[name] for name in ("alpha", "beta") if not spec.is_fixed(name)}
    if "cluster" in (total := b0_total(draws["b0"])).dims and draws["alpha"].all():
        own.pop("alpha", None)
        own = {"alpha / |b0|": draws["alpha"] / total, **own}
    return {name: x for name, x in own.items() if "cluster" in x.dims}


def _clusters(ax: Axes, ends: np.ndarray, named: bool) -> None:
    lower, median, upper = ends
    rows = np.arange(len(median))
    look: dict = {"lw": 1.5, "color": style.BLUE}
    if not named:
        # Lines as thick as their rows merge into a band, where thinner ones would flicker.
        look = {"lw": min(240 / len(rows), 1.5), "color": style.SKY, "rasterized": True}
    ax.hlines(rows, lower, upper, label="a cluster's 95% interval", **look)
    dots: dict = {"ms": 5} if named else {"ms": 2, "rasterized": True}
    ax.plot(median, rows, "o", color=style.BLUE, label="its median", **dots)


def _population(ax: Axes, name: str, posterior: xr.Dataset) -> None:
    mean, spread = (posterior[f"{name}_{x}"].to_numpy() for x in ("mean", "spread"))
    lower, median, upper = np.quantile(mean, _INTERVAL)
    ends = population_range(posterior, name)
    ax.axvline(median, color=style.ORANGE, label="the population's mean, with its 95% interval")
    ax.axvspan(lower, upper, color=style.ORANGE, alpha=0.2, lw=0)
    for end, label in zip(ends, ("nine in ten of the population lie between", None), strict=True):
        ax.axvline(end, color=style.ORANGE, ls="--", lw=1, label=label)
    figures = f"{name}_mean {median:.3g}, {name}_spread {np.median(spread):.3g}"
    style.set_title(ax, figures)
