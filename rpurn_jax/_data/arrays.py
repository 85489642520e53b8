"""From arrays and lists of sequences to one array, with notes on what may have been meant."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rpurn_jax._data.labels import is_sequence, to_array
from rpurn_jax._display import counted


class Joined(NamedTuple):
    """All the values, cluster after cluster.

    Attributes:
        keys: a mapping's keys.
        levels: the labels in order, if the sequences are ordered categoricals.
        shown: which of the values as given were not masked, or None if all are here.
    """

    values: np.ndarray
    lengths: list[int]
    keys: list[Hashable] | None
    levels: list[Hashable] | None
    shown: np.ndarray | None
    notes: list[str]


def end_to_end(name: str, arrays: Any, rows_are_clusters: bool = False) -> Joined:
    keys = None
    if isinstance(arrays, Mapping):
        keys, arrays = list(arrays), list(arrays.values())
    if not is_sequence(arrays) or hasattr(arrays, "columns"):
        raise ValueError(
            f"{name} must hold sequences of labels, got {type(arrays).__name__}. "
            "For a file or a data frame, use read."
        )
    notes = []
    if keys is None and not rows_are_clusters and _is_a_column(arrays):
        notes.append(
            f"{name} has the shape ({len(arrays)}, 1), and was read as {len(arrays):,} clusters of "
            f"one observation. If it is one sequence, pass numpy.ravel({name})."
        )
    is_array = isinstance(arrays, np.ndarray | jax.Array) and arrays.dtype != object
    if is_array and arrays.ndim not in (1, 2):
        raise ValueError(f"Expected shape (steps,) or (clusters, steps), got {arrays.shape}.")
    if is_array and not isinstance(arrays, np.ma.MaskedArray):
        table = np.atleast_2d(to_array(name, arrays))
        return Joined(table.ravel(), [table.shape[1]] * len(table), keys, None, None, notes)

    rows = list(arrays)
    if not any(map(is_sequence, rows)):
        rows = [arrays if isinstance(arrays, np.ma.MaskedArray) or _levels(arrays) else rows]
    if not all(map(is_sequence, rows)):
        raise ValueError("Expected a sequence for each cluster, but some are single labels.")
    parts = [_flat(name, row) for row in rows]
    shown = None
    if any(map(np.ma.is_masked, rows)):
        masks = [
            np.broadcast_to(np.ma.getmask(x), len(y)) for x, y in zip(rows, parts, strict=True)
        ]
        parts, shown = [x[~y] for x, y in zip(parts, masks, strict=True)], ~np.concatenate(masks)
        if not all(map(len, parts)):
            raise ValueError(f"The mask of {name} hides a whole cluster. Leave that row out.")
        hidden = counted(int((~shown).sum()), "observation")
        notes.append(f"Dropped the {hidden} that the mask of {name} hides.")
    if len({part.dtype.kind for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    levels = _levels(rows[0])
    levels = levels if levels and all(_levels(row) == levels for row in rows) else None
    return Joined(np.concatenate(parts), list(map(len, parts)), keys, levels, shown, notes)


def _is_a_column(arrays: Any) -> bool:
    if isinstance(arrays, list | tuple):
        return len(arrays) > 1 and all(isinstance(x, list | tuple) and len(x) == 1 for x in arrays)
    return getattr(arrays, "shape", ())[1:] == (1,) and len(arrays) > 1


def _flat(name: str, row: Any) -> np.ndarray:
    row = row.data if isinstance(row, np.ma.MaskedArray) else row
    # Lists become objects, or NumPy would turn [1, "a"] into text.
    part = to_array(name, row, None if hasattr(row, "dtype") else object)
    if part.ndim != 1:
        raise ValueError("Each cluster must be a flat sequence of labels.")
    return part


def _levels(row: Any) -> list[Hashable] | None:
    """Return the levels of pandas' ordered categorical, or of Polars' Enum."""
    dtype = getattr(row, "dtype", None)
    is_ordered = (
        dtype.ordered if isinstance(dtype, pd.CategoricalDtype) else type(dtype).__name__ == "Enum"
    )
    return list(dtype.categories) if dtype is not None and is_ordered else None


def doubtful_codes(name: str, codes: np.ndarray) -> list[str]:
    """Say so if the codes leave many categories unseen, or the first, as other numbers would."""
    seen = np.bincount(codes.astype(np.intp, copy=False)) > 0
    few = len(seen) > 3 and (codes.size < len(seen) or 2 * seen.sum() < len(seen))
    if seen[0] and not few:
        return []
    unseen = "code 0 never occurs" if not seen[0] else "most never occur"
    if few:
        unseen += f", and only {seen.sum():,} of them do"
    return [
        f"{name} was read as codes of the {len(seen):,} categories 0 to {len(seen) - 1}, but "
        f"{unseen}. If the numbers are labels, or start at 1, pass Sequences.from_arrays({name}). "
        "If they are counts, pass them to chi2_test as counts=."
    ]
