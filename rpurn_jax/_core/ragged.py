"""Clusters of unequal lengths, stored end to end."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


def code_dtype(num_colours: int) -> np.dtype:
    """Return the smallest signed integer type that holds every code.

    It is signed so that differences of codes do not wrap round.
    """
    return np.min_scalar_type(-num_colours)


@dataclasses.dataclass(frozen=True, eq=False)
class Ragged:
    """The draws of every cluster in one array.

    Attributes:
        codes: colour codes, cluster after cluster, each in time order.
        lengths: the number of draws in each cluster.
        num_colours: k.
    """

    codes: NDArray[np.integer]
    lengths: NDArray[np.int64]
    num_colours: int

    @functools.cached_property
    def starts(self) -> NDArray[np.int64]:
        """Where each cluster begins in `codes`."""
        return np.cumsum(self.lengths) - self.lengths

    @functools.cached_property
    def counts(self) -> NDArray[np.int64]:
        """How often each cluster drew each colour, shape (clusters, k)."""
        shape = (len(self.lengths), self.num_colours)
        cells = np.repeat(np.arange(shape[0]) * shape[1], self.lengths)
        cells += self.codes
        counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
        counts.flags.writeable = False
        return counts

    @property
    def padded(self) -> NDArray[np.integer]:
        """The codes with a row for each cluster, and -1 past its length."""
        return in_rows(self, self.codes, -1)

    @functools.cached_property
    def _colourless(self) -> "Ragged":
        """The same draws, all of one colour, whose weight is then the urn's total."""
        return Ragged(np.zeros(len(self.codes), np.int8), self.lengths, 1)

    @functools.cached_property
    def _layouts(self) -> dict[Any, Any]:
        """The arrangements of these draws on a device, each made once."""
        return {}


def clusters_and_steps(data: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's cluster, and the number of earlier draws in it."""
    cluster = np.repeat(np.arange(len(data.lengths)), data.lengths)
    return cluster, np.arange(len(cluster)) - data.starts[cluster]


class Cells(NamedTuple):
    """The pairs of a colour and a cluster that occur, by colour and then by cluster.

    Attributes:
        colours, clusters, sizes: each cell's colour, its cluster, and its number of draws.
        starts: where its draws begin in `order` and `gaps`.
        order: the draws by colour, cluster and time.
        gaps: the steps to each from the last draw in its cell, or 0 for the cell's first.
    """

    colours: np.ndarray
    clusters: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray
    order: np.ndarray
    gaps: np.ndarray

    def repeated(self) -> "Cells":
        """Return those with more than one draw."""
        return Cells._make([*(x[self.sizes > 1] for x in self[:4]), self.order, self.gaps])


def cells_of(data: Ragged) -> Cells:
    order = np.argsort(data.codes, kind="stable")
    colours, clusters, steps = (x[order] for x in (data.codes, *clusters_and_steps(data)))
    is_first = np.ones(len(order), bool)
    is_first[1:] = (colours[1:] != colours[:-1]) | (clusters[1:] != clusters[:-1])
    starts, gaps = np.flatnonzero(is_first), np.diff(steps, prepend=0) * ~is_first
    sizes = np.diff(starts, append=len(order))
    return Cells(colours[starts].astype(int), clusters[starts], sizes, starts, order, gaps)


def time_between(gaps: np.ndarray, draws: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the sum of the `gaps` in time over so many `steps` up to each of the `draws`.

    A running sum would lose a gap of seconds after one of years, so its rounding errors are kept.
    """
    sums = gaps.cumsum()
    errors = (gaps - np.diff(sums, prepend=0)).cumsum()
    return np.maximum(sum(x[draws] - x[draws - steps] for x in (sums, errors)), 0)


def places_of(data: Ragged, rows: np.ndarray) -> np.ndarray:
    """Return where the draws of these clusters stand in `codes`."""
    lengths = data.lengths[rows]
    return np.arange(lengths.sum()) + (data.starts[rows] - lengths.cumsum() + lengths).repeat(
        lengths
    )


def of_rows(data: Ragged, rows: np.ndarray) -> Ragged:
    return Ragged(data.codes[places_of(data, rows)], data.lengths[rows], data.num_colours)


def in_rows(data: Ragged, values: np.ndarray, filler: int = 0) -> np.ndarray:
    """Give a value for each draw a row for each cluster."""
    rows = np.full((len(data.lengths), data.lengths.max(initial=0)), filler, values.dtype)
    rows[np.arange(rows.shape[1]) < data.lengths[:, None]] = values
    return rows


def equally_long(data: Ragged) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the clusters of each length, and their draws' places, shape (clusters, length)."""
    by_length = np.argsort(data.lengths, kind="stable")
    for rows in np.split(by_length, np.flatnonzero(np.diff(data.lengths[by_length])) + 1):
        if len(rows):
            yield rows, data.starts[rows, None] + np.arange(data.lengths[rows[0]])
