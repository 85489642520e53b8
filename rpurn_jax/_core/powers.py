"""Powers of beta and sums, accurate and differentiable for beta from 0 to 1."""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array


def added_up(parts: Iterable[Array]) -> Array:
    """Return their sum. Unlike `sum`, it adds no 0, which the compiler may not remove."""
    return functools.reduce(jnp.add, parts)


@jax.custom_jvp
def integer_power(base: Array, exponent: Array) -> Array:
    """Return base ** exponent for integer exponents, with all its derivatives finite at base 0."""
    log_power = exponent.astype(base.dtype) * jnp.log(base)
    return jnp.exp(jnp.where(exponent == 0, 0, log_power))


@integer_power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    base, exponent = primals
    slope = exponent.astype(base.dtype) * integer_power(
        base, jnp.where(exponent == 0, 0, exponent - 1)
    )
    return integer_power(base, exponent), slope * tangents[0]


@jax.jit
def precise_power(rate: Array, gap: Array, steps: Array) -> Array:
    """Return rate^steps, given gap = 1 - rate too, which holds more digits when it is small.

    `integer_power` is the faster, but loses digits as its result nears 0.
    """
    slow = gap < 0.5
    from_gap = jnp.exp(steps * jnp.log1p(-jnp.where(slow, gap, 0)))
    return jnp.where(slow, from_gap, jax.lax.pow(*jnp.broadcast_arrays(rate, steps)))


@jax.jit
def geometric_sum(rate: Array, gap: Array, terms: Array) -> Array:
    """Return 1 + rate + ... + rate^(terms - 1), smoothly over 0 <= rate <= 1.

    `gap` is 1 - rate, which holds more digits when it is small.
    """
    count, slow = terms.astype(rate.dtype), gap < 0.5
    log_rate = jnp.log1p(-jnp.where(slow, gap, 0))
    last = jnp.where(slow, jnp.exp(count * log_rate), integer_power(rate, terms))
    # Until rate^terms has fallen, 1 - rate^terms cancels, and its derivatives still more.
    early = slow & (count * log_rate > -2)
    series = count * _exprel(jnp.where(early, count * log_rate, 0)) / _exprel(log_rate)
    return jnp.where(early, series, (1 - last) / jnp.where(early, 1, gap))


def _exprel(x: Array) -> Array:
    """Return (e^x - 1) / x for |x| <= 2, by its series."""
    total = jnp.zeros_like(x)
    for order in range(26 if x.dtype == jnp.float64 else 17, 0, -1):
        total = 1 / math.factorial(order) + total * x
    return total
