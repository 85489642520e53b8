"""The log-likelihood of one urn for all clusters, at many urns, by the quickest means.

It needs one memory, B0 = 0, beta <= 1 and b0 > 0.
"""

import functools

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from rpurn_jax._core.likelihood import packed_log_likelihood
from rpurn_jax._core.packing import Packed, pack
from rpurn_jax._core.processes import gathered
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.urn import Parameters
from rpurn_jax._model.discounted_counts import DiscountedCounts
from rpurn_jax._model.table import LogLikelihood, Table, tabulate
from rpurn_jax._sampling.density import in_batches
from rpurn_jax._sampling.threads import mapped

# Up to here, NumPy has found the mode before the kernel would have been compiled.
_HOST_DRAWS = 200_000
# A table pays if it takes fewer exact values than sampling would.
_MOST_URNS = 3000
_GROUP = 8


class OneUrn:
    """Starts exact, and after `focus` reads a table wherever that holds."""

    def __init__(self, data: Ragged, mesh: Mesh | None) -> None:
        self._data, self._mesh = data, mesh
        lengths = np.concatenate(gathered(data.lengths, mesh))
        # So many clusters have more than n draws, and so many draws come after the first n.
        self._reach = len(lengths) - np.bincount(lengths).cumsum()[:-1]
        self._later = np.append(self._reach[::-1].cumsum()[::-1], 0)
        self._table: Table | None = None
        on_host = mesh is None and len(data.codes) <= _HOST_DRAWS
        self._exact = _OnHost(self, data) if on_host else self._kernel()

    def __call__(self, alpha: np.ndarray, beta: np.ndarray, b0: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._exact(alpha, beta, b0)
        found = self._table(alpha, beta, b0)
        if (outside := np.isnan(found)).any():
            found[outside] = self._exact(alpha[outside], beta[outside], b0[outside])
        return found

    def focus(self, *typical: np.ndarray) -> bool:
        """Prepare for many urns like these, and return whether they now come from a table."""
        self._table = tabulate(self._in_halves, self.log_totals, typical, _MOST_URNS)
        if self._table is None:
            self._exact = self._kernel()
        return self._table is not None

    def log_totals(self, beta: float, permanent: np.ndarray, alpha: float = 1.0) -> np.ndarray:
        """Return the sum over all draws of log(|b0| + |B_n|), for each |b0| in `permanent`."""
        # From this step on, beta^n is below rounding error.
        steps = int(min(40 / max(1 - beta, 1e-300), len(self._reach)))
        added = alpha * np.append(0, (beta ** np.arange(steps)).cumsum())
        counts = np.append(self._reach[:steps], self._later[steps])
        return np.array([(counts * np.log(total + added)).sum() for total in permanent])

    def _in_halves(self, *fields: np.ndarray) -> np.ndarray:
        """Return the exact values, from two threads if the kernel computes them."""
        if self._mesh is not None or isinstance(self._exact, _OnHost):
            return self._exact(*fields)
        halves = list(zip(*(np.array_split(x, 2) for x in fields), strict=True))
        return np.concatenate(mapped(lambda half: self._exact(*half), halves, in_turn=False))

    def _kernel(self) -> LogLikelihood:
        return in_batches(jax.tree_util.Partial(_by_kernel, pack(self._data, False, self._mesh)))


def _by_kernel(packed: Packed, alpha: Array, beta: Array, b0: Array) -> Array:
    total = b0.sum()
    return packed_log_likelihood(Parameters(alpha / total, beta, b0 / total, None), packed, "tuned")


class _OnHost:
    """The exact log-likelihood in NumPy. Urns that share a beta share most of the work."""

    def __init__(self, urn: OneUrn, data: Ragged) -> None:
        self._log_totals, self._counts = urn.log_totals, DiscountedCounts(data)
        self._ends = data.counts.sum(0).cumsum()[:-1]

    def __call__(self, alpha: np.ndarray, beta: np.ndarray, b0: np.ndarray) -> np.ndarray:
        found = np.empty(len(beta))
        with np.errstate(all="ignore"):
            for value in np.unique(beta):
                counts = np.split(self._counts(value[None]), self._ends)
                sums = functools.cache(functools.partial(_log_weights, counts))
                for row in np.flatnonzero(beta == value):
                    weights = sum(sums(i, x, alpha[row]) for i, x in enumerate(b0[row].tolist()))
                    found[row] = weights - self._log_totals(value, b0[[row]].sum(1), alpha[row])[0]
        return np.where(np.isnan(beta), np.nan, found)


def _log_weights(counts: list[np.ndarray], colour: int, b0: float, alpha: float) -> float:
    weights = b0 + alpha * counts[colour]
    if len(weights) > 1000 and b0 > 1e-30 and b0 + alpha < 1e30:
        # A product costs less than a logarithm.
        rest = len(weights) % _GROUP
        weights = np.append(weights[:rest], weights[rest:].reshape(_GROUP, -1).prod(0))
    return np.log(weights).sum()
