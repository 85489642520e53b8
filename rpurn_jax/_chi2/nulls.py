"""The null hypotheses, and the statistics that measure departures from them.

A cluster of N observations is worth N / lambda independent ones. Every statistic here is
Pearson's, with those effective sizes in place of the real ones, so lambda = 1 gives Pearson's own.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from rpurn_jax._data.table import Table


class Departures(NamedTuple):
    """How the tested clusters depart from a null, with any leading axes of the effective sizes.

    Attributes:
        difference: (..., tested, k), the cluster's frequencies less those it is compared with.
        shares: (..., tested, k), the p0 that the null implies or estimates.
        weight: (..., tested), such that Cov(difference) = (diag(p0) - p0 p0^T) / weight.
        overall: (...), the statistic of the whole null.
    """

    difference: np.ndarray
    shares: np.ndarray
    weight: np.ndarray
    overall: np.ndarray

    @property
    def statistics(self) -> np.ndarray:
        return self.weight * distance(self.difference, self.shares)

    @property
    def df(self) -> np.ndarray:
        return (self.shares > 0).sum(-1) - 1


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
    def frequencies(self) -> np.ndarray:
        return self.table.counts / self.table.sizes[:, None]

    def departures(self, sizes: np.ndarray) -> Departures:
        """Measure the departures, given effective sizes of shape (..., rows)."""
        raise NotImplementedError

    @functools.cached_property
    def df(self) -> int:
        return int(self.departures(self.table.sizes).df.sum())

    @property
    def papers_reference(self) -> np.ndarray:
        """The p0 that the paper would test against, as if it were known."""
        raise NotImplementedError

    def compared_with(self) -> tuple[str, np.ndarray]:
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


@dataclasses.dataclass(frozen=True)
class Given(Null):
    """Each cluster has its row of `p0`."""

    p0: np.ndarray

    def departures(self, sizes: np.ndarray) -> Departures:
        difference = self.frequencies - self.p0
        return Departures(difference, self.p0, sizes, sizes @ distance(difference, self.p0))

    def sides(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sizes, np.full(sizes.shape, np.inf)

    @property
    def papers_reference(self) -> np.ndarray:
        return self.p0

    def compared_with(self) -> tuple[str, np.ndarray]:
        return "the hypothesis", self.p0

    @property
    def implied_p0(self) -> np.ndarray:
        return self.p0


@dataclasses.dataclass(frozen=True)
class Common(Null):
    """All clusters share one p0. Each is compared with the rest."""

    def departures(self, sizes: np.ndarray) -> Departures:
        total = sizes.sum(-1, keepdims=True)
        pooled = (sizes / total @ self.frequencies)[..., None, :]
        difference = self.frequencies - pooled
        overall = (sizes * distance(difference, pooled)).sum(-1)
        shares = np.broadcast_to(pooled, difference.shape)
        return Departures(difference, shares, sizes * total / (total - sizes), overall)

    def sides(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sizes, sizes.sum(-1, keepdims=True) - sizes

    @functools.cached_property
    def df(self) -> int:
        return (len(self.table.counts) - 1) * (int(self.table.counts.any(0).sum()) - 1)

    @property
    def papers_reference(self) -> np.ndarray:
        return self.table.counts.sum(0, keepdims=True) / self.table.counts.sum()

    def compared_with(self) -> tuple[str, np.ndarray]:
        rest = self.table.counts.sum(0) - self.table.counts
        return f"the other cluster{'s' * (len(rest) > 2)}", rest / rest.sum(1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Paired(Null):
    """Each tested row has the p0 of its row in `references`, which is estimated too."""

    references: np.ndarray

    def departures(self, sizes: np.ndarray) -> Departures:
        own, other = self.frequencies[self.tested], self.papers_reference
        own_size, other_size = self.sides(sizes)
        part = own_size / (own_size + other_size)
        shares = part[..., None] * own + (1 - part[..., None]) * other
        weight = part * other_size
        return Departures(
            own - other, shares, weight, (weight * distance(own - other, shares)).sum(-1)
        )

    @property
    def papers_reference(self) -> np.ndarray:
        return self.frequencies[self.references]

    def compared_with(self) -> tuple[str, np.ndarray]:
        return "the earlier period", self.papers_reference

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
        return Common(self.table, np.arange(len(self.table.counts)), self.words, self.notes)

    def departures(self, sizes: np.ndarray) -> Departures:
        return super().departures(sizes)._replace(overall=self.whole.departures(sizes).overall)

    @functools.cached_property
    def df(self) -> int:
        return self.whole.df

    def compared_with(self) -> tuple[str, np.ndarray]:
        return f"the benchmark, {self.table.clusters[self.references[0]]}", self.papers_reference

    def parts_of_overall(self) -> Departures:
        pairs = self.departures(self.table.sizes)
        return pairs._replace(
            shares=np.broadcast_to(self.whole.papers_reference, pairs.shares.shape)
        )


def distance(difference: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the sum of difference^2 / shares, which is infinite if the impossible occurred."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.einsum("...i,...i", difference, np.where(difference == 0, 0, difference / shares))
