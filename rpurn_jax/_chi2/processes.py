"""One table of counts from several processes, each of which holds its own clusters.

Every process then has the whole table, and runs the whole test. Only what needs the order of the
observations, or a cluster's own parameters, is worked out where the cluster is held.
"""

import itertools
import zlib
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from rpurn_jax._core.devices import gathered, own_place, spans_processes
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.labels import positions
from rpurn_jax._data.matrices import stacked
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._data.table import Table


class LocalShard(NamedTuple):
    """This process's part of the clusters. By default it is alone, and has them all.

    Attributes:
        mesh: None unless it spans processes.
        clusters: its own labels for them.
        first: where clusters are only numbered, the joined number of its cluster 0.
    """

    mesh: Mesh | None = None
    clusters: tuple[Hashable, ...] = ()
    first: int | None = None

    def places(self, wanted: Sequence[Hashable], own: Sequence[Hashable]) -> np.ndarray:
        """Return where each of the joined labels stands among some of its own, or -1."""
        return positions(wanted, _renumbered(own, self.first))

    def rows(self, table: Table) -> tuple[np.ndarray, Sequence[Hashable]]:
        """Return the joined table's rows that it holds, and its own labels for them."""
        if self.mesh is None:
            return np.arange(len(table.clusters)), table.clusters
        places = self.places(table.clusters, self.clusters)
        return np.flatnonzero(places >= 0), [self.clusters[i] for i in places[places >= 0]]

    def by_row(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Join every process's values, whose first axis goes with its rows, in the rows' order."""
        if self.mesh is None:
            return values
        numbers, parts = zip(*gathered((rows, values), self.mesh), strict=True)
        return np.concatenate(parts)[np.concatenate(numbers).argsort()]

    def for_fit_of(self, data: Sequences) -> "LocalShard":
        """Return the shard that goes with a fit: everything, if all have the same data in it."""
        if self.mesh is None:
            return self
        marks = gathered((data.clusters, zlib.crc32(data.codes.tobytes())), self.mesh)
        return LocalShard() if all(mark == marks[0] for mark in marks) else self


def join(periods: list[Table], mesh: Mesh | None) -> tuple[list[Table], LocalShard]:
    """Return each period's table of all the clusters, in the order of the processes."""
    if not spans_processes(mesh):
        return periods, LocalShard()
    for table in periods:
        check_alike({"categories": table.categories}, mesh, " List them all in categories=.")
    everyone = gathered(periods, mesh)
    firsts: list[int | None] = [None] * len(everyone)
    if all(x.clusters == tuple(range(len(x.clusters))) for own in everyone for x in own):
        # Both periods move alike, so that a cluster still meets its own earlier self.
        spans = (max(len(x.clusters) for x in own) for own in everyone[:-1])
        firsts = [0, *itertools.accumulate(spans)]
    joined = []
    for tables in zip(*everyone, strict=True):
        labels = [_renumbered(x.clusters, first) for x, first in zip(tables, firsts, strict=True)]
        holders = Counter(text for own in labels for text in dict.fromkeys(map(str, own)))
        if repeated := [text for text, count in holders.items() if count > 1]:
            raise ValueError(
                f"More than one process holds the clusters {listed(repeated)}. Each must pass "
                "only its own, whole, and under labels that no other uses, or none."
            )
        counts = stacked([x.counts for x in tables])
        joined.append(Table(counts, tuple(itertools.chain(*labels)), tables[0].categories))
    return joined, LocalShard(mesh, periods[0].clusters, firsts[own_place(mesh)])


def _renumbered(labels: Sequence[Hashable], first: int | None) -> Sequence[Hashable]:
    return labels if first is None else range(first, first + len(labels))
