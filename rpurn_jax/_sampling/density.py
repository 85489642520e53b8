"""What goes into a sampler and what comes out, and a log density's evaluation in batches."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpurn_jax._sampling.threads import mapped
from rpurn_jax._warnings import RpurnWarning

# Up to this size a call costs more than a point, so all chains share one.
_SMALL_TERMS = 20_000
# Work of this size deserves a thread of its own.
_THREADED_TERMS = 150_000
# The points that a compiled call has room for, and the moves of a chain that are proposed at once.
CAPACITY = 24
_CHEAP_LOOK_AHEAD = 400


class NoStart(ValueError):
    """The log density is not finite where a sampler begins. Only the model can say why."""


class Evaluation(NamedTuple):
    """A log density at one point. Arrays that go by cluster have it as their last axis.

    Attributes:
        shared, by_cluster: the log density, in one part for all and one for each cluster.
        values, cluster_values: what to record with a draw.
        centre: where each cluster's own variables are likeliest, as a better anchor.
    """

    shared: Any
    values: dict[str, Any]
    by_cluster: Any = None
    cluster_values: dict[str, Any] | None = None
    centre: Any = None


class ClusterNoise(NamedTuple):
    """Variables of each cluster that stay out of the position, so that it has few dimensions.

    The density writes them as a function of standard noise, and weighs the noise against its
    standard law. The function comes from an expansion at an *anchor*, which affects only how
    fast the chains mix.

    Attributes:
        num_clusters: how many are real. The arrays may be padded beyond them.
        draw: takes a generator and a count, and returns that many standard noises.
        typical, anchor: a noise and an anchor to start from.
        add_up: sums over the last axis, and over any other processes, which have other clusters.
        own_generator: takes the generator that all processes share, and returns this one's own.
    """

    num_clusters: int
    draw: Callable[[np.random.Generator, int], np.ndarray]
    typical: np.ndarray
    anchor: np.ndarray
    add_up: Callable[[np.ndarray], np.ndarray]
    own_generator: Callable[[np.random.Generator], np.random.Generator]


class Hints(NamedTuple):
    """What a model knows of its posterior's shape. Names of absent blocks are passed over.

    Attributes:
        far: the blocks whose mode may be far from 0, and which are climbed first.
        alternative_starts: for some blocks, a low and a high value that lead to different modes.
        spread: the block, if any, that sets how much the clusters differ.
        curved: the block along which the posterior bends, if the clusters differ.
        rivals: blocks that can do the same work. The vaguer may do none, and the posterior bends
            along it on the way there.
        initial_values: whole starts, for a sampler that cannot search for modes.
        non_gaussian: blocks near the start of a position that the data may leave far from
            Gaussian. The peaks that their alternative starts lead to are parts of one mode.
        has_funnels: whether some blocks set the scale of many others. NUTS then takes shorter
            steps, and thins until its chains agree.
    """

    far: tuple[str, ...] = ()
    alternative_starts: tuple[tuple[str, tuple[float, float]], ...] = ()
    spread: str | None = None
    curved: str | None = None
    initial_values: tuple[tuple[tuple[str, float], ...], ...] = ()
    non_gaussian: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ()
    has_funnels: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LogDensity:
    """A function of named blocks of unconstrained coordinates, for which 0 is a fair start.

    Unless it is `on_host`, it is a pytree, so densities that differ only in their numbers share
    compiled code.

    Attributes:
        function: takes a mapping of flat blocks, and with `ClusterNoise` a noise and an anchor.
        sizes: each block's name and length, in the order in which a position holds them.
        num_terms: about how many terms a point sums, as a measure of its cost.
        on_mesh: whether it spans devices, which must all make their calls in one order.
        on_host: whether the function takes and returns NumPy arrays, with a row for each point.
        focus: takes the blocks of typical positions, prepares the function for more like them,
            and returns whether those now cost next to nothing.
        pilot: the same density on a part of large data, on which the modes are sought first.
    """

    function: Callable[..., Evaluation]
    sizes: tuple[tuple[str, int], ...] = dataclasses.field(metadata={"static": True})
    hints: Hints = dataclasses.field(default=Hints(), metadata={"static": True})
    num_terms: int = dataclasses.field(default=0, metadata={"static": True})
    on_mesh: bool = dataclasses.field(default=False, metadata={"static": True})
    on_host: bool = dataclasses.field(default=False, metadata={"static": True})
    focus: Callable[[dict], bool] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    pilot: "LogDensity | None" = dataclasses.field(default=None, metadata={"static": True})

    @property
    def dimension(self) -> int:
        return sum(size for _, size in self.sizes)

    @property
    def blocks(self) -> dict[str, slice]:
        ends = itertools.accumulate(size for _, size in self.sizes)
        return {name: slice(x - size, x) for (name, size), x in zip(self.sizes, ends, strict=True)}

    def indices(self, *names: str | None) -> np.ndarray:
        """Return where the named blocks stand in a position."""
        owners = [name for name, size in self.sizes for _ in range(size)]
        return np.flatnonzero([owner in names for owner in owners])

    def split(self, position: Any) -> dict[str, Any]:
        return {name: position[..., block] for name, block in self.blocks.items()}

    def moved(self, position: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Return a copy of the position, with new values in some blocks."""
        position = position.copy()
        for name, value in values.items():
            position[self.indices(name)] = value
        return position

    def __call__(self, position: Array, *noise_and_anchor: Array) -> Evaluation:
        return self.function(self.split(position), *noise_and_anchor)


class Settings(NamedTuple):
    """How much to sample.

    Attributes:
        relative_ess: the effective draws that each kept draw should be worth.
        max_r_hat: the chains have mixed once R-hat is at most this.
    """

    seed: int
    num_chains: int
    num_draws: int
    relative_ess: float
    max_r_hat: float


class Samples(NamedTuple):
    """Recorded values and the sampler's statistics by name, each of shape (chain, draw, ...)."""

    values: dict[str, Any]
    statistics: dict[str, np.ndarray]
    doubts: tuple[RpurnWarning, ...] = ()


class Points(NamedTuple):
    """States of chains, with the log density at each. Every array has a row for each state."""

    position: np.ndarray
    noise: Any
    evaluation: Evaluation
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

    def points(
        self, position: np.ndarray, noise: np.ndarray | None, evaluation: Evaluation
    ) -> Points:
        return Points(position, noise, evaluation, self._totals(evaluation))

    def _totals(self, evaluation: Evaluation) -> np.ndarray:
        total = evaluation.shared
        if self.clusters:
            total = total + self.clusters.add_up(evaluation.by_cluster)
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


def _summed(evaluation: Evaluation) -> Evaluation:
    by_cluster = (
        None if evaluation.by_cluster is None else evaluation.by_cluster.sum(1, keepdims=True)
    )
    return Evaluation(evaluation.shared, {}, by_cluster)


def copies(array: np.ndarray | None, count: int) -> Any:
    return None if array is None else np.broadcast_to(array, (count, *array.shape))


def joined(parts: Sequence[Any]) -> Any:
    """Join trees of arrays along their first axis."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)


def chosen(accepted: np.ndarray, new: Any, old: Any) -> Any:
    """Return a tree of arrays with the accepted rows of `new`, and the others of `old`."""
    if accepted.all() or not accepted.any():
        return new if accepted[0] else old

    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a if a is b else np.where(accepted.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, new, old)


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
        outputs = _evaluate_first(size := min(count - first, capacity), function, own)
        return jax.tree.map(lambda x: np.asarray(x)[:size], outputs)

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

    def fill(index: Array, filled: Any) -> Any:
        row = one(index, function, inputs)
        return jax.tree.map(lambda rows, x: rows.at[index].set(x), filled, row)

    if (capacity := len(jax.tree.leaves(inputs)[0])) == 1:
        row = function(*jax.tree.map(lambda x: x.squeeze(0), inputs))
        return jax.tree.map(lambda x: x[None], row)
    row = one.eval_shape(count, function, inputs)
    empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), row)
    return lax.fori_loop(0, count, fill, empty)


def move_clusters(rng: np.random.Generator, evaluator: Evaluator, old: Points) -> Points:
    """Offer each cluster fresh noise. Given the position, they decide independently."""
    assert evaluator.clusters
    rng = evaluator.clusters.own_generator(rng)
    fresh = evaluator.clusters.draw(rng, len(old.position))
    new = evaluator.in_this_process(old.position, fresh)
    slack = rng.standard_exponential(new.by_cluster.shape)
    accepted = new.by_cluster > old.evaluation.by_cluster - slack

    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(accepted.reshape(len(a), *[1] * (a.ndim - 2), -1), a, b)

    parts = ((x.by_cluster, x.cluster_values) for x in (new, old.evaluation))
    by_cluster, values = jax.tree.map(choose, *parts)
    evaluation = old.evaluation._replace(by_cluster=by_cluster, cluster_values=values)
    return evaluator.points(old.position, choose(fresh, old.noise), evaluation)
