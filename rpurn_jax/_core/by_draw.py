"""The drawn colour's weight at each packed draw: its permanent part, and what is remembered."""

import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core.packing import Packed
from rpurn_jax._core.recurrence import running_values
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import added_up, integer_power


def permanent_weights(b0: Array, packed: Packed, factors: Array | None) -> Array:
    """Return the drawn colour's part of b0, shape (depth or 1, lanes).

    Covariates multiply each colour's part by a row of `factors`, and leave |b0| as it is.
    """
    if factors is None:
        return b0[cells_of(b0, packed)][None]
    cells = packed.rows * b0.shape[-1] + packed.colour[None]
    if b0.ndim == 1:
        moved = b0[None] * factors * (b0.sum() / (factors @ b0))[:, None]
        return look_up(lax.optimization_barrier(moved.ravel()), cells)
    own = (b0[cells_of(b0, packed)] * b0.sum(1)[packed.cluster])[None]
    return own * look_up(factors.ravel(), cells) / moved_totals(b0, packed, factors)


def moved_totals(b0: Array, packed: Packed, factors: Array) -> Array:
    """Return the sum of b0 times the factors at each draw, for a b0 with a row for each cluster."""

    # A colour at a time is three times as fast as looking up whole rows.
    def add(total: Array, colour: tuple[Array, Array]) -> tuple[Array, None]:
        return total + colour[0][packed.cluster][None] * look_up(colour[1], packed.rows), None

    return lax.scan(add, jnp.zeros(packed.rows.shape, b0.dtype), (b0.T, factors.T))[0]


def remembered_weights(urn: Parameters, packed: Packed) -> Array:
    """Return the drawn colour's part of all the memories, shape (depth, lanes), for B0 = 0."""
    return added_up(alpha * discounted_counts(beta, packed) for alpha, beta in urn.memories)


def discounted_counts(beta: Array, packed: Packed) -> Array:
    """Return S at each draw, shape (depth, lanes)."""
    fade = look_up(gap_powers(beta, packed), packed.gaps)
    return running_values(beta * fade, fade, packed.join_rounds)


def gap_powers(beta: Array, packed: Packed) -> Array:
    """Return the table of beta^(gap - 1), with 0 for a colour's first draw."""
    gaps = jnp.arange(packed.gap_bound)
    # Without the barrier, the compiler recomputes an entry each time that it is looked up.
    return lax.optimization_barrier(
        jnp.where(gaps > 0, integer_power(beta, jnp.maximum(gaps - 1, 0)), 0)
    )


def look_up(table: Array, gaps: Array) -> Array:
    return table.at[gaps].get(mode="clip", wrap_negative_indices=False)


def cells_of(b0: Array, packed: Packed) -> tuple[Array, ...]:
    return (packed.cluster, packed.colour)[-b0.ndim :]
