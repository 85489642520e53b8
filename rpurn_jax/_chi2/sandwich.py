"""The variance of groups' shares, from the spread between their clusters.

A group's shares are its counts over its observations. Their covariance is the sandwich with Bell
and McCaffrey's correction for leverage (CR2), on Satterthwaite's degrees of freedom.
"""

from typing import NamedTuple

import numpy as np


class Sandwich(NamedTuple):
    """Groups of clusters, with any leading axes of their counts.

    Attributes:
        sizes: (..., groups), the observations.
        shares: (..., groups, k).
        leverage: (..., clusters), each one's part of its group's observations.
        influence: (..., clusters, k). A group's covariance is the sum of their outer products.
        starts: (groups,), the first cluster of each, as they stand group after group.
    """

    sizes: np.ndarray
    shares: np.ndarray
    leverage: np.ndarray
    influence: np.ndarray
    starts: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return np.add.reduceat(self.influence**2, self.starts, axis=-2)

    @property
    def df(self) -> np.ndarray:
        """Each group's degrees of freedom, which its clusters' lengths decide."""
        odds = self.leverage**2 / (1 - self.leverage)
        own, first, second = np.add.reduceat([self.leverage**2, odds, odds**2], self.starts, axis=1)
        return 1 / (own + np.maximum(first**2 - second, 0))

    def pearson(self, pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Pearson's statistic for the groups' totals, and its mean if they are alike.

        No group counts as steadier than independent draws. Clusters that all happen to miss a
        rare category would otherwise seem to prove its absence.
        """
        rest = 1 - self.sizes / self.sizes.sum(-1, keepdims=True)
        statistic = (self.sizes * ((self.shares - pooled) ** 2 @ (1 / pooled))).sum(-1)
        spread = np.maximum(self.sizes * (self.variances @ (1 / pooled)), len(pooled) - 1)
        return statistic, (rest * spread).sum(-1)

    def f_law(self, pooled: np.ndarray) -> tuple[float, float]:
        """Return both df of the F law of their ratio: Rao and Scott's second-order correction."""
        form = np.diag(self.sizes) - np.outer(self.sizes, self.sizes) / self.sizes.sum()
        whitened = self.influence / np.sqrt(pooled)
        if len(pooled) > len(whitened):
            # A rotation into the space that the clusters span keeps the covariances small.
            whitened = whitened @ np.linalg.qr(whitened.T).Q
        covariances = [x.T @ x for x in np.split(whitened, self.starts[1:])]
        flat = np.reshape(covariances, (len(covariances), -1))
        mean, square = form.diagonal() @ np.trace(covariances, 0, 1, 2), form**2 * (flat @ flat.T)
        numerator = mean**2 / square.sum() if mean > 0 else 1.0
        return numerator, float(numerator * satterthwaite(form.diagonal() / self.sizes, self.df))


def sandwich(counts: np.ndarray, num_clusters: np.ndarray) -> Sandwich:
    """Summarise counts of shape (..., clusters, k), of which each group has the next so many."""
    starts, lengths = num_clusters.cumsum() - num_clusters, counts.sum(-1)
    sizes = np.add.reduceat(lengths, starts, axis=-1)
    shares = np.add.reduceat(counts, starts, axis=-2) / sizes[..., None]
    leverage = lengths / sizes.repeat(num_clusters, -1)
    residuals = counts / lengths[..., None] - shares.repeat(num_clusters, -2)
    influence = residuals * (leverage / np.sqrt(1 - leverage))[..., None]
    return Sandwich(sizes, shares, leverage, influence, starts)


def satterthwaite(parts: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the df of a sum over the first axis, of variances in proportion to `parts`."""
    return parts.sum(0) ** 2 / (parts**2 / df).sum(0)
