"""The urn's total weight, and the random limit of psi when that grows geometrically."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import ndtri

from rpurn_jax._core.arguments import check_codes, is_traced
from rpurn_jax._core.urn import Parameters, Urn
from rpurn_jax.theory._domain import (
    fields,
    no_derivative,
    require,
    times,
    with_batch_rank,
    with_steps,
)
from rpurn_jax.theory._series import decay, geometric_sum


class PsiLimit(NamedTuple):
    """An estimate of psi_infinity, shape (..., k), and a sure bound on each colour's error."""

    estimate: Array
    error: Array


def total_weight(urn: Urn, num_steps: ArrayLike, *, log: bool = False) -> Array:
    """r*_n = |b0| + beta^n |B0| + alpha (1 + beta + ... + beta^(n - 1)), the denominator of psi_n.

    For beta > 1 it soon passes the largest float. Its logarithm, with `log=True`, does not.
    """
    values = fields(urn)
    steps, factor = with_steps(values, num_steps)
    alpha, beta, b0, B0 = with_batch_rank(values, steps.ndim)
    b0, B0 = b0.sum(-1), B0.sum(-1)
    # With nothing to rescale, beta has no effect, and beta^n must not reach the sum.
    inert = (beta > 1) & (alpha + B0 == 0)
    alpha, B0 = no_derivative(alpha, inert), no_derivative(B0, inert)
    grows = (beta > 1) & ~inert
    base = jnp.where(grows, beta, 1)
    rate = jnp.where(beta > 1, 1 / base, beta)
    gap = jnp.where(beta > 1, (base - 1) / base, 1 - beta)
    faded, added = decay(rate, gap, steps), alpha * geometric_sum(gap, steps) / base
    scaled = (jnp.where(grows, faded * b0 + B0, b0 + faded * B0) + added) * factor
    return steps * jnp.log(base) + jnp.log(scaled) if log else base**steps * scaled


def psi_limit(urn: Urn, draws: Any) -> PsiLimit:
    """psi_infinity = (B0 + alpha sum_n beta^-n xi_n) / (|B0| + alpha / (beta - 1)), for beta > 1.

    The draws after the N given hold a share of that sum which shrinks like beta^-N. The
    estimate divides that share by psi_N, and the share itself bounds the error.

    Args:
        urn: an urn with beta > 1.
        draws: colour codes, shape (..., N), broadcast against the urn's batch.
    """
    values, draws = _growing(urn, draws)
    signature = "(),(),(k),(k),(n)->(k),()"
    return PsiLimit(*jnp.vectorize(_psi_limit, signature=signature)(*values, draws))


def psi_limit_interval(urn: Urn, draws: Any, *, confidence: float = 0.95) -> tuple[Array, Array]:
    """The ends of Wilson's interval for each colour of psi_infinity, from the counts alone.

    It rests on sqrt(N) (counts / N - psi_infinity) -> Normal(0, diag(psi) - psi psi^T), so N
    must be far beyond 1 / (beta - 1)^2. The arguments are those of `psi_limit`.
    """
    if not isinstance(confidence, numbers.Real) or not 0 < confidence < 1:
        raise ValueError(f"confidence must be a plain number between 0 and 1, got {confidence!r}.")
    values, draws = _growing(urn, draws)
    size, z = draws.shape[-1], float(ndtri((1 + confidence) / 2))
    if size == 0:
        raise ValueError("draws must hold at least one step.")
    count = jnp.vectorize(lambda x: jnp.bincount(x, length=urn.num_colours), signature="(n)->(k)")
    counts = count(draws) + 0 * values.b0
    centre = (counts + z**2 / 2) / (size + z**2)
    radius = z * jnp.sqrt(counts * (size - counts) / size + z**2 / 4) / (size + z**2)
    return jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1)


def _growing(urn: Urn, draws: Any) -> tuple[Parameters, Array]:
    values = fields(urn)
    grows = (values.beta > 1) & (values.alpha + values.B0.sum(-1) > 0)
    message = "This limit of psi needs beta > 1, and alpha > 0 or |B0| > 0."
    values = times(values, require(grows, message))
    draws = draws if is_traced(draws) else np.asarray(draws)
    if draws.ndim == 0:
        raise ValueError("draws must have shape (..., steps), got a single number.")
    check_codes("draws", draws, urn.num_colours)
    batch = np.broadcast_shapes(values.alpha.shape, draws.shape[:-1])
    draws = jnp.broadcast_to(jnp.asarray(draws, jnp.int32), (*batch, draws.shape[-1]))
    known = ((draws >= 0) & (draws < urn.num_colours)).all(-1)
    return times(values.broadcast_to(batch), require(known, "draws holds an unknown code.")), draws


@jax.jit
def _psi_limit(alpha: Array, beta: Array, b0: Array, B0: Array, draws: Array) -> tuple:
    discounts = jnp.exp(-jnp.arange(len(draws) + 1) * jnp.log(beta))
    drawn = draws[None, :] == jnp.arange(len(b0))[:, None]
    seen = B0 + alpha * jnp.where(drawn, discounts[None, 1:], 0).sum(-1)
    unseen = alpha * discounts[-1] / (beta - 1)
    weights = discounts[-1] * b0 + seen
    total = seen.sum() + unseen
    return (seen + unseen * weights / weights.sum()) / total, unseen / total
