"""The likelihood of short clusters, with each one's p0 integrated out exactly.

An observation came from b0 or from the memory, so a cluster's likelihood is the product of
(p0[colour] + memory) over its observations: a polynomial in p0. Under a Dirichlet(a) law, with
C = |a| and (x)_m = x (x + 1) ... (x + m - 1),

    E[p0[1]^m_1 ... p0[k]^m_k] = (a_1)_m_1 ... (a_k)_m_k / (C)_M,    for M = m_1 + ... + m_k.

So each colour gives a polynomial in how many of its observations came from b0, and their product
is one in M. The work grows as the square of a cluster's length, and does not depend on k.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rpurn_jax._core.ragged import Ragged, cells_of, of_rows
from rpurn_jax._sampling.threads import mapped

# Past this length the work outgrows that of sampling p0, and a likelihood could underflow.
LONGEST = 64
# A block has about these many, over all the points of a call. A larger one has more padding.
_BLOCK_CLUSTERS, _BLOCK_OBSERVATIONS = 12_000, 500_000


class Marginal:
    """For urns with |b0| = 1, B0 = 0 and beta <= 1.

    The methods take alpha and beta, shape (points,) or (points, memories), and the Dirichlet's
    concentrations, shape (points, k). They are quickest for about as many `points` as are expected.

    Attributes:
        size: the observations that a point must go through, since equal clusters count once.
    """

    def __init__(self, data: Ragged, points: int) -> None:
        self._data, self._block_size = data, _BLOCK_CLUSTERS // points
        _, rows, copies = np.unique(data.padded, True, False, True, axis=0)
        parts = _alike(of_rows(data, rows), self._block_size)
        self._blocks = [(_Block(data, rows[x]), copies[x].astype(float)) for x in parts]
        self.size = int(data.lengths[rows].sum())

    def __call__(self, *urns: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at each point."""
        total = np.zeros(len(urns[0]))
        with np.errstate(all="ignore"):
            for block, copies in self._blocks:
                for points in block.batches(len(total)):
                    total[points] += copies @ block.log_likelihoods(*(x[points] for x in urns))
        return total

    def draw_from_b0(self, rng: np.random.Generator, *urns: np.ndarray) -> np.ndarray:
        """Draw how many repeats came from b0, shape (points, cells that have any repeats)."""
        blocks = self._every_cluster
        from_b0 = np.empty((len(urns[0]), sum(len(x) for _, x in blocks)), np.uint8)

        def fill(job: tuple[_Block, np.ndarray, np.random.Generator]) -> None:
            block, cells, rng = job
            for points in block.batches(len(from_b0)):
                from_b0[points, cells] = block.draw_from_b0(rng, *(x[points] for x in urns)).T

        jobs = [(*x, own) for x, own in zip(blocks, rng.spawn(len(blocks)), strict=True)]
        mapped(fill, jobs, in_turn=False)
        return from_b0

    @functools.cached_property
    def _every_cluster(self) -> list[tuple["_Block", np.ndarray]]:
        """Blocks with the places of their cells, whose order sorted rows keep."""
        parts = [np.sort(x) for x in _alike(self._data, self._block_size)]
        sizes, blocks = list(map(len, parts)), np.empty(len(self._data.lengths), int)
        blocks[np.concatenate(parts)] = np.arange(len(parts)).repeat(sizes)
        owners = blocks[cells_of(self._data).repeated().clusters]
        ends = np.bincount(owners, minlength=len(parts)).cumsum()
        places = np.split(np.argsort(owners, kind="stable"), ends[:-1])
        return [(_Block(self._data, x), y) for x, y in zip(parts, places, strict=True)]


class CountsOnDemand:
    """Stands for `draw_from_b0` at urns of shape (chain, draw, ...), and draws a row when asked."""

    def __init__(self, data: Ragged, seed: int, *urns: np.ndarray) -> None:
        self._marginal, self._seed, self._urns = Marginal(data, points=8), seed, urns
        self._rows: dict[tuple[int, int], np.ndarray] = {}

    def __getitem__(self, place: tuple[int, int]) -> np.ndarray:
        if place not in self._rows:
            rng = np.random.default_rng(np.random.SeedSequence([self._seed, 1], spawn_key=place))
            urn = (x[place][None] for x in self._urns)
            self._rows[place] = self._marginal.draw_from_b0(rng, *urn)[0]
        return self._rows[place]


def _alike(data: Ragged, size: int) -> list[np.ndarray]:
    """Group the clusters by their repeats, and then by their largest cell, to save on padding."""
    cells, largest = cells_of(data), np.zeros(len(data.lengths), int)
    np.maximum.at(largest, cells.clusters, cells.sizes)
    count = max(round(math.sqrt(len(largest) / size)), 1)
    bands = np.array_split(
        np.argsort(data.lengths - np.bincount(cells.clusters), stable=True), count
    )
    return [y for x in bands for y in np.array_split(x[largest[x].argsort(stable=True)], count)]


class _Block:
    """Some clusters. A polynomial has the shape (powers, cells or clusters, points).

    A colour's first observation in a cluster must have come from b0, so only the repeats count
    in its polynomial.
    """

    def __init__(self, data: Ragged, rows: np.ndarray) -> None:
        self._data = data = of_rows(data, rows)
        self._seen, codes = np.unique(data.codes, return_inverse=True)
        cells = cells_of(Ragged(codes, data.lengths, len(self._seen)))
        self._by_cluster = cells.colours[np.argsort(cells.clusters, kind="stable")]
        self._distinct, cells = np.bincount(cells.clusters), cells.repeated()
        # With the largest first, the cells that have a j-th repeat are the first so many.
        self._order = np.argsort(-cells.sizes, kind="stable")
        clusters, colours, sizes, starts = (
            x[self._order] for x in (cells.clusters, cells.colours, cells.sizes, cells.starts)
        )
        self._gaps = [cells.gaps[starts[sizes > j] + j] for j in range(1, sizes.max(initial=0))]
        # A round takes one cell of every cluster. One that has run out takes an empty cell.
        counts, by_cluster = np.bincount(clusters), np.argsort(clusters, kind="stable")
        turns = np.arange(len(sizes)) - np.repeat(counts.cumsum() - counts, counts)
        self._rounds = np.full((counts.max(initial=0), len(rows)), len(sizes))
        self._rounds[turns, clusters[by_cluster]] = by_cluster
        self._colours, self._repeats = np.append(colours, 0), np.append(sizes - 1, 0)

    def batches(self, count: int) -> Iterator[slice]:
        size = max(_BLOCK_OBSERVATIONS // len(self._data.codes), 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def log_likelihoods(self, alpha: np.ndarray, beta: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """Return them by cluster and point."""
        lengths, distinct = self._data.lengths, self._distinct
        totals, _, _, terms = self._expanded(alpha, beta, prior)
        firsts = np.add.reduceat(
            np.log(prior.T[self._seen])[self._by_cluster], distinct.cumsum() - distinct
        )
        firsts -= np.log(prior.sum(1) + np.arange(distinct.max())[:, None]).cumsum(0)[distinct - 1]
        repeats = np.log(terms.sum(0)) + (lengths - distinct)[:, None] * np.log(totals[-1])
        return firsts + repeats - np.log(totals).cumsum(0)[lengths - 1]

    def draw_from_b0(self, rng: np.random.Generator, *urns: np.ndarray) -> np.ndarray:
        """Draw each cluster's M, and then its cells' shares of that, from the last to the first."""
        _, factors, products, terms = self._expanded(*urns)
        left, drawn = _choose(rng, terms), np.zeros((len(self._repeats), terms.shape[2]), int)
        columns = np.arange(left.size).reshape(left.shape)
        for turn in range(len(factors) - 1, 0, -1):
            reach, padded = (
                len(factors[turn]) - 1,
                _padded(products[turn], factors[turn], len(terms)),
            )
            rest = (
                (left + reach) * left.size
                + columns
                - left.size * np.arange(reach + 1)[:, None, None]
            )
            drawn[self._rounds[turn]] = own = _choose(rng, factors[turn] * padded.take(rest))
            left -= own
        drawn[self._rounds[:1]] = left
        return drawn[np.argsort(self._order)]

    def _expanded(self, alpha: np.ndarray, beta: np.ndarray, prior: np.ndarray) -> tuple:
        """Return the urn's totals by step, each round's factor, the products, and the terms by M.

        To stay within a float's range, each repeat's weight is in units of the last total, and
        each rising factorial in units of one that is typical.
        """
        alpha, beta = (x.reshape(len(x), -1).T[:, None] for x in (alpha, beta))
        steps = np.arange(self._data.lengths.max())[:, None]
        fading = beta**steps
        totals = 1 + (alpha * (fading.cumsum(1) - fading)).sum(0)
        typical = prior.sum(1) + len(steps) / 3

        own = np.zeros((len(self._gaps) + 1, len(self._repeats), len(prior)))
        own[0], memories = 1, np.zeros((len(alpha), *own.shape[1:]))
        for j, gaps in enumerate(self._gaps, 1):
            count = len(gaps)
            memories = fading[:, gaps - 1] * (alpha / totals[-1] + beta * memories[:, :count])
            raised = own[:j, :count].copy()
            own[:j, :count] *= memories.sum(0)
            own[1 : j + 1, :count] += raised

        rising = _rising(prior.T[self._seen] + 1, len(own), typical * totals[-1])
        most = int((self._data.lengths - self._distinct).max()) + 1
        factors, products = [], [np.ones((1, len(self._distinct), len(prior)))]
        for cells in self._rounds:
            size = self._repeats[cells].max() + 1
            factors.append(own[:size].take(cells, 1) * rising[:size].take(self._colours[cells], 1))
            products.append(_product(products[-1], factors[-1], most))
        seen = prior.sum(1) + np.arange(self._distinct.max() + 1)[:, None]
        terms = products[-1] / _rising(seen, most, typical).take(self._distinct, 1)
        return totals, factors, products, terms


def _rising(x: np.ndarray, count: int, unit: np.ndarray) -> np.ndarray:
    """Return (x)_m / unit^m for m = 0 .. count - 1, along a new first axis."""
    steps = (x + np.arange(-1, count - 1)[:, None, None]) / unit
    steps[0] = 1
    return steps.cumprod(0)


def _product(first: np.ndarray, second: np.ndarray, most: int) -> np.ndarray:
    """Multiply polynomials whose product has at most so many terms."""
    if len(first) == 1:
        return first * second
    padded = _padded(first, second, min(len(first) + len(second) - 1, most))
    return np.einsum("dcpm,mcp->dcp", sliding_window_view(padded, len(second), 0), second[::-1])


def _padded(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """Give `first` so many terms, after a 0 for each negative power that `second` reaches."""
    reach = len(second) - 1
    padded = np.zeros((reach + size, *first.shape[1:]))
    padded[reach : reach + len(first)] = first
    return padded


def _choose(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """Draw places along the first axis, in proportion to the weights."""
    # Along a first axis, a product is several times as fast as `cumsum`.
    running = np.tensordot(np.tri(len(weights)), weights, 1)
    return (running < (1 - rng.random(running.shape[1:])) * running[-1]).sum(0)
