"""Averages over clusters, taken a batch at a time so that memory stays bounded."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from rpurn_jax._core import loops
from rpurn_jax._core.devices import over_clusters
from rpurn_jax._core.randomness import cluster_keys


class Terms(NamedTuple):
    """What each cluster adds to d E[f] / d theta = Cov(value, score) + E[slope].

    Attributes:
        value: f, shape (clusters, outputs).
        score: d log P(draws) / d theta, shape (clusters, parameters).
        slope: a derivative or a difference of f, shape (clusters, outputs, parameters).
    """

    value: Array
    score: Array
    slope: Array


class Estimates(NamedTuple):
    """Sample means and their standard errors, all of shape (outputs, parameters)."""

    value: Array
    value_stderr: Array
    grad: Array
    grad_stderr: Array
    score: Array
    score_stderr: Array


class Batches(NamedTuple):
    """How `count` clusters are cut up, and the devices that share each batch."""

    total: int
    size: int
    mesh: Mesh | None

    def fold(self, update: Callable, start: tuple, draw: Callable, key: Array) -> tuple:
        """Fold `update(carry, draw(keys), wanted, seen)` over the batches.

        `wanted` masks the rows past the last cluster, and `seen` counts earlier clusters.
        """

        # Reverse mode draws a batch again rather than keep them all.
        @jax.checkpoint
        def batch(carry: tuple, seen: Array) -> tuple[tuple, None]:
            drawn = over_clusters(draw, self.mesh, cluster_keys(key, self.size, seen))
            return update(carry, drawn, jnp.arange(self.size) < self.total - seen, seen), None

        return loops.scan(batch, start, jnp.arange(0, self.total, self.size))[0]


def average_terms(
    draw: Callable[[Array], Terms], key: Array, batches: Batches, like: Array
) -> Estimates:
    """Average the terms of all clusters. `like` has the shape and dtype of the gradient.

    The sample covariance of value and score is the score-function estimator with a
    leave-one-out baseline. Its standard error comes from its influence function.
    """

    def update(carry: tuple, terms: Terms, wanted: Array, seen: Array) -> tuple:
        origin, mean, scatter = carry
        size = wanted.sum().astype(like.dtype)

        def total(x: Array) -> Array:
            return jnp.where(jnp.expand_dims(wanted, range(1, x.ndim)), x, 0).sum(0)

        # Values are measured from the first batch's mean, so that a large offset costs no digits.
        origin = jnp.where(seen == 0, total(terms.value) / size, origin)
        value, score = (terms.value - origin[None])[:, :, None], terms.score[:, None, :]
        columns = jnp.stack(jnp.broadcast_arrays(value * score + terms.slope, value, score), 1)
        # Chan's rule merges two means and two scatter matrices without cancellation.
        own_mean = total(columns) / size
        centred, shift = columns - own_mean[None], own_mean - mean
        share = size / (seen + size)
        scatter += total(centred[:, :, None] * centred[:, None, :])
        return origin, mean + share * shift, scatter + seen * share * shift[:, None] * shift[None]

    start = tuple(
        jnp.zeros(shape, like.dtype)
        for shape in (like.shape[:1], (3, *like.shape), (3, 3, *like.shape))
    )
    origin, (product, value, score), scatter = batches.fold(update, start, draw, key)
    # The covariance of the three sample means.
    errors = scatter / (float(batches.total) * (batches.total - 1))
    influence = jnp.stack([jnp.ones_like(score), -score, -value])
    variance = (influence[:, None] * errors * influence[None]).sum((0, 1))
    return Estimates(
        value=origin[:, None] + value,
        value_stderr=jnp.sqrt(errors[1, 1]),
        grad=product - value * score + errors[1, 2],
        grad_stderr=jnp.sqrt(jnp.maximum(variance, 0)),
        score=score,
        score_stderr=jnp.sqrt(errors[2, 2]),
    )


def average_values(
    draw: Callable[[Array], Array], key: Array, batches: Batches, like: Array
) -> Array:
    """Average values of the shape and dtype of `like` over all clusters."""

    def update(carry: tuple, values: Array, wanted: Array, seen: Array) -> tuple:
        change = jnp.where(wanted[:, None], values - carry[0][None], 0).sum(0)
        return (carry[0] + change / (seen + wanted.sum()),)

    return batches.fold(update, (jnp.zeros_like(like),), draw, key)[0]
