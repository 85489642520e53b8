"""The urn along `Sequences` in NumPy, which finishes brief work before XLA would have compiled it.

An urn here is `Parameters` in NumPy, and each field has a row for each cluster, or one.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas

from rpurn_jax._core.effects import Context, Effects
from rpurn_jax._core.ragged import Ragged, cells_of, clusters_and_steps, time_between
from rpurn_jax._core.urn import Parameters

INPUTS = frozenset({"codes", "mask", "factors"})
INPUTS_IF_EMPTY = INPUTS | {"reinforcement", "retention"}

# What has faded by e to this power no longer counts in a total.
_FADED = 100
_SMALLEST_WEIGHT = 1e-290
_GROUP = 8


class LogTerms:
    """Computes log psi of the draws `data.codes[wanted]`, for beta <= 1."""

    def __init__(self, data: Ragged, context: Context, wanted: Any) -> None:
        self._counts, self._parts = DiscountedCounts(data, context=context), Parts(data, context)
        slots, rows = np.empty(len(data.codes), int), context.factor_rows
        slots[self._counts.order] = np.arange(len(slots))
        self._slots, self._codes = slots[wanted], data.codes[wanted].astype(int)
        self._clusters, self._steps = (x[wanted] for x in clusters_and_steps(data))
        self._cells = self._clusters * data.num_colours + self._codes
        self._rows, self._wanted = None if rows is None else rows[wanted], wanted

    def __call__(self, urn: Parameters, effects: Effects) -> np.ndarray | None:
        """Return the terms, or None if a weight is too small for a float."""
        clusters, factors, weight = self._clusters, effects.factors, self._own(urn.b0)
        if factors is not None and (rows := self._rows) is not None:
            weight *= factors[rows, self._codes] * _rescaling(urn.b0, factors, clusters, rows)
        if urn.B0 is not None and urn.B0.any():
            weight += self._own(urn.B0[:, 0]) * of_clusters(urn.beta[:, 0], clusters) ** self._steps
        for alpha, beta in zip(urn.alpha.T, urn.beta.T, strict=True):
            weight += of_clusters(alpha, clusters) * self._counts(beta, effects).take(self._slots)
        if not weight.min() > _SMALLEST_WEIGHT:
            return None
        return np.log(weight / self._parts(urn, effects)(self._wanted)[-1])

    def _own(self, weights: np.ndarray) -> np.ndarray:
        return weights.take(self._cells if len(weights) > 1 else self._codes)


class LogLikelihoods:
    """The sum of those terms at many urns, each with one memory, no B0 and the clusters alike.

    Urns that share a beta share most of the work.
    """

    def __init__(self, data: Ragged) -> None:
        self._log_totals, self._counts = LogTotals(data.lengths), DiscountedCounts(data)
        self._ends = data.counts.sum(0).cumsum()[:-1]

    def __call__(self, alpha: np.ndarray, beta: np.ndarray, b0: np.ndarray) -> np.ndarray:
        values = np.empty(len(beta))
        with np.errstate(all="ignore"):
            for value in np.unique(beta):
                counts = np.split(self._counts(value[None]), self._ends)
                sums = functools.cache(functools.partial(_log_weights, counts))
                for row in np.flatnonzero(beta == value):
                    weights = sum(sums(i, x, alpha[row]) for i, x in enumerate(b0[row].tolist()))
                    values[row] = weights - self._log_totals(value, b0[[row]].sum(1), alpha[row])[0]
        return np.where(np.isnan(beta), np.nan, values)


class LogTotals:
    """The sum over all draws of log(|b0| + |B_n|), for clusters of these lengths and no B0."""

    def __init__(self, lengths: np.ndarray) -> None:
        # So many clusters have more than n draws, and so many draws come after the first n.
        self._reach = len(lengths) - np.bincount(lengths).cumsum()[:-1]
        self._later = np.append(self._reach[::-1].cumsum()[::-1], 0)

    def __call__(self, beta: Any, permanent: np.ndarray, alpha: Any = 1.0) -> np.ndarray:
        """Return it for each |b0| in `permanent`. alpha and beta may go by memory."""
        alpha, beta = np.atleast_1d(alpha, beta)
        # From this step on, beta^n is below rounding error.
        steps = int(min(40 / max(1 - beta.max(), 1e-300), len(self._reach)))
        added = np.append(0, (alpha @ beta[:, None] ** np.arange(steps)).cumsum())
        counts = np.append(self._reach[:steps], self._later[steps])
        return np.array([(counts * np.log(total + added)).sum() for total in permanent])


class DiscountedCounts:
    """For each draw, the sum of beta^age over its cluster's earlier draws of the same colour.

    With `repeats_only`, it leaves out the draws that have no such earlier one. With a context, each
    counts by its reinforcement, and by what the clock has left of it, as in `generalised.py`.

    Attributes:
        order: the draws by colour, cluster and time, which is the order of the results.
    """

    def __init__(
        self,
        data: Ragged,
        repeats_only: bool = False,
        context: Context = Context(),  # noqa: B008 (immutable)
    ) -> None:
        cells = cells_of(data)
        kept = cells.gaps > 0 if repeats_only else slice(None)
        self.order, gaps = cells.order[kept], cells.gaps[kept]
        self._clusters = cells.clusters.repeat(cells.sizes)[kept]
        self._unlinked = np.flatnonzero(np.roll(cells.gaps == 0, 1)[kept] & repeats_only)
        occurs = np.bincount(gaps) > 0
        self._gaps, self._which = np.flatnonzero(occurs), (occurs.cumsum() - 1)[gaps]
        if context.reinforcement_rows is not None:
            self._sources = context.reinforcement_rows[self.order - gaps].astype(int)
        if context.gaps is not None:
            self._elapsed = time_between(context.gaps, self.order, gaps)

    def __call__(self, beta: np.ndarray, effects: Effects = Effects()) -> np.ndarray:  # noqa: B008
        """Take one beta of at most 1, or one for each cluster."""
        shared = len(beta) == 1
        beta, gaps = (
            (beta, self._gaps) if shared else (beta[self._clusters], self._gaps[self._which])
        )
        last = beta ** np.maximum(gaps - 1, 0) * (gaps > 0)
        last = last.take(self._which) if shared else last
        if effects.rate is not None:
            last *= effects.retention(self._elapsed)
        # x[i] = last[i] (g[i] + beta x[i - 1]) is bidiagonal, and BLAS solves it in one pass.
        bands = np.empty((2, len(last)), order="F")
        np.multiply(last, -beta, out=bands[0])
        bands[0, self._unlinked] = 0
        if effects.reinforcement is not None:
            last *= effects.reinforcement.take(self._sources)
        return blas.dtbsv(1, bands, last, trans=1, diag=1, overwrite_x=1) if len(last) else last


class Parts:
    """The `Totals.weights` of an urn at the draws of some data, whatever their context."""

    def __init__(self, data: Ragged, context: Context) -> None:
        self._places, self._longest = clusters_and_steps(data), int(data.lengths.max())
        is_plain = context.inputs <= INPUTS
        self._counts = None if is_plain else DiscountedCounts(data._colourless, context=context)

    def __call__(self, urn: Parameters, effects: Effects) -> Callable[[Any], np.ndarray]:
        """Return a function from places in `data.codes` to an array of shape (parts, places)."""
        (clusters, steps), counts = self._places, self._counts
        if counts is None:
            totals = Totals(urn, self._longest)
            return lambda at: totals.weights(clusters[at], steps[at])
        sums = np.empty((1 + urn.beta.shape[1], len(steps)))
        sums[0] = of_clusters(_total(urn.b0), clusters)
        for j, (alpha, beta) in enumerate(zip(urn.alpha.T, urn.beta.T, strict=True)):
            sums[j + 1] = sums[j] + of_clusters(alpha, clusters) * counts(beta, effects)
        return lambda at: sums[:, at]


class Totals:
    """The weight of each part of an urn: b0, B0 if there is any, and each memory.

    Attributes:
        alphas, betas: (memories, clusters or 1).
        B0: (clusters or 1, k), or None if it is all 0.
    """

    def __init__(self, urn: Parameters, longest: int) -> None:
        self.alphas, self.betas = urn.alpha.T, urn.beta.T
        self.B0 = urn.B0[:, 0] if urn.B0 is not None and urn.B0.any() else None
        self._given = [_total(x) for x in (urn.b0, self.B0) if x is not None]
        self._by_step = None
        if all(len(x) == 1 for x in (*self.alphas, *self.betas, *self._given)):
            steps = np.arange(min(longest, _FADED / decay_rate(self.betas).min() + 1))
            self._by_step = self._running(steps, steps)

    def weights(self, clusters: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return their running sums, shape (parts, observations): over beta^step if beta > 1."""
        if self._by_step is None:
            return self._running(clusters, steps)
        return self._by_step.take(steps, axis=1, mode="clip")

    def _running(self, clusters: np.ndarray, steps: np.ndarray) -> np.ndarray:
        b0, *B0 = (of_clusters(x, clusters) for x in self._given)
        memories = []
        for own in zip(self.alphas, self.betas, strict=True):
            alpha, beta = (of_clusters(x, clusters) for x in own)
            rate = decay_rate(beta)
            fall = np.minimum(rate * steps, _FADED)
            memories.append(alpha / np.maximum(beta, 1) * np.expm1(-fall) / np.expm1(-rate))
        # Only an urn with one memory can have a B0, or a beta over 1.
        grows = beta > 1
        given = [b0 * np.exp(-fall * grows), *(x * np.exp(-fall * ~grows) for x in B0)]
        return np.cumsum([*given, *memories], axis=0)


def _total(weights: Any) -> np.ndarray:
    totals = weights @ np.ones(weights.shape[-1])
    return totals[:1] if np.ptp(totals) <= 1e-12 * totals[0] else totals


def of_clusters(values: np.ndarray, clusters: np.ndarray, at: Any = slice(None)) -> np.ndarray:
    """Return the value of each of `clusters[at]`, or the one that they all share."""
    return values if len(values) == 1 else values[clusters[at]]


def decay_rate(beta: np.ndarray) -> np.ndarray:
    """Return |log beta|, within bounds at which beta is 0 or 1 for every purpose."""
    return np.maximum(abs(np.log(np.maximum(beta, np.exp(-_FADED)))), 1e-16)


def final_urn(
    urn: Parameters, data: Ragged, cluster: np.ndarray, ages: np.ndarray, weights: Any = 1
) -> Parameters:
    """Return each cluster's urn after its draws, given the cluster and the age of each.

    `weights` are their reinforcements times all later retentions, for an urn that starts empty.
    Its balls are divided by beta^N where that grows, as only a single memory can.
    """
    count = len(data.lengths)
    alpha, beta = (x.T * np.ones(count) for x in (urn.alpha, urn.beta))
    b0, B0 = (
        np.broadcast_to(x, data.counts.shape)
        for x in (urn.b0, 0 if urn.B0 is None else urn.B0[:, 0])
    )
    beta = np.where(alpha + B0.sum(-1) > 0, beta, 0)
    shift = np.where(beta > 1, data.lengths, 0)
    cells, parts = (
        cluster * data.num_colours + data.codes,
        weights * beta[:, cluster] ** (ages - shift[:, cluster]),
    )
    added = np.reshape([np.bincount(cells, x, b0.size) for x in parts], (-1, *b0.shape))
    B = (beta ** (data.lengths - shift))[..., None] * B0 + alpha[..., None] * added
    scale = (beta**-shift)[0, :, None]
    return Parameters(alpha.T * scale, beta.T, b0 * scale, B.swapaxes(0, 1))


def _rescaling(b0: Any, factors: np.ndarray, clusters: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return what keeps |b0| as it is, once an observation's factors have been applied."""
    if len(b0) * len(factors) <= len(rows) or len(b0) == 1:
        return (b0.sum(1, keepdims=True) / (b0 @ factors.T))[clusters % len(b0), rows]
    return b0.sum(1)[clusters] / sum(b0[clusters, i] * x[rows] for i, x in enumerate(factors.T))


def _log_weights(counts: list[np.ndarray], colour: int, b0: float, alpha: float) -> float:
    weights = b0 + alpha * counts[colour]
    if len(weights) > 1000 and b0 > 1e-30 and b0 + alpha < 1e30:
        # A product costs less than a logarithm.
        rest = len(weights) % _GROUP
        weights = np.append(weights[:rest], weights[rest:].reshape(_GROUP, -1).prod(0))
    return np.log(weights).sum()
