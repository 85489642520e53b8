"""The urn's total weight, and the random limit of psi when that grows geometrically."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rpurn_jax._core.arguments import check_flag, check_probability, checked_draws
from rpurn_jax._core.powers import geometric_sum, precise_power
from rpurn_jax._core.urn import (
    Urn,
)
from rpurn_jax.theory._domain import (
    fields,
    no_derivative,
    require,
    times,
    with_batch_rank,
    with_steps,
)


class PsiLimit(NamedTuple):
    """An estimate of psi_infinity, shape (..., k), and a sure bound on each colour's error."""

    estimate: Array
    error: Array


def total_weight(urn: Urn, num_steps: ArrayLike, *, log: bool = False) -> Array:
    """r*_n = |b0| + beta^n |B0| + alpha (1 + beta + ... + beta^(n - 1)), the denominator of psi_n.

    Args:
        urn: any urn.
        num_steps: n, an integer or an array of them that broadcasts against the urn's batch.
        log: give the logarithm. For beta > 1 the weight itself soon passes the largest float.

    Returns:
        r*_n, with the shape of the batch and the lengths broadcast together.

    Example:
        >>> print(f"{rp.theory.total_weight(rp.Urn(1, 0.5, [1, 1]), 2):.2f}")
        3.50
    """
    check_flag("log", log)
    values = fields(urn)
    steps, factor = with_steps(values, num_steps)
    alpha, beta, b0, B0 = jax.tree.leaves(with_batch_rank(values, steps.ndim))
    b0, B0 = b0.sum(-1), B0.sum(-1)
    # With nothing to rescale, beta has no effect, and beta^n must not reach the sum.
    inert = (beta > 1) & (alpha + B0 == 0)
    alpha, B0 = no_derivative(alpha, inert), no_derivative(B0, inert)
    grows = (beta > 1) & ~inert
    base = jnp.where(grows, beta, 1)
    rate = jnp.where(beta > 1, 1 / base, beta)
    gap = jnp.where(beta > 1, (base - 1) / base, 1 - beta)
    faded, added = precise_power(rate, gap, steps), alpha * geometric_sum(rate, gap, steps) / base
    scaled = (jnp.where(grows, faded * b0 + B0, b0 + faded * B0) + added) * factor
    return steps * jnp.log(base) + jnp.log(scaled) if log else base**steps * scaled


def psi_limit(urn: Urn, draws: ArrayLike) -> PsiLimit:
    """psi_infinity = (B0 + alpha sum_n beta^-n xi_n) / (|B0| + alpha / (beta - 1)), for beta > 1.

    The draws after the N given hold a share of that sum which shrinks like beta^-N. The
    estimate divides that share by psi_N, and the share itself bounds the error.

    Args:
        urn: an urn with beta > 1.
        draws: colour codes, shape (..., N), broadcast against the urn's batch.

    Returns:
        The estimate, shape (..., k), and the bound on its error.

    Example:
        >>> estimate, error = rp.theory.psi_limit(rp.Urn(1, 2, [1, 1]), [0, 1, 0, 0])
        >>> print(f"{estimate[0]:.2f} within {error:.2f}")
        0.73 within 0.06
    """
    values, draws = _growing(urn, draws)
    signature = "(),(),(k),(k),(n)->(k),()"
    return PsiLimit(
        *jnp.vectorize(_psi_limit, signature=signature)(*jax.tree.leaves(values), draws)
    )


def psi_limit_interval(
    urn: Urn, draws: ArrayLike, *, confidence: float = 0.95
) -> tuple[Array, Array]:
    """The ends of Wilson's interval for each colour of psi_infinity, from the counts alone.

    It rests on sqrt(N) (counts / N - psi_infinity) -> Normal(0, diag(psi) - psi psi^T), so N
    must be far beyond 1 / (beta - 1)^2.

    Args:
        urn, draws: as for `psi_limit`.
        confidence: the chance that an interval covers its colour's limit.

    Returns:
        The lower and the upper ends, each of shape (..., k).

    Example:
        >>> low, high = rp.theory.psi_limit_interval(rp.Urn(1, 2, [1, 1]), [0, 1, 0, 0] * 100)
        >>> print(f"{low[0]:.2f} to {high[0]:.2f}")
        0.71 to 0.79
    """
    check_probability("confidence", confidence)
    values, draws = _growing(urn, draws)
    size, z = draws.shape[-1], float(ndtri((1 + confidence) / 2))
    if size == 0:
        raise ValueError("draws must hold at least one step.")
    count = jnp.vectorize(lambda x: jnp.bincount(x, length=urn.num_colours), signature="(n)->(k)")
    counts = count(draws) + 0 * values.b0
    centre = (counts + z**2 / 2) / (size + z**2)
    radius = z * jnp.sqrt(counts * (size - counts) / size + z**2 / 4) / (size + z**2)
    return jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1)


def _growing(urn: Urn, draws: ArrayLike) -> tuple[Urn, Array]:
    values = fields(urn)
    grows = (values.beta > 1) & (values.alpha + values.B0.sum(-1) > 0)
    message = "This limit of psi needs beta > 1, and alpha > 0 or |B0| > 0."
    values = times(values, require(grows, message))
    draws = checked_draws(draws, urn.num_colours, urn.batch_shape).astype(jnp.int32)
    known = ((draws >= 0) & (draws < urn.num_colours)).all(-1)
    values = values._broadcast_to(draws.shape[:-1])
    return times(values, require(known, "draws holds an unknown code.")), draws


@jax.jit
def _psi_limit(alpha: Array, beta: Array, b0: Array, B0: Array, draws: Array) -> tuple:
    discounts = jnp.exp(-jnp.arange(len(draws) + 1) * jnp.log(beta))
    drawn = draws[None, :] == jnp.arange(len(b0))[:, None]
    seen = B0 + alpha * jnp.where(drawn, discounts[None, 1:], 0).sum(-1)
    unseen = alpha * discounts[-1] / (beta - 1)
    weights = discounts[-1] * b0 + seen
    total = seen.sum() + unseen
    return (seen + unseen * weights / weights.sum()) / total, unseen / total
