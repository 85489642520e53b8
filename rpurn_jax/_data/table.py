"""Counts by cluster and category, from whatever holds them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences


class Table(NamedTuple):
    """Counts as float64, so that no integer type can overflow."""

    counts: np.ndarray
    clusters: tuple[Hashable, ...]
    categories: tuple[Hashable, ...]

    @property
    def sizes(self) -> np.ndarray:
        return np.einsum("ij->i", self.counts)

    def rows(self, indices: Any) -> "Table":
        return Table(
            self.counts[indices], tuple(self.clusters[i] for i in indices), self.categories
        )

    def widened(self, categories: Sequence[Hashable]) -> "Table":
        """Add those of `categories` that are new, with counts of 0."""
        found = positions(categories, self.categories)
        new = [label for label, index in zip(categories, found, strict=True) if index < 0]
        counts = np.pad(self.counts, ((0, 0), (0, len(new))))
        return Table(counts, self.clusters, (*self.categories, *new))


def to_table(name: str, source: Any) -> Table:
    """Accept `Sequences`, a frame, a mapping, or an array of shape (k,) or (clusters, k)."""
    if isinstance(source, Sequences):
        return Table(source.counts.astype(float), source.clusters, source.categories)
    frame = to_frame(name, source)
    counts = frame.to_numpy()
    if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))).any():
        raise ValueError(f"{name} must be whole numbers of at least 0, got {counts[bad][0]:g}.")
    table = Table(counts, tuple(frame.index.tolist()), tuple(frame.columns.tolist()))
    if (table.sizes == 0).any():
        raise ValueError(f"Cluster {table.clusters[table.sizes.argmin()]!r} of {name} is empty.")
    return table


def to_frame(name: str, source: Any) -> pd.DataFrame:
    """Return numbers with a row for each cluster, under the labels that `source` has."""
    try:
        source = source.to_pandas() if hasattr(source, "coords") else source
        if isinstance(source, Mapping) and all(map(pd.api.types.is_list_like, source.values())):
            frame = pd.DataFrame([pd.Series(x) for x in source.values()], index=list(source))
        elif isinstance(source, Mapping | pd.Series):
            frame = pd.DataFrame([dict(source)])
        elif isinstance(source, pd.DataFrame):
            frame = source
        else:
            columns = getattr(source, "columns", None)
            frame = pd.DataFrame(np.atleast_2d(np.asarray(source, float)), columns=columns)
        frame = frame.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be numbers of shape (k,) or (clusters, k), or labelled ones: {error}."
        ) from None
    if frame.empty:
        raise ValueError(f"{name} is empty.")
    for labels in (frame.index, frame.columns):
        if labels.has_duplicates:
            raise ValueError(f"{name} repeats {listed(list(labels[labels.duplicated()]))}.")
    return frame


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


def required_positions(
    labels: Sequence[Hashable], among: Sequence[Hashable], owner: str
) -> np.ndarray:
    found = positions(labels, among)
    if missing := [label for label, index in zip(labels, found, strict=True) if index < 0]:
        raise ValueError(f"{owner} lacks {listed(missing)}. It has {listed(among, 12)}.")
    return found


CountsLike = Table | Any
