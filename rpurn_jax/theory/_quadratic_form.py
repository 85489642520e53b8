"""The tail of the squared length of a Gaussian vector, differentiable in its moments."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc, gammaln

_POISSON_TERMS = 64


def squared_length_sf(mean: Array, covariance: Array, count: int, x: float) -> Array:
    """P(sum of `count` independent |Normal(mean, covariance)|^2 > x).

    A shifted and scaled non-central chi-squared law is matched to three cumulants. That is
    exact when the covariance has one non-zero eigenvalue, however often repeated.
    """
    dot = functools.partial(jnp.matmul, precision="highest")
    # The ridge keeps an alternative that has no variance from dividing 0 by 0.
    covariance += jnp.finfo(mean.dtype).eps * jnp.eye(len(mean), dtype=mean.dtype)
    squared, pushed = dot(covariance, covariance), dot(covariance, mean)
    noise, signal = jnp.trace(covariance), dot(mean, mean)
    second = jnp.trace(squared) + 2 * dot(mean, pushed)
    third = (squared * covariance).sum() + 3 * dot(pushed, pushed)
    scale = third / second * (noise + 2 * signal) / (noise + 3 * signal)
    copies = count * second / (scale**2 * (noise + 2 * signal))
    threshold = x / scale + (copies - count / scale) * (noise + signal)
    return _noncentral_sf(threshold, copies * noise, copies * signal)


def _noncentral_sf(x: Array, df: Array, noncentrality: Array) -> Array:
    """The non-central chi-squared tail, as a Poisson mixture of central ones."""
    tiny = jnp.finfo(x.dtype).eps ** 2
    rate = jnp.maximum(noncentrality / 2, tiny)
    # A wide Poisson law is smooth, so every few terms of it give the same average.
    centre = lax.stop_gradient(rate)
    stride = jnp.ceil(jnp.sqrt(centre) / 3)
    first = jnp.floor(jnp.maximum(centre - 9 * jnp.sqrt(centre), 0))
    terms = first + stride * jnp.arange(_POISSON_TERMS, dtype=x.dtype)
    weights = jax.nn.softmax(terms * jnp.log(rate) - gammaln(terms + 1))
    tails = gammaincc(df / 2 + terms, jnp.maximum(x, tiny) / 2)
    return jnp.minimum((weights * jnp.where(x <= 0, 1, tails)).sum(), 1)
