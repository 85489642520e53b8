"""Measures of memory that assume no model."""

import numpy as np

from rpurn_jax._core.ragged import Ragged, clusters_and_steps
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.clock import clock_of, spacing_doubts

_BATCH_DEGREES = 30
_GAP_LAGS = (1, 2, 4, 8, 16, 32)
_TIE = 0.1  # of a typical step, added to each gap so that a tie has a logarithm
_LEAST_VARIANCE = 1e-4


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
        codes = data.codes
        agreed = [
            np.count_nonzero((codes[h:] == codes[:-h]) & (self._ahead[:-h] >= h))
            for h in self.lags.tolist()
        ]
        expected = self.pairs @ _chance(data)
        return (agreed - expected) / np.maximum(self.pairs.sum(1) - expected, 1e-9)


def _chance(data: Ragged) -> np.ndarray:
    counts, lengths = data.counts, data.lengths
    return (np.vecdot(counts, counts) - lengths) / np.maximum(lengths * (lengths - 1), 1)


class Neighbours:
    """How agreement between neighbours varies, in data sets with given lengths and times.

    Attributes:
        names: the measures that these allow. "gap_slope" is the change in the chance that two
            observations agree as the time between them doubles, at a given lag in a given cluster.
            "kappa_sd" is the standard deviation of the clusters' own kappas at lag 1.
    """

    def __init__(self, data: Sequences, memory: float) -> None:
        # A slow clock hardly shows at lag 1, and lags past the memory add only noise.
        reach = min(max(memory, 1.0), float(data.lengths.max() - 1))
        self._doublings = _doublings(data, [h for h in _GAP_LAGS if h <= reach])
        self._squares = sum(float(np.square(x).sum(dtype=float)) for x in self._doublings.values())
        allowed = {
            "gap_slope": self._squares > _LEAST_VARIANCE * len(data.codes),
            "kappa_sd": (data.lengths > 2).sum() > 1,
        }
        self.names = [name for name, is_allowed in allowed.items() if is_allowed]

    def __call__(self, data: Ragged) -> list[float]:
        measures = {"gap_slope": self._gap_slope, "kappa_sd": _kappa_sd}
        return [measures[name](data) for name in self.names]

    def _gap_slope(self, data: Ragged) -> float:
        codes = data.codes
        sums = (np.einsum("i,i", x, codes[h:] == codes[:-h]) for h, x in self._doublings.items())
        return float(sum(sums)) / self._squares


def _doublings(data: Sequences, lags: list[int]) -> dict[int, np.ndarray]:
    """Return by lag log2 of each pair's gap, less its cluster's mean, if a clock could tell."""
    try:
        clock = clock_of(data)
    except ValueError:
        return {}
    if spacing_doubts(clock, data):
        return {}
    (clusters, steps), doublings = clusters_and_steps(data), {}
    times = (clock.gaps / clock.typical).cumsum()
    for h in lags:
        is_pair, cluster = steps[h:] >= h, clusters[h:]
        logs = is_pair * np.log2(times[h:] - times[:-h] + _TIE)
        means = np.bincount(cluster, logs) / np.maximum(data.lengths - h, 1)
        doublings[h] = (is_pair * (logs - means[cluster])).astype(np.float32)
    return doublings


def _kappa_sd(data: Ragged) -> float:
    """Clusters count by their pairs. One with a single category has no kappa."""
    pairs, chance = data.lengths - 1, _chance(data)
    if not (has := (chance < 1) & (pairs > 1)).any():
        return 0.0
    agrees = np.append(False, data.codes[1:] == data.codes[:-1])
    agrees[data.starts] = False
    agreed = np.add.reduceat(agrees, data.starts, dtype=np.int32)[has] / pairs[has]
    kappas = (agreed - chance[has]) / (1 - chance[has])
    return float(np.sqrt(np.cov(kappas, aweights=pairs[has], ddof=0)))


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
