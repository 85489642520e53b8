"""Counts by cluster and category, from whatever holds them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from rpurn_jax._data.labels import positions
from rpurn_jax._data.matrices import Matrix, compact, is_mostly_empty, row_sums, stacked, tally
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._errors import check_unmasked

CountsLike: TypeAlias = (
    Sequences | pd.DataFrame | ArrayLike | Mapping[Any, ArrayLike | Mapping[Any, float]]
)


class Table(NamedTuple):
    """Counts as float64, so that no integer type can overflow."""

    counts: Matrix
    clusters: tuple[Hashable, ...]
    categories: tuple[Hashable, ...]

    @property
    def sizes(self) -> np.ndarray:
        return row_sums(self.counts)

    def rows(self, indices: Any) -> "Table":
        return Table(
            self.counts[indices], tuple(self.clusters[i] for i in indices), self.categories
        )

    def widened(self, categories: Sequence[Hashable]) -> "Table":
        """Add those of `categories` that are new, with counts of 0."""
        places = positions(categories, self.categories)
        new = [label for label, index in zip(categories, places, strict=True) if index < 0]
        zeros = compact(sparse.csr_array((len(self.clusters), len(new))))
        counts = stacked([self.counts, zeros], axis=1)
        return Table(counts, self.clusters, (*self.categories, *new))


def to_table(name: str, source: CountsLike) -> Table:
    """Accept `Sequences`, a frame, a mapping, or an array of shape (k,) or (clusters, k)."""
    if isinstance(source, Sequences):
        shape = len(source.lengths), source.num_colours
        counts = tally(np.arange(shape[0]).repeat(source.lengths), source.codes, shape)
        return Table(counts, source.clusters, source.categories)
    frame = to_frame(name, source)
    counts = frame.to_numpy()
    if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))).any():
        raise ValueError(f"{name} must be whole numbers of at least 0, got {counts[bad][0]:g}.")
    if is_mostly_empty(counts.shape, int(np.count_nonzero(counts))):
        counts = sparse.csr_array(counts)
    table = Table(counts, tuple(frame.index.tolist()), tuple(frame.columns.tolist()))
    if (table.sizes == 0).any():
        raise ValueError(f"Cluster {table.clusters[table.sizes.argmin()]!r} of {name} is empty.")
    return table


def to_frame(name: str, source: Any) -> pd.DataFrame:
    """Return numbers with a row for each cluster, under the labels that `source` has."""
    check_unmasked(name, source)
    try:
        source = source.to_pandas() if hasattr(source, "coords") else source
        if np.iscomplexobj(source):
            raise TypeError("these are complex")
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
