"""Closed forms, limits, exact moments and power.

Every function takes a batch of urns and works under `jit`, `vmap` and `grad`. Where a result
does not apply, it raises ValueError for concrete arguments and gives NaN for traced ones.
"""

from rpurn_jax.theory._growth import PsiLimit, psi_limit, psi_limit_interval, total_weight
from rpurn_jax.theory._limits import (
    GammaLaw,
    autocorrelation,
    clt_covariance,
    gamma,
    lam,
    linear_chain_covariance,
    pearson_limit,
    stationary_covariance,
    urn_with_lam,
)
from rpurn_jax.theory._moments import Moments, count_moments, finite_lam, psi_moments
from rpurn_jax.theory._planning import power, sample_size
from rpurn_jax.theory._regimes import (
    absorption_probabilities,
    independent_limit,
    polya_log_pmf,
    polya_variance_factor,
    transition_matrix,
)

__all__ = [
    "GammaLaw",
    "Moments",
    "PsiLimit",
    "absorption_probabilities",
    "autocorrelation",
    "clt_covariance",
    "count_moments",
    "finite_lam",
    "gamma",
    "independent_limit",
    "lam",
    "linear_chain_covariance",
    "pearson_limit",
    "polya_log_pmf",
    "polya_variance_factor",
    "power",
    "psi_limit",
    "psi_limit_interval",
    "psi_moments",
    "sample_size",
    "stationary_covariance",
    "total_weight",
    "transition_matrix",
    "urn_with_lam",
]
