"""Sums, powers of 2, and powers of beta that are accurate and differentiable from 0 to 1."""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from rpurn_jax._core import loops


def added_up(parts: Iterable[Array]) -> Array:
    """Return their sum. Unlike `sum`, it adds no 0, which the compiler may not remove."""
    return functools.reduce(jnp.add, parts)


def running_sum(rows: Array) -> Array:
    # Added strictly in order, so that a colour of weight zero lies between two equal sums.
    return loops.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]


def magnitude(x: Array) -> Array:
    """Return log2(x) rounded down, as an int32. For 0 it is far below that of any other number."""
    return jnp.where(x == 0, -(2**29), binary_exponent(x).astype(jnp.int32))


def binary_exponent(x: Array) -> Array:
    """Return the exponent in the bits of x. `jnp.frexp` is several times slower."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{info.bits}")
    return (bits >> info.nmant & 2 * info.maxexp - 1) - (info.maxexp - 1)


def power_of_two(n: Array, dtype: DTypeLike) -> Array:
    """Return 2^n, or beyond the type's range 0 or its largest power."""
    info = jnp.finfo(dtype)
    biased = jnp.clip(n + (info.maxexp - 1), 0, 2 * info.maxexp - 2).astype(f"int{info.bits}")
    return lax.bitcast_convert_type(biased << info.nmant, dtype)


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
    return jnp.where(slow, from_gap, lax.pow(*jnp.broadcast_arrays(rate, steps)))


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
