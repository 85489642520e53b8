"""The probabilities of observations still to come."""

import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import checked_level, optional_count, whole_number
from rpurn_jax._core.host import final_urn
from rpurn_jax._core.ragged import Ragged, clusters_and_steps, of_rows, places_of, time_between
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.covariates import CovariatesLike
from rpurn_jax._data.labels import chosen_positions
from rpurn_jax._data.messages import listed
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.covariates import period_doubts
from rpurn_jax._model.deferred import deferred, keeping
from rpurn_jax._model.draws import coordinate
from rpurn_jax._model.formula import columns_of
from rpurn_jax._model.predictors import EFFECTS, Predictors
from rpurn_jax._model.single_draws import Draw, single_draws
from rpurn_jax._prediction.bands import band, band_dataset
from rpurn_jax._prediction.future import future_columns, future_gaps, future_rows, rows_in_words
from rpurn_jax._warnings import InputWarning, warn

# Draws times clusters times categories: in all, and for the clusters that are worked on at once.
_MOST_VALUES, _VALUES_AT_ONCE = 250_000_000, 4_000_000


def forecast(
    fit: Fit,
    horizon: int = 1,
    *,
    level: float = 0.95,
    num_draws: int = 500,
    covariates: CovariatesLike | None = None,
    categories: Sequence[Hashable] | None = None,
    times: ArrayLike | None = None,
) -> xr.Dataset:
    """Return P(observation N + h | the data) for each cluster, and h = 1 .. horizon.

    The band shows the doubt about the parameters. Observations between N and N + h are
    averaged over exactly.

    Args:
        fit: gives the data and the parameters' posterior.
        horizon: the furthest step ahead.
        level: the probability inside the band. One under 0.5 is taken for a significance level.
        num_draws: the posterior draws to use.
        covariates: for a fit with a formula, their future values, which are read as the fitted
            ones were. Rows that name their cluster are matched by it, and only the clusters named
            are forecast. Otherwise give a row for each step ahead, or such rows for one cluster
            after another, in the order of `fit.data.clusters`. A reinforcement needs its own
            past a horizon of 1, and takes them as given whichever categories come.
        categories: those to forecast. By default all, or with a warning the 20 commonest, if draws
            times clusters times categories is past 250 million.
        times: for a fit with a clock, when the observations will come, of shape (horizon,) or
            (clusters, horizon). Where the data has dates, durations count from each cluster's last
            observation.

    Returns:
        mean, lower and upper, over (cluster, ahead, category).

    Example:
        >>> chances = rp.forecast(rp.fit(rp.example_data("seattle_rain")), horizon=3)
        >>> print(f"{chances['mean'].sel(cluster='2015', ahead=1, category='wet'):.1f}")
        0.2
    """
    check_fit(fit)
    horizon, data = whole_number("horizon", horizon, minimum=1), fit.data
    level, most = checked_level(level), optional_count("num_draws", num_draws)
    (future, clusters), posterior = _future(fit, covariates, times, horizon), fit.posterior
    count = len(single_draws(posterior, most))
    colours = shown = _chosen_colours(fit, categories, count * len(clusters))
    past: Ragged = data
    if len(colours) < data.num_colours and (source := deferred(posterior["b0"])):
        merged, shown = keeping(colours, data.num_colours), np.arange(len(colours))
        b0 = source.merging(merged).arrays()["b0"].isel(chain=posterior.chain, draw=posterior.draw)
        posterior = posterior[[x for x in ("alpha", "beta", *EFFECTS) if x in posterior]].assign(
            b0=b0
        )
        past = Ragged(merged[data.codes], data.lengths, len(colours) + 1)
    size, bands = max(_VALUES_AT_ONCE // (count * past.num_colours), 1), []
    for first in range(0, len(clusters), size):
        own = np.arange(first, min(first + size, len(clusters)))
        draws = single_draws(posterior.isel(cluster=clusters[own], missing_dims="ignore"), count)
        rows = own[:, None] * horizon + np.arange(horizon)
        seen = fit._predictors.of_memory.take(places_of(past, clusters[own]))
        ahead = _means_ahead(list(draws), of_rows(past, clusters[own]), seen, future, rows)
        bands.append(np.stack([band(psi[..., shown], level) for psi in ahead], axis=2))
    return band_dataset(
        np.concatenate(bands, axis=1),
        cluster=coordinate(data.clusters)[clusters],
        ahead=np.arange(1, horizon + 1),
        category=coordinate(data.categories)[colours],
    )


def _chosen_colours(fit: Fit, categories: Sequence[Hashable] | None, rows: int) -> np.ndarray:
    data = fit.data
    if categories is not None:
        return chosen_positions("categories", categories, data.categories)
    if rows * data.num_colours <= _MOST_VALUES or len(leading := fit._leading) == data.num_colours:
        return np.arange(data.num_colours)
    doubt = (
        f"Only the {len(leading)} commonest of {data.num_colours:,} categories were forecast. The "
        f"others hold {1 - np.isin(data.codes, leading).mean():.0%} of the observations. Name "
        "those that you want in categories=."
    )
    warn([InputWarning(doubt)])
    return np.array(leading)


def _means_ahead(
    draws: list[Draw], data: Ragged, seen: Predictors, future: Predictors, rows: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the mean of psi at each step ahead, shape (draws, clusters, k).

    `rows` has the place of each cluster and step in the `future`.
    """
    # The axes are (draw, cluster, memory, category).
    alpha, beta, b0, B = map(np.array, zip(*_final_urns(draws, data, seen), strict=True))
    alpha, beta, b0 = alpha[..., None], beta[..., None], b0[:, :, None]
    values = {name: np.transpose([x.values[name] for x in draws]) for name in draws[0].values}
    effects = future.of_memory.effects(values)
    for own in rows.T:
        if future.design is not None:
            p0 = [draw.p0(future.design, np.arange(len(own)), own) for draw in draws]
            b0 = b0.sum(-1, keepdims=True) * np.array(p0)[:, :, None]
        now, added = future.take(own).context, 1.0
        if effects.rate is not None:
            B = B * effects.retention(now.gaps[:, None]).T[..., None, None]
        if effects.reinforcement is not None:
            added = effects.reinforcement[now.reinforcement_rows].T[..., None, None]
        # The total weight is not random, so the mean of psi obeys the urn's own recursion.
        weights = b0 + B.sum(2, keepdims=True)
        total = weights.sum(-1, keepdims=True)
        alpha, b0, B, psi = (x / total for x in (alpha, b0, B, weights))
        yield psi[:, :, 0]
        B = beta * B + alpha * added * psi


def _final_urns(draws: list[Draw], data: Ragged, seen: Predictors) -> Iterator[Parameters]:
    cluster, steps = clusters_and_steps(data)
    ages, context = data.lengths[cluster] - 1 - steps, seen.context
    if context.gaps is not None:
        # One long gap, to the cluster's last draw, stands for all of those that follow a draw.
        lasts = np.arange(len(ages)) + ages
        context = context._replace(gaps=time_between(context.gaps, lasts, ages))
    for draw in draws:
        inputs = seen.effects(draw.values).at(context)
        weights = math.prod(x for x in (inputs.reinforcement, inputs.retention) if x is not None)
        yield final_urn(draw.urn, data, cluster, ages, weights)


def _future(
    fit: Fit, covariates: CovariatesLike | None, times: ArrayLike | None, horizon: int
) -> tuple[Predictors, np.ndarray]:
    """Return what moves the future observations, by cluster and then by step, and the clusters."""
    data, fitted = fit.data, fit._predictors
    if covariates is not None and not (fitted.design or fitted.reinforcement):
        raise ValueError("The fit has no formula, so covariates= would change nothing.")
    if times is not None and fitted.clock is None:
        raise ValueError("The fit has no clock, so times= would change nothing.")
    # An observation's reinforcement bears only on those after it.
    designs = [fitted.design, fitted.reinforcement if horizon > 1 else None]
    clusters = np.arange(len(data.lengths))
    if covariates is not None:
        assert data.covariates is not None
        columns = future_columns(covariates)
        rows, clusters = future_rows(columns, data, horizon)
        doubts = [x for each in designs if each for x in period_doubts(each, data.covariates)]
        warn(x for x in doubts if str(x) not in fit.warnings)
        rows = np.resize(rows, len(clusters) * horizon)
        designs = [x and x.on(columns, data.covariates).take(rows) for x in designs]
    elif needed := {name: None for x in designs if x for name in columns_of(x.formula)}:
        raise ValueError(
            f"The forecast depends on the future {listed(list(needed))}. Pass covariates=, with "
            f"{rows_in_words(data, horizon)}."
        )
    clock = fitted.clock and dataclasses.replace(
        fitted.clock, gaps=future_gaps(times, fitted.clock, data, clusters, horizon).ravel()
    )
    return Predictors(designs[0], designs[1], clock), clusters
