"""Finite differences between maximally coupled urns, with a bias of order step^2."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core import loops
from rpurn_jax._core.coupling import draw_pairs
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, MultiscaleUrn, with_memory_axis
from rpurn_jax._sensitivity.averaging import Terms
from rpurn_jax._sensitivity.score import paths
from rpurn_jax._sensitivity.statistic import Statistic, to_vector

_FEWEST_PARTED = 10


def difference_terms(f: Statistic, step: float, theta: Array, keys: Array) -> Terms:
    """Central differences, or one-sided ones of the same order where those would pass 0."""
    num_steps = f.draws.size
    widths = step * _scales(f, theta)
    values = jax.vmap(f, (0, None))
    value = values(paths(f, theta, keys), theta)

    def slope(index: Array) -> Array:
        at, width = theta[index], widths[index]
        central = at >= width

        def add_quotient(pair: Array, total: Array) -> Array:
            # One-sided: twice the quotient over one width, less the quotient over two.
            low, high = jnp.where(central, at - width, at), at + (pair + 1) * width
            weight = jnp.where(central, 1, 2 - 3 * pair)
            ends = [theta.at[index].set(end) for end in (low, high)]
            a, b = (with_memory_axis(f.urn(end)).broadcast_to((len(keys),)) for end in ends)
            below, above = map(values, draw_pairs(keys, a, b, Inputs(), num_steps), ends)
            return total + weight * (above - below) / (high - low)

        return loops.fori_loop(0, jnp.where(central, 1, 2), add_quotient, jnp.zeros_like(value))

    slopes = jnp.moveaxis(lax.map(slope, jnp.arange(len(theta))), 0, -1)
    return Terms(value, jnp.zeros((len(keys), len(theta)), theta.dtype), slopes)


def resolution(f: Statistic, theta: Array, step: float, spread: Array, num_clusters: int) -> Array:
    """Return how far one more parted pair could move each estimate, given f's standard deviation.

    It joins the standard error, which would otherwise be 0 just when no pair has parted.
    """
    return 2 * spread / (num_clusters * step * _scales(f, theta))[None]


def differences_are_blind(f: Statistic, theta: Array, step: float, num_clusters: int) -> Array:
    """Mark the parameters so near a pole that their steps would part next to no pairs."""
    share = _scales(f, theta) / to_vector(_scales_of_law(f.urn(theta), f.draws.size))
    return (share < 0.5) & (num_clusters * step * share < _FEWEST_PARTED)


def _scales(f: Statistic, theta: Array) -> Array:
    urn = f.urn(theta)
    beta, b0 = urn.beta, urn.b0
    scales = _scales_of_law(urn, f.draws.size)
    if f.takes_urn:
        # f may hold lambda or 1 / p0, which have poles at beta = 1 and b0 = 0.
        scales = scales._replace(
            beta=jnp.where(beta == 1, scales.beta, jnp.minimum(scales.beta, jnp.abs(1 - beta))),
            b0=jnp.where(b0 > 0, b0, scales.b0),
        )
    return to_vector(scales)


def _scales_of_law(urn: AnyUrn, num_steps: int) -> AnyUrn:
    """Return, for each parameter, a change that would alter the law of a path markedly.

    A parameter near 0 is no guide to that: so small a step would leave every pair identical.
    """
    alpha, beta, b0 = urn.alpha, urn.beta, urn.b0
    distance = jnp.abs(1 - beta)
    rate = jnp.clip(distance, 1 / num_steps, 1)
    if isinstance(urn, MultiscaleUrn):
        rare = (b0.sum() + alpha.sum()) / num_steps
        scales = urn._replace(
            alpha=jnp.maximum(alpha, b0.sum() * rate), beta=rate, b0=jnp.maximum(b0, rare)
        )
        if urn.B0 is None:
            return scales
        weights = b0[None] + urn.B0
        felt = jnp.maximum(beta, (b0.sum() + alpha.sum()) / urn.B0.sum(1))
        starts = jnp.maximum(weights, (weights.sum(1) * rate)[:, None])
        return scales._replace(beta=jnp.minimum(rate, felt), B0=starts)
    B0 = urn.B0
    # What the added balls compete with: b0 if they fade, and B0 if they grow.
    lasting = jnp.where(beta < 1, b0.sum(), B0.sum() + b0.sum() * beta**-num_steps)
    rare = (b0.sum() + alpha + jnp.where(beta < 1, 0, B0.sum())) / num_steps
    seed = jnp.minimum((lasting + alpha / rate) / num_steps, (b0 + B0).sum())
    # A heavy B0 is felt through beta |B0|, however small beta is.
    felt = jnp.maximum(beta, (b0.sum() + alpha) / B0.sum())
    return urn._replace(
        alpha=jnp.maximum(alpha, lasting * rate),
        beta=jnp.minimum(jnp.maximum(rate, distance), felt),
        b0=jnp.maximum(b0, rare),
        B0=jnp.where(beta > 1, jnp.maximum(B0, seed), jnp.maximum(b0 + B0, (b0 + B0).sum() * rate)),
    )
