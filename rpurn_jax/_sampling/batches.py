"""A log density evaluated from NumPy, several points to a call of one compiled function."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpurn_jax._sampling.density import ClusterNoise, Evaluation, LogDensity
from rpurn_jax._sampling.threads import in_threads

# Up to this size a call costs more than a point, so all chains share one. Past it they use threads.
_SMALL_TERMS = 20_000
# A chain with a thread of its own shares a call among this many of its proposals.
_LOOK_AHEAD = 20
# Few enough that the points of one finite difference still spread over the threads.
_STENCIL_BATCH = 4


class Points(NamedTuple):
    """The state of some chains. Every array leads with the chain."""

    position: np.ndarray
    noise: Any
    found: Evaluation

    @property
    def log_density(self) -> np.ndarray:
        total = self.found.shared
        if self.found.by_cluster is not None:
            total = total + self.found.by_cluster.sum(-1)
        return np.where(total < np.inf, total, -np.inf)

    def rows(self, start: int, stop: int) -> "Points":
        return jax.tree.map(lambda x: x[start:stop], self)


class Evaluator:
    """Takes a point from each of `width` chains in a call, or up to `capacity` from one."""

    def __init__(self, density: LogDensity, clusters: ClusterNoise | None, num_chains: int) -> None:
        self.density, self.clusters = density, clusters
        small = density.num_terms <= _SMALL_TERMS
        self.width = num_chains if small and not density.on_mesh else 1
        self.looks_ahead = not (small or clusters)
        self.capacity = _LOOK_AHEAD if self.looks_ahead else self.width
        self.anchor_at([clusters.anchor if clusters else None])

    def anchor_at(
        self, anchors: Sequence[Any], region: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        """Change what noise means. With several anchors, a position's `region` picks its own."""
        self._anchors, self._region = np.array(anchors), region

    def __call__(self, position: np.ndarray, noise: np.ndarray | None) -> Points:
        """Evaluate each position with its noise. There may be fewer than `capacity`."""
        count, inputs = len(position), [position]
        if noise is not None:
            regions = self._region(position) if self._region else np.zeros(count, int)
            inputs += [noise, self._anchors[regions]]
        if count < self.capacity:
            inputs = [np.resize(x, (self.capacity, *x.shape[1:])) for x in inputs]
        found = _evaluate_first(count, self.density, *inputs)
        return Points(position, noise, jax.tree.map(lambda x: np.asarray(x)[:count], found))

    def log_densities(self, positions: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
        """Evaluate any number of positions, all with one noise."""
        size = max(self.width, min(self.capacity, _STENCIL_BATCH))
        found = np.empty(len(positions))

        def evaluate(index: int) -> Iterator[None]:
            rows = slice(index * size, (index + 1) * size)
            found[rows] = self(positions[rows], copies(noise, len(found[rows]))).log_density
            yield

        in_turn = self.density.on_mesh or self.width > 1
        in_threads(evaluate, -(-len(positions) // size), in_turn)
        return found


def copies(array: np.ndarray | None, count: int) -> Any:
    return None if array is None else np.repeat(array[None], count, axis=0)


@jax.jit
def _evaluate_first(count: Array, density: LogDensity, *inputs: Array) -> Evaluation:
    """Evaluate the first `count` points, so that one compilation serves any number."""

    # Under jit, finding the shapes and filling them share one trace.
    @jax.jit
    def one(index: Array, density: LogDensity, *inputs: Array) -> Evaluation:
        return density(*(x[index] for x in inputs))

    def fill(index: Array, found: Evaluation) -> Evaluation:
        row = one(index, density, *inputs)
        return jax.tree.map(lambda rows, x: rows.at[index].set(x), found, row)

    row = one.eval_shape(count, density, *inputs)
    empty = jax.tree.map(lambda x: jnp.zeros((len(inputs[0]), *x.shape), x.dtype), row)
    return lax.fori_loop(0, count, fill, empty)
