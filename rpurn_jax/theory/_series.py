"""Powers and geometric sums that stay accurate, with their derivatives, at rates of 0 and 1."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.jit
def decay(rate: Array, gap: Array, steps: Array) -> Array:
    """rate^steps, given gap = 1 - rate too, which holds more digits when it is small."""
    near = gap < 0.5
    slow = jnp.exp(steps * jnp.log1p(-jnp.where(near, gap, 0)))
    return jnp.where(near, slow, lax.pow(*jnp.broadcast_arrays(rate, steps)))


@jax.jit
def geometric_sum(gap: Array, steps: Array) -> Array:
    """S_n = 1 + rate + ... + rate^(n - 1) with rate = 1 - gap, built from the bits of n."""

    def extend(total: Array, bit: Array) -> tuple[Array, None]:
        total *= 2 - gap * total
        return jnp.where((steps >> bit) % 2 == 1, total + (1 - gap * total), total), None

    gap, steps = jnp.broadcast_arrays(gap, steps)
    return lax.scan(extend, jnp.zeros_like(gap), jnp.arange(31, dtype=steps.dtype), reverse=True)[0]
