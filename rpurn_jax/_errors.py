"""Refusing an argument of the wrong type. The reader does that too, and must not load JAX."""

from types import UnionType

import numpy as np


class ArgumentTypeError(TypeError, ValueError):
    """An argument of the wrong type. It is a ValueError too, as all bad input is."""


def check_type(name: str, value: object, kind: type | UnionType, in_words: str) -> None:
    if not isinstance(value, kind):
        raise ArgumentTypeError(f"{name} must be {in_words}, got {type(value).__name__}.")


def check_unmasked(name: str, value: object) -> None:
    """Refuse a masked array, whose hidden values NumPy would otherwise hand over as data."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has a mask, which cannot apply here. Fill in what it hides.")
