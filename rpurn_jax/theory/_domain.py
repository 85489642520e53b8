"""Where a result holds. Outside, concrete arguments raise and traced ones give NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpurn_jax._core.arguments import common_batch, is_traced
from rpurn_jax._core.devices import with_auto_axes
from rpurn_jax._core.urn import (
    AnyUrn,
    Floats,
    Kind,
    MultiscaleUrn,
    UrnBase,
    check_one_memory,
    check_urn,
    in_one_precision,
)
from rpurn_jax._errors import ArgumentTypeError

MAX_STEPS = 2**31 - 1


def require(holds: Any, message: str) -> Array:
    """Return a factor for the result: 1 where `holds`, and NaN elsewhere.

    A factor, unlike a `where`, makes the gradient NaN too.
    """
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message)
    return jnp.where(holds, 1.0, jnp.nan)


def fields(urn: Kind, multiscale: bool = False) -> Kind:
    """Return the urn in JAX arrays, broadcast to its batch. A traced urn that is invalid gets NaN.

    A MultiscaleUrn is refused, unless the result holds for `multiscale` urns.
    """
    if multiscale:
        check_urn(urn)
    else:
        check_one_memory("urn", urn)
    values = in_one_precision(urn)
    if isinstance(urn, MultiscaleUrn):
        # Each result for several memories is a limit, or refuses a start.
        values = values._replace(B0=None)
    return _broadcast(values, urn.batch_shape)


def ergodic(urn: Kind, name: str, multiscale: bool = False) -> Kind:
    """Return the fields of an urn that forgets its start: beta < 1 and |b0| > 0."""
    values = fields(urn, multiscale)
    forgets = _throughout(values.beta < 1, values) & (values.b0.sum(-1) > 0)
    message = f"{name} needs beta < 1 and |b0| > 0: otherwise the urn never forgets its start."
    return times(values, require(forgets, message))


@jax.jit
def times(urn: Kind, factor: Array) -> Kind:
    """Multiply every field by a factor from `require`."""
    return urn._each(lambda x, rank: x * (factor[..., None] if rank else factor))


def with_steps(
    urn: AnyUrn, value: Any, minimum: int = 0, name: str = "num_steps"
) -> tuple[Array, Array]:
    """Return step numbers as int32 with the rank of the result, and a factor for that result."""
    message = f"{name} must hold whole numbers from {minimum} to {MAX_STEPS}, got {value!r}."
    try:
        steps = value if isinstance(value, Array) and is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise ArgumentTypeError(message) from None
    if isinstance(steps, np.ndarray) and steps.dtype.kind in "iuf":
        steps = steps.astype(np.float64)
        require((steps >= minimum) & (steps <= MAX_STEPS) & (steps == np.round(steps)), message)
    elif steps.dtype.kind not in "iu":
        raise ArgumentTypeError(message)
    rank = len(common_batch(name, steps.shape, urn.b0.shape[:-1]))
    steps = with_rank(steps, rank)
    whole = steps.astype(np.int32)
    return jnp.asarray(whole), require((whole >= minimum) & (whole == steps), message)


def with_rank(x: Any, rank: int) -> Any:
    """Add leading axes, so that `x` broadcasts without implicit rank promotion."""
    return x.reshape((1,) * (rank - x.ndim) + x.shape)


def with_batch_rank(urn: Kind, rank: int) -> Kind:
    return urn._each(lambda x, own: with_rank(x, rank + own))


@jax.custom_jvp
def no_derivative(x: Array, where: Array | bool) -> Array:
    """Return `x`, with a derivative of NaN at `where`."""
    return x


@no_derivative.defjvp
def _no_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, where = primals
    return x, tangents[0] * jnp.where(where, jnp.nan, 1.0)


def pinned(x: Floats) -> Array:
    """Return 1, as a factor for a result that has no derivative in `x`."""
    return 1 + 0 * no_derivative(x, True)


@jax.jit(static_argnums=1)
@with_auto_axes
def _broadcast(urn: Kind, batch_shape: tuple[int, ...]) -> Kind:
    urn = urn._broadcast_to(batch_shape)
    holds = [x >= 0 for x in jax.tree.leaves(urn)] + [urn.beta <= 1] * isinstance(
        urn, MultiscaleUrn
    )
    valid = jnp.stack([_throughout(x, urn) for x in holds]).all(0)
    return times(urn, jnp.where(valid, 1.0, jnp.nan))


def _throughout(holds: Any, urn: UrnBase) -> Any:
    """Return whether something holds for every colour or memory of each urn in the batch."""
    return holds.all(-1) if holds.ndim == urn.b0.ndim else holds
