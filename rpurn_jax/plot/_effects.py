"""What each covariate does to the long-run frequencies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from rpurn_jax._data.covariates import Origin, Units, as_dates
from rpurn_jax._data.labels import to_tuple
from rpurn_jax._data.messages import listed
from rpurn_jax._data.times import in_words
from rpurn_jax._display import printable
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.formula import columns_of, levels_in
from rpurn_jax._model.single_draws import single_draws
from rpurn_jax._prediction.bands import band
from rpurn_jax.plot import _style as style

_MOST_CATEGORIES, _MOST_LEVELS, _MOST_PANELS = 6, 24, 12
_DRAWS, _OBSERVATIONS, _POINTS = 200, 100, 120
_COLOURS = (style.BLUE, style.ORANGE, "#009E73", "#CC79A7", "#E69F00", "black")
_DASHES, _MARKERS = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1))), "os^Dvx"


def effects(fit: Fit, covariates: Sequence[str] | None = None) -> Figure:
    """Draw the long-run frequencies against each covariate, with 95% credible bands.

    Each point sets one covariate to a value, and averages over observations spread through the
    data, which keep their own cluster and their other covariates.

    Args:
        fit: a fit with a formula.
        covariates: the names of those to draw. By default, the formula's first twelve.

    Returns:
        A figure with a panel for each covariate, and a curve for each of the commonest categories.

    Example:
        >>> data = rp.example_data("seattle_rain")
        >>> fit = rp.fit(data, formula="sin(2 * pi * date / 365.25) + cos(2 * pi * date / 365.25)")
        >>> [ax.get_xlabel() for ax in rp.plot.effects(fit).axes]
        ['date']
    """
    check_fit(fit)
    if fit.formula is None or fit.data.covariates is None:
        raise ValueError(
            "This fit has no covariates of p0 to draw. Fit with formula= (--formula), after "
            "keeping its columns with covariates= of read."
            + (" plot.posterior draws the reinforcement's factors." if fit.reinforcement else "")
        )
    names = columns_of(fit.formula)
    if covariates is not None:
        chosen = [covariates] if isinstance(covariates, str) else covariates
        chosen = to_tuple("covariates", chosen, "names")
        if not chosen or any(name not in names for name in chosen):
            raise ValueError(
                f"covariates must be among those of the formula, {listed(names, 20)}, got "
                f"{listed(chosen) or 'none'}."
            )
        names = list(dict.fromkeys(chosen))
    names, table = names[:_MOST_PANELS], fit.data.covariates
    colours = style.commonest(fit.data.counts.sum(0), _MOST_CATEGORIES)
    columns = min(len(names), 2)
    figure = style.new_figure(0.6 + 2.6 * -(-len(names) // columns))
    for index, name in enumerate(names, 1):
        ax = figure.add_subplot(-(-len(names) // columns), columns, index)
        has_levels = name in levels_in(fit.formula, table)
        grid = _grid(table[name], has_levels)
        bands = shares_along(fit, name, grid)[..., colours]
        # Times of day are dates too, within the first day of 1970.
        is_dated = Origin.of(table).units.get(name, Units()).kind == "dates" and grid.max() > 2
        _draw(ax, as_dates(grid) if is_dated else grid, bands, has_levels)
        ax.set_xlabel(printable(name, 40), **style.AS_TEXT)
        ax.set(ylabel="long-run frequency", ylim=0)
        for spine in ("top", "right"):
            ax.spines[spine].set_visible(False)
    labels = [printable(fit.data.categories[i], 24) for i in colours]
    legend = figure.legend(
        ax.lines, labels, loc="outside lower center", ncols=3 + (len(labels) == 4), frameon=False
    )
    for text in legend.get_texts():
        text.set(**style.AS_TEXT)
    return figure


def shares_along(fit: Fit, name: str, grid: pd.Series) -> np.ndarray:
    """Return the mean and the band of p0 at each value of one covariate, shape (3, values, k)."""
    data, design = fit.data, fit._predictors.design
    assert design is not None
    assert data.covariates is not None
    count = min(_OBSERVATIONS, len(data.codes))
    # At random, since even steps could keep in time with a season.
    chosen = np.tile(np.random.default_rng(0).choice(len(data.codes), count, False), len(grid))
    changed = data.covariates.iloc[chosen].reset_index(drop=True)
    changed[name] = grid.repeat(count).reset_index(drop=True)
    design, clusters = (
        design.on(changed, data.covariates),
        data.starts.searchsorted(chosen, "right") - 1,
    )
    shares = [
        draw.p0(design, clusters, np.arange(len(chosen))).reshape(len(grid), count, -1).mean(1)
        for draw in single_draws(fit.posterior, _DRAWS)
    ]
    return band(np.array(shares), 0.95)


def _grid(column: pd.Series, has_levels: bool) -> pd.Series:
    if has_levels:
        commonest = column.value_counts().index[:_MOST_LEVELS]
        return pd.Series(commonest.sort_values(), dtype=column.dtype)
    distinct = np.unique(column)
    few = len(distinct) <= _POINTS
    return pd.Series(distinct if few else np.linspace(distinct[0], distinct[-1], _POINTS))


def _draw(ax: Axes, grid: pd.Series, bands: np.ndarray, has_levels: bool) -> None:
    count = bands.shape[-1]
    for i, (mean, lower, upper) in enumerate(np.moveaxis(bands, -1, 0)):
        if has_levels:
            x = np.arange(len(grid)) + 0.5 * (i - (count - 1) / 2) / count
            ax.vlines(x, lower, upper, color=_COLOURS[i])
            ax.plot(x, mean, _MARKERS[i], color=_COLOURS[i], ms=4)
        else:
            ax.fill_between(grid, lower, upper, color=_COLOURS[i], alpha=0.2, lw=0)
            ax.plot(grid, mean, linestyle=_DASHES[i], color=_COLOURS[i])
    if has_levels:
        labels = [printable(in_words(x), 14) for x in grid]
        turned = 90 if sum(map(len, labels)) > 30 else 0
        ax.set_xticks(range(len(grid)), labels, rotation=turned, **style.AS_TEXT)
        return
    ax.margins(x=0)
    if grid.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        style.plain_numbers(ax.xaxis)
