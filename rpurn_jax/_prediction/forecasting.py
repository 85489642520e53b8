"""The probabilities of observations still to come."""

import numpy as np
import xarray as xr

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.packing import clusters_and_steps
from rpurn_jax._core.urn import Urn, each_urn
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.draws import coordinate
from rpurn_jax._prediction.bands import band, band_dataset


def forecast(
    fit: Fit, horizon: int = 1, *, level: float = 0.95, num_draws: int = 500
) -> xr.Dataset:
    """Return P(observation N + h | the data) for each cluster, and h = 1 .. horizon.

    The band shows the doubt about the parameters. Observations between N and N + h are
    averaged over exactly.

    Args:
        fit: gives the data and the parameters' posterior.
        horizon: the furthest step ahead.
        level: the probability inside the band.
        num_draws: the posterior draws to use.

    Returns:
        mean, lower and upper, over (cluster, ahead, category).

    Example:
        >>> chances = rp.forecast(rp.fit(rp.example_data("seattle_rain")), horizon=3)
        >>> print(f"{chances['mean'].sel(cluster='2015', ahead=1, category='wet'):.1f}")
        0.2
    """
    check_fit(fit)
    horizon = whole_number("horizon", horizon, minimum=1)
    data = fit.data
    cluster, steps = clusters_and_steps(data)
    ages = data.lengths[cluster] - 1 - steps
    states = [_final_state(urn, data, cluster, ages) for urn in each_urn(fit.urns(num_draws))]
    alpha, beta, b0, B = map(np.array, zip(*states, strict=True))
    bands = []
    for _ in range(horizon):
        # The total weight is not random, so the mean of psi obeys the urn's own recursion.
        total = (b0 + B).sum(-1, keepdims=True)
        alpha, b0, B = alpha / total, b0 / total, B / total
        bands.append(band(b0 + B, level))
        B = beta * B + alpha * (b0 + B)
    return band_dataset(
        np.stack(bands, axis=2),
        cluster=coordinate(data.clusters),
        ahead=np.arange(1, horizon + 1),
        category=coordinate(data.categories),
    )


def _final_state(
    urn: Urn, data: Sequences, cluster: np.ndarray, ages: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return alpha, beta, b0 and B_N by cluster, divided by beta^N where that grows."""
    count = len(data.lengths)
    alpha, beta = (np.broadcast_to(x, count) for x in (urn.alpha, urn.beta))
    b0, B0 = (np.broadcast_to(x, data.counts.shape) for x in (urn.b0, urn.B0))
    beta = np.where(alpha + B0.sum(-1) > 0, beta, 0)
    shift = np.where(beta > 1, data.lengths, 0)
    parts = beta[cluster] ** (ages - shift[cluster])
    added = np.bincount(cluster * data.num_colours + data.codes, parts, data.counts.size)
    B = (beta ** (data.lengths - shift))[:, None] * B0 + alpha[:, None] * added.reshape(b0.shape)
    scale = (beta**-shift)[:, None]
    return alpha[:, None] * scale, beta[:, None], b0 * scale, B
