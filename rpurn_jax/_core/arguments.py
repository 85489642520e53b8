"""Checks of arguments. Values are checked when concrete and skipped when traced."""

import numbers
import operator
from collections.abc import Collection
from types import UnionType
from typing import Any

import jax
import numpy as np


class ArgumentTypeError(TypeError, ValueError):
    """An argument of the wrong type. It is a ValueError too, as all bad input is."""


def check_type(name: str, value: object, kind: type | UnionType, in_words: str) -> None:
    if not isinstance(value, kind):
        raise ArgumentTypeError(f"{name} must be {in_words}, got {type(value).__name__}.")


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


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


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_probability(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value!r}.")


def check_non_negative(name: str, value: Any) -> None:
    if is_traced(value):
        return
    array = np.asarray(value)
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must be finite and at least 0, got {array[bad][0]:g}{where}.")


def check_codes(name: str, codes: Any, num_colours: int) -> None:
    if not np.issubdtype(codes.dtype, np.integer):
        raise ValueError(
            f"{name} must hold integer codes, got dtype {codes.dtype}. "
            "For labels, use Sequences.from_arrays."
        )
    if is_traced(codes) or codes.size == 0:
        return
    if isinstance(codes, jax.Array) and not codes.is_fully_addressable:
        return
    array = np.asarray(codes)
    for code in (int(array.min()), int(array.max())):
        if not 0 <= code < num_colours:
            raise ValueError(
                f"{name} holds the code {code}, but with {num_colours} colours "
                f"codes run from 0 to {num_colours - 1}."
            )
