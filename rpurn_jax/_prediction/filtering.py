"""The probabilities that the urn gave each observation as it came."""

import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np
import xarray as xr
from jax import Array

from rpurn_jax._core.arguments import checked_level, optional_count, whole_number
from rpurn_jax._core.packing import bucket
from rpurn_jax._core.step import Inputs, filter_path
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.labels import chosen_positions
from rpurn_jax._data.messages import listed
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.deferred import keeping, merging_matrix
from rpurn_jax._model.draws import coordinate
from rpurn_jax._model.single_draws import single_draws
from rpurn_jax._prediction.bands import band, band_dataset

_MOST_VALUES = 250_000_000


def filtered(
    fit: Fit,
    cluster: Hashable | None = None,
    *,
    categories: Sequence[Hashable] | None = None,
    every: int = 1,
    level: float = 0.95,
    num_draws: int = 200,
) -> xr.Dataset:
    """Return psi_n = P(next observation | the first n) along a cluster, with a credible band.

    Args:
        fit: gives the data and the parameters' posterior.
        cluster: its label, which a fit of one cluster does not need.
        categories: those to follow. By default, all.
        every: keep n = 0, every, 2 * every and so on.
        level: the probability inside the band. One under 0.5 is taken for a significance level.
        num_draws: the posterior draws to use.

    Returns:
        mean, lower, upper and the running frequency, over (step, category). With a formula or a
        clock the last step is left out, since it forecasts an observation whose covariates and time
        are not known. If the data has times, the coordinate "time" is that of the n-th observation,
        and for n = 0 that of the first. With a clock it is that of the next, at which psi_n holds.

    Example:
        >>> psi = rp.filtered(rp.fit(rp.example_data("seattle_rain")), "2014")
        >>> dict(psi.sizes)
        {'step': 366, 'category': 2}
    """
    check_fit(fit)
    data, level = fit.data, checked_level(level)
    if cluster is None and len(data.clusters) > 1:
        raise ValueError(f"Give a cluster, from among {listed(data.clusters)}.")
    row = 0 if cluster is None else chosen_positions("cluster", [cluster], data.clusters)[0]
    labels = data.categories if categories is None else categories
    colours = chosen_positions("categories", labels, data.categories)
    design, length = fit._predictors.design, data.lengths[row]
    has_last = design is None and not fit.clock
    steps = np.arange(0, length + has_last, whole_number("every", every, minimum=1))
    own = fit.posterior.isel(cluster=[row], missing_dims="ignore")
    draws = single_draws(own, optional_count("num_draws", num_draws))
    if (size := len(draws) * len(steps) * len(colours)) > _MOST_VALUES:
        raise ValueError(
            f"The band would need {size:,} numbers, past the limit of {_MOST_VALUES:,}. "
            "Raise every, or name fewer categories."
        )

    merged = keeping(colours, data.num_colours)
    codes, merging = merged[data.to_arrays()[row]], merging_matrix(merged)
    padding, psi = np.arange(bucket(len(codes) + 1)) % length, []
    of_memory = fit._predictors.of_memory.take(data.starts[row] + padding)
    with jax.enable_x64(True):
        padded = jax.device_put(codes[padding])
        for draw in draws:
            urn = draw.urn.each(lambda x, _: np.array(x[0]))
            urn = urn._replace(b0=urn.b0 @ merging, B0=None if urn.B0 is None else urn.B0 @ merging)
            p0 = design and draw.p0(design, 0, data.starts[row] + padding) @ merging
            inputs = of_memory.effects(draw.values).at(of_memory.context)
            means = _thinned_means(urn, inputs._replace(codes=padded, p0=p0), every)
            psi.append(np.array(means)[: len(steps), : len(colours)])
    names = coordinate(data.categories)[colours]
    result = band_dataset(band(np.array(psi), level), step=steps, category=names)
    if data.times is not None:
        times = data.times[data.starts[row] + np.maximum(steps - (not fit.clock), 0)]
        result = result.assign_coords(time=("step", times))
    seen = [np.searchsorted(np.flatnonzero(codes == i), steps) for i in range(len(colours))]
    frequency = np.transpose(seen) / np.where(steps > 0, steps, np.nan)[:, None]
    return result.assign(frequency=(("step", "category"), frequency))


@functools.partial(jax.jit, static_argnames="every")
def _thinned_means(urn: Parameters, inputs: Inputs, every: int) -> Array:
    return filter_path(urn, inputs)[1][::every]
