"""Whether categories, or clusters, differ in lambda, as their slowest cosines show.

Each estimate leaves out the product of a coefficient with itself, which is only noise.
"""

import numpy as np

from rpurn_jax._chi2 import whittle

_OWN_COSINES = 8
_POOLED_COSINES = 32
_SURE = 2


def cosines_needed(num_clusters: int) -> int:
    return max(_OWN_COSINES, _pooled(num_clusters))


def of_categories(slow: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
    """Return d tr(C^2) / tr(C)^2 for their covariance C in d directions, and each one's factor.

    The first is 1 if all directions have one lambda, and d if one of them has all the variance.
    """
    vectors = slow[:, : _pooled(len(slow))].reshape(-1, slow.shape[-1])
    squares, directions = (vectors**2).sum(1), shares.any(0).sum() - 1
    own, pairs = (squares**2).sum(), squares.sum() ** 2
    if pairs <= own * (1 + 1e-9):
        return 1.0, np.ones(slow.shape[-1])
    gram = vectors.T @ vectors if len(vectors) > vectors.shape[1] else vectors @ vectors.T
    ratio = float(np.clip(directions * ((gram**2).sum() - own) / (pairs - own), 1, directions))

    expected = ((1 - shares) * (shares > 0)).sum(0)
    observed = (vectors**2).sum(0) / squares.sum() * expected.sum()
    factors = np.divide(observed, expected, out=np.ones(len(expected)), where=expected > 0)
    return ratio, _shrunk(factors, ratio - 1, 2 * own / pairs)


def of_clusters(
    slow: np.ndarray, lengths: np.ndarray, directions: np.ndarray, spectra: whittle.Spectra
) -> tuple[float, np.ndarray]:
    """Return the mean square of their lambdas over the squared mean, and each one's factor.

    `directions` is the number of independent ones in a cluster's coefficient.
    """
    index = np.arange(1, _OWN_COSINES + 1)
    # The faster half of a short cluster's cosines say nothing of its memory.
    used = (2 * index <= lengths[:, None]) & (directions[:, None] > 0)
    counts = used.sum(1)
    if (counts > 1).sum() < 2 or not slow.any():
        return 1.0, np.ones(len(slow))
    distinct, which = np.unique(lengths, return_inverse=True)
    variances = spectra.mean_cosine(distinct[:, None], index)[which] * directions[:, None]
    ratios = np.divide(
        (slow[:, index - 1] ** 2).sum(2), variances, np.zeros(used.shape), where=used
    )
    ratios *= counts.sum() / max(ratios.sum(), 1e-300)
    sums, pairs = ratios.sum(1), counts @ (counts - 1)
    spread = (sums @ sums - (ratios**2).sum()) / pairs - 1
    noise = 2 / np.maximum(counts * directions, 1e-9)
    error = np.sqrt(2 * (noise**2 @ (counts**3 * (counts - 1)))) / pairs
    # Most data has no such spread, and should not pay for the noise in its estimate.
    spread = max(spread - error**2 * _SURE**2 / max(spread, 1e-9), 0)
    return 1 + spread, _shrunk(sums / np.maximum(counts, 1), spread, noise)


def _pooled(num_clusters: int) -> int:
    return max(-(-_POOLED_COSINES // num_clusters), 2)


def _shrunk(factors: np.ndarray, spread: float, noise: np.ndarray | float) -> np.ndarray:
    """Draw noisy factors towards 1. None is under 1: a quiet stretch may be one long burst."""
    return 1 + np.maximum(factors - 1, 0) * spread / (spread + noise)
