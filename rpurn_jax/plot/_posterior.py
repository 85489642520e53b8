"""Posteriors against their priors."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.draws import marginal_prior
from rpurn_jax.plot import _style as style

_NAMES = {"alpha": "alpha", "beta": "beta", "gamma": "gamma", "lam": "lambda"}
_HEAVY_TAILED = ("alpha", "lam")
_MOST_CATEGORIES = 10
_INTERVAL = (0.025, 0.5, 0.975)


def posterior(fit: Fit) -> Figure:
    """Draw alpha, beta, gamma, lambda and the common p0, each against its prior.

    Several memories each get a row. Every histogram is scaled to its own peak, and titled with the
    posterior's median and 95% interval. Where clusters have their own parameters, it holds the
    draws of all of them.

    Args:
        fit: the result of `fit` or `load`.

    Returns:
        A figure with a panel for each parameter.

    Example:
        >>> fit = rp.fit(rp.example_data("seattle_rain"))
        >>> [ax.get_title("left").split(":")[0] for ax in rp.plot.posterior(fit).axes]
        ['alpha', 'beta', 'gamma', 'lambda', 'the common p0']
    """
    check_fit(fit)
    source = fit._prior_source
    prior = source if isinstance(source, xr.Dataset) else marginal_prior(source, fit.data)
    colours = style.commonest(fit.data.counts.sum(0), _MOST_CATEGORIES)
    heights = [1.7] * (fit.memories + 1)
    if fit.pooling != "none":
        heights.append(0.7 + 0.2 * len(colours))
    figure = style.new_figure(0.4 + sum(heights))
    # Each row lays itself out, so that long labels in one do not narrow the others.
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    axes = [ax for row in rows[: fit.memories + 1] for ax in row.subplots(1, 2)]
    panels = [(name, j) for j in range(fit.memories) for name in ("alpha", "beta")]
    for ax, (name, j) in zip(axes, [*panels, ("gamma", 0), ("lam", 0)], strict=True):
        draws = (x[name].isel(memory=j, missing_dims="ignore") for x in (prior, fit.posterior))
        _compare(ax, name, *draws)
    if fit.pooling != "none":
        _shares(rows[-1].subplots(), fit, prior, colours)
    return style.finish(figure, max(axes, key=lambda ax: len(ax.patches)))


def _compare(ax: Axes, name: str, prior: xr.DataArray, posterior: xr.DataArray) -> None:
    title = _NAMES[name] + (f"[{int(posterior['memory'])}]" if "memory" in posterior.coords else "")
    if "cluster" in posterior.dims:
        title += " of all clusters"
    before, after = (x[np.isfinite(x)] for x in (prior.to_numpy(), posterior.to_numpy()))
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    if not after.size:
        ax.set_xticks([])
        style.set_title(ax, f"{title}: undefined, since beta ≥ 1")
        return
    if _is_fixed(after):
        ax.axvline(after[0], color=style.BLUE, lw=2)
        style.set_title(ax, f"{title}: fixed at {after[0]:.3g}")
        return

    logarithmic = name in _HEAVY_TAILED and after.min() > 0
    if before.size and not _is_fixed(before):
        ax.stairs(*_histogram(before, logarithmic, 0.025), fill=True, color="0.85", label="prior")
    bars = ax.stairs(*_histogram(after, logarithmic, 0.001), fill=True, label="posterior")
    # The outline keeps a very narrow posterior visible.
    bars.set(color=style.BLUE, linewidth=0.8)
    if logarithmic:
        style.log_x(ax)
    lower, median, upper = (
        f"{x:,.0f}" if 1000 <= x < 1e7 else f"{x:.3g}" for x in np.quantile(after, _INTERVAL)
    )
    title += f": {median} ({lower} to {upper})"
    if after.size < posterior.size:
        title += f"\nundefined in {1 - after.size / posterior.size:.1%} of the draws"
    style.set_title(ax, title)


def _is_fixed(draws: np.ndarray) -> bool:
    return bool(np.ptp(draws) <= 1e-12 * abs(draws).max())


def _histogram(draws: np.ndarray, logarithmic: bool, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """Return heights and edges. Logarithmic ones leave out the tails, which can span decades."""
    count = int(np.clip(np.sqrt(draws.size) / 2, 5, 30))
    if logarithmic:
        logs = np.log(draws[draws > 0])
        heights, edges = np.histogram(logs, count, tuple(np.quantile(logs, [tail, 1 - tail])))
        return heights / heights.max(), np.exp(edges)
    heights, edges = np.histogram(draws, count)
    return heights / heights.max(), edges


def _shares(ax: Axes, fit: Fit, prior: xr.Dataset, colours: np.ndarray) -> None:
    name, rows = "p0_mean" if fit.pooling == "partial" else "p0", np.arange(len(colours))
    if centred := f"{name}_centred" in fit.posterior:
        name += "_centred"
    for draws, colour, width in ((prior, "0.85", 9), (fit.posterior, style.BLUE, 3)):
        lower, median, upper = np.quantile(draws[name][..., colours].to_numpy(), _INTERVAL, (0, 1))
        ax.hlines(rows, lower, upper, color=colour, lw=width)
    ax.plot(median, rows, "o", color=style.BLUE, ms=5)
    ax.set_xlim(left=0)
    style.label_rows(ax, [fit.data.categories[colour] for colour in colours])
    k = fit.data.num_colours
    some = f", for the {len(colours)} commonest of {k:,}" if len(colours) < k else ""
    where = " at the covariates' means" if centred else ""
    style.set_title(ax, f"the common p0{where}: 95% intervals{some}")
