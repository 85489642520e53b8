"""Draws of the parameters one at a time, each with what it says of the data.

This work is done once, so it is in NumPy, which finishes it before XLA would have compiled it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from rpurn_jax._core.likelihood import log_terms_at, shared_or_by_cluster
from rpurn_jax._core.multiscale import AnyUrn, MultiscaleUrn
from rpurn_jax._core.packing import clusters_and_steps, pack, pack_with_rows, places
from rpurn_jax._core.urn import Urn
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.discounted_counts import DiscountedCounts

# What has faded by e to this power no longer counts in a total.
_FADED = 100
_SMALLEST_WEIGHT = 1e-290


class Draw(NamedTuple):
    """An urn of batch shape (clusters,) or (1,). With covariates, b0 is at their centre."""

    urn: AnyUrn
    coefficient: np.ndarray | None

    def p0(
        self, design: Design, clusters: np.ndarray | int, observations: np.ndarray
    ) -> np.ndarray:
        """Return p0 for these clusters and observations of the design, which broadcast."""
        b0 = np.asarray(self.urn.b0)
        weights = (
            b0[clusters % len(b0)] * design.factors(self.coefficient)[design.rows[observations]]
        )
        return weights / weights.sum(-1, keepdims=True)


def single_draws(dataset: xr.Dataset, num_draws: int | None = None) -> list[Draw]:
    """Return up to so many draws, evenly spaced. They are views, since p0 can fill gigabytes."""
    arrays = {
        name: np.expand_dims(x.to_numpy(), () if "cluster" in x.dims else 2)
        for name, x in dataset.data_vars.items()
    }
    no_start = np.zeros((1, dataset.sizes["category"]))

    def draw(index: tuple[int, int]) -> Draw:
        own = {name: x[index] for name, x in arrays.items()}
        b0 = own["b0"]
        if "p0_centred" in own:
            b0 = own["p0_centred"] * b0.sum(-1, keepdims=True)
        fields = own["alpha"], own["beta"], b0
        urn: AnyUrn = (
            MultiscaleUrn.tree_unflatten(None, fields)
            if "memory" in dataset.dims
            else Urn.tree_unflatten(None, (*fields, own.get("B0", no_start)))
        )
        return Draw(urn, own["coefficient"][0] if "coefficient" in own else None)

    per_chain = dataset.sizes["draw"]
    total = dataset.sizes["chain"] * per_chain
    count = min(num_draws or total, total)
    return [draw(divmod(i * total // count, per_chain)) for i in range(count)]


class Totals:
    """The weight of each part of an urn: b0, B0 if there is any, and each memory.

    Attributes:
        alphas, betas: (memories, clusters or 1).
        B0: (clusters or 1, k), or None if it is all 0.
    """

    def __init__(self, urn: AnyUrn, longest: int) -> None:
        self.alphas, self.betas = (np.reshape(x, (len(x), -1)).T for x in (urn.alpha, urn.beta))
        self.B0 = urn.B0 if isinstance(urn, Urn) and urn.B0.any() else None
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


def log_probabilities(
    draws: Sequence[Draw], data: Sequences, design: Design | None, wanted: Any = slice(None)
) -> Iterator[np.ndarray]:
    """For each draw in turn, yield log psi of the observations `data.codes[wanted]`."""
    clusters, steps = clusters_and_steps(data)
    counts, slots = DiscountedCounts(data), np.empty_like(steps)
    slots[counts.order] = np.arange(len(slots))
    slots = slots[wanted]
    clusters, steps, codes = clusters[wanted], steps[wanted], data.codes[wanted].astype(int)
    cells = clusters * data.num_colours + codes

    def own(weights: Any) -> np.ndarray:
        return weights.take(cells if len(weights) > 1 else codes)

    for draw in draws:
        totals = Totals(draw.urn, int(data.lengths.max()))
        if totals.betas.max() <= 1:
            weight = own(draw.urn.b0)
            if design:
                rows, factors = design.rows[wanted], design.factors(draw.coefficient)
                weight *= factors[rows, codes] * _rescaling(draw.urn.b0, factors, clusters, rows)
            if totals.B0 is not None:
                weight += own(totals.B0) * of_clusters(totals.betas[0], clusters) ** steps
            for alpha, beta in zip(totals.alphas, totals.betas, strict=True):
                weight += of_clusters(alpha, clusters) * counts(beta).take(slots)
            if weight.min() > _SMALLEST_WEIGHT:
                yield np.log(weight / totals.weights(clusters, steps)[-1])
                continue
        yield _in_any_regime(draw, data, design)[wanted]


def _rescaling(b0: Any, factors: np.ndarray, clusters: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return what keeps |b0| as it is, once an observation's factors have been applied."""
    if len(b0) * len(factors) <= len(rows) or len(b0) == 1:
        return (b0.sum(1, keepdims=True) / (b0 @ factors.T))[clusters % len(b0), rows]
    return b0.sum(1)[clusters] / sum(b0[clusters, i] * x[rows] for i, x in enumerate(factors.T))


def _in_any_regime(draw: Draw, data: Sequences, design: Design | None) -> np.ndarray:
    """Use the compiled likelihood, which keeps the logarithm of a weight that no float holds."""
    packed = pack(data, True) if design is None else pack_with_rows(data, design.rows)
    with jax.enable_x64(True):
        fields = shared_or_by_cluster(draw.urn, data)
        factors = None if design is None else design.factors(draw.coefficient)
        return np.asarray(log_terms_at(fields, packed, places(data, True), "general", factors))
