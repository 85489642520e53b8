"""The spectrum of sequences of categories, from the cosine transform of each cluster.

Divide each category's indicator by the root of its share, and take the orthonormal DCT-II along a
cluster of length N. Coefficient 0 is what Pearson's statistic tests. Coefficient j >= 1, at the
frequency pi j / N, does not depend on the cluster's mean, so a real difference cannot pass for
memory.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft

from rpurn_jax._core.ragged import Ragged

_CHUNK_VALUES = 4_000_000
_BAND_RATIO = 1.05


class Periodogram(NamedTuple):
    """The squared coefficients, summed over the clusters of one length in narrow bands of j.

    Attributes:
        length, middle, width: (bands,), the clusters' length, the middle j and the number of j.
        squares: (bands,), the sum of the squared coefficients.
        df: (bands,), the number of directions that they span.
        slow: (clusters, J, k), the coefficients 1 to J, or 0 where a cluster has none.
    """

    length: np.ndarray
    middle: np.ndarray
    width: np.ndarray
    squares: np.ndarray
    df: np.ndarray
    slow: np.ndarray


def periodogram(data: Ragged, shares: np.ndarray, num_slow: int) -> Periodogram:
    """Transform each cluster, whitened by its row of `shares`. Keep `num_slow` coefficients."""
    weights = np.divide(1, np.sqrt(shares), out=np.zeros(shares.shape), where=shares > 0)
    directions = (shares > 0).sum(1) - 1
    slow = np.zeros((len(shares), num_slow, shares.shape[1]))
    bands = [np.empty((5, 0))]
    by_length = np.argsort(data.lengths, kind="stable")
    for rows in np.split(by_length, np.flatnonzero(np.diff(data.lengths[by_length])) + 1):
        if not directions[rows].any() or (length := int(data.lengths[rows[0]])) == 1:
            continue
        codes = data.codes[data.starts[rows, None] + np.arange(length)]
        squares, slowest = _transform(codes, weights[rows], num_slow)
        slow[rows, : length - 1] = slowest
        edges = _band_edges(length)
        width = np.diff(edges)
        middle, sums = edges[:-1] + (width - 1) / 2, np.add.reduceat(squares, edges[:-1])
        df = width * directions[rows].sum()
        bands.append(np.stack([np.full(len(width), length), middle, width, sums, df]))
    return Periodogram._make([*np.concatenate(bands, axis=1), slow])


def _transform(codes: np.ndarray, weights: np.ndarray, num_slow: int) -> tuple[np.ndarray, ...]:
    """Return the summed squares at each j, and the slow coefficients, of equally long clusters."""
    (count, length), k = codes.shape, weights.shape[1]
    squares, slow = np.zeros(length), np.zeros((count, min(num_slow, length - 1), k))
    seen = iter(np.flatnonzero(np.bincount(codes.ravel())))
    while colours := list(itertools.islice(seen, max(_CHUNK_VALUES // codes.size, 1))):
        indicators = codes[:, None] == np.array(colours, codes.dtype)[:, None]
        # Without its first value, a constant sequence has coefficients of exactly 0.
        series = np.subtract(indicators, indicators[..., :1], dtype=float)
        series *= weights[:, colours, None]
        coefficients = fft.dct(series, norm="ortho", overwrite_x=True)
        squares += np.einsum("lij,lij->j", coefficients, coefficients)
        slow[..., colours] = coefficients[..., 1 : num_slow + 1].mT
    return squares, slow


def _band_edges(length: int) -> np.ndarray:
    """Cut 1 <= j < length into bands: one j each at first, and then ever wider."""
    starts = _BAND_RATIO ** np.arange(np.log(length) / np.log(_BAND_RATIO))
    return np.unique(np.append(starts.astype(int), length))
