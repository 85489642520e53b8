"""Measures of memory that assume no model."""

import numpy as np

from rpurn_jax._data.sequences import Sequences

_BATCH_DEGREES = 30


class Kappa:
    """Cohen's kappa between observations h steps apart, for data sets of given lengths.

    Chance agreement is that of two observations taken at random from the same cluster. So
    differences between clusters do not count, and shuffled data has a mean of 0.
    """

    def __init__(self, data: Sequences) -> None:
        longest = np.sort(data.lengths)[::-1]
        typical = longest[np.searchsorted(np.cumsum(longest), longest.sum() / 2)]
        last = min(max(typical // 3, 1), 200)
        self.lags = np.unique(np.geomspace(1, last, 16).round().astype(int))
        ends = np.repeat(data.starts + data.lengths, data.lengths)
        self._ahead = np.minimum(ends - np.arange(len(ends)) - 1, last).astype(np.int16)
        self.pairs = np.maximum(data.lengths - self.lags[:, None], 0)

    def __call__(self, data: Sequences) -> np.ndarray:
        """Return kappa at each lag, or 0 where every pair must agree."""
        codes, counts, lengths = data.codes, data.counts, data.lengths
        chance = (counts * (counts - 1)).sum(1) / np.maximum(lengths * (lengths - 1), 1)
        agreed = [
            np.count_nonzero((codes[h:] == codes[:-h]) & (self._ahead[:-h] >= h)) for h in self.lags
        ]
        expected = self.pairs @ chance
        return (agreed - expected) / np.maximum(self.pairs.sum(1) - expected, 1e-9)


def batch_length(lengths: np.ndarray) -> int:
    """Return the longest batch that leaves enough of them to compare within clusters, or 0."""
    options = np.unique(np.geomspace(1, lengths.max(), 200).astype(int))
    enough = [x for x in options if np.maximum(lengths // x - 1, 0).sum() >= _BATCH_DEGREES]
    return int(max(enough, default=0))


def batch_lam(data: Sequences, length: int) -> float:
    """Return Pearson's statistic over its df, for the batches of each cluster being alike."""
    statistic = df = 0.0
    for row in np.flatnonzero(data.lengths >= 2 * length):
        batches, k = data.lengths[row] // length, data.num_colours
        codes = data.codes[data.starts[row] :][: batches * length].reshape(batches, length)
        cells = codes + k * np.arange(batches)[:, None]
        counts = np.bincount(cells.ravel(), minlength=batches * k).reshape(batches, k)
        counts = counts[:, counts.any(0)]
        statistic += ((counts - counts.mean(0)) ** 2 / counts.mean(0)).sum()
        df += (batches - 1) * (counts.shape[1] - 1)
    return statistic / df if df else 1.0
