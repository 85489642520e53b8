"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021).

Each takes draws of shape (chain, draw, quantities). They agree with ArviZ's, but handle thousands
of quantities at once, and spare every fit the seconds that importing ArviZ takes.
"""

import numpy as np
from numpyro import diagnostics
from scipy import special, stats


def r_hat(draws: np.ndarray) -> np.ndarray:
    folded = abs(draws - np.median(draws, axis=(0, 1)))
    return np.fmax(*(diagnostics.gelman_rubin(_normal_scores(_halves(x))) for x in (draws, folded)))


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    return _ess(_normal_scores(_halves(draws)))


def ess_tail(draws: np.ndarray) -> np.ndarray:
    quantiles = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.minimum(*(_ess(_halves(draws <= edge).astype(float)) for edge in quantiles))


def _ess(draws: np.ndarray) -> np.ndarray:
    total = draws.shape[0] * draws.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        return total / np.maximum(
            total / diagnostics.effective_sample_size(draws), 1 / np.log10(total)
        )


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    total = draws.shape[0] * draws.shape[1]
    ranks = stats.rankdata(np.ascontiguousarray(draws.reshape(total, -1).T), axis=1)
    return special.ndtri((ranks.T - 3 / 8) / (total + 1 / 4)).reshape(draws.shape)
