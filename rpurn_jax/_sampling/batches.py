"""A log density evaluated from NumPy, at several points to a call."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpurn_jax._sampling.density import ClusterNoise, Evaluation, LogDensity
from rpurn_jax._sampling.threads import mapped

# Up to this size a call costs more than a point, so all chains share one.
_SMALL_TERMS = 20_000
# Work of this size deserves a thread of its own.
_THREADED_TERMS = 150_000
# The points that a compiled call has room for, and the moves of a chain that are proposed at once.
CAPACITY = 24
_CHEAP_LOOK_AHEAD = 400


class Points(NamedTuple):
    """States of chains, with the log density at each. Every array has a row for each state."""

    position: np.ndarray
    noise: Any
    found: Evaluation
    log_density: np.ndarray

    def rows(self, index: slice | np.ndarray) -> "Points":
        return jax.tree.map(lambda x: x[index], self)


class Evaluator:
    """Evaluates any number of points, and knows how chains should share its calls.

    Attributes:
        width: how many chains move together. Each such group has a thread.
        look_ahead: how many moves of a chain may be evaluated before any is accepted, or 0.
        is_small: whether a call costs more than a point does.
        is_cheap: whether a point costs next to nothing.
    """

    def __init__(
        self,
        density: LogDensity,
        clusters: ClusterNoise | None,
        num_chains: int,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.density, self.clusters, self._num_chains = density, clusters, num_chains
        self._function: Callable[..., Evaluation] = density.function
        if not density.on_host:
            self._function = in_batches(jax.tree_util.Partial(LogDensity.__call__, density))
        self._tick, self.is_cheap = tick, False
        self.is_small = density.num_terms <= _SMALL_TERMS and not density.on_mesh
        in_pairs = density.num_terms < _THREADED_TERMS and num_chains % 2 == 0 and num_chains > 2
        # On a mesh there are no threads, and chains that move together share each exchange.
        self.width = num_chains if self.is_small or density.on_mesh else 1 + in_pairs
        self.look_ahead = 0 if clusters else CAPACITY
        self.anchor_at([clusters.anchor if clusters else None])

    def anchor_at(
        self, anchors: Sequence[Any], region: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        """Change what noise means. With several anchors, a position's `region` picks its own."""
        self._anchors, self._region = np.array(anchors, order="C"), region

    def focus(self, typical: np.ndarray) -> None:
        """Let the density prepare for many more positions like these."""
        if self.density.focus and self.density.focus(self.density.split(typical)):
            self.is_cheap, self.width, self.look_ahead = True, self._num_chains, _CHEAP_LOOK_AHEAD

    def __call__(self, position: np.ndarray, noise: np.ndarray | None) -> Points:
        """Evaluate each position with its noise."""
        return self.points(position, noise, self.in_this_process(position, noise))

    def in_this_process(self, position: np.ndarray, noise: np.ndarray | None) -> Evaluation:
        # Otherwise each group of chains has a thread already.
        threads = self._threads(len(position)) if self.is_small else 1
        return joined(self._in_parts(lambda x: x, position, noise, -(-len(position) // threads)))

    def log_densities(self, positions: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
        """Evaluate positions that all have one noise, and keep nothing but the density."""
        count = len(positions)
        size = -(-count // self._threads(count))
        size = min(size, max(_THREADED_TERMS // noise.size, 1)) if noise is not None else size
        parts = joined(self._in_parts(_summed, positions, copies(noise, count), size))
        self._tick()
        return self._totals(parts)

    def points(self, position: np.ndarray, noise: np.ndarray | None, found: Evaluation) -> Points:
        return Points(position, noise, found, self._totals(found))

    def _totals(self, found: Evaluation) -> np.ndarray:
        total = found.shared
        if self.clusters:
            total = total + self.clusters.add_up(found.by_cluster)
        return np.where(total < np.inf, total, -np.inf)

    def _threads(self, count: int) -> int:
        quick = self.is_cheap or count * self.density.num_terms < _THREADED_TERMS
        return 1 if quick or self.density.on_mesh else min(os.cpu_count() or 1, count)

    def _in_parts(
        self, keep: Callable, position: np.ndarray, noise: np.ndarray | None, size: int
    ) -> list[Evaluation]:
        def evaluate(first: int) -> Evaluation:
            own = position[first : first + size]
            inputs: list[Any] = [self.density.split(own) if self.density.on_host else own]
            if noise is not None:
                only = copies(self._anchors[0], len(own))
                anchors = self._anchors[self._region(own)] if self._region else only
                inputs += [noise[first : first + size], anchors]
            return keep(self._function(*inputs))

        return mapped(evaluate, range(0, len(position), size), self._threads(len(position)) == 1)


def _summed(found: Evaluation) -> Evaluation:
    by_cluster = None if found.by_cluster is None else found.by_cluster.sum(1, keepdims=True)
    return Evaluation(found.shared, {}, by_cluster)


def copies(array: np.ndarray | None, count: int) -> Any:
    return None if array is None else np.broadcast_to(array, (count, *array.shape))


def joined(parts: Sequence[Any]) -> Any:
    """Join trees of arrays along their first axis."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)


def in_batches(function: jax.tree_util.Partial, capacity: int = CAPACITY) -> Callable[..., Any]:
    """Turn a JAX function of one point into a NumPy function of any number, compiled once."""

    def padded(rows: np.ndarray) -> np.ndarray:
        if len(rows) == capacity:
            return rows
        result = np.empty((capacity, *rows.shape[1:]), rows.dtype)
        result[: len(rows)] = rows
        return result

    def call(inputs: tuple, count: int, first: int) -> Any:
        own = jax.tree.map(lambda x: padded(x[first : first + capacity]), inputs)
        found = _evaluate_first(size := min(count - first, capacity), function, own)
        return jax.tree.map(lambda x: np.asarray(x)[:size], found)

    def evaluate(*inputs: Any) -> Any:
        count = len(jax.tree.leaves(inputs)[0])
        return joined([*map(functools.partial(call, inputs, count), range(0, count, capacity))])

    return evaluate


@jax.jit
def _evaluate_first(count: Array, function: jax.tree_util.Partial, inputs: tuple) -> Any:
    """Evaluate the first `count` points, so that one compilation serves any number."""

    # Under jit, finding the shapes and filling them share one trace.
    @jax.jit
    def one(index: Array, function: jax.tree_util.Partial, inputs: tuple) -> Any:
        return function(*jax.tree.map(lambda x: x[index], inputs))

    def fill(index: Array, found: Any) -> Any:
        row = one(index, function, inputs)
        return jax.tree.map(lambda rows, x: rows.at[index].set(x), found, row)

    if (capacity := len(jax.tree.leaves(inputs)[0])) == 1:
        row = function(*jax.tree.map(lambda x: x.squeeze(0), inputs))
        return jax.tree.map(lambda x: x[None], row)
    row = one.eval_shape(count, function, inputs)
    empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), row)
    return lax.fori_loop(0, count, fill, empty)
