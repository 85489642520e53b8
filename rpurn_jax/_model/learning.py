"""Forecasts by an urn that learns each cluster's p0 as it goes.

Had m of a cluster's observations come from b0, with m[i] of colour i, the mean of its p0 would be
(concentration * mean + m[i]) / (concentration + m). Here each counts by the chance that it did.
That is close to integrating p0 out, and is a true forecast, since it looks only at the past.
"""

import numpy as np

from rpurn_jax._core.host import DiscountedCounts, Totals
from rpurn_jax._core.ragged import Ragged, cells_of, clusters_and_steps
from rpurn_jax._core.urn import Parameters


class LearningUrn:
    """For |b0| = 1, B0 = 0 and beta <= 1."""

    def __init__(self, data: Ragged) -> None:
        self._data, self._cells, self._counts = data, cells_of(data), DiscountedCounts(data)
        self._in_time, self._places = np.argsort(self._cells.order), clusters_and_steps(data)

    def chances(
        self,
        alpha: np.ndarray,
        beta: np.ndarray,
        mean: np.ndarray,
        concentration: float,
        passes: int,
    ) -> np.ndarray:
        """Return the probability that each observation was given. alpha and beta go by memory.

        Each of the `passes` improves on the last one's chances of having come from b0.
        """
        data, cells, in_time = self._data, self._cells, self._in_time
        memory = (alpha @ np.array([self._counts(x[None]) for x in beta]))[in_time]
        p0 = prior = mean[data.codes]
        from_b0 = np.ones(len(p0))
        for _ in range(passes if concentration < np.inf else 0):
            same = _earlier_sums(from_b0[cells.order], cells.sizes)[in_time]
            p0 = (concentration * prior + same) / (
                concentration + _earlier_sums(from_b0, data.lengths)
            )
            from_b0 = p0 / (p0 + memory)
        totals = Totals(Parameters(alpha[None], beta[None], mean[None]), int(data.lengths.max()))
        return (p0 + memory) / totals.weights(*self._places)[-1]


def _earlier_sums(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return for each value the sum of those before it, within runs of these lengths."""
    sums = np.append(0, values[:-1]).cumsum()
    return sums - sums[lengths.cumsum() - lengths].repeat(lengths)
