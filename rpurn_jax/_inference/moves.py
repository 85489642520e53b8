"""The Metropolis-Hastings moves. Each leaves the exact posterior invariant."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rpurn_jax._inference.target import Point, Target
from rpurn_jax._inference.warp import Warp

# A few short moves free a chain that sits where the approximation is too thin.
_SHORT_STRIDE = 0.4
# A Student-t's degrees of freedom: for any posterior, and for one that is nearly Gaussian.
HEAVY_TAILS, THIN_TAILS = 6, 20


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A Student-t approximation of the shared parameters' posterior.

    Attributes:
        warp: takes positions to the coordinates of `mean` and `covariance`.
        stride: how far a move goes towards a fresh draw from it, from 0 to 1.
        freedom: its degrees of freedom.
    """

    mean: np.ndarray
    covariance: np.ndarray
    warp: Warp | None = None
    stride: float = 1.0
    freedom: int = HEAVY_TAILS

    @functools.cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    @functools.cached_property
    def inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    def whiten(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return standard coordinates, and the log Jacobian up to a constant."""
        straight, log_slope = self.straighten(position)
        return (straight - self.mean) @ self.inverse_root.T, log_slope

    def unwhiten(self, standard: np.ndarray) -> tuple[np.ndarray, Any]:
        straight = self.mean + standard @ self.root.T
        return self.warp.bend(straight) if self.warp else (straight, 0)

    def straighten(self, position: np.ndarray) -> tuple[np.ndarray, Any]:
        return self.warp.straighten(position) if self.warp else (position, 0)

    def step(self, rng: np.random.Generator, here: np.ndarray, stride: Any) -> np.ndarray:
        """Return a move from each of the standard coordinates `here`.

        It is autoregressive and reversible for the Student-t (Kamatani, 2018): a nearly
        independent draw at stride 1, and a random walk at a small one.
        """
        spread = self.freedom + (here**2).sum(1, keepdims=True)
        scale = np.sqrt(spread / rng.chisquare(self.freedom + here.shape[1], spread.shape))
        return np.sqrt(1 - stride**2) * here + stride * scale * rng.standard_normal(here.shape)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return independent draws, in standard coordinates."""
        scale = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return scale * rng.standard_normal((count, len(self.mean)))

    def log_density(self, standard: np.ndarray) -> np.ndarray:
        """Return the log density of standard coordinates, up to a constant."""
        return -(self.freedom + len(self.mean)) / 2 * np.log(self.freedom + (standard**2).sum(1))

    def refitted(self, positions: np.ndarray, effective_size: float, rate: float) -> "Proposal":
        """Move towards the moments of straightened `positions`, as far as their number warrants.

        A low acceptance `rate` shortens the stride. A high one shows that the posterior is nearly
        Gaussian, and thins the tails.
        """
        if self.freedom == THIN_TAILS and rate > 0.85:
            # The moments of a warm-up would be further from the truth than this already is.
            return self
        size = len(self.mean)
        trust = effective_size / (effective_size + size**2 / 2 + 10)
        covariance = np.cov(positions, rowvar=False).reshape(size, size)
        return Proposal(
            self.mean + effective_size / (effective_size + 10) * (positions.mean(0) - self.mean),
            self.covariance + trust * (covariance - self.covariance),
            self.warp,
            min(self.stride * (0.6 if rate < 0.2 else 1.4 if rate > 0.4 else 1), 1),
            freedom=THIN_TAILS if rate > 0.78 else HEAVY_TAILS,
        )


def walk(
    rng: np.random.Generator, target: Target, proposal: Proposal, point: Point, thinning: int
) -> Iterator[tuple[Point, np.ndarray]]:
    """Yield without end the point after each move of the shared parameters, and who accepted."""
    for move in itertools.cycle(range(thinning)):
        if target.has_clusters and move % 2 == 0:
            point = move_clusters(rng, target, point)
        if target.looks_ahead and proposal.stride == 1:
            moves = moves_ahead(rng, target, proposal, point)
        else:
            moves = [move_shared(rng, target, proposal, point)]
        yield from moves
        point = moves[-1][0]


def move_shared(
    rng: np.random.Generator, target: Target, proposal: Proposal, point: Point
) -> tuple[Point, np.ndarray]:
    """Move the shared parameters with the noise held still, and say which chains accepted."""
    count = len(point.position)
    choice = rng.random((count, 1))
    stride = np.where(choice < 0.2, 1, np.where(choice < 0.95, 1, _SHORT_STRIDE) * proposal.stride)
    here, into = proposal.whiten(point.position)
    there = proposal.step(rng, here, stride)

    position, out_of = proposal.unwhiten(there)
    new = target(position, point.noise)
    correction = proposal.log_density(here) - proposal.log_density(there)
    threshold = point.log_density - correction - into - out_of - rng.standard_exponential(count)
    accepted = new.log_density > threshold
    return _select(accepted, new, point), accepted


def moves_ahead(
    rng: np.random.Generator, target: Target, proposal: Proposal, point: Point
) -> list[tuple[Point, np.ndarray]]:
    """Give one chain without clusters a short move and then independent ones, from one call.

    Only the first proposal depends on where the chain is, so all can be evaluated before any is
    accepted.
    """
    here = proposal.whiten(point.position)[0]
    short = proposal.step(rng, here, _SHORT_STRIDE)
    there = np.concatenate([short, proposal.draw(rng, target.capacity - 1)])
    new = target(proposal.unwhiten(there)[0], np.repeat(point.noise, len(there), axis=0))

    weight = point.log_density - proposal.log_density(here)
    weights = new.log_density - proposal.log_density(there)
    moves = []
    for row, slack in enumerate(rng.standard_exponential(len(there))):
        accepted = weights[row] > weight - slack
        if accepted[0]:
            point, weight = new.rows(row, row + 1), weights[row : row + 1]
        moves.append((point, accepted))
    return moves


def move_clusters(rng: np.random.Generator, target: Target, point: Point) -> Point:
    """Offer each cluster fresh noise. Given the shared parameters, they decide independently."""
    new = target(point.position, target.draw_noise(rng, len(point.position)))
    accepted = new.by_cluster > point.by_cluster - rng.standard_exponential(new.by_cluster.shape)
    p0 = np.where(accepted[:, None], new.by_cell["p0"], point.by_cell["p0"])
    return point._replace(
        noise=np.where(accepted[:, None, None], new.noise, point.noise),
        by_cluster=np.where(accepted, new.by_cluster, point.by_cluster),
        by_cell={**point.by_cell, "p0": p0},
    )


def _select(accepted: np.ndarray, new: Point, old: Point) -> Point:
    if accepted.all() or not accepted.any():
        return new if accepted[0] else old

    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(accepted.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, new, old)
