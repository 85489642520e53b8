"""Measures of memory that assume no model."""

import numpy as np

from rpurn_jax._core.ragged import Ragged, clusters_and_steps

_BATCH_DEGREES = 30


class Kappa:
    """Cohen's kappa between observations h steps apart, for data sets of given lengths.

    Chance agreement is that of two observations taken at random from the same cluster. So
    differences between clusters do not count, and shuffled data has a mean of 0.
    """

    def __init__(self, data: Ragged) -> None:
        longest = np.sort(data.lengths)[::-1]
        typical = longest[np.searchsorted(np.cumsum(longest), longest.sum() / 2)]
        last = min(max(typical // 3, 1), 200)
        self.lags = np.unique(np.geomspace(1, last, 16).round().astype(int))
        ends = np.repeat(data.starts + data.lengths, data.lengths)
        self._ahead = np.minimum(ends - np.arange(len(ends)) - 1, last).astype(np.uint8)
        self.pairs = np.maximum(data.lengths - self.lags[:, None], 0.0)

    def __call__(self, data: Ragged) -> np.ndarray:
        """Return kappa at each lag, or 0 where every pair must agree."""
        codes, counts, lengths = data.codes, data.counts, data.lengths
        chance = (np.vecdot(counts, counts) - lengths) / np.maximum(lengths * (lengths - 1), 1)
        agreed = [
            np.count_nonzero((codes[h:] == codes[:-h]) & (self._ahead[:-h] >= h))
            for h in self.lags.tolist()
        ]
        expected = self.pairs @ chance
        return (agreed - expected) / np.maximum(self.pairs.sum(1) - expected, 1e-9)


def batch_length(lengths: np.ndarray) -> int:
    """Return the longest batch that leaves enough of them to compare within clusters, or 0."""
    options = np.unique(np.geomspace(1, lengths.max(), 200).astype(int))
    enough = [x for x in options if np.maximum(lengths // x - 1, 0).sum() >= _BATCH_DEGREES]
    return int(max(enough, default=0))


class BatchLam:
    """Pearson's statistic over its df, for the batches of each cluster being alike."""

    def __init__(self, data: Ragged, length: int) -> None:
        whole = data.lengths // length
        whole[whole < 2] = 0
        clusters, steps = clusters_and_steps(data)
        self._used = steps < (whole * length)[clusters]
        self._length, self._batches = length, whole[whole > 0]

    def __call__(self, data: Ragged) -> float:
        batches, k = self._batches, data.num_colours
        codes = data.codes[self._used].reshape(-1, self._length)
        cells = codes + k * np.arange(len(codes))[:, None]
        counts = np.bincount(cells.ravel(), minlength=len(codes) * k).reshape(-1, k)
        means = np.add.reduceat(counts, batches.cumsum() - batches) / batches[:, None]
        expected = means.repeat(batches, axis=0)
        statistic = ((counts - expected) ** 2 / np.where(expected > 0, expected, 1)).sum()
        df = (batches - 1) @ (np.count_nonzero(means, axis=1) - 1)
        return statistic / df if df else 1.0
