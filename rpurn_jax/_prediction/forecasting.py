"""The probabilities of observations still to come."""

import numpy as np
import xarray as xr

from rpurn_jax._core.arguments import optional_count, whole_number
from rpurn_jax._core.host import final_urn
from rpurn_jax._core.ragged import clusters_and_steps
from rpurn_jax._data.covariates import CovariatesLike, as_covariates
from rpurn_jax._data.messages import listed
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.draws import coordinate
from rpurn_jax._model.formula import columns_of
from rpurn_jax._model.single_draws import single_draws
from rpurn_jax._prediction.bands import band, band_dataset


def forecast(
    fit: Fit,
    horizon: int = 1,
    *,
    level: float = 0.95,
    num_draws: int = 500,
    covariates: CovariatesLike | None = None,
) -> xr.Dataset:
    """Return P(observation N + h | the data) for each cluster, and h = 1 .. horizon.

    The band shows the doubt about the parameters. Observations between N and N + h are
    averaged over exactly.

    Args:
        fit: gives the data and the parameters' posterior.
        horizon: the furthest step ahead.
        level: the probability inside the band.
        num_draws: the posterior draws to use.
        covariates: for a fit with a formula, their future values: a row for each step ahead, or
            such rows for one cluster after another.

    Returns:
        mean, lower and upper, over (cluster, ahead, category).

    Example:
        >>> chances = rp.forecast(rp.fit(rp.example_data("seattle_rain")), horizon=3)
        >>> print(f"{chances['mean'].sel(cluster='2015', ahead=1, category='wet'):.1f}")
        0.2
    """
    check_fit(fit)
    horizon, data = whole_number("horizon", horizon, minimum=1), fit.data
    future, clusters = _future_design(fit, covariates, horizon), np.arange(len(data.lengths))
    cluster, steps = clusters_and_steps(data)
    ages = data.lengths[cluster] - 1 - steps
    draws = single_draws(fit.posterior, optional_count("num_draws", num_draws))
    states = [final_urn(draw.urn, data, cluster, ages) for draw in draws]
    # The axes are (draw, cluster, memory, category).
    alpha, beta, b0, B = map(np.array, zip(*states, strict=True))
    alpha, beta, b0 = alpha[..., None], beta[..., None], b0[:, :, None]
    bands = []
    for ahead in range(horizon):
        if future is not None:
            rows = (clusters * horizon + ahead) % len(future.rows)
            p0 = np.array([draw.p0(future, clusters, rows) for draw in draws])
            b0 = b0.sum(-1, keepdims=True) * p0[:, :, None]
        # The total weight is not random, so the mean of psi obeys the urn's own recursion.
        weights = b0 + B.sum(2, keepdims=True)
        total = weights.sum(-1, keepdims=True)
        alpha, b0, B, psi = (x / total for x in (alpha, b0, B, weights))
        bands.append(band(psi[:, :, 0], level))
        B = beta * B + alpha * psi
    return band_dataset(
        np.stack(bands, axis=2),
        cluster=coordinate(data.clusters),
        ahead=np.arange(1, horizon + 1),
        category=coordinate(data.categories),
    )


def _future_design(fit: Fit, covariates: CovariatesLike | None, horizon: int) -> Design | None:
    if fit._design is None or fit.data.covariates is None:
        if covariates is not None:
            raise ValueError("The fit has no formula, so covariates= would change nothing.")
        return None
    count = len(fit.data.lengths)
    rows = f"a row for each of the horizon={horizon} steps ahead"
    if count > 1:
        rows += f", or {count * horizon:,} rows, cluster after cluster"
    if covariates is None:
        names = listed(columns_of(fit._design.formula))
        raise ValueError(
            f"The forecast depends on the future {names}. Pass covariates=, with {rows}."
        )
    future = as_covariates(covariates)
    if len(future) not in (horizon, count * horizon):
        raise ValueError(f"covariates must have {rows}, got {len(future):,}.")
    return fit._design.on(future, fit.data.covariates)
