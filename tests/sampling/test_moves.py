import itertools

import numpy as np
import pytest
from scipy import special

from rpurn_jax._sampling.batches import Points
from rpurn_jax._sampling.density import Evaluation
from rpurn_jax._sampling.moves import walk
from rpurn_jax._sampling.proposals import ModeJumping, Partition, StudentT, thin_tails
from rpurn_jax._sampling.warp import Warp

SHAPES = np.array([2.0, 5.0])


class LogGammas:
    """A skewed target whose moments are known."""

    clusters, capacity = None, 20

    def __init__(self, looks_ahead):
        self.looks_ahead, self.calls = looks_ahead, 0

    def __call__(self, position, noise):
        self.calls += 1
        density = (SHAPES * position - np.exp(position)).sum(1)
        return Points(position, None, Evaluation(density, {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("looks_ahead", "stride", "moves", "calls"),
    [(True, 1.0, 200_000, 10_000), (True, 0.6, 20_000, 20_000), (False, 1.0, 20_000, 20_000)],
)
def test_moves_keep_the_target_under_a_poor_proposal(looks_ahead, stride, moves, calls):
    target = LogGammas(looks_ahead)
    proposal = StudentT(np.array([0.0, 1.8]), np.array([[1, 0.2], [0.2, 0.3]]), stride=stride)
    assert_keeps(target, proposal, moves)
    assert target.calls == calls + 1


@pytest.mark.slow
def test_jumps_between_unlike_regions_keep_the_target():
    warp = Warp(1, np.array([-1e6, 1.5, 1e6]), np.array([-3e6, 0, 2e6]), np.zeros((3, 2)))
    narrow = StudentT(np.array([1.0, 0]), np.diag([0.1, 1]), warp, freedom=thin_tails(2))
    wide = StudentT(np.array([-0.5, 1.5]), np.diag([1, 0.3]))
    third = StudentT(np.array([0.5, 2.2]), np.diag([0.5, 0.05]))
    normals = np.array([[[0, 0], [1, 0.2], [0, 1]], [[0, 0], [0, 0], [-0.1, 1]], [[0, 0]] * 3])
    offsets = np.array([[0, 0.8, 1.9], [0, 0, 1.8], [0, 0, 0]])
    proposal = ModeJumping((wide, narrow, third), Partition(normals, offsets))
    assert_keeps(LogGammas(looks_ahead=False), proposal, 20_000)


def assert_keeps(target, proposal, moves):
    chain = walk(np.random.default_rng(0), target, proposal, target(np.ones((1, 2)), None), 1)
    centred = np.concatenate([x.position for x, _ in itertools.islice(chain, moves)])
    centred -= special.digamma(SHAPES)
    errors = np.hstack([centred, centred**2 - special.polygamma(1, SHAPES)])
    batches = errors.reshape(100, -1, 4).mean(1)
    assert (abs(batches.mean(0)) < 4 * batches.std(0, ddof=1) / 10).all()


def test_only_a_close_proposal_is_spared_the_refit():
    positions = np.random.default_rng(0).normal(3, 1, (300, 2))
    proposal = StudentT(np.zeros(2), np.eye(2), freedom=thin_tails(2))
    assert proposal.refitted(positions, 200, rate=0.9) is proposal
    assert (proposal.refitted(positions, 200, rate=0.6).mean > 2).all()
