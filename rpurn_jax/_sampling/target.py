"""The posterior as the Metropolis sampler sees it: a batch of points in, NumPy arrays out."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpurn_jax._core import kernel
from rpurn_jax._core.packing import Packed, bucket
from rpurn_jax._model import unconstrained
from rpurn_jax._model.clusters import weigh_clusters
from rpurn_jax._model.model import cluster_prior, log_likelihood, sample_population, sample_urn
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.problem import Problem
from rpurn_jax._sampling.threads import in_threads

_MAX_DIMENSION = 64
# Up to this size a call costs more than a point, so all chains share one. Past it they use threads.
_BATCH_SLOTS = 20_000
# A chain with a thread of its own shares a call among this many of its proposals.
_LOOK_AHEAD = 20
# In more dimensions an independent proposal too often lands at the wrong distance from the mode.
_LOOK_AHEAD_DIMENSION = 16
# Few enough that the points of one finite difference still spread over the threads.
_STENCIL_BATCH = 4


class Point(NamedTuple):
    """The state of some chains; every array leads with the chain.

    Attributes:
        position: the shared parameters, unconstrained.
        noise: what decides each cluster's p0 (see `weigh_clusters`), if clusters differ.
        shared, by_cluster: the log density, in one part for all and one for each cluster.
        sites: the parameters, by name.
        by_cell: "p0" and "centre", of shape (k, clusters), if clusters differ.
    """

    position: np.ndarray
    noise: np.ndarray
    shared: np.ndarray
    by_cluster: np.ndarray
    sites: dict[str, np.ndarray]
    by_cell: dict[str, np.ndarray]

    @property
    def log_density(self) -> np.ndarray:
        total = self.shared + self.by_cluster.sum(-1)
        return np.where(total < np.inf, total, -np.inf)

    def rows(self, start: int, stop: int) -> "Point":
        return jax.tree.map(lambda x: x[start:stop], self)


class Divide(NamedTuple):
    """A plane between two modes."""

    normal: Any
    offset: Any

    def side(self, position: Any) -> Any:
        """Return whether each position is on the second mode's side."""
        return position @ self.normal > self.offset


def obstacle(problem: Problem) -> str | None:
    """Say why the Metropolis sampler cannot take this model, if it cannot."""
    spec = problem.spec
    if not spec.shares_totals:
        return "clusters differ in more than p0"
    if spec.pooling != "complete":
        if spec.beta_above_one or not spec.has_dirichlet_clusters:
            return "with a p0 for each cluster it needs a Dirichlet prior on them, and beta <= 1"
        if problem.packed.mesh is not None:
            return "on a mesh it needs complete pooling"
    if spec.pooling != "none" and spec.num_colours > _MAX_DIMENSION:
        return f"there are more than {_MAX_DIMENSION} categories"
    return "the shared parameters are all fixed" if _dimension(problem) == 0 else None


class Target:
    """Evaluates the posterior with one compiled function.

    A call takes a point from each of `width` chains, or up to `capacity` points from one.
    """

    def __init__(self, problem: Problem, num_chains: int) -> None:
        self.dimension = _dimension(problem)
        self.num_clusters = len(problem.counts)
        self.has_clusters = problem.spec.pooling != "complete"
        self.spread_ends = problem.spec.spread_ends
        self.on_mesh = problem.packed.mesh is not None
        small = problem.packed.gaps.size <= _BATCH_SLOTS
        self.width = num_chains if small and not self.on_mesh else 1
        few = not self.has_clusters and self.dimension <= _LOOK_AHEAD_DIMENSION
        self.looks_ahead = few and not small
        self.capacity = _LOOK_AHEAD if self.looks_ahead else self.width
        self._fixed = jax.device_put((problem.spec, problem.shares))
        self._packed = problem.packed

        # Clusters are padded, so that a few more or fewer compile nothing new.
        padded = bucket(self.num_clusters) if self.has_clusters else 0
        self.noise_shape = (2, problem.spec.num_colours, padded)
        counts = np.zeros(self.noise_shape[1:])
        counts[:, : self.num_clusters] = problem.counts.T[:, :padded]
        self._real = jax.device_put(np.arange(padded) < self.num_clusters)
        self.expand_at(counts + 0.5)

    def expand_at(self, *weights: np.ndarray, divide: Divide | None = None) -> None:
        """Move the clusters' approximations to these p0, which changes what noise means.

        With a `divide`, there are weights for each of its sides.
        """
        sides = [np.maximum(x / x.sum(0), 1e-12) for x in (weights[0], weights[-1])]
        divide = divide or Divide(np.zeros(self.dimension), np.float64(0))
        self._reference = jax.device_put((divide, sides))

    def draw_noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = (count, *self.noise_shape[1:])
        return np.stack([rng.standard_normal(shape), rng.standard_exponential(shape)], axis=1)

    def __call__(self, position: np.ndarray, noise: np.ndarray) -> Point:
        """Evaluate each position with its noise. There may be fewer than `capacity`."""
        count = len(position)
        if count == self.capacity:
            return self._evaluate_first(count, position, noise)
        padded = (np.resize(x, (self.capacity, *x.shape[1:])) for x in (position, noise))
        return self._evaluate_first(count, *padded).rows(0, count)

    def log_densities(self, positions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Evaluate any number of positions, all with one noise."""
        size = max(self.width, min(self.capacity, _STENCIL_BATCH))
        noise = np.repeat(noise[None], size, axis=0)
        found = np.empty(len(positions))

        def evaluate(index: int) -> Iterator[None]:
            rows = slice(index * size, (index + 1) * size)
            found[rows] = self(positions[rows], noise).log_density
            yield

        in_threads(evaluate, -(-len(positions) // size), in_turn=self.on_mesh or self.width > 1)
        return found

    def _evaluate_first(self, count: int, position: np.ndarray, noise: np.ndarray) -> Point:
        data = *self._fixed, self._packed, self._reference, self._real
        with jax.enable_x64(True):
            found = _evaluate(count, position, noise if self.has_clusters else None, *data)
        return Point(position, noise, *jax.tree.map(np.asarray, found))


def _dimension(problem: Problem) -> int:
    return unconstrained.dimension(sample_population, problem.spec, problem.shares)


@jax.jit
def _evaluate(count: Array, positions: Array, noise: Array | None, *data: Any) -> Any:
    """Evaluate the first `count` points, so that one compilation serves any number."""

    # Under jit, finding the shapes and filling them share one trace.
    @jax.jit
    def one(index: Array, positions: Array, noise: Array | None, *data: Any) -> Any:
        if noise is None:
            return _pooled(positions[index], *data[:3])
        return _clustered(positions[index], noise[index], *data)

    def fill(index: Array, found: Any) -> Any:
        row = one(index, positions, noise, *data)
        return jax.tree.map(lambda rows, x: rows.at[index].set(x), found, row)

    row = one.eval_shape(count, positions, noise, *data)
    empty = jax.tree.map(lambda x: jnp.zeros((len(positions), *x.shape), x.dtype), row)
    return lax.fori_loop(0, count, fill, empty)


def _pooled(position: Array, spec: Specification, shares: Array, packed: Packed) -> Any:
    model = functools.partial(sample_urn, spec, 1)
    urn, log_prior, sites = unconstrained.evaluate(model, position, shares)
    return log_prior + log_likelihood(spec, urn, packed), jnp.zeros(0), sites, {}


def _clustered(
    position: Array,
    noise: Array,
    spec: Specification,
    shares: Array,
    packed: Packed,
    references: tuple[Divide, list[Array]],
    real: Array,
) -> Any:
    model = functools.partial(sample_population, spec)
    population, log_prior, sites = unconstrained.evaluate(model, position, shares)
    alpha, beta = population.alpha / population.b0_total, population.beta
    prior = cluster_prior(spec, population).concentration
    divide, (first, second) = references
    reference = jnp.where(divide.side(position), second, first)
    log_weights, p0, centre = weigh_clusters(alpha, beta, prior, packed, reference, noise)
    totals = jnp.stack([alpha, beta, jnp.ones(()), jnp.zeros(())])
    log_totals = kernel.log_totals(totals, packed, kernel.memory_length(beta, alpha))
    sites["b0_total"] = population.b0_total
    by_cell = {"p0": p0, "centre": centre}
    return log_prior - log_totals, jnp.where(real, log_weights, 0), sites, by_cell
