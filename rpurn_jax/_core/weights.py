"""The weight of a colour, computed so that it neither overflows nor underflows."""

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


def rescaling(urn: Parameters) -> tuple[Array, Array]:
    """Split beta into (decay, shrink): B is multiplied by one, b0 and alpha by the other.

    Their ratio is beta, so psi is unchanged, and the urn's total stays bounded away from both
    0 and infinity.
    """
    alpha, beta, b0, B0 = urn
    grows = (beta > 1) & (alpha + B0.sum(-1) > 0)
    only_fades = (alpha == 0) & (b0.sum(-1) == 0)
    decay = jnp.where(grows | only_fades, 1, beta)
    return decay, 1 / jnp.where(grows, beta, 1)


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
    log_ratio = jnp.log(jnp.where(possible, weight, 1)) - jnp.log(jnp.where(possible, total, 1))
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
    return geometric_sum(fading(beta), step), jnp.where(beta > 1, jnp.maximum(step - 1, 0), 0)


def geometric_sum(ratio: Array, terms: Array) -> Array:
    """Return 1 + ratio + ... + ratio^(terms - 1), smoothly over 0 <= ratio <= 1."""
    count = terms.astype(ratio.dtype)
    small = ratio < 0.5
    low = jnp.where(small, ratio, 0)
    log_ratio = jnp.log(jnp.where(small, 1, ratio))
    near_one = count * _exprel(count * log_ratio) / _exprel(log_ratio)
    return jnp.where(small, (1 - integer_power(low, terms)) / (1 - low), near_one)


def _exprel(x: Array) -> Array:
    """Return (e^x - 1) / x. Near 0 the quotient's derivatives cancel, so a series takes over."""
    near = jnp.abs(x) < 0.25
    small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
    series = jnp.ones_like(x)
    for order in range(13, 1, -1):
        series = 1 + series * small * (1 / order)
    return jnp.where(near, series, (jnp.exp(large) - 1) / large)
