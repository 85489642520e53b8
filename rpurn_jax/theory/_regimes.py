"""Results that hold at one value of a parameter: beta = 0, beta = 1, alpha = 0 or b0 = 0.

Each has a derivative of NaN in the parameter that it fixes.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import common_batch, real_array
from rpurn_jax._core.long_run import long_run_shares
from rpurn_jax._core.powers import geometric_sum, precise_power
from rpurn_jax._core.urn import (
    Urn,
)
from rpurn_jax.theory._domain import (
    fields,
    no_derivative,
    pinned,
    require,
    times,
    with_batch_rank,
    with_rank,
    with_steps,
)


def transition_matrix(urn: Urn, num_steps: ArrayLike = 1) -> Array:
    """P^n = gamma^n I + (1 - gamma^n) 1 p0^T, for beta = 0.

    Args:
        urn: an urn with beta = 0.
        num_steps: n, an integer or an array of them that broadcasts against the urn's batch.

    Returns:
        Shape (..., k, k). Entry (i, j) is P(colour j is drawn n steps after colour i).

    Example:
        >>> print(f"{rp.theory.transition_matrix(rp.Urn(2, 0, [1, 1]))[0, 0]:.2f}")
        0.75
    """
    values = fields(urn)
    factor = require(values.beta == 0, "The draws are a Markov chain only when beta = 0.")
    steps, whole = with_steps(values, num_steps)
    values = with_batch_rank(times(values, factor * pinned(values.beta)), steps.ndim)
    alpha, b0_total = values.alpha, values.b0.sum(-1)
    memory, permanent = long_run_shares(alpha, values.beta, b0_total)
    # (1 - gamma^n) p0, in a form that holds at b0 = 0 too.
    fresh = geometric_sum(memory, permanent, steps) * whole / (alpha + b0_total)
    kept = precise_power(memory, permanent, steps)[..., None, None]
    identity = with_rank(jnp.eye(urn.num_colours, dtype=kept.dtype), kept.ndim)
    return kept * identity + (fresh[..., None] * values.b0)[..., None, :]


def polya_log_pmf(urn: Urn, counts: ArrayLike) -> Array:
    """log DirichletMultinomial(counts | (b0 + B0) / alpha), the law of the counts for beta = 1.

    Args:
        urn: an urn with beta = 1 and alpha > 0.
        counts: shape (..., k), broadcast against the urn's batch.

    Returns:
        The log-probability of each row of counts.

    Example:
        >>> print(f"{rp.theory.polya_log_pmf(rp.Urn(1, 1, [1, 1]), [3, 0]):.2f}")
        -1.39
    """
    values = _polya(urn)
    values = times(values, require(values.alpha > 0, "The Dirichlet law needs alpha > 0."))
    counts = real_array("counts", counts, values.b0.dtype)
    if counts.shape[-1:] != (urn.num_colours,):
        raise ValueError(f"counts must have shape (..., {urn.num_colours}), got {counts.shape}.")
    common_batch("counts", counts.shape[:-1], urn.batch_shape)
    whole = ((counts >= 0) & (counts == jnp.round(counts))).all(-1)
    counts *= require(whole, "counts must be whole numbers of at least 0.")[..., None]
    weights = (values.b0 + values.B0) / values.alpha[..., None]
    weights, counts = jnp.broadcast_arrays(weights, counts)

    def term(weight: Array, count: Array) -> Array:
        # Beta functions stay accurate where differences of log-Gammas would cancel.
        safe_weight, safe_count = (jnp.where(count == 0, 1, x) for x in (weight, count))
        return jnp.log(safe_count) + betaln(safe_weight, safe_count) + 0 * weight

    return term(weights.sum(-1), counts.sum(-1)) - term(weights, counts).sum(-1)


def polya_variance_factor(urn: Urn, num_steps: ArrayLike) -> Array:
    """1 + (N - 1) alpha / (|b0| + |B0| + alpha): Cov(counts) over the multinomial's.

    Args:
        urn: an urn with beta = 1.
        num_steps: N, an integer or an array of them that broadcasts against the urn's batch.

    Returns:
        The factor, with the shape of the batch and the lengths broadcast together.

    Example:
        >>> print(f"{rp.theory.polya_variance_factor(rp.Urn(1, 1, [1, 1]), 100):.1f}")
        34.0
    """
    values = _polya(urn)
    steps, factor = with_steps(values, num_steps, minimum=1)
    alpha, _, b0, B0 = jax.tree.leaves(with_batch_rank(values, steps.ndim))
    return (1 + (steps - 1) * alpha / ((b0 + B0).sum(-1) + alpha)) * factor


def independent_limit(urn: Urn) -> Array:
    """The long-run frequencies for alpha = 0: b0, b0 + B0 or B0, normalised, as beta <, = or > 1.

    If the vector named is 0, the other one stands in.

    Args:
        urn: an urn with alpha = 0.

    Returns:
        Shape (..., k).

    Example:
        >>> print(rp.theory.independent_limit(rp.Urn(0, 2, [1, 1], [1, 3])))
        [0.25 0.75]
    """
    alpha, beta, b0, B0 = jax.tree.leaves(fields(urn))
    factor = require(alpha == 0, "The draws are independent only when alpha = 0.") * pinned(alpha)
    lasting = jnp.where((beta < 1)[..., None], b0, B0)
    mixed = (beta == 1) | (lasting.sum(-1) == 0)
    # The limit jumps as beta leaves 1, or as the lasting weights leave 0.
    jumps = no_derivative(beta, beta == 1) + no_derivative(lasting.sum(-1), mixed & (beta != 1))
    weights = jnp.where(mixed[..., None], b0 + B0, lasting)
    return weights * ((factor + 0 * jumps) / weights.sum(-1))[..., None]


def absorption_probabilities(urn: Urn) -> Array:
    """B0 / |B0|: the chance that each colour takes over.

    Args:
        urn: an urn with b0 = 0, beta < 1 and alpha > 0.

    Returns:
        Shape (..., k).

    Example:
        >>> print(rp.theory.absorption_probabilities(rp.Urn(1, 0.5, [0, 0], [1, 3])))
        [0.25 0.75]
    """
    alpha, beta, b0, B0 = jax.tree.leaves(fields(urn))
    absorbs = (b0.sum(-1) == 0) & (beta < 1) & (alpha > 0)
    factor = require(absorbs, "One colour takes over only when b0 = 0, beta < 1 and alpha > 0.")
    return B0 * (factor * pinned(b0.sum(-1)) / B0.sum(-1))[..., None]


def _polya(urn: Urn) -> Urn:
    values = fields(urn)
    factor = require(values.beta == 1, "The urn is Pólya's only when beta = 1.")
    return times(values, factor * pinned(values.beta))
