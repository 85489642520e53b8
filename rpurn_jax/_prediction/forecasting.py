"""The probabilities of observations still to come."""

import numpy as np
import xarray as xr

from rpurn_jax._core.arguments import whole_number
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

    Returns:
        mean, lower and upper, over (cluster, ahead, category).
    """
    check_fit(fit)
    horizon = whole_number("horizon", horizon, minimum=1)
    data = fit.data
    ages = np.repeat(data.starts + data.lengths - 1, data.lengths) - np.arange(len(data.codes))
    states = [_final_state(urn, data, ages) for urn in each_urn(fit.urns(num_draws))]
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


def _final_state(urn: Urn, data: Sequences, ages: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return alpha, beta, b0 and B_N by cluster, divided by beta^N where that grows."""
    count = len(data.lengths)
    alpha, beta = (np.broadcast_to(x, count) for x in (urn.alpha, urn.beta))
    b0, B0 = (np.broadcast_to(x, data.counts.shape) for x in (urn.b0, urn.B0))
    beta = np.where(alpha + B0.sum(-1) > 0, beta, 0)
    cluster = np.repeat(np.arange(count), data.lengths)
    shift = np.where(beta > 1, data.lengths, 0)
    parts = beta[cluster] ** (ages - shift[cluster])
    added = np.bincount(cluster * data.num_colours + data.codes, parts, data.counts.size)
    B = (beta ** (data.lengths - shift))[:, None] * B0 + alpha[:, None] * added.reshape(b0.shape)
    scale = (beta**-shift)[:, None]
    return alpha[:, None] * scale, beta[:, None], b0 * scale, B
