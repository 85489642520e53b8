"""Labels of categories, clusters and groups: making them plain, sorting and matching them."""

import itertools
import numbers
import re
import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._errors import ArgumentTypeError, check_unmasked


def to_tuple(name: str, values: Iterable[Any], kind: str) -> tuple[Any, ...]:
    try:
        return tuple(values)
    except TypeError:
        raise ArgumentTypeError(f"{name} must be a list of {kind}, got {quoted(values)}.") from None


def to_array(name: str, values: Any, dtype: type | None = None) -> np.ndarray:
    check_unmasked(name, values)
    try:
        return np.asarray(values, dtype)
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(f"{name} cannot be made an array: {quoted(error)}.") from error


def is_sequence(value: Any) -> bool:
    sized = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | bytes | Set | Mapping)


def plain_label(name: str, value: Any) -> Hashable:
    """Return a Python value in place of a NumPy or JAX scalar."""
    if type(value) in (str, int):
        return value
    try:
        if isinstance(value, np.datetime64):
            return pd.Timestamp(value)
        label = value.item() if isinstance(value, np.generic) or _on_device(value) else value
        hash(label)
    except (TypeError, ValueError, NotImplementedError):
        raise ArgumentTypeError(
            f"{name} holds {quoted(value)}, which cannot be a label. Use text, numbers or tuples."
        ) from None
    return label


def _on_device(value: Any) -> bool:
    """Whether a value is a JAX array. One can exist only once JAX has been imported."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


def distinct_labels(name: str, labels: Iterable[Any]) -> tuple[Hashable, ...]:
    if isinstance(labels, range):
        return tuple(labels)
    plain = tuple(plain_label(name, label) for label in to_tuple(name, labels, "labels"))
    if repeated := [label for label, count in Counter(plain).items() if count > 1]:
        raise ValueError(f"{name} must be distinct, but {repeated[0]!r} is repeated.")
    return plain


def sorted_labels(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    def numbers_first(label: Any) -> tuple[int, Any]:
        return (0, label) if isinstance(label, numbers.Real) else (1, str(label))

    return tuple(sorted(labels, key=numbers_first))


def has_labels(axis: pd.Index, wanted: Sequence[Hashable]) -> bool:
    """Return whether a pandas axis holds labels, and not the 0, 1, 2 that pandas makes up."""
    made_up = axis.name is None and axis.tolist() == list(range(len(axis)))
    return not made_up or bool((positions(wanted, axis.tolist()) >= 0).all())


def positions(labels: Sequence[Hashable], among: Sequence[Hashable]) -> np.ndarray:
    """Return where each label stands, or -1. A file's labels are text, so 2012 finds "2012"."""
    if tuple(labels) == tuple(among) and len(set(among)) == len(among):
        return np.arange(len(labels))
    exact = {label: index for index, label in enumerate(among)}
    spelled = {str(label): index for index, label in enumerate(among)}
    return np.array([exact.get(x, spelled.get(str(x), -1)) for x in labels], int)


def chosen_positions(name: str, labels: Iterable[Any], among: Sequence[Hashable]) -> np.ndarray:
    """Return where the labels that the argument `name` chooses stand, each once."""
    plain = dict.fromkeys(plain_label(name, label) for label in to_tuple(name, labels, "labels"))
    return required_positions(list(plain), among, f"For {name}, the data")


def required_positions(
    labels: Sequence[Hashable], among: Sequence[Hashable], owner: str
) -> np.ndarray:
    places = positions(labels, among)
    if missing := [label for label, index in zip(labels, places, strict=True) if index < 0]:
        raise ValueError(f"{owner} lacks {listed(missing)}. It has {listed(among, 12)}.")
    return places


def rest_label(taken: Iterable[str]) -> str:
    """Return a label for the rare categories together, which is none of those that are taken."""
    folded = {label.casefold() for label in taken}
    labels = (f"(other {n})" if n > 1 else "(other)" for n in itertools.count(1))
    return next(label for label in labels if label not in folded)


def is_rest_label(label: Hashable) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(r"\(other( \d+)?\)", label))


def check_same_rest(name: str, labels: Sequence[Hashable], others: Sequence[Hashable]) -> None:
    """Refuse to compare data whose rare categories were joined in different ways."""
    rests = [x[-1] for x in (labels, others) if is_rest_label(x[-1])]
    if rests and set(labels) != set(others):
        raise ValueError(
            f"{quoted(rests[0])} does not stand for the same categories in {name} and in the data. "
            "Read both with the same categories=, beside max_categories=."
        )
