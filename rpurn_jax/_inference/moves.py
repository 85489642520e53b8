"""The Metropolis-Hastings moves. Each leaves the exact posterior invariant."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from rpurn_jax._inference.target import Point, Target
from rpurn_jax._inference.warp import Warp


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
    freedom: int = 6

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

    def refitted(self, positions: np.ndarray, effective_size: float, rate: float) -> "Proposal":
        """Move towards the moments of straightened `positions`, as far as their number warrants.

        A low acceptance `rate` shortens the stride. A high one shows that the posterior is nearly
        Gaussian, and thins the tails.
        """
        size = len(self.mean)
        trust = effective_size / (effective_size + size**2 / 2 + 10)
        covariance = np.cov(positions, rowvar=False).reshape(size, size)
        return Proposal(
            self.mean + effective_size / (effective_size + 10) * (positions.mean(0) - self.mean),
            self.covariance + trust * (covariance - self.covariance),
            self.warp,
            min(self.stride * (0.6 if rate < 0.2 else 1.4 if rate > 0.4 else 1), 1),
            freedom=20 if rate > 0.78 else 6,
        )


def move_shared(
    rng: np.random.Generator, target: Target, proposal: Proposal, point: Point
) -> tuple[Point, np.ndarray]:
    """Move the shared parameters with the noise held still, and say which chains accepted.

    The proposal is autoregressive and reversible for the Student-t (Kamatani, 2018): a nearly
    independent draw at stride 1, and a random walk at a small one.
    """
    count, size = point.position.shape
    freedom = proposal.freedom + size
    choice = rng.random((count, 1))
    # A few short moves free a chain that sits where the approximation is too thin.
    stride = np.where(choice < 0.2, 1, np.where(choice < 0.95, 1, 0.4) * proposal.stride)
    here, into = proposal.whiten(point.position)
    spread = proposal.freedom + (here**2).sum(1, keepdims=True)
    step = np.sqrt(spread / rng.chisquare(freedom, (count, 1))) * rng.standard_normal(here.shape)
    there = np.sqrt(1 - stride**2) * here + stride * step

    position, out_of = proposal.unwhiten(there)
    new = target(position, point.noise)
    correction = freedom / 2 * np.log((proposal.freedom + (there**2).sum(1)) / spread[:, 0])
    threshold = point.log_density - correction - into - out_of - rng.standard_exponential(count)
    accepted = new.log_density > threshold
    return _select(accepted, new, point), accepted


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
