"""The weight of a colour, computed so that it neither overflows nor underflows."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._core.urn import Parameters

Pair = tuple[Array, Array]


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


class Dynamics(NamedTuple):
    """A step in a form that cannot overflow. Each tuple has an entry for each memory.

    beta is split in two: B is multiplied by `decays`, and b0 and alpha by `shrink`. Their ratio
    is beta, so psi is unchanged, and the urn's total stays away from both 0 and infinity.
    """

    alphas: tuple[Array, ...]
    decays: tuple[Array, ...]
    shrink: Array
    starts: tuple[Array, ...]

    def advanced(self, memories: tuple[Array, ...], drawn: Array, scale: Array) -> tuple:
        """Return each B after a draw. `scale` is the product of the shrinks, this step's too."""
        return tuple(
            decay * B + jnp.where(drawn, scale * alpha, 0)
            for alpha, decay, B in zip(self.alphas, self.decays, memories, strict=True)
        )


def dynamics(urn: Parameters) -> Dynamics:
    alpha, beta, b0, B0 = urn
    if B0 is None:
        alphas, betas = zip(*urn.memories, strict=True)
        return Dynamics(alphas, betas, jnp.ones_like(betas[0]), (jnp.zeros_like(b0),) * len(betas))
    grows = (beta > 1) & (alpha + B0.sum(-1) > 0)
    only_fades = (alpha == 0) & (b0.sum(-1) == 0)
    decay = jnp.where(grows | only_fades, 1, beta)
    return Dynamics((alpha,), (decay,), 1 / jnp.where(grows, beta, 1), (B0,))


def added_up(parts: Iterable[Array]) -> Array:
    """Return their sum. Unlike `sum`, it adds no 0, which the compiler may not remove."""
    return functools.reduce(jnp.add, parts)


def fading(beta: Array) -> Array:
    """Return min(beta, 1 / beta): how a draw's part shrinks against the leading draw's."""
    return jnp.where(beta > 1, 1 / jnp.where(beta > 1, beta, 1), beta)


def log_probability(
    alpha: Array, beta: Array, b0: Pair, B0: Pair, step: Array, own: Pair, everything: Pair
) -> Array:
    """Return log psi_step for one colour, or -inf where it has no weight.

    A discounted count, the sum of beta^age over past draws, is passed as (size, age) and means
    size * beta^age. The age is that of the leading draw, so the size is never tiny or huge.

    Args:
        b0, B0: this colour's weight, and the sum over all colours.
        step: the number of earlier draws.
        own: the discounted count of this colour.
        everything: the discounted count of all colours.
    """
    weight, exponent = _weight(alpha, beta, b0[0], B0[0], step, *own)
    total, total_exponent = _weight(alpha, beta, b0[1], B0[1], step, *everything)
    possible = weight > 0
    log_beta = jnp.log(jnp.where(beta > 0, beta, 1))
    log_ratio = jnp.log(jnp.where(possible, weight, 1)) - jnp.log(jnp.where(total > 0, total, 1))
    shift = (exponent - total_exponent).astype(beta.dtype) * log_beta
    return jnp.where(possible, log_ratio + shift, -jnp.inf)


def _weight(
    alpha: Array, beta: Array, b0: Array, B0: Array, step: Array, size: Array, age: Array
) -> tuple[Array, Array]:
    """Write b0 + beta^step B0 + alpha size beta^age as weight * beta^exponent."""
    added = alpha * size
    highest = jnp.where(B0 > 0, step, jnp.where(added > 0, age, 0))
    lowest = jnp.where(b0 > 0, 0, jnp.where(added > 0, age, step))
    exponent = jnp.where(beta > 1, highest, jnp.where(beta > 0, lowest, 0))

    # Only an absent term can have a large power. Capping it keeps 0 * power at 0; the derivative
    # in that term's coefficient then saturates where the true one is about to overflow.
    log_beta = jax.lax.stop_gradient(jnp.log(jnp.where(beta > 0, beta, 1)))
    log_cap = 0.4 * jnp.log(jnp.finfo(beta.dtype).max)

    def scaled(term_exponent: Array | int) -> Array:
        relative = term_exponent - exponent
        capped = relative.astype(beta.dtype) * log_beta > log_cap
        return jnp.where(
            capped, jnp.exp(log_cap), integer_power(beta, jnp.where(capped, 0, relative))
        )

    return b0 * scaled(0) + B0 * scaled(step) + added * scaled(age), exponent


def total_count(beta: Array, step: Array) -> tuple[Array, Array]:
    """Return 1 + beta + ... + beta^(step - 1) as (size, age)."""
    rate = fading(beta)
    return geometric_sum(rate, 1 - rate, step), jnp.where(beta > 1, jnp.maximum(step - 1, 0), 0)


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
