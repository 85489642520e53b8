"""The power of the lambda test, and the number of draws that it needs."""

import functools
import numbers

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma, gammaincc, gammaln
from numpy.typing import ArrayLike
from scipy.special import chdtri

from rpurn_jax._core import loops
from rpurn_jax._core.arguments import common_batch, real_array, whole_number
from rpurn_jax._core.devices import with_auto_axes
from rpurn_jax._core.urn import (
    AnyUrn,
    in_one_precision,
)
from rpurn_jax.theory._domain import (
    ergodic,
    require,
    times,
    with_batch_rank,
    with_steps,
)
from rpurn_jax.theory._moments import lam_after, moments_after, start_of

_LONGEST = 2**30
_MOST_DF_IN_FLOAT32 = 20_000
_POISSON_TERMS = 64


def power(
    urn: AnyUrn,
    alternative: ArrayLike,
    num_steps: ArrayLike,
    *,
    num_clusters: int = 1,
    level: float = 0.05,
) -> Array:
    """P(sum of Q over L clusters > lambda_N chi2_{1 - level}(L (k - 1))) under an alternative.

    The counts are taken as Gaussian, with their exact mean and covariance under the alternative.
    Their skewness is left out, so the error shrinks like sqrt(lambda / (N p)) for the rarest
    colour: it can be 0.025 at N p / lambda = 17.

    Args:
        urn: the null hypothesis, with beta < 1 and every b0 > 0.
        alternative: the true long-run frequencies, shape (..., k). They replace the urn's p0.
        num_steps: N, the draws in each cluster. It broadcasts against the other two.
        num_clusters: L.
        level: the test's false-alarm rate.

    Returns:
        The chance of rejection, with the first three arguments broadcast together.

    Example:
        >>> urn = rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2])
        >>> print(f"{rp.theory.power(urn, [0.42, 0.3, 0.28], 2000):.2f}")
        0.60
    """
    null, truth = _hypotheses(urn, alternative)
    steps, factor = with_steps(truth, num_steps, minimum=1)
    return _rejection_rate(null, truth, steps, *_test(urn, num_clusters, level)) * factor


def sample_size(
    urn: AnyUrn,
    alternative: ArrayLike,
    power: ArrayLike = 0.8,
    *,
    num_clusters: int = 1,
    level: float = 0.05,
) -> Array:
    """The number of draws N in each cluster at which `theory.power` reaches `power`.

    Args:
        urn, alternative, num_clusters, level: as for `theory.power`.
        power: the chance of rejection wanted. It broadcasts against the urn and the alternative.

    Returns:
        A whole number held as a float. Its gradient is that of the smooth curve through them.

    Example:
        >>> urn = rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2])
        >>> print(rp.theory.sample_size(urn, [0.42, 0.3, 0.28]))
        3211.0
    """
    null, truth = _hypotheses(urn, alternative)
    test = _test(urn, num_clusters, level)
    target = real_array("power", power, null.alpha.dtype)
    message = f"power must lie between the level, {level!s}, and 1, got {power!s}."
    target *= require((target > level) & (target < 1), message)
    require(target.size > 0, message)
    target = jnp.broadcast_to(target, common_batch("power", target.shape, truth.b0.shape[:-1]))
    size = _sample_size(null, truth, target, test)
    message = f"No N up to {_LONGEST:,} reaches that power: the alternative is too close to p0."
    return size * require(size <= _LONGEST, message)


def _hypotheses(urn: AnyUrn, alternative: ArrayLike) -> tuple[AnyUrn, AnyUrn]:
    null = ergodic(urn, "The lambda test", multiscale=True)
    message = "The lambda test needs b0 > 0 for each of two or more colours. Drop the others."
    null = times(null, require((null.b0 > 0).all(-1) & (urn.num_colours > 1), message))
    shares = real_array("alternative", alternative)
    if shares.shape[-1:] != (urn.num_colours,):
        raise ValueError(
            f"alternative must hold a frequency for each of the urn's {urn.num_colours} colours, "
            f"got shape {shares.shape}."
        )
    batch = common_batch("alternative", shares.shape[:-1], null.b0.shape[:-1])
    truth = null._broadcast_to(batch)
    shares = jnp.broadcast_to(shares.astype(null.b0.dtype), truth.b0.shape)
    valid = (shares >= 0).all(-1) & (jnp.abs(shares.sum(-1) - 1) <= 0.01)
    factor = require(valid, f"alternative must be at least 0 and sum to 1, got {alternative!s}.")
    b0 = shares * (truth.b0.sum(-1) / shares.sum(-1))[..., None]
    return null, times(truth._replace(b0=b0), factor)


def _test(urn: AnyUrn, num_clusters: int, level: float) -> tuple[int, float, str]:
    """Return the number of clusters, the critical value and the recursion to use."""
    count = whole_number("num_clusters", num_clusters, minimum=1)
    if not isinstance(level, numbers.Real) or not 0 < level <= 0.5:
        raise ValueError(
            f"level is the false-alarm rate: a plain number in (0, 0.5], got {level!r}."
        )
    df = count * (urn.num_colours - 1)
    if df > _MOST_DF_IN_FLOAT32 and in_one_precision(urn).b0.dtype == jnp.float32:
        raise ValueError(
            f"float32 is too coarse for a test on {df:,} degrees of freedom. Enable "
            "jax_enable_x64, and give the urn float64 fields."
        )
    return count, float(chdtri(df, level)), start_of(urn)


@jax.jit(static_argnames="start")
@with_auto_axes
def _rejection_rate(
    null: AnyUrn, truth: AnyUrn, steps: Array, count: int, critical: float, start: str
) -> Array:
    mean, covariance = moments_after(truth, steps, start, "counts")
    b0 = with_batch_rank(null, steps.ndim).b0
    expected = steps[..., None] * (b0 / b0.sum(-1, keepdims=True))
    # In these units Q / lambda_N is the squared length of a Gaussian vector.
    unit = jnp.sqrt(expected * lam_after(null, steps, start)[..., None])
    covariance /= unit[..., :, None] * unit[..., None, :]
    tail = jnp.vectorize(_squared_length_sf, excluded={2, 3}, signature="(k),(k,k)->()")
    return tail((mean - expected) / unit, covariance, count, critical)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _sample_size(null: AnyUrn, truth: AnyUrn, target: Array, test: tuple) -> Array:
    return _search(null, truth, target, *test)


@jax.jit(static_argnames="start")
@with_auto_axes
def _search(
    null: AnyUrn, truth: AnyUrn, target: Array, count: int, critical: float, start: str
) -> Array:
    """Double N until the power is reached, then bisect. Infinity means that it never is."""

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        doubled = jnp.clip(low, None, _LONGEST // 2) * 2 + (low == 0)
        probe = jnp.where(high > _LONGEST, doubled, low + (high - low + 1) // 2)
        reached = _rejection_rate(null, truth, probe, count, critical, start) >= target
        return jnp.where(reached, low, probe), jnp.where(reached, probe, high)

    low = jnp.zeros(target.shape, jnp.int32)
    _, high = loops.while_loop(lambda x: (x[1] - x[0] > 1).any(), narrow, (low, low + _LONGEST + 1))
    return jnp.where(high > _LONGEST, jnp.inf, high.astype(target.dtype))


@_sample_size.defjvp
def _sample_size_jvp(test: tuple, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Along power(N) = target, dN = (d target - d power) / (the slope of power in N).
    size = _sample_size(*primals, test)
    steps = jnp.clip(size, 1, _LONGEST).astype(jnp.int32)
    reach = steps // 100 + 1
    around = jnp.stack([jnp.maximum(steps - reach, 1), steps, steps + reach])
    powers, change = jax.jvp(
        lambda null, truth: _rejection_rate(null, truth, around, *test), primals[:2], tangents[:2]
    )
    slope = (powers[2] - powers[0]) / (around[2] - around[0])
    return size, (tangents[2] - change[1]) / slope


def _squared_length_sf(mean: Array, covariance: Array, count: int, x: float) -> Array:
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
    tails = _upper_gamma(df / 2 + terms, jnp.maximum(x, tiny) / 2)
    return jnp.minimum((weights * jnp.where(x <= 0, 1, tails)).sum(), 1)


@jax.custom_jvp
def _upper_gamma(a: Array, x: Array) -> Array:
    """`gammaincc`, whose slope in a has no derivative in JAX."""
    return gammaincc(a, x)


@_upper_gamma.defjvp
def _upper_gamma_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _upper_gamma(*primals), _by_shape(*primals) * tangents[0] - _density(
        *primals
    ) * tangents[1]


def _density(a: Array, x: Array) -> Array:
    return jnp.exp((a - 1) * jnp.log(x) - x - gammaln(a))


@jax.custom_jvp
def _by_shape(a: Array, x: Array) -> Array:
    return -lax.igamma_grad_a(*jnp.broadcast_arrays(a, x))


@_by_shape.defjvp
def _by_shape_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, x), (da, dx) = primals, tangents
    # A central difference of the fourth order, on the scale over which the tail changes.
    h = lax.stop_gradient(jnp.minimum(a, jnp.sqrt(a))) * float(jnp.finfo(a.dtype).eps) ** 0.15
    near, far = (_by_shape(a + n * h, x) - _by_shape(a - n * h, x) for n in (1, 2))
    mixed = _density(a, x) * (digamma(a) - jnp.log(x))
    return _by_shape(a, x), (8 * near - far) / (12 * h) * da + mixed * dx
