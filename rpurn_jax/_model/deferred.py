"""The clusters' own p0, drawn only when they are read.

A p0 for every cluster in every draw can fill gigabytes. But given how many of a cluster's
observations came from b0, its p0 is Dirichlet. So a fit may keep those counts, which follow the
observations, and leave the last step to whoever needs it. Each block of clusters in each draw has
its own generator, so a value is the same however it is reached.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from xarray.core import indexing

from rpurn_jax._core.ragged import Ragged, cells_of
from rpurn_jax._model.laws import Dirichlet

MOST_VALUES, MOST_KEPT = 1_000_000_000, 100_000_000
DRAWN_AT_ONCE = 1_000_000
_BLOCK_VALUES = 4096
_AXES = ("chain", "draw", "cluster", "category")
# A variable's encoding stays with it under indexing, and is dropped by arithmetic.
_SOURCE = "rpurn_source"


@dataclasses.dataclass(frozen=True, eq=False)
class DeferredP0:
    """Draws of shape (chain, draw, cluster, category).

    Attributes:
        data: the clusters.
        prior: (chain, draw, k), the concentrations of their Dirichlet law.
        total: (chain, draw), |b0|.
        from_b0: (chain, draw, cells with repeats), how many of each one's repeats came from b0.
            It is read one draw at a time. None leaves out the data, as for the prior.
        seed: fixes the values.
        merged: the place of each of the data's colours in `prior`, if some have been merged.
    """

    data: Ragged
    prior: np.ndarray
    total: np.ndarray
    from_b0: Any
    seed: int
    merged: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.total.shape, len(self.data.lengths), self.prior.shape[-1]

    def arrays(self) -> dict[str, xr.DataArray]:
        """Return p0 and b0. If they are small, they are drawn now."""
        whole = math.prod(self.shape) <= DRAWN_AT_ONCE
        p0 = b0 = _Drawn(self, scaled=False).labelled(whole)
        if (self.total != 1).any():
            b0 = _Drawn(self, scaled=True).labelled(whole)
        return {"p0": p0, "b0": b0}

    def merging(self, merged: np.ndarray) -> "DeferredP0":
        """Return other draws from the same posterior, in which colour i counts as merged[i]."""
        prior = np.array([x @ merging_matrix(merged) for x in self.prior])
        return dataclasses.replace(self, prior=prior, merged=merged)

    def block(self, chain: int, draw: int, number: int) -> np.ndarray:
        size, (count, k) = self.block_size, self.shape[2:]
        first = number * size
        shape = np.tile(self.prior[chain, draw], (min(size, count - first), 1))
        if self.from_b0 is not None:
            places, columns = self._cells
            own = slice(*places.searchsorted([first * k, (first + size) * k]))
            counts, repeated = np.ones(own.stop - own.start), np.flatnonzero(columns[own] >= 0)
            counts[repeated] += self.from_b0[chain, draw].take(columns[own][repeated])
            shape += np.bincount(places[own] - first * k, counts, shape.size).reshape(shape.shape)
        rng = np.random.default_rng(
            np.random.SeedSequence(self.seed, spawn_key=(chain, draw, number))
        )
        return Dirichlet(shape).draw(rng, shape.shape[:1])

    @property
    def block_size(self) -> int:
        return max(_BLOCK_VALUES // self.shape[-1], 1)

    @functools.cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's place among a draw's values, in order, and its column in `from_b0` or -1."""
        cells = cells_of(self.data)
        colours = cells.colours if self.merged is None else self.merged[cells.colours]
        places, repeated = cells.clusters * self.shape[-1] + colours, cells.sizes > 1
        order = np.argsort(places, kind="stable")
        return places[order], np.where(repeated, repeated.cumsum() - 1, -1)[order]


class _Drawn(xr.backends.BackendArray):
    """Lets xarray read part of p0, or of b0, as it would from a file."""

    def __init__(self, source: DeferredP0, scaled: bool) -> None:
        self.shape, self.dtype = source.shape, np.dtype(float)
        self._source, self._scaled, self._drawn = source, scaled, 0
        self._whole: np.ndarray | None = None

    def labelled(self, whole: bool) -> xr.DataArray:
        if whole:
            return xr.DataArray(self._read((slice(None),) * 4), dims=_AXES)
        lazy: Any = indexing.LazilyIndexedArray(self)
        array = xr.DataArray(xr.Variable(_AXES, indexing.CopyOnWriteArray(lazy)))
        array.encoding[_SOURCE] = self._source
        return array

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        indices = [np.arange(size)[x] for size, x in zip(self.shape, key, strict=True)]
        flat, shape = [np.ravel(x) for x in indices], [len(x) for x in indices if x.ndim]
        is_whole = all(map(np.array_equal, flat, map(np.arange, self.shape)))
        blocks = len(flat[0]) * len(flat[1]) * len(np.unique(flat[2] // self._source.block_size))
        self._drawn += blocks * min(self._source.block_size, self.shape[2]) * self.shape[3]
        # Once the parts have cost as much as the whole, the whole is kept, if there is room.
        is_due = math.prod(self.shape) <= min(self._drawn, MOST_KEPT)
        if self._whole is None and (is_whole or is_due):
            self._whole = self._values(*map(np.arange, self.shape))
        if self._whole is None:
            return self._values(*flat).reshape(shape)
        return (self._whole if is_whole else self._whole[np.ix_(*flat)]).reshape(shape)

    def _values(self, *indices: np.ndarray) -> np.ndarray:
        source, (chains, draws, clusters, colours) = self._source, indices
        check_size(len(chains) * len(draws) * len(clusters) * self.shape[-1])
        values = np.empty([len(x) for x in indices])
        blocks, rows = np.divmod(clusters, source.block_size)
        for number in np.unique(blocks).tolist():
            at = np.flatnonzero(blocks == number)
            for i, j in np.ndindex(values.shape[:2]):
                block = source.block(chains[i], draws[j], number)
                values[i, j, at] = block[rows[at]].take(colours, 1)
        if self._scaled:
            values *= source.total[np.ix_(chains, draws)][..., None, None]
        return values


def check_size(size: int) -> None:
    if size > MOST_VALUES:
        raise ValueError(
            f"The clusters' p0 are drawn when they are read, and these would take {size:,} "
            f"numbers, past the limit of {MOST_VALUES:,}. Select some clusters or draws first, "
            "as in posterior.isel(cluster=slice(10)), or lower num_draws."
        )


def keeping(colours: np.ndarray, num_colours: int) -> np.ndarray:
    """Number these colours in turn, and merge the rest. Merged colours are one of the same urn."""
    merged = np.full(num_colours, len(colours))
    merged[colours] = np.arange(len(colours))
    return merged


def merging_matrix(merged: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(merged)), (np.arange(len(merged)), merged)))


def deferred(array: xr.DataArray) -> DeferredP0 | None:
    """Return what these values will be drawn from, or None if they are held in memory."""
    return array.encoding.get(_SOURCE)
