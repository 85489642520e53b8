"""The drawn colour's discounted count at every draw, in NumPy."""

import numpy as np
from scipy.linalg import blas

from rpurn_jax._core.packing import clusters_and_steps
from rpurn_jax._core.ragged import Ragged


class DiscountedCounts:
    """For each draw, the sum of beta^age over its cluster's earlier draws of the same colour.

    Attributes:
        order: the draws by colour, cluster and time, which is the order of the results.
    """

    def __init__(self, data: Ragged) -> None:
        self.order, runs = np.argsort(data.codes, kind="stable"), data.counts.T[data.counts.T > 0]
        self._clusters, steps = (x[self.order] for x in clusters_and_steps(data))
        # Gaps count from the colour's last draw in the cluster, and are 0 for its first.
        gaps = np.diff(steps, prepend=0)
        gaps[runs.cumsum() - runs] = 0
        occurs = np.bincount(gaps) > 0
        self._gaps, self._which = np.flatnonzero(occurs), (occurs.cumsum() - 1)[gaps]

    def __call__(self, beta: np.ndarray) -> np.ndarray:
        """Take one beta of at most 1, or one for each cluster."""
        shared = len(beta) == 1
        beta, gaps = (
            (beta, self._gaps) if shared else (beta[self._clusters], self._gaps[self._which])
        )
        last = beta ** np.maximum(gaps - 1, 0) * (gaps > 0)
        last = last.take(self._which) if shared else last
        # x[i] = last[i] (1 + beta x[i - 1]) is a bidiagonal system, which BLAS solves in one pass.
        bands = np.empty((2, len(last)), order="F")
        np.multiply(last, -beta, out=bands[0])
        return blas.dtbsv(1, bands, last, trans=1, diag=1, overwrite_x=1)
