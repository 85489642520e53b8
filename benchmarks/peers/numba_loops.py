"""The sampler and the likelihood as Numba loops, with B0 = 0."""

import numba
import numpy as np


@numba.njit(parallel=True, fastmath=True)
def simulate(
    alpha: float, beta: float, b0: np.ndarray, num_steps: int, num_clusters: int
) -> np.ndarray:
    draws = np.empty((num_clusters, num_steps), np.int8)
    k, permanent = len(b0), b0.sum()
    for cluster in numba.prange(num_clusters):
        B = np.zeros(k)
        added = 0.0
        for step in range(num_steps):
            target = np.random.random() * (permanent + added)  # noqa: NPY002 (one per thread)
            colour, edge = 0, 0.0
            for i in range(k - 1):
                edge += b0[i] + B[i]
                colour += target >= edge
            for i in range(k):
                B[i] *= beta
            B[colour] += alpha
            added = beta * added + alpha
            draws[cluster, step] = colour
    return draws


@numba.njit(fastmath=True)
def value_and_gradient(
    alpha: float, beta: float, b0: np.ndarray, codes: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Return the log-likelihood, then its derivatives in alpha, beta and b0."""
    k, permanent = len(b0), b0.sum()
    value = by_alpha = by_beta = by_total = 0.0
    by_b0 = np.zeros(k)
    counts, slopes = np.zeros(k), np.zeros(k)
    position = 0
    for length in lengths:
        counts[:] = 0
        slopes[:] = 0
        count_total = slope_total = 0.0
        for colour in codes[position : position + length]:
            weight = b0[colour] + alpha * counts[colour]
            inverse, inverse_total = 1 / weight, 1 / (permanent + alpha * count_total)
            value += np.log(weight * inverse_total)
            by_alpha += counts[colour] * inverse - count_total * inverse_total
            by_beta += alpha * (slopes[colour] * inverse - slope_total * inverse_total)
            by_b0[colour] += inverse
            by_total += inverse_total
            for i in range(k):
                slopes[i] = counts[i] + beta * slopes[i]
                counts[i] *= beta
            counts[colour] += 1
            slope_total = count_total + beta * slope_total
            count_total = beta * count_total + 1
        position += length
    return np.concatenate((np.array([value, by_alpha, by_beta]), by_b0 - by_total))
