"""Pearson's statistic under each null hypothesis, and the null that the arguments ask for.

A cluster of N observations is worth N / lambda independent ones. Every statistic here is
Pearson's, with those effective sizes in place of the real ones, so lambda = 1 gives Pearson's own.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpurn_jax._core.arguments import check_choice, check_non_negative
from rpurn_jax._data.labels import (
    check_same_rest,
    chosen_positions,
    has_labels,
    positions,
    required_positions,
)
from rpurn_jax._data.matrices import ALL, Index, Matrix, block, row_blocks, row_shares, stacked
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._data.table import Table, to_frame


class Contrasts(NamedTuple):
    """The tested clusters beside what they are compared with, with any leading axes of the sizes.

    Attributes:
        frequencies: (tested, k).
        references, which: (..., references, k), and each cluster's row in it.
        part: (..., tested), where the reference is an estimate, the cluster's own part in the
            p0 that the two estimate together.
    """

    frequencies: Matrix
    references: Matrix
    which: np.ndarray
    part: np.ndarray | None = None

    def _reference(self, rows: Index, colours: Index) -> np.ndarray:
        is_shared = self.references.shape[-2] == 1
        return block(self.references, ALL if is_shared else self.which[rows], colours)

    def difference(self, rows: Index = ALL, colours: Index = ALL) -> np.ndarray:
        return block(self.frequencies, rows, colours) - self._reference(rows, colours)

    def shares(self, rows: Index = ALL, colours: Index = ALL) -> np.ndarray:
        """Return the p0 that the null implies or estimates, in one row if all have the same."""
        if self.part is None:
            return self._reference(rows, colours)
        part, own = self.part[..., rows, None], block(self.frequencies, rows, colours)
        return part * own + (1 - part) * self._reference(rows, colours)

    def by_row(self, summary: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Summarise each cluster's `shares`, without holding them all."""
        blocks = row_blocks(*self.frequencies.shape)
        return np.concatenate([np.broadcast_to(summary(self.shares(x)), len(x)) for x in blocks])

    def observed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells that were observed: row, colour, frequency, reference and share."""
        rows, colours = self.frequencies.nonzero()
        own, other = self.frequencies[rows, colours], self.references[self.which[rows], colours]
        part = 0 if self.part is None else self.part[rows]
        return rows, colours, own, other, part * own + (1 - part) * other

    def distances(self) -> np.ndarray:
        if isinstance(self.frequencies, np.ndarray):
            return distance(self.difference(), self.shares())
        rows, _, own, other, shares = self.observed()
        # The categories that a cluster lacks count just as they would if they were one.
        lacking = np.maximum(1 - np.bincount(rows, other), 0)
        seen = np.bincount(rows, distance((own - other)[:, None], shares[:, None]))
        return seen + lacking / (1 if self.part is None else 1 - self.part)


class Departures(NamedTuple):
    """How far the tested clusters are from a null, with any leading axes of the effective sizes.

    Attributes:
        weight: (..., tested), such that Cov(difference) = (diag(p0) - p0 p0^T) / weight.
        statistics: (..., tested).
        overall: (...), the statistic of the whole null.
    """

    weight: np.ndarray
    statistics: np.ndarray
    overall: np.ndarray


@dataclasses.dataclass(frozen=True)
class Null:
    """A hypothesis about the rows of a table.

    Attributes:
        table: every cluster involved, with any that serve as references.
        tested: the rows that get a p-value of their own.
        words: the hypothesis, as a clause.
        notes: what matching the labels left out or added.
    """

    table: Table
    tested: np.ndarray
    words: str
    notes: tuple[str, ...]

    @functools.cached_property
    def frequencies(self) -> Matrix:
        return row_shares(self.table.counts)

    def contrasts(self, sizes: np.ndarray) -> Contrasts:
        """Set up the comparisons, given effective sizes of shape (..., rows)."""
        raise NotImplementedError

    def departures(self, sizes: np.ndarray) -> Departures:
        weight = self.weights(sizes)
        statistics = weight * self.contrasts(sizes).distances()
        return Departures(weight, statistics, statistics.sum(-1))

    @functools.cached_property
    def own_df(self) -> np.ndarray:
        """The degrees of freedom of each tested cluster."""
        return self.contrasts(self.table.sizes).by_row(lambda x: np.count_nonzero(x, 1)) - 1

    @functools.cached_property
    def df(self) -> int:
        return int(self.own_df.sum())

    def compared_with(self, colours: Index) -> tuple[str, np.ndarray]:
        """Return what the tested clusters are compared with, in words, and its shares for each."""
        raise NotImplementedError

    @property
    def implied_p0(self) -> np.ndarray:
        """Each row's p0 if the null holds: unless it is given, the smoothed overall shares."""
        totals = self.table.counts.sum(0) + 0.5
        return np.broadcast_to(totals / totals.sum(), self.table.counts.shape)

    @functools.cached_property
    def whole(self) -> "Null":
        """The null whose comparisons make up the overall statistic."""
        return self

    def sides(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of each tested cluster, and that of what it is compared with."""
        raise NotImplementedError

    def weights(self, sizes: np.ndarray) -> np.ndarray:
        """Return what each comparison is worth: its statistic grows in proportion."""
        own, other = self.sides(sizes)
        return own / (1 + own / other)

    def parts_of_overall(self) -> Departures:
        """Return Pearson's departures, with each cluster's a projection of the overall one."""
        return self.departures(self.table.sizes)

    def overall_lam(self, lam: np.ndarray) -> np.ndarray:
        """Return the observations over their effective number, for lam of shape (..., rows)."""
        # Taken relative to one of them, equal lambdas come back with no rounding.
        return lam[..., 0] / np.average(lam[..., :1] / lam, -1, self.table.sizes)


@dataclasses.dataclass(frozen=True)
class Given(Null):
    """Each cluster has its row of `p0`, or the only one."""

    p0: np.ndarray

    def contrasts(self, sizes: np.ndarray) -> Contrasts:
        return Contrasts(self.frequencies, self.p0, self.tested % len(self.p0))

    def sides(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sizes, np.full(sizes.shape, np.inf)

    def compared_with(self, colours: Index) -> tuple[str, np.ndarray]:
        return "the hypothesis", self.implied_p0[:, colours]

    @property
    def implied_p0(self) -> np.ndarray:
        return np.broadcast_to(self.p0, self.table.counts.shape)


@dataclasses.dataclass(frozen=True)
class Common(Null):
    """All clusters share one p0. Each is compared with the rest."""

    def contrasts(self, sizes: np.ndarray) -> Contrasts:
        pooled = sizes / sizes.sum(-1, keepdims=True) @ self.frequencies
        return Contrasts(self.frequencies, pooled[..., None, :], 0 * self.tested)

    def departures(self, sizes: np.ndarray) -> Departures:
        total, distances = sizes.sum(-1, keepdims=True), self.contrasts(sizes).distances()
        weight = sizes * total / (total - sizes)
        return Departures(weight, weight * distances, (sizes * distances).sum(-1))

    def sides(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sizes, sizes.sum(-1, keepdims=True) - sizes

    @functools.cached_property
    def df(self) -> int:
        return int(self.own_df[1:].sum())

    def compared_with(self, colours: Index) -> tuple[str, np.ndarray]:
        counts = block(self.table.counts, ALL, colours)
        others = "the other clusters" if len(counts) > 2 else "the other cluster"
        return others, (counts.sum(0) - counts) / self.sides(self.table.sizes)[1][:, None]


@dataclasses.dataclass(frozen=True)
class Paired(Null):
    """Each tested row has the p0 of its row in `references`, which is estimated too."""

    references: np.ndarray

    def contrasts(self, sizes: np.ndarray) -> Contrasts:
        own, other = self.sides(sizes)
        return self._pairs._replace(part=own / (own + other))

    @functools.cached_property
    def _pairs(self) -> Contrasts:
        rows, which = np.unique(self.references, return_inverse=True)
        return Contrasts(self.frequencies[self.tested], self.frequencies[rows], which)

    def compared_with(self, colours: Index) -> tuple[str, np.ndarray]:
        return "the earlier period", block(self._pairs.references, ALL, colours)[self._pairs.which]

    def sides(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sizes[..., self.tested], sizes[..., self.references]


@dataclasses.dataclass(frozen=True)
class Benchmark(Paired):
    """Every cluster has one cluster's p0.

    The comparisons share that cluster's noise, so they do not add up. Together they say that all
    clusters are alike, which `Common` tests.
    """

    @functools.cached_property
    def whole(self) -> Null:
        return Common(self.table, np.arange(len(self.table.clusters)), self.words, self.notes)

    def departures(self, sizes: np.ndarray) -> Departures:
        return super().departures(sizes)._replace(overall=self.whole.departures(sizes).overall)

    @functools.cached_property
    def df(self) -> int:
        return self.whole.df

    def compared_with(self, colours: Index) -> tuple[str, np.ndarray]:
        name = self.table.clusters[self.references[0]]
        return f"the benchmark, {name}", super().compared_with(colours)[1]

    def parts_of_overall(self) -> Departures:
        pairs, pooled = self.departures(self.table.sizes), self.whole.contrasts(self.table.sizes)
        blocks = row_blocks(*self._pairs.frequencies.shape)
        distances = [distance(self._pairs.difference(x), pooled.shares()) for x in blocks]
        return pairs._replace(statistics=pairs.weight * np.concatenate(distances))


def distance(difference: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the sum of difference^2 / shares, which is infinite if the impossible occurred."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.einsum("...i,...i", difference, np.where(difference == 0, 0, difference / shares))


def choose_null(table: Table, p0: Any, benchmark: Hashable | None, earlier: Table | None) -> Null:
    """Return the null that these arguments of `chi2_test` state, of which at most one is given."""
    if earlier is not None:
        null: Null = _unchanged(table, earlier)
    elif benchmark is not None:
        null = _like_benchmark(table, benchmark)
    elif p0 is None or isinstance(p0, str):
        null = _named(
            table, ("common" if len(table.clusters) > 1 else "uniform") if p0 is None else p0
        )
    else:
        null = _given(table, p0)
    if null.df == 0:
        raise ValueError(
            "Only one category is possible under this null, so there is nothing to test. "
            "If others could have occurred, list them in categories= or in p0."
        )
    return null


def _named(table: Table, name: str) -> Null:
    check_choice("p0, as a word,", name, ("uniform", "common"))
    rows, k = np.arange(len(table.clusters)), len(table.categories)
    if name == "uniform":
        words = f"all {k} categories are equally frequent in the long run{_in_each(table)}"
        return Given(table, rows, words, (), np.full((1, k), 1 / k))
    if len(rows) < 2:
        raise ValueError("p0='common' compares clusters, but there is only one.")
    return Common(table, rows, f"all {len(rows):,} clusters share one long-run distribution", ())


def _given(table: Table, p0: Any) -> Given:
    frame, notes = to_frame("p0", p0), []
    names_clusters, names_categories = _labelled_axes(p0, frame, table)
    if names_categories:
        known = len(table.categories)
        required_positions(table.categories, list(frame.columns), "p0")
        table = table.widened(list(frame.columns))
        frame = frame.iloc[:, positions(table.categories, list(frame.columns))]
        if unseen := table.categories[known:]:
            notes.append(f"p0 has {listed(unseen)}, which the data lacks: it is counted 0 times.")
    if names_clusters:
        frame = frame.iloc[required_positions(table.clusters, list(frame.index), "p0")]
    values = frame.to_numpy()
    if values.shape not in (table.counts.shape, (1, len(table.categories))):
        raise ValueError(
            f"p0 must have one value for each of {listed(table.categories, 12)}, and one row or "
            f"{len(table.clusters)}, but has shape {values.shape}."
        )
    check_non_negative("p0", values.squeeze())
    sums = values.sum(1, keepdims=True)
    if (off := abs(sums - 1) > 0.0101).any():
        raise ValueError(f"p0 must sum to 1, but sums to {sums[off][0]:g}.")
    values = values / sums
    if len(values) > 1:
        words = "each cluster has its given long-run frequencies"
    else:
        pairs = [f"{label} {x:.3g}" for label, x in zip(table.categories, values[0], strict=True)]
        shown = ", ".join([*pairs[:8], "..."] if len(pairs) > 8 else pairs)
        words = f"the long-run frequencies are {shown}{_in_each(table)}"
    rows = np.arange(len(table.clusters))
    return Given(table, rows, words, tuple(notes), values)


def _labelled_axes(p0: Any, frame: pd.DataFrame, table: Table) -> tuple[bool, bool]:
    """Return whether the rows and the columns of p0 go by label, and not by position."""
    if isinstance(p0, Mapping):
        nested = all(map(pd.api.types.is_list_like, p0.values()))
        return nested, not nested or any(isinstance(x, Mapping | pd.Series) for x in p0.values())
    if not any(hasattr(p0, name) for name in ("columns", "axes", "coords")):
        return False, False
    by_cluster = np.ndim(p0) > 1 and has_labels(frame.index, table.clusters)
    return by_cluster, has_labels(frame.columns, table.categories)


def _like_benchmark(table: Table, benchmark: Hashable) -> Benchmark:
    (row,) = chosen_positions("benchmark", [benchmark], table.clusters)
    others = np.delete(np.arange(len(table.clusters)), row)
    if not len(others):
        raise ValueError("A benchmark is compared with other clusters, but there are none.")
    words = f"every cluster has the long-run distribution of {quoted(table.clusters[row])}"
    return Benchmark(table, others, words, (), np.full(len(others), row))


def _unchanged(table: Table, earlier: Table) -> Paired:
    check_same_rest("earlier", table.categories, earlier.categories)
    match = positions(table.clusters, earlier.clusters)
    if len(table.clusters) == len(earlier.clusters) == 1:
        match[0] = 0
    if (match < 0).all():
        raise ValueError(
            f"earlier has none of the data's clusters: it has {listed(earlier.clusters)}, and the "
            f"data has {listed(table.clusters)}."
        )
    if (positions(table.categories, earlier.categories) < 0).all():
        raise ValueError(
            f"earlier has none of the data's categories: it has {listed(earlier.categories)}, and "
            f"the data has {listed(table.categories)}."
        )
    gone = np.setdiff1d(np.arange(len(earlier.clusters)), match)
    alone = table.rows(np.flatnonzero(match < 0)).clusters + earlier.rows(gone).clusters
    notes = [f"Left out, since they occur in one period only: the clusters {listed(alone)}."]

    table = table.rows(np.flatnonzero(match >= 0)).widened(earlier.categories)
    earlier = earlier.rows(match[match >= 0]).widened(table.categories)
    before = earlier.counts[:, positions(table.categories, earlier.categories)]
    both = Table(stacked([table.counts, before]), table.clusters * 2, table.categories)
    rows = np.arange(len(table.clusters))
    words = f"the long-run distribution is that of the earlier period{_in_each(table)}"
    return Paired(both, rows, words, tuple(notes if alone else ()), rows + len(rows))


def _in_each(table: Table) -> str:
    return ", in every cluster" if len(table.clusters) > 1 else ""
