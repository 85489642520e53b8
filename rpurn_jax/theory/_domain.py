"""Where a result holds. Outside, concrete arguments raise and traced ones give NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpurn_jax._core.arguments import ArgumentTypeError, common_batch, is_traced
from rpurn_jax._core.urn import Parameters, Urn, parameters

MAX_STEPS = 2**31 - 1


def require(holds: Any, message: str) -> Array:
    """Return a factor for the result: 1 where `holds`, and NaN elsewhere.

    A factor, unlike a `where`, makes the gradient NaN too.
    """
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message)
    return jnp.where(holds, 1.0, jnp.nan)


def fields(urn: Urn) -> Parameters:
    """Return the urn's fields, broadcast to its batch. A traced urn that is invalid gets NaN."""
    return _broadcast(parameters(urn), urn.batch_shape)


def ergodic(urn: Urn, name: str) -> Parameters:
    """Return the fields of an urn that forgets its start: beta < 1 and |b0| > 0."""
    values = fields(urn)
    message = f"{name} needs beta < 1 and |b0| > 0: otherwise the urn never forgets its start."
    return times(values, require((values.beta < 1) & (values.b0.sum(-1) > 0), message))


@jax.jit
def times(urn: Parameters, factor: Array) -> Parameters:
    """Multiply every field by a factor from `require`."""
    alpha, beta, b0, B0 = urn
    return Parameters(alpha * factor, beta * factor, b0 * factor[..., None], B0 * factor[..., None])


def with_steps(
    urn: Parameters, value: Any, minimum: int = 0, name: str = "num_steps"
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
    rank = len(common_batch(name, steps.shape, urn.alpha.shape))
    steps = with_rank(steps, rank)
    whole = steps.astype(np.int32)
    return jnp.asarray(whole), require((whole >= minimum) & (whole == steps), message)


def with_rank(x: Any, rank: int) -> Any:
    """Add leading axes, so that `x` broadcasts without implicit rank promotion."""
    return x.reshape((1,) * (rank - x.ndim) + x.shape)


def with_batch_rank(urn: Parameters, rank: int) -> Parameters:
    return Parameters(*map(with_rank, urn, (rank, rank, rank + 1, rank + 1)))


@jax.custom_jvp
def no_derivative(x: Array, where: Array | bool) -> Array:
    """Return `x`, with a derivative of NaN at `where`."""
    return x


@no_derivative.defjvp
def _no_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, where = primals
    return x, tangents[0] * jnp.where(where, jnp.nan, 1.0)


def pinned(x: Array) -> Array:
    """Return 1, as a factor for a result that has no derivative in `x`."""
    return 1 + 0 * no_derivative(x, True)


@jax.jit(static_argnums=1)
def _broadcast(urn: Parameters, batch_shape: tuple[int, ...]) -> Parameters:
    alpha, beta, b0, B0 = urn = urn.broadcast_to(batch_shape)
    valid = (alpha >= 0) & (beta >= 0) & ((b0 >= 0) & (B0 >= 0)).all(-1)
    return times(urn, jnp.where(valid, 1.0, jnp.nan))
