"""The Metropolis-Hastings moves. Each leaves the exact posterior invariant."""

from collections.abc import Iterator

import jax
import numpy as np

from rpurn_jax._sampling.batches import Evaluator, Points, joined
from rpurn_jax._sampling.mixture import Blockwise
from rpurn_jax._sampling.proposals import SHORT_STRIDE, ModeJumping, StudentT

Proposal = StudentT | ModeJumping | Blockwise
# States of the chains, a draw after a draw, and the share of moves that each accepted on its way.
Draws = tuple[Points, np.ndarray]

_MOVES_A_NOISE = 3


def walk(
    rng: np.random.Generator,
    evaluator: Evaluator,
    proposal: Proposal,
    points: Points,
    num_draws: int,
    thinning: int,
) -> Iterator[Draws]:
    """Yield so many draws of each chain, one or several at a time, each `thinning` moves apart."""
    chains = len(points.position)
    if evaluator.look_ahead and isinstance(proposal, StudentT) and proposal.stride == 1:
        size = max(evaluator.look_ahead // thinning, 1)
        for done in range(0, num_draws, size):
            if evaluator.clusters:
                points = move_clusters(rng, evaluator, points)
            count = min(size, num_draws - done)
            draws = _draws_ahead(rng, evaluator, proposal, points, count, thinning)
            points = draws[0].rows(slice(-chains, None))
            yield draws
        return
    for _ in range(num_draws):
        rate = np.zeros(chains)
        for move in range(thinning):
            if evaluator.clusters and move % _MOVES_A_NOISE == 0:
                points = move_clusters(rng, evaluator, points)
            points, accepted = _move_position(rng, evaluator, proposal, points)
            rate += accepted / thinning
        yield points, rate


def move_clusters(rng: np.random.Generator, evaluator: Evaluator, old: Points) -> Points:
    """Offer each cluster fresh noise. Given the position, they decide independently."""
    assert evaluator.clusters
    rng = evaluator.clusters.own_generator(rng)
    fresh = evaluator.clusters.draw(rng, len(old.position))
    new = evaluator.in_this_process(old.position, fresh)
    slack = rng.standard_exponential(new.by_cluster.shape)
    accepted = new.by_cluster > old.found.by_cluster - slack

    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(accepted.reshape(len(a), *[1] * (a.ndim - 2), -1), a, b)

    parts = ((x.by_cluster, x.cluster_values) for x in (new, old.found))
    by_cluster, values = jax.tree.map(choose, *parts)
    found = old.found._replace(by_cluster=by_cluster, cluster_values=values)
    return evaluator.points(old.position, choose(fresh, old.noise), found)


def _move_position(
    rng: np.random.Generator, evaluator: Evaluator, proposal: Proposal, old: Points
) -> tuple[Points, np.ndarray]:
    position, log_ratio = proposal.propose(rng, old.position)
    new = evaluator(position, old.noise)
    threshold = old.log_density - log_ratio - rng.standard_exponential(len(position))
    accepted = new.log_density > threshold
    if accepted.all() or not accepted.any():
        return new if accepted[0] else old, accepted

    def choose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a if a is b else np.where(accepted.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, new, old), accepted


def _draws_ahead(
    rng: np.random.Generator,
    evaluator: Evaluator,
    proposal: StudentT,
    old: Points,
    num_draws: int,
    thinning: int,
) -> Draws:
    """Give each chain a short move and then independent ones, each with fresh noise.

    Only the first proposal depends on where the chain is, so all can be evaluated before any is
    accepted.
    """
    chains, (here, into) = len(old.position), proposal.whiten(old.position)
    count = chains * num_draws * thinning
    short = proposal.step(rng, here, SHORT_STRIDE)
    there = np.concatenate([short, proposal.draw(rng, count - chains)])
    position, out_of = proposal.unwhiten(there)
    new = evaluator(position, evaluator.clusters.draw(rng, count) if evaluator.clusters else None)

    current = (old.log_density - into - proposal.log_density(here)).tolist()
    offered = new.log_density + out_of - proposal.log_density(there)
    eased = offered + rng.standard_exponential(count)
    accepted = np.zeros(count, bool)
    for row, (weight, bid) in enumerate(zip(offered.tolist(), eased.tolist(), strict=True)):
        if bid > current[row % chains]:
            current[row % chains], accepted[row] = weight, True

    # A chain is at its latest accepted proposal. Among the rows, the old states come first.
    rows = np.arange(count)
    latest = np.where(accepted, rows + chains, rows % chains).reshape(-1, chains)
    kept = np.maximum.accumulate(latest)[thinning - 1 :: thinning].ravel()
    rates = accepted.reshape(num_draws, thinning, chains).mean(1).ravel()
    return joined([old, new]).rows(kept), rates
