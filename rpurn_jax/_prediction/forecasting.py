"""The probabilities of observations still to come."""

import numpy as np
import xarray as xr

from rpurn_jax._core.arguments import optional_count, whole_number
from rpurn_jax._core.host import final_urn
from rpurn_jax._core.ragged import clusters_and_steps
from rpurn_jax._data.covariates import CovariatesLike
from rpurn_jax._data.messages import listed
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.covariates import Design, period_doubts
from rpurn_jax._model.draws import coordinate
from rpurn_jax._model.formula import columns_of
from rpurn_jax._model.single_draws import single_draws
from rpurn_jax._prediction.bands import band, band_dataset
from rpurn_jax._prediction.future import future_columns, future_rows, rows_in_words
from rpurn_jax._warnings import warn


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
        covariates: for a fit with a formula, their future values, which are read as the fitted
            ones were. Rows that name their cluster are matched by it, and only the clusters named
            are forecast. Otherwise give a row for each step ahead, or such rows for one cluster
            after another, in the order of `fit.data.clusters`.

    Returns:
        mean, lower and upper, over (cluster, ahead, category).

    Example:
        >>> chances = rp.forecast(rp.fit(rp.example_data("seattle_rain")), horizon=3)
        >>> print(f"{chances['mean'].sel(cluster='2015', ahead=1, category='wet'):.1f}")
        0.2
    """
    check_fit(fit)
    horizon, data = whole_number("horizon", horizon, minimum=1), fit.data
    future, clusters = _future_design(fit, covariates, horizon)
    cluster, steps = clusters_and_steps(data)
    ages = data.lengths[cluster] - 1 - steps
    draws = single_draws(fit.posterior, optional_count("num_draws", num_draws))
    states = [final_urn(draw.urn, data, cluster, ages) for draw in draws]
    # The axes are (draw, cluster, memory, category).
    alpha, beta, b0, B = map(np.array, zip(*states, strict=True))
    alpha, beta, b0, B = (x[:, clusters % x.shape[1]] for x in (alpha, beta, b0, B))
    alpha, beta, b0 = alpha[..., None], beta[..., None], b0[:, :, None]
    bands = []
    for ahead in range(horizon):
        if future is not None:
            rows = (np.arange(len(clusters)) * horizon + ahead) % len(future.rows)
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
        cluster=coordinate(data.clusters)[clusters],
        ahead=np.arange(1, horizon + 1),
        category=coordinate(data.categories),
    )


def _future_design(
    fit: Fit, covariates: CovariatesLike | None, horizon: int
) -> tuple[Design | None, np.ndarray]:
    """Return the terms, by cluster and then by step or the same for all, and the clusters."""
    data, design = fit.data, fit._design
    if design is None or data.covariates is None:
        if covariates is not None:
            raise ValueError("The fit has no formula, so covariates= would change nothing.")
        return None, np.arange(len(data.lengths))
    if covariates is None:
        raise ValueError(
            f"The forecast depends on the future {listed(columns_of(design.formula))}. Pass "
            f"covariates=, with {rows_in_words(data, horizon)}."
        )
    columns = future_columns(covariates)
    rows, clusters = future_rows(columns, data, horizon)
    warn(x for x in period_doubts(design, data.covariates) if str(x) not in fit.warnings)
    return design.on(columns, data.covariates).take(rows), clusters
