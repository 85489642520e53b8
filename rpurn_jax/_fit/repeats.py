"""The likelihood as a function of p0 in those cells alone that have repeats.

The first observation of a colour in a cluster must have come from b0. Only the later ones, the
*repeats*, may have come from the memory. So all the other cells of a cluster enter as one, its
*rest*, and no work is in proportion to clusters times colours. Arrays have a row for each chain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from rpurn_jax._core.host import DiscountedCounts, LogTotals
from rpurn_jax._core.ragged import Ragged, cells_of
from rpurn_jax._model.laws import log_gammas

_EXPANSIONS = 2
# A cluster that repeats every colour has an empty rest, and a Gamma variable needs some shape.
_EMPTY = 1e-12


class Memory(NamedTuple):
    """The weight that the memory gave each repeat, and the sum of the logs of the urn's totals."""

    weights: np.ndarray
    log_totals: np.ndarray

    def log_likelihood(self, p0: np.ndarray) -> np.ndarray:
        """Take the p0 of each repeat. The first observations are left out."""
        return np.log(p0 + self.weights).sum(1) - self.log_totals


class _Gammas(NamedTuple):
    """Independent Gamma variables that, once normalised, are about the posterior of p0."""

    shape: np.ndarray
    log_rate: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return about the mean and the sd of their logarithms, at rate 1."""
        shape = self.shape
        return np.log(shape + 0.5) - 1 / shape, np.sqrt(1 / shape**2 + 1 / (shape + 0.5))


class Repeats:
    """For urns with |b0| = 1, B0 = 0 and beta <= 1. If they are `pooled`, they have one p0.

    A `prior` is the concentrations of the Dirichlet law of a p0, and `from_b0` counts the repeats
    in each cell that came from b0.

    Attributes:
        colours, rows, sizes: each cell's colour, its p0, and its number of repeats.
        firsts_by_colour, firsts_by_row: the numbers of observations that are no repeats.
    """

    def __init__(self, data: Ragged, pooled: bool = False) -> None:
        self._counts, self._log_totals = DiscountedCounts(data, True), LogTotals(data.lengths)
        cells, count = cells_of(data), len(data.lengths)
        rows = cells.clusters * (not pooled)
        places, cell = np.unique(cells.colours * count + rows, return_inverse=True)
        sizes = np.bincount(cell, cells.sizes - 1).astype(int)
        self.sizes, self._firsts = sizes[sizes > 0], np.bincount(cell)[sizes > 0]
        self.colours, self.rows = np.divmod(places[sizes > 0], count)
        self.firsts_by_colour = np.bincount(cells.colours, minlength=data.num_colours)
        self.firsts_by_row = np.bincount(rows)
        self._starts, self._num_rows = self.sizes.cumsum() - self.sizes, len(self.firsts_by_row)
        self._singles = self.firsts_by_row - np.bincount(self.rows, self._firsts, self._num_rows)
        # The rests come after the cells.
        self._owners = np.append(self.rows, np.arange(self._num_rows))

    def memory(self, alphas: np.ndarray, betas: np.ndarray) -> Memory:
        """Take them with the shape (chains, memories)."""
        weights, totals = np.zeros((len(betas), self.sizes.sum())), np.empty(len(betas))
        for row, (alpha, beta) in enumerate(zip(alphas, np.nan_to_num(betas), strict=True)):
            totals[row] = self._log_totals(beta, np.ones(1), alpha)[0]
            for strength, fading in zip(alpha, beta, strict=True):
                weights[row] += strength * self._counts(fading[None])
        return Memory(weights, totals)

    def draw_p0(
        self, rng: np.random.Generator, prior: np.ndarray, from_b0: np.ndarray
    ) -> np.ndarray:
        """Return the p0 of each repeat."""
        gammas = rng.standard_gamma(self._shapes(prior) + self._with_rests(from_b0))
        return self._by_repeat(self._shares(gammas))

    def draw_from_b0(self, rng: np.random.Generator, p0: np.ndarray, memory: Memory) -> np.ndarray:
        is_from_b0 = rng.random(p0.shape) * (p0 + memory.weights) < p0
        return np.add.reduceat(is_from_b0, self._starts, 1, int)

    def non_centred(
        self, rng: np.random.Generator, prior: np.ndarray, memory: Memory, from_b0: np.ndarray
    ) -> Callable[[np.ndarray, Memory], tuple[np.ndarray, np.ndarray]]:
        """Draw p0, and hold its place in an approximation of its posterior, as noise.

        The function returned takes another prior, with the same mean, and another memory. It gives
        the exact log density of that noise and the data, and the p0 to which it is now mapped. So
        the approximation decides only how far a sampler can move.
        """
        shapes = self._shapes(prior)
        first, drawn = self._approximation(shapes, memory), shapes + self._with_rests(from_b0)
        logs = log_gammas(rng, drawn, drawn.shape) + first.log_rate
        # A p0 leaves the sum of its Gammas open, so that is drawn afresh.
        total = rng.standard_gamma(self._over_cells(first.shape)) / self._over_cells(np.exp(logs))
        centre, sd = first.moments()
        noise = (logs + np.log(total).take(self._owners, 1) - centre) / sd

        def weigh(other_prior: np.ndarray, other: Memory) -> tuple[np.ndarray, np.ndarray]:
            shapes = self._shapes(other_prior)
            gammas = first if other is memory else self._approximation(shapes, other)
            centre, sd = gammas.moments()
            logs = centre + sd * noise
            total, size = self._over_cells(np.exp(logs)), self._over_cells(gammas.shape)
            logs -= gammas.log_rate
            logs -= np.log(self._over_cells(np.exp(logs))).take(self._owners, 1)
            p0, concentration = self._by_repeat(np.exp(logs)), other_prior.sum(1)
            dirichlet = (shapes * logs - special.gammaln(shapes)).sum(1)
            dirichlet += self._num_rows * special.gammaln(concentration)
            dirichlet += self.firsts_by_row.sum() * np.log(concentration)
            of_totals = (size * np.log(total) - total - special.gammaln(size)).sum(1)
            return other.log_likelihood(p0) + dirichlet + of_totals + np.log(sd).sum(1), p0

        return weigh

    def _shapes(self, prior: np.ndarray) -> np.ndarray:
        """Return the Dirichlet law of the cells and the rests, given all but the repeats."""
        own = prior.take(self.colours, 1)
        others = prior.sum(1, keepdims=True) - sums_by(self.rows, own, self._num_rows)
        return np.hstack([own + self._firsts, np.maximum(others, _EMPTY) + self._singles])

    def _approximation(self, shapes: np.ndarray, memory: Memory) -> _Gammas:
        """Match the repeats' slope and curvature by p0^power exp(tilt p0), as `cluster_p0` does."""
        p0 = self._shares(shapes + self._with_rests(self.sizes[None] / 2))
        for _ in range(_EXPANSIONS):
            chances = (own := self._by_repeat(p0)) / (own + memory.weights)
            first, second = (
                self._with_rests(np.add.reduceat(x, self._starts, 1)) for x in (chances, chances**2)
            )
            shape, tilt = shapes + second, (first - second) / p0
            # The rates are level - tilt, for the level at which shape / rate sums to 1.
            level = self._over_cells(shape)
            for row, lowest in zip(level, shape + tilt, strict=True):
                np.maximum.at(row, self._owners, lowest)
            for _ in range(3):
                rate = level.take(self._owners, 1) - tilt
                total = self._over_cells(shape / rate)
                level += total * (total - 1) / self._over_cells(shape / rate**2)
            rate = level.take(self._owners, 1) - tilt
            p0 = self._shares(shape / rate)
        return _Gammas(shape, np.log(rate))

    def _with_rests(self, by_cell: np.ndarray) -> np.ndarray:
        return np.hstack([by_cell, np.zeros((len(by_cell), self._num_rows))])

    def _by_repeat(self, p0: np.ndarray) -> np.ndarray:
        return p0[:, : len(self.sizes)].repeat(self.sizes, 1)

    def _over_cells(self, values: np.ndarray) -> np.ndarray:
        return sums_by(self._owners, values, self._num_rows)

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        return weights / self._over_cells(weights).take(self._owners, 1)


def sums_by(groups: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    return np.array([np.bincount(groups, row, count) for row in rows], float)
