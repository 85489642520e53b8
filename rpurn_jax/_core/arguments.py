"""Checks of arguments. Values are checked when concrete and skipped when traced."""

import numbers
import operator
from collections.abc import Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rpurn_jax._errors import ArgumentTypeError, check_unmasked
from rpurn_jax._warnings import InputWarning, warn


def is_traced(*values: Any) -> bool:
    # JAX warns of generators and the like unless it is told that they are leaves.
    leaves = jax.tree.leaves(
        values, lambda x: isinstance(x, Iterable) and not isinstance(x, list | tuple | dict)
    )
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_known(*values: Any) -> bool:
    """Return whether the values can be read: none is traced, or held in part by another process."""
    return not is_traced(*values) and all(getattr(x, "is_fully_addressable", True) for x in values)


def as_floats(name: str, value: Any, kinds: str = "biuf") -> Array | np.ndarray:
    """Return numbers of these dtype kinds as floats. Those on the host stay there, unrounded."""
    check_unmasked(name, value)
    try:
        if isinstance(value, Array) or is_traced(value):
            array = jnp.asarray(value)
            if jnp.issubdtype(array.dtype, jnp.floating):
                return array
            if array.dtype.kind != "c":
                return array.astype(float)
        host = np.array(value)
        # NumPy would turn None into NaN.
        if host.dtype.kind in kinds or (host.dtype == object and None not in host.flat):
            host = host.astype(np.float32 if host.dtype == np.float32 else np.float64)
            host.flags.writeable = False
            return host
    except (TypeError, ValueError, OverflowError, AttributeError):
        pass
    raise ArgumentTypeError(f"{name} must be a number or a regular array, got {value!r}.")


def as_integers(name: str, value: Any, irregular: str) -> Any:
    """Return an array, whose dtype is still unchecked. `irregular` words the error if ragged."""
    if isinstance(value, Array):
        return value
    check_unmasked(name, value)
    try:
        array = jnp.asarray(value) if is_traced(value) else np.array(value)
    except ValueError:
        raise ValueError(f"{name} {irregular}.") from None
    return array if array.size else array.astype(int)


def real_array(name: str, value: Any, dtype: DTypeLike | None = None) -> Array:
    """Return numbers as a JAX array. A Python number adopts the precision of what it meets."""
    floats = as_floats(name, value)
    return jnp.asarray(float(value) if type(value) in (int, float) else floats, dtype)


def common_batch(name: str, shape: tuple[int, ...], urn_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the leading axes of an argument against the urn's."""
    try:
        return np.broadcast_shapes(shape, urn_shape)
    except ValueError:
        raise ValueError(
            f"{name}, with the axes {shape}, does not broadcast against the cluster axes "
            f"{urn_shape}. For every pair, give the urn's fields a trailing axis."
        ) from None


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int, or explain why it cannot be a size."""
    if is_traced(value):
        raise ValueError(f"{name} sets a shape, so it cannot be traced: mark it static under jit.")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return number


def optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else whole_number(name, value, minimum=1)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if is_traced(value) or getattr(value, "ndim", 0) > 0 or value not in (True, False, None):
        raise ArgumentTypeError(f"{name} must be True or False, and not traced, got {value!r}.")


def check_probability(name: str, value: Any) -> None:
    message = f"{name} must lie between 0 and 1, got {value!r}."
    if not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{message} Give a plain number.")
    if value <= 0 or not value < 1:
        raise ValueError(message)


def coverage(level: float) -> tuple[float, list[str]]:
    """Nobody wants 5% intervals, or to reject below 0.95: such a level is the other kind."""
    check_probability("level", level)
    if level >= 0.5:
        return level, []
    return 1 - level, [
        f"level={level:g} was taken for the significance level. Here level is the coverage of "
        f"intervals: pass level={1 - level:g}."
    ]


def checked_level(level: float) -> float:
    """Return the `coverage`, and warn at once if it is not the level that was given."""
    level, notes = coverage(level)
    warn(map(InputWarning, notes))
    return level


def check_non_negative(name: str, value: Any) -> None:
    if not is_known(value):
        return
    array = np.asarray(value)
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must be finite and at least 0, got {array[bad][0]:g}{where}.")


def check_codes(name: str, codes: Any, num_colours: int) -> None:
    if getattr(codes.dtype, "kind", None) not in ("i", "u"):
        raise ArgumentTypeError(
            f"{name} must hold integer codes, got dtype {codes.dtype}. "
            "For labels, use Sequences.from_arrays."
        )
    if not is_known(codes) or codes.size == 0:
        return
    array = np.asarray(codes)
    for code in (int(array.min()), int(array.max())):
        if not 0 <= code < num_colours:
            raise ValueError(
                f"{name} holds the code {code}, but with {num_colours} colours "
                f"codes run from 0 to {num_colours - 1}."
            )


def is_colour(codes: Array, num_colours: int) -> Array:
    """Return which codes are in range, in their own type, since a cast might wrap round."""
    return (codes >= 0) & (codes <= min(num_colours - 1, jnp.iinfo(codes.dtype).max))


def checked_draws(draws: Any, num_colours: int, urn_shape: tuple[int, ...]) -> Array:
    """Return colour codes of shape (..., steps), with the urn's batch among their leading axes."""
    draws = as_integers("draws", draws, "has rows of unequal lengths")
    check_codes("draws", draws, num_colours)
    if draws.ndim == 0:
        raise ValueError("draws must have shape (..., steps), got a single code.")
    batch_shape = common_batch("draws", draws.shape[:-1], urn_shape)
    return jnp.broadcast_to(draws, (*batch_shape, draws.shape[-1]))
