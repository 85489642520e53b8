"""The log-probability of each packed draw, in any regime and differentiable to any order."""

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._core.packing import Packed
from rpurn_jax._core.recurrence import running_values
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import fading, integer_power, log_probability, total_count


@jax.jit
def log_terms(urn: Parameters, packed: Packed) -> Array:
    """Return log psi of each draw, shape (depth, lanes), with 0 in unfilled slots.

    Each field is shared, or has a row for each cluster if the draws were packed by cluster.
    """

    def by_lane(values: Array) -> Array:
        return values[packed.cluster][None] if values.ndim else values

    def own_and_total(weights: Array) -> tuple[Array, Array]:
        own = weights[packed.cluster, packed.colour] if weights.ndim > 1 else weights[packed.colour]
        return own[None], by_lane(weights.sum(-1))

    beta = by_lane(urn.beta)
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

    drawn_urn = (by_lane(urn.alpha), beta, own_and_total(urn.b0), own_and_total(urn.B0))
    terms = log_probability(*drawn_urn, packed.steps, own, total_count(beta, packed.steps))
    return jnp.where(packed.gaps >= 0, terms, 0)
