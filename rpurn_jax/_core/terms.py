"""The log-probability of each packed draw, in any regime and differentiable to any order."""

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._core.by_draw import permanent_weights
from rpurn_jax._core.multiscale import MultiscaleParameters
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.recurrence import running_values
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import fading, integer_power, log_probability, total_count


@jax.jit
def log_terms(urn: Parameters, packed: Packed, factors: Array | None = None) -> Array:
    """Return log psi of each draw, shape (depth, lanes), with 0 in unfilled slots.

    Each field is shared, or has a row for each cluster if the draws were packed by cluster.
    B0 may be None.
    """
    b0 = permanent_weights(urn.b0, packed, factors), _by_lane(urn.b0.sum(-1), packed)
    terms = _several_memories if isinstance(urn, MultiscaleParameters) else _one_memory
    return jnp.where(packed.gaps >= 0, terms(urn, b0, packed), 0)


def _by_lane(values: Array, packed: Packed) -> Array:
    return values[packed.cluster][None] if values.ndim else values


def _several_memories(urn: Parameters, b0: tuple[Array, Array], packed: Packed) -> Array:
    weight, total = b0
    for memory in urn.memories:
        alpha, beta = (_by_lane(x, packed) for x in memory)
        fade = jnp.where(packed.gaps > 0, integer_power(beta, jnp.maximum(packed.gaps - 1, 0)), 0)
        size, age = total_count(beta, packed.steps)
        weight = weight + alpha * running_values(beta * fade, fade, packed.join_rounds)
        total = total + alpha * size * integer_power(beta, age)
    return jnp.where(weight != 0, jnp.log(jnp.where(weight != 0, weight, 1) / total), -jnp.inf)


def _one_memory(urn: Parameters, b0: tuple[Array, Array], packed: Packed) -> Array:
    alpha, beta = (_by_lane(x, packed) for x in urn[:2])
    start = jnp.zeros(urn.b0.shape[-1], urn.b0.dtype) if urn.B0 is None else urn.B0
    B0 = permanent_weights(start, packed, None), _by_lane(start.sum(-1), packed)
    seen = packed.gaps > 0
    last_age = jnp.maximum(packed.gaps - 1, 0)
    since_first = running_values(
        seen.astype(jnp.int32), jnp.maximum(packed.gaps, 0), packed.join_rounds
    )
    first_age = jnp.maximum(since_first - 1, 0)

    # The count just after this draw, in units of the leading draw: the last, or beyond 1 the first.
    grows, ratio = beta > 1, fading(beta)
    factors = jnp.where(seen, jnp.where(grows, 1, integer_power(ratio, last_age + 1)), 0)
    after = running_values(
        factors, jnp.where(grows, integer_power(ratio, since_first), 1), packed.join_rounds
    )
    before = jnp.concatenate([jnp.roll(after[-1:], 1, axis=1), after[:-1]])
    own = jnp.where(seen, before, 0), jnp.where(grows, first_age, last_age)

    return log_probability(alpha, beta, b0, B0, packed.steps, own, total_count(beta, packed.steps))
