"""The log-probability of each draw in lanes, in any regime and differentiable to any order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._core.by_draw import permanent_weights
from rpurn_jax._core.multiscale import MultiscaleParameters
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.recurrence import running_values
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import Pair, fading, integer_power, log_probability, total_count


@jax.jit
def log_terms(urn: Parameters, packed: Packed, factors: Array | None = None) -> Array:
    """Return log psi of each draw, shape (depth, lanes), with 0 in unfilled slots.

    Each field is shared, or has a row for each cluster if the draws were packed by cluster.
    B0 may be None.
    """

    def by_lane(values: Array, rank: int = 0) -> Array:
        return values[packed.cluster][None] if values.ndim > rank else values

    start = jnp.zeros(urn.b0.shape[-1], urn.b0.dtype) if urn.B0 is None else urn.B0
    b0 = permanent_weights(urn.b0, packed, factors), by_lane(urn.b0.sum(-1))
    B0 = permanent_weights(start, packed, None), by_lane(start.sum(-1))
    rank = urn.ranks[0]
    urn = urn._replace(alpha=by_lane(urn.alpha, rank), beta=by_lane(urn.beta, rank))
    counts = own_counts(urn, packed.gaps, packed.join_rounds)
    return jnp.where(packed.gaps >= 0, log_psi(urn, b0, B0, packed.steps, counts), 0)


def own_counts(urn: Parameters, gaps: Array, join_rounds: int) -> tuple[Array, ...]:
    """Return the drawn colour's discounted count at each slot of the lanes.

    That is a count for each of several memories, or for one memory its size and its age.
    """
    if isinstance(urn, MultiscaleParameters):
        return tuple(_plain_count(beta, gaps, join_rounds) for _, beta in urn.memories)
    return _size_and_age(urn.beta, gaps, join_rounds)


def log_psi(urn: Parameters, b0: Pair, B0: Pair, steps: Array, counts: Any) -> Array:
    """Return log psi from `own_counts`. b0 and B0 are the drawn colour's part, and the sum."""
    if not isinstance(urn, MultiscaleParameters):
        everything = total_count(urn.beta, steps)
        return log_probability(urn.alpha, urn.beta, b0, B0, steps, counts, everything)
    # With beta <= 1 and no B0, a colour that can be drawn never has a tiny weight.
    weight, total = b0
    for (alpha, beta), count in zip(urn.memories, counts, strict=True):
        size, age = total_count(beta, steps)
        weight, total = weight + alpha * count, total + alpha * size * integer_power(beta, age)
    return jnp.where(weight != 0, jnp.log(jnp.where(weight != 0, weight, 1) / total), -jnp.inf)


def _plain_count(beta: Array, gaps: Array, join_rounds: int) -> Array:
    fade = jnp.where(gaps > 0, integer_power(beta, jnp.maximum(gaps - 1, 0)), 0)
    return running_values(beta * fade, fade, join_rounds)


def _size_and_age(beta: Array, gaps: Array, join_rounds: int) -> Pair:
    seen = gaps > 0
    last_age = jnp.maximum(gaps - 1, 0)
    since_first = running_values(seen.astype(jnp.int32), jnp.maximum(gaps, 0), join_rounds)
    first_age = jnp.maximum(since_first - 1, 0)

    # The count just after this draw, in units of the leading draw: the last, or beyond 1 the first.
    grows = beta > 1
    faded = integer_power(fading(beta), jnp.where(grows, since_first, last_age + 1))
    factors = jnp.where(seen, jnp.where(grows, 1, faded), 0)
    after = running_values(factors, jnp.where(grows, faded, 1), join_rounds)
    before = jnp.concatenate([jnp.roll(after[-1:], 1, axis=1), after[:-1]])
    return jnp.where(seen, before, 0), jnp.where(grows, first_age, last_age)
