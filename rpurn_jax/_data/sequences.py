"""Labelled sequences of categories."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._core.arguments import check_codes
from rpurn_jax._core.ragged import Ragged, code_dtype
from rpurn_jax._data.groups import group_labels
from rpurn_jax._data.labels import distinct_labels, is_sequence, sorted_labels

MAX_CATEGORIES = 10_000
MAX_COUNTS = 100_000_000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Sequences(Ragged):
    """Observations in time order, in clusters of any lengths.

    Build one with `read` or `Sequences.from_arrays`. Under `jax.jit` it is a constant.

    Attributes:
        codes: each observation's position in `categories`, cluster after cluster.
        lengths: the number of observations in each cluster.
        categories: the k category labels.
        clusters: the cluster labels.
        groups: the label of each cluster's group, such as its arm of an A/B test. None where
            there are no groups.
        counts: observations by cluster and category, shape (clusters, k).
        notes: what reading the data guessed, merged or dropped, in sentences.
        ties: for each observation, whether it has the same time as the one before it.
            None where no times are known.
    """

    categories: tuple[Hashable, ...]
    clusters: tuple[Hashable, ...]
    groups: tuple[Hashable, ...] | None
    notes: tuple[str, ...]
    ties: NDArray[np.bool_] | None

    def __init__(
        self,
        codes: Any,
        lengths: Any,
        categories: Iterable[Hashable],
        clusters: Iterable[Hashable] | None = None,
        *,
        groups: Any = None,
        notes: Iterable[str] = (),
        ties: Any = None,
    ) -> None:
        codes, lengths = np.asarray(codes), np.asarray(lengths)
        categories = distinct_labels("categories", categories)
        clusters = distinct_labels(
            "clusters", range(len(lengths)) if clusters is None else clusters
        )
        _check_sizes(codes, lengths, categories, clusters)
        check_codes("codes", codes, len(categories))
        fields = {
            "codes": codes.astype(code_dtype(len(categories))),
            "lengths": lengths.astype(np.int64),
            "num_colours": len(categories),
            "categories": categories,
            "clusters": clusters,
            "groups": None if groups is None else group_labels(groups, clusters),
            "notes": tuple(notes),
            "ties": None if ties is None else np.array(ties, bool).reshape(codes.shape),
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def from_arrays(
        cls,
        arrays: Any,
        categories: Iterable[Hashable] | None = None,
        *,
        clusters: Iterable[Hashable] | None = None,
        groups: Any = None,
    ) -> "Sequences":
        """Build from one sequence of labels for each cluster.

        Args:
            arrays: a list of sequences, a mapping from cluster label to sequence, an array of
                shape (clusters, steps), or a single sequence.
            categories: the labels in the order wanted, which may include some never observed.
                By default, those observed, sorted.
            clusters: a label for each cluster. By default 0, 1, 2 and so on.
            groups: each cluster's group, as a sequence in the clusters' order, or as a mapping
                or a labelled series by cluster label.
        """
        if isinstance(arrays, Mapping):
            clusters = arrays.keys() if clusters is None else clusters
            arrays = list(arrays.values())
        labels, lengths = _end_to_end(arrays)
        try:
            codes, seen = pd.factorize(labels)
        except TypeError as error:
            raise ValueError(f"arrays holds something that cannot be a label: {error}.") from None
        if (codes < 0).any():
            raise ValueError(
                f"arrays holds {(codes < 0).sum()} missing values (None or NaN). "
                "Remove them, or give them a label."
            )
        observed = distinct_labels("arrays", seen)
        categories = (
            sorted_labels(observed)
            if categories is None
            else distinct_labels("categories", categories)
        )
        position = {label: index for index, label in enumerate(categories)}
        if unknown := [label for label in observed if label not in position]:
            raise ValueError(f"arrays holds {unknown[:5]}, not among categories {categories}.")
        recoded = np.array([position[label] for label in observed], code_dtype(len(categories)))
        return cls(recoded[codes], lengths, categories, clusters, groups=groups)

    def to_arrays(self) -> list[NDArray[np.integer]]:
        """Return each cluster's codes."""
        return np.split(self.codes, self.starts[1:])

    def __reduce__(self) -> tuple:
        # A copy is checked and frozen afresh, and leaves the device's arrays behind.
        build = functools.partial(Sequences, groups=self.groups, notes=self.notes, ties=self.ties)
        return build, (self.codes, self.lengths, self.categories, self.clusters)

    def __repr__(self) -> str:
        shown = [*map(repr, self.categories[:8]), *["..."] * (self.num_colours > 8)]
        groups = "" if self.groups is None else f"groups={len(set(self.groups))}, "
        return (
            f"Sequences(observations={self.codes.size}, clusters={len(self.clusters)}, {groups}"
            f"categories=[{', '.join(shown)}])"
        )


def as_sequences(data: Any) -> Sequences:
    """Accept `Sequences`, or codes of shape (steps,) or (clusters, steps).

    Codes keep their meaning: one that never occurs below the largest is a category too.
    """
    if isinstance(data, Sequences):
        return data
    if isinstance(data, str) or hasattr(data, "columns") or hasattr(data, "__fspath__"):
        raise ValueError("data must be Sequences or integer codes: pass files and frames to read.")
    clusters = data.keys() if isinstance(data, Mapping) else None
    codes, lengths = _end_to_end(data if clusters is None else list(data.values()))
    if codes.dtype == object:
        codes = np.array(codes.tolist())
    if codes.size == 0:
        raise ValueError("data holds no observations.")
    check_codes("data", codes, MAX_CATEGORIES)
    return Sequences(codes, lengths, range(int(codes.max()) + 1), clusters)


def _end_to_end(arrays: Any) -> tuple[np.ndarray, list[int]]:
    if not is_sequence(arrays) or hasattr(arrays, "columns"):
        raise ValueError(
            f"Expected sequences of labels, got {type(arrays).__name__}. "
            "For a file or a data frame, use read."
        )
    if isinstance(arrays, np.ndarray | jax.Array) and arrays.dtype != object:
        if arrays.ndim not in (1, 2):
            raise ValueError(f"Expected shape (steps,) or (clusters, steps), got {arrays.shape}.")
        table = np.atleast_2d(np.asarray(arrays))
        return table.ravel(), [table.shape[1]] * len(table)
    rows = list(arrays)
    if not any(map(is_sequence, rows)):
        rows = [rows]
    if not all(map(is_sequence, rows)):
        raise ValueError("Expected a sequence for each cluster, but some are single labels.")
    # Lists become objects, or NumPy would turn [1, "a"] into text.
    parts = [np.asarray(row, None if hasattr(row, "dtype") else object) for row in rows]
    if any(part.ndim != 1 for part in parts):
        raise ValueError("Each cluster must be a flat sequence of labels.")
    if len({part.dtype.kind for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    return np.concatenate(parts), [len(part) for part in parts]


def _check_sizes(
    codes: np.ndarray, lengths: np.ndarray, categories: tuple, clusters: tuple
) -> None:
    if codes.size == 0:
        raise ValueError("There are no observations.")
    if codes.ndim != 1 or lengths.sum() != codes.size or (lengths < 0).any() or (lengths % 1).any():
        raise ValueError(
            f"lengths must be whole and add up to the {codes.size} codes, got {lengths}."
        )
    if len(clusters) != len(lengths):
        raise ValueError(f"clusters has {len(clusters)} labels for {len(lengths)} sequences.")
    if (lengths == 0).any():
        raise ValueError(f"Cluster {clusters[lengths.argmin()]!r} is empty. Leave it out.")
    if len(categories) > MAX_CATEGORIES:
        raise ValueError(
            f"There are {len(categories):,} categories, past the limit of {MAX_CATEGORIES:,}. "
            "Are they identifiers or measurements?"
        )
    check_counts(len(clusters), len(categories))


def check_counts(clusters: int, categories: int, advice: str = "") -> None:
    if clusters * categories > MAX_COUNTS:
        raise ValueError(
            f"{clusters:,} clusters by {categories:,} categories is past the limit of "
            f"{MAX_COUNTS:,} counts.{advice}"
        )
