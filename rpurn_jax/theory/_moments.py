"""Exact moments after a finite number of draws, in every regime."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import check_flag, is_traced
from rpurn_jax._core.devices import with_auto_axes
from rpurn_jax._core.urn import (
    AnyUrn,
    Floats,
    MultiscaleUrn,
    Urn,
    check_starts_empty,
)
from rpurn_jax.theory._domain import (
    ergodic,
    fields,
    no_derivative,
    require,
    times,
    with_batch_rank,
    with_steps,
)
from rpurn_jax.theory._recursion import State, Totals, propagate


class Moments(NamedTuple):
    """The mean, shape (..., k), and covariance, shape (..., k, k), of a random vector."""

    mean: Array
    covariance: Array


def count_moments(urn: Urn, num_steps: ArrayLike) -> Moments:
    """E[O] and Cov(O), for the counts O of the first N draws.

    Args:
        urn: any urn.
        num_steps: N, an integer or an array of them that broadcasts against the urn's batch.

    Returns:
        The mean, shape (..., k), and the covariance, shape (..., k, k).

    Example:
        >>> print(f"{rp.theory.count_moments(rp.Urn(1, 0.5, [1, 1]), 100).covariance[0, 0]:.1f}")
        85.1
    """
    return _checked_moments(urn, num_steps, "counts")


def psi_moments(urn: Urn, num_steps: ArrayLike) -> Moments:
    """E[psi_N] and Cov(psi_N).

    Args:
        urn, num_steps: as for `count_moments`.

    Returns:
        The mean, shape (..., k), and the covariance, shape (..., k, k).

    Example:
        >>> print(f"{rp.theory.psi_moments(rp.Urn(1, 0.5, [1, 1]), 100).covariance[0, 0]:.3f}")
        0.031
    """
    return _checked_moments(urn, num_steps, "psi")


def finite_lam(urn: AnyUrn, num_steps: ArrayLike, *, stationary: bool = False) -> Array:
    """lambda_N = E[Q] / (k - 1), where Q is Pearson's statistic of N draws against p0.

    It tends to `urn.lam` when beta < 1, and grows like N otherwise. Colours that can never be
    drawn do not count towards k.

    Args:
        urn: an urn with any beta. It starts from its own B0, which several memories must not have.
        num_steps: N, an integer or an array of them that broadcasts against the urn's batch.
        stationary: start from the stationary law instead, which needs beta < 1.

    Returns:
        lambda_N, with the shape of the batch and the lengths broadcast together.

    Example:
        >>> print(f"{rp.theory.finite_lam(rp.Urn(1, 0.5, [1, 1]), 100):.2f}")
        3.40
    """
    check_flag("stationary", stationary)
    name = "The stationary start"
    values = ergodic(urn, name, multiscale=True) if stationary else fields(urn, multiscale=True)
    start = "stationary" if stationary else start_of(urn)
    steps, factor = with_steps(values, num_steps, minimum=1)
    present = values.b0 > 0
    defined = require(present.sum(-1) > 1, "Pearson's statistic needs two colours with b0 > 0.")
    if start == "any" and isinstance(values, Urn):
        message = "Pearson's statistic is infinite: a colour with b0 = 0 has B0 > 0."
        defined *= require((present | (values.B0 == 0)).all(-1), message)
    return lam_after(times(values, defined), steps, start) * factor


def start_of(urn: AnyUrn) -> str:
    """Choose the shorter recursion when B0 is known to be 0."""
    check_starts_empty("A result for a finite length", urn)
    return "any" if isinstance(urn, Urn) and (is_traced(urn.B0) or np.any(urn.B0)) else "empty"


@jax.jit(static_argnames="start")
@with_auto_axes
def lam_after(urn: AnyUrn, steps: Array, start: str) -> Array:
    """`finite_lam`, for checked arguments."""
    urn = _rescaled(urn, steps.ndim)
    state, _ = _propagate_batch(urn, steps, start)
    if state.mean is None or not isinstance(urn, Urn):
        return state.counts / steps
    present = urn.b0 > 0
    b0, B0 = no_derivative(urn.b0, ~present), no_derivative(urn.B0, ~present)
    p0 = b0 / b0.sum(-1, keepdims=True)
    # Each sum over colours is taken before the lengths come in.
    weight = 1 / jnp.where(present, p0, 1)
    variances = [
        (((a.sum(-1, keepdims=True) * b + b.sum(-1, keepdims=True) * a) / 2 - a * b) * weight)
        for a, b in ((b0, b0), (b0, B0), (B0, B0))
    ]
    offset = ((B0 - B0.sum(-1, keepdims=True) * p0) ** 2 * weight).sum(-1)
    variance = (state.counts * jnp.stack(variances, -1).sum(-2)).sum(-1)
    return (variance + state.mean.sum_y**2 * offset) / steps / (present.sum(-1) - 1)


@jax.jit(static_argnames=("start", "of"))
@with_auto_axes
def moments_after(urn: AnyUrn, steps: Array, start: str, of: str) -> Moments:
    """The moments `of` "counts" or "psi", for checked arguments."""
    urn = _rescaled(urn, steps.ndim)
    state, inverse = _propagate_batch(urn, steps, start)
    b0, spread = urn.b0, getattr(state, of)
    if state.mean is None or not isinstance(urn, Urn):
        x = jnp.broadcast_to(steps if of == "counts" else 1, spread.shape)
        return Moments(x[..., None] * b0, spread[..., None, None] * cross_covariance(b0, b0))
    mean, B0 = state.mean, urn.B0
    x, y = (mean.sum_x, mean.sum_y) if of == "counts" else (mean.z + inverse, mean.y)
    matrices = [cross_covariance(a, b) for a, b in ((b0, b0), (b0, B0), (B0, B0))]
    covariance = (spread[..., None, None, :] * jnp.stack(matrices, -1)).sum(-1)
    return Moments(x[..., None] * b0 + y[..., None] * B0, covariance)


def cross_covariance(a: Floats, b: Floats) -> Array:
    """The symmetric bilinear form that is diag(p) - p p^T when a = b = p, a distribution."""
    diagonal = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=bool), (*a.shape, a.shape[-1]))
    outer = (a[..., :, None] * b[..., None, :] + b[..., :, None] * a[..., None, :]) / 2
    outer = jnp.where(diagonal, 0, outer)
    # Rows sum to 0, and a diagonal found that way stays accurate as a share nears 1.
    return jnp.where(diagonal, outer.sum(-1, keepdims=True), -outer)


def _checked_moments(urn: Urn, num_steps: ArrayLike, of: str) -> Moments:
    values = fields(urn)
    steps, factor = with_steps(values, num_steps)
    mean, covariance = moments_after(values, steps, start_of(urn), of)
    return Moments(mean * factor[..., None], covariance * factor[..., None, None])


def _rescaled(urn: AnyUrn, rank: int) -> AnyUrn:
    """Return an urn with the same law, a total weight of 1, and `rank` batch axes."""
    urn = with_batch_rank(urn, rank)
    if isinstance(urn, MultiscaleUrn):
        total = urn.b0.sum(-1, keepdims=True)
        return urn._replace(alpha=urn.alpha / total, b0=urn.b0 / total)
    alpha, beta, b0, B0 = jax.tree.leaves(urn)
    # With nothing to rescale, or nothing else, beta has no effect, but beta^n would overflow.
    inert = (alpha == 0) & jnp.where(beta > 1, B0.sum(-1) == 0, b0.sum(-1) == 0) & (beta != 1)
    beta = no_derivative(beta, inert)
    alpha = no_derivative(alpha, inert)
    b0, B0 = (no_derivative(x, inert[..., None] & (x == 0)) for x in (b0, B0))
    beta = jnp.where(inert, jnp.where(beta > 1, 0.5, 2), beta)
    total = (b0 + B0).sum(-1)
    return urn.tree_unflatten(
        None, (alpha / total, beta, b0 / total[..., None], B0 / total[..., None])
    )


def _propagate_batch(urn: AnyUrn, steps: Array, start: str) -> tuple[State, Array]:
    """Run the recursion once for each urn, however many lengths it is broadcast against."""
    if not steps.size:
        raise ValueError("num_steps must hold at least one length.")
    batch = urn.b0.shape[:-1]
    shape = np.broadcast_shapes(batch, steps.shape)
    axes = sorted(range(len(shape)), key=lambda axis: batch[axis] == 1)
    lengths = math.prod(size for size, own in zip(shape, batch, strict=True) if own == 1)
    table = jnp.broadcast_to(steps, shape).transpose(axes).reshape(math.prod(batch), lengths)
    initial = urn.B0.sum(-1) if isinstance(urn, Urn) else jnp.zeros_like(urn.alpha)
    totals = Totals(urn.alpha, urn.beta, urn.b0.sum(-1), initial)
    rows = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), totals)
    states = jax.vmap(lambda x, steps: _propagate(x, steps, start))(rows, table)

    def restore(x: Array) -> Array:
        x = x.reshape(tuple(shape[axis] for axis in axes) + x.shape[2:])
        return jnp.moveaxis(x, range(len(axes)), axes)

    return jax.tree.map(restore, states)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _propagate(totals: Totals, steps: Array, start: str) -> tuple[State, Array]:
    return propagate(totals, steps, start)


@_propagate.defjvp
def _propagate_jvp(start: str, primals: tuple, tangents: tuple) -> tuple:
    # Reverse mode cannot pass a loop of unknown length, so the few derivatives go forwards.
    (totals, unravel), change = ravel_pytree(primals[0]), ravel_pytree(tangents[0])[0]

    def twice(totals: Array) -> tuple:
        return (propagate(unravel(totals), primals[1], start),) * 2

    jacobian, states = jax.jacfwd(twice, has_aux=True)(totals)
    return states, jax.tree.map(lambda x: jnp.dot(x, change, precision="highest"), jacobian)
