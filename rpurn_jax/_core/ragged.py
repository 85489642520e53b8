"""Clusters of unequal lengths, stored end to end."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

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
    def _layouts(self) -> dict[Any, Any]:
        """The arrangements of these draws on a device, each made once."""
        return {}


def clusters_and_steps(data: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's cluster, and the number of earlier draws in it."""
    cluster = np.repeat(np.arange(len(data.lengths)), data.lengths)
    return cluster, np.arange(len(cluster)) - data.starts[cluster]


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
