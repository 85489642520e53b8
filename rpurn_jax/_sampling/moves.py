"""The Metropolis-Hastings moves. Each leaves the exact posterior invariant."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from rpurn_jax._sampling.batches import Evaluator, Points
from rpurn_jax._sampling.blockwise import Blockwise
from rpurn_jax._sampling.proposals import SHORT_STRIDE, ModeJumping, StudentT

Proposal = StudentT | ModeJumping | Blockwise
# The points after a move, and which chains accepted it.
Move = tuple[Points, np.ndarray]


def walk(
    rng: np.random.Generator,
    evaluator: Evaluator,
    proposal: Proposal,
    points: Points,
    thinning: int,
) -> Iterator[Move]:
    """Move the positions without end. Before every other move, the clusters get fresh noise."""
    for move in itertools.cycle(range(thinning)):
        if evaluator.clusters and move % 2 == 0:
            points = move_clusters(rng, evaluator, points)
        if evaluator.looks_ahead and isinstance(proposal, StudentT) and proposal.stride == 1:
            moves = _moves_ahead(rng, evaluator, proposal, points)
        else:
            moves = [_move_position(rng, evaluator, proposal, points)]
        yield from moves
        points = moves[-1][0]


def move_clusters(rng: np.random.Generator, evaluator: Evaluator, old: Points) -> Points:
    """Offer each cluster fresh noise. Given the position, they decide independently."""
    assert evaluator.clusters
    new = evaluator(old.position, evaluator.clusters.draw(rng, len(old.position)))
    slack = rng.standard_exponential(new.found.by_cluster.shape)
    accepted = new.found.by_cluster > old.found.by_cluster - slack

    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(accepted.reshape(len(a), *[1] * (a.ndim - 2), -1), a, b)

    parts = ((x.noise, x.found.by_cluster, x.found.cluster_values) for x in (new, old))
    noise, by_cluster, values = jax.tree.map(choose, *parts)
    found = old.found._replace(by_cluster=by_cluster, cluster_values=values)
    return Points(old.position, noise, found)


def _move_position(
    rng: np.random.Generator, evaluator: Evaluator, proposal: Proposal, old: Points
) -> Move:
    position, log_ratio = proposal.propose(rng, old.position)
    new = evaluator(position, old.noise)
    threshold = old.log_density - log_ratio - rng.standard_exponential(len(position))
    accepted = new.log_density > threshold
    if accepted.all() or not accepted.any():
        return new if accepted[0] else old, accepted

    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(accepted.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, new, old), accepted


def _moves_ahead(
    rng: np.random.Generator, evaluator: Evaluator, proposal: StudentT, point: Points
) -> list[Move]:
    """Give one chain without noise a short move and then independent ones, from one call.

    Only the first proposal depends on where the chain is, so all can be evaluated before any is
    accepted.
    """
    here = proposal.whiten(point.position)[0]
    short = proposal.step(rng, here, SHORT_STRIDE)
    there = np.concatenate([short, proposal.draw(rng, evaluator.capacity - 1)])
    new = evaluator(proposal.unwhiten(there)[0], None)

    weight = point.log_density - proposal.log_density(here)
    weights = new.log_density - proposal.log_density(there)
    moves = []
    for row, slack in enumerate(rng.standard_exponential(len(there))):
        accepted = weights[row] > weight - slack
        if accepted[0]:
            point, weight = new.rows(row, row + 1), weights[row : row + 1]
        moves.append((point, accepted))
    return moves
