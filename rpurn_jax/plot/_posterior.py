"""Posteriors against their priors."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpurn_jax._display import number
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.draws import marginal_prior
from rpurn_jax._model.odds import factor_blocks
from rpurn_jax.plot import _style as style

_NAMES = {"lam": "lambda", "half_life": "half-life"}
_HEAVY_TAILED = ("alpha", "alpha_mean", "half_life", "lam")
_AFTER_MEMORIES = ("alpha_mean", "beta_mean", "alpha_spread", "beta_spread", "gamma", "lam")
_MOST_CATEGORIES, _MOST_TERMS = 10, 20
# A very wide prior would otherwise overflow the axis.
_LARGEST = 1e30
_INTERVAL = (0.025, 0.5, 0.975)


def posterior(fit: Fit) -> Figure:
    """Draw alpha, beta, gamma, lambda and the common p0, each against its prior.

    Several memories each get a row. Every histogram is scaled to its own peak, and titled with the
    posterior's median and 95% interval. Where clusters have their own parameters, it holds the
    draws of all of them.

    A clock adds the half-life, in a natural unit, and a reinforcement its factors on alpha. With
    either, gamma and lambda are for the data's own times and covariates. A pooled memory adds its
    means and spreads.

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
    panels = [(name, j) for j in range(fit.memories) for name in ("alpha", "beta")]
    panels += [(name, 0) for name in (*_AFTER_MEMORIES, "half_life") if name in fit.posterior]
    pairs = [panels[i : i + 2] for i in range(0, len(panels), 2)]
    heights = [1.7] * len(pairs)
    if (design := fit._predictors.reinforcement) is not None:
        heights.append(0.8 + 0.2 * min(len(design.terms), _MOST_TERMS))
    if fit.pooling != "none":
        heights.append(0.7 + 0.2 * len(colours))
    figure = style.new_figure(0.4 + sum(heights))
    # Each row lays itself out, so that long labels in one do not narrow the others.
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    axes = [
        ax
        for row, pair in zip(rows, pairs, strict=False)
        for ax in np.ravel(row.subplots(1, len(pair)))
    ]
    for ax, (name, j) in zip(axes, panels, strict=True):
        before, after = (
            x[name].isel(memory=j, missing_dims="ignore") for x in (prior, fit.posterior)
        )
        where, length = "", 1.0
        if name == "half_life" and (clock := fit._predictors.clock) is not None:
            unit, length = clock.natural_unit(float(after.median()))
            where = f" in {unit}"
        elif name in ("gamma", "lam") and fit._predictors.generalise:
            where = " for these clusters" if "cluster" in after.dims else " for this data"
        elif "cluster" in after.dims:
            where = " of all clusters"
        _compare(ax, name, where, before / length, after / length)
    if design is not None:
        _factors(rows[len(pairs)].subplots(), design, prior, fit.posterior)
    if fit.pooling != "none":
        _shares(rows[-1].subplots(), fit, prior, colours)
    return style.finish(figure, max(axes, key=lambda ax: len(ax.patches)))


def _compare(ax: Axes, name: str, where: str, prior: xr.DataArray, posterior: xr.DataArray) -> None:
    memory = f"[{int(posterior['memory'])}]" if "memory" in posterior.coords else ""
    title = _NAMES.get(name, name) + memory + where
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


def _factors(ax: Axes, design: Design, prior: xr.Dataset, posterior: xr.Dataset) -> None:
    terms, rows = design.terms[:_MOST_TERMS], np.arange(min(len(design.terms), _MOST_TERMS))
    ax.axvline(1, color=style.GREY, lw=0.8)
    for draws, colour, width in ((prior, "0.85", 9), (posterior, style.BLUE, 3)):
        ends = np.quantile(draws["reinforcement"].to_numpy(), _INTERVAL, (0, 1))
        # The summary's own table, so that both take the same rise in a term of awkward size.
        _, factors = factor_blocks(
            dict(zip(("lower", "median", "upper"), ends, strict=True)), design
        )
        assert not isinstance(factors, str)
        table = factors.iloc[rows].clip(1 / _LARGEST, _LARGEST)
        ax.hlines(rows, table["lower"], table["upper"], color=colour, lw=width)
    ax.plot(table["median"], rows, "o", color=style.BLUE, ms=5)
    style.log_x(ax)
    rises = table.get("rise", np.ones(len(rows)))
    labels = (
        x if by == 1 else f"{x}, per {number(by)}" for x, by in zip(terms, rises, strict=True)
    )
    style.label_rows(ax, labels)
    some = f", for the first {len(rows)} of {len(design.terms)}" * (len(rows) < len(design.terms))
    style.set_title(ax, f"the reinforcement's factors on alpha: 95% intervals{some}")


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
