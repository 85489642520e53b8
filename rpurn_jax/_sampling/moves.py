"""The Metropolis-Hastings moves. Each leaves the exact posterior invariant."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from rpurn_jax._sampling.proposals import SHORT_STRIDE, Proposal, TwoModes
from rpurn_jax._sampling.target import Point, Target


def walk(
    rng: np.random.Generator,
    target: Target,
    proposal: Proposal | TwoModes,
    point: Point,
    thinning: int,
) -> Iterator[tuple[Point, np.ndarray]]:
    """Yield without end the point after each move of the shared parameters, and who accepted."""
    for move in itertools.cycle(range(thinning)):
        if target.has_clusters and move % 2 == 0:
            point = move_clusters(rng, target, point)
        if target.looks_ahead and isinstance(proposal, Proposal) and proposal.stride == 1:
            moves = moves_ahead(rng, target, proposal, point)
        else:
            moves = [move_shared(rng, target, proposal, point)]
        yield from moves
        point = moves[-1][0]


def move_shared(
    rng: np.random.Generator, target: Target, proposal: Proposal | TwoModes, point: Point
) -> tuple[Point, np.ndarray]:
    """Move the shared parameters with the noise held still, and say which chains accepted."""
    position, log_ratio = proposal.propose(rng, point.position)
    new = target(position, point.noise)
    threshold = point.log_density - log_ratio - rng.standard_exponential(len(position))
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
    short = proposal.step(rng, here, SHORT_STRIDE)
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
