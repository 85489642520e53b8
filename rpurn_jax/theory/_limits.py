"""The long run of an urn with beta < 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats
from numpy.typing import ArrayLike

from rpurn_jax._core import loops
from rpurn_jax._core.arguments import common_batch, real_array
from rpurn_jax._core.devices import with_auto_axes
from rpurn_jax._core.long_run import gamma_and_lam, long_run, long_run_shares
from rpurn_jax._core.powers import precise_power
from rpurn_jax._core.urn import (
    AnyUrn,
    MultiscaleUrn,
    Urn,
)
from rpurn_jax.theory._domain import (
    ergodic,
    fields,
    require,
    with_batch_rank,
    with_rank,
    with_steps,
)
from rpurn_jax.theory._moments import cross_covariance
from rpurn_jax.theory._recursion import stationary_spread


class GammaLaw(NamedTuple):
    """The law with density proportional to x^(shape - 1) exp(-x / scale)."""

    shape: Array
    scale: Array

    def pdf(self, x: ArrayLike) -> Array:
        """The density at x."""
        return stats.gamma.pdf(**self._arguments(x))

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return with_auto_axes(stats.gamma.sf)(**self._arguments(x))

    def _arguments(self, x: ArrayLike) -> dict[str, Array]:
        x = real_array("x", x)
        common_batch("x", x.shape, jnp.shape(self.scale))
        x, shape, scale = jnp.broadcast_arrays(x, self.shape, self.scale)
        return {"x": x, "a": shape, "scale": scale}


def gamma(urn: Urn) -> Array:
    """gamma = beta + (1 - beta) alpha / ((1 - beta) |b0| + alpha), the rate of forgetting.

    Args:
        urn: an urn with beta < 1 and |b0| > 0.

    Returns:
        A number for each urn of the batch.

    Example:
        >>> print(rp.theory.gamma(rp.Urn(1, 0.5, [1, 1])))
        0.75
    """
    values = ergodic(urn, "gamma")
    return gamma_and_lam(values.alpha, values.beta, values.b0.sum(-1))[0]


def lam(urn: AnyUrn) -> Array:
    """lambda = (1 - beta)^2 (1 + gamma) / ((1 - gamma) ((gamma - beta)^2 + 1 - gamma^2)).

    For a MultiscaleUrn it is 1 + 2 (rho_1 + rho_2 + ...), as it also is for an Urn.

    Args:
        urn: an urn with beta < 1 and |b0| > 0.

    Returns:
        The inflation of Pearson's statistic, for each urn of the batch.

    Example:
        >>> print(rp.theory.lam(rp.Urn(1, 0.5, [1, 1])))
        3.5
    """
    return ergodic(urn, "lambda", multiscale=True).lam


def clt_covariance(urn: Urn) -> Array:
    """lambda (diag(p0) - p0 p0^T), the limit of Cov(counts) / N.

    Args:
        urn: an urn with beta < 1 and |b0| > 0.

    Returns:
        Shape (..., k, k).

    Example:
        >>> print(rp.theory.clt_covariance(rp.Urn(1, 0.5, [1, 1])).tolist())
        [[0.875, -0.875], [-0.875, 0.875]]
    """
    return _multinomial_covariance(fields(urn)) * lam(urn)[..., None, None]


def stationary_covariance(urn: Urn) -> Array:
    """(gamma - beta)^2 / ((gamma - beta)^2 + 1 - gamma^2) (diag(p0) - p0 p0^T) = lim Cov(psi_n).

    Args:
        urn: an urn with beta < 1 and |b0| > 0.

    Returns:
        Shape (..., k, k).

    Example:
        >>> print(rp.theory.stationary_covariance(rp.Urn(1, 0.5, [1, 1])).tolist())
        [[0.03125, -0.03125], [-0.03125, 0.03125]]
    """
    values = ergodic(urn, "stationary_covariance")
    factor = stationary_spread(values.alpha, values.beta, values.b0.sum(-1))
    return factor[..., None, None] * _multinomial_covariance(values)


def autocorrelation(urn: AnyUrn, lags: ArrayLike) -> Array:
    """rho_h = rho_1 gamma^(h - 1), the stationary correlation of a colour's draws h steps apart.

    It is the same for every colour, and is also Cohen's kappa at lag h. rho_0 is 1, and
    rho_1 = (gamma - beta) (1 - gamma beta) / (1 + beta^2 - 2 gamma beta).
    For a MultiscaleUrn it is a sum of such geometric terms, one for each memory.

    Args:
        urn: an urn with beta < 1.
        lags: h, an integer or an array of them that broadcasts against the urn's batch.

    Returns:
        rho_h, with the shape of the batch and the lags broadcast together.

    Example:
        >>> print(f"{rp.theory.autocorrelation(rp.Urn(1, 0.5, [1, 1]), 2):.2f}")
        0.23
    """
    values = ergodic(urn, "autocorrelation", multiscale=True)
    steps, factor = with_steps(values, lags, name="lags")
    if isinstance(urn, MultiscaleUrn):
        return _multiscale_autocorrelation(with_batch_rank(values, steps.ndim), steps) * factor
    alpha, beta, b0, _ = jax.tree.leaves(with_batch_rank(values, steps.ndim))
    memory, permanent = long_run_shares(alpha, beta, b0.sum(-1))
    first = (1 - beta) * memory * (1 + beta * permanent) / (1 - beta + 2 * beta * permanent)
    rate, gap = gamma_and_lam(alpha, beta, b0.sum(-1))[0], (1 - beta) * permanent
    later = first * precise_power(rate, gap, jnp.maximum(steps - 1, 0))
    return jnp.where(steps == 0, 1 + 0 * first, later) * factor


def pearson_limit(urn: Urn) -> GammaLaw:
    """Gamma(shape (k - 1) / 2, scale 2 lambda), the limit law of Pearson's statistic against p0.

    Args:
        urn: an urn with beta < 1 and every b0 > 0.

    Returns:
        The law, with `shape`, `scale`, `pdf` and `sf`.

    Example:
        >>> print(f"{rp.theory.pearson_limit(rp.Urn(1, 0.5, [1, 1])).sf(3.84):.2f}")
        0.29
    """
    message = "The limit law needs b0 > 0 for each of two or more colours. Drop the others."
    factor = require((fields(urn).b0 > 0).all(-1) & (urn.num_colours > 1), message)
    scale = 2 * lam(urn) * factor
    return GammaLaw(jnp.full_like(scale, (urn.num_colours - 1) / 2), scale)


def urn_with_lam(lam: ArrayLike, beta: ArrayLike, b0: ArrayLike) -> Urn:
    """The urn with this lambda, beta and b0, and B0 = 0.

    It solves lambda = (1 + t) (1 + beta + 2t) / (1 + beta + (1 - beta) t) for
    t = alpha / ((1 - beta) |b0|).

    Args:
        lam: lambda, at least 1.
        beta: below 1.
        b0: the permanent balls, shape (..., k).

    Returns:
        An urn, with the three broadcast together as its batch.

    Example:
        >>> print(rp.theory.urn_with_lam(3.5, 0.5, [1, 1]).alpha)
        1.0
    """
    wanted = real_array("lam", lam)
    common_batch("lam", wanted.shape, Urn(1, beta, b0).batch_shape)
    values = ergodic(Urn(np.zeros(wanted.shape, np.float32), beta, b0), "urn_with_lam")
    wanted = with_rank(wanted, values.beta.ndim)
    wanted *= require((wanted >= 1) & jnp.isfinite(wanted), f"lam must be at least 1, got {lam!s}.")
    gap = 1 - values.beta
    linear, constant = 3 + values.beta - wanted * gap, (1 + values.beta) * (wanted - 1)
    # The positive root of 2 t^2 + linear t - constant, in whichever form does not cancel.
    large = jnp.sqrt(linear**2 + 8 * constant) + jnp.where(linear > 0, linear, -linear)
    ratio = jnp.where(linear > 0, 2 * constant / large, large / 4)
    return Urn(ratio * gap * values.b0.sum(-1), beta, b0)


def linear_chain_covariance(
    A1: ArrayLike, A2: ArrayLike, A_P: ArrayLike, covariance: ArrayLike
) -> Array:
    """The limit of Cov(sum of f(x_n, x_{n+1})) / N along a linear Markov chain.

    With x centred on its stationary mean, f(x, y) = A1 x + A2 y and E[x_{n+1} | x_n] = A_P x_n.
    The limit is D1 S D1^T + D1 S A_P^T D2^T + D2 A_P S D1^T + D2 S D2^T, where D1 = A1 - D0,
    D2 = A2 + D0 and D0 = (A1 + A2 A_P) (I - A_P)^-1.

    Args:
        A1, A2: shape (..., d, k).
        A_P: shape (..., k, k), with every eigenvalue inside the unit circle.
        covariance: S, the stationary covariance of x, shape (..., k, k).

    Returns:
        Shape (..., d, d).

    Example:
        >>> print(rp.theory.linear_chain_covariance([[1]], [[0]], [[0.5]], [[1]]))
        [[3.]]
    """
    names = "A1", "A2", "A_P", "covariance"
    matrices = [real_array(*x, float) for x in zip(names, (A1, A2, A_P, covariance), strict=True)]
    rank = max(x.ndim for x in matrices)
    limit = jnp.vectorize(_linear_chain, signature="(d,k),(d,k),(k,k),(k,k)->(d,d),()")
    try:
        result, radius = limit(*(with_rank(x, rank) if x.ndim > 1 else x for x in matrices))
    except ValueError:
        raise ValueError(
            "A1 and A2 must have shape (..., d, k), and A_P and covariance (..., k, k), got "
            f"{', '.join(str(x.shape) for x in matrices)}."
        ) from None
    stable = radius < 1 - 8 * jnp.finfo(radius.dtype).eps
    factor = require(stable, "A_P must have every eigenvalue inside the unit circle.")
    return result * factor[..., None, None]


@jax.jit
@with_auto_axes
def _multiscale_autocorrelation(urn: AnyUrn, lags: Array) -> Array:
    """Carry the memories' covariance with a draw forwards, by repeated squaring."""
    law, identity = long_run(urn.alpha, urn.beta, urn.b0.sum(-1)), jnp.eye(urn.beta.shape[-1])
    gain = (1 - urn.beta) * law.shares
    step = urn.beta[..., None] * with_rank(identity, gain.ndim + 1) + gain[..., None]

    def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        echo, matrix = state
        is_set = (jnp.maximum(lags - 1, 0) >> bit)[..., None] & 1
        echo = jnp.where(is_set, (matrix * echo[..., None, :]).sum(-1), echo)
        return (echo, jnp.matmul(matrix, matrix, precision="highest")), None

    start = jnp.broadcast_arrays(law.echo, lags[..., None])[0], step.astype(gain.dtype)
    later = loops.scan(square, start, jnp.arange(31, dtype=lags.dtype))[0][0].sum(-1)
    return jnp.where(lags == 0, 1 + 0 * later, later)


@jax.jit
def _multinomial_covariance(urn: AnyUrn) -> Array:
    p0 = urn.b0 / urn.b0.sum(-1, keepdims=True)
    return cross_covariance(p0, p0)


@jax.jit
def _linear_chain(A1: Array, A2: Array, A_P: Array, S: Array) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        D0 = jnp.linalg.solve((jnp.eye(len(S), dtype=S.dtype) - A_P).T, (A1 + A2 @ A_P).T).T
        # D1 = -D2 A_P, so the four terms are the covariance of D2 times one innovation.
        D2 = A2 + D0
        limit = D2 @ (S - A_P @ S @ A_P.T) @ D2.T
    return limit, jnp.abs(jnp.linalg.eigvals(lax.stop_gradient(A_P))).max()
