import numpy as np
import pytest
from scipy import special

from rpurn_jax._sampling.density import Evaluation, Points
from rpurn_jax._sampling.metropolis import walk
from rpurn_jax._sampling.proposals import ModeJumping, Partition, StudentT, Warp, thin_tails

SHAPES = np.array([2.0, 5.0])


class LogGammas:
    """A skewed target whose moments are known."""

    clusters = None

    def __init__(self, look_ahead=0):
        self.look_ahead, self.calls = look_ahead, 0

    def __call__(self, position, noise):
        self.calls += 1
        density = (SHAPES * position - np.exp(position)).sum(1)
        return Points(position, None, Evaluation(density, {}), density)


WARP = Warp(1, np.array([-1e6, 1.5, 1e6]), np.array([-3e6, 0, 2e6]), np.zeros((3, 2)))


@pytest.mark.parametrize(
    ("look_ahead", "stride", "moves", "calls"),
    [(20, 1.0, 20_000, 1000), (20, 0.6, 2000, 2000), (0, 1.0, 2000, 2000)],
)
def test_moves_keep_the_target_under_a_poor_proposal(look_ahead, stride, moves, calls):
    target = LogGammas(look_ahead)
    proposal = StudentT(np.array([0.0, 1.8]), np.array([[1, 0.2], [0.2, 0.3]]), stride=stride)
    assert_keeps(target, proposal, moves, chains=10)
    assert target.calls == calls + 1


def test_several_thinned_chains_look_ahead_through_a_warp():
    proposal = StudentT(np.array([0.0, 0.3]), np.diag([1.0, 2]), WARP)
    assert_keeps(LogGammas(look_ahead=100), proposal, 30_000, chains=3, thinning=2)


def test_jumps_between_unlike_regions_keep_the_target():
    narrow = StudentT(np.array([1.0, 0]), np.diag([0.1, 1]), WARP, df=thin_tails(2))
    wide = StudentT(np.array([-0.5, 1.5]), np.diag([1, 0.3]))
    third = StudentT(np.array([0.5, 2.2]), np.diag([0.5, 0.05]))
    normals = np.array([[[0, 0], [1, 0.2], [0, 1]], [[0, 0], [0, 0], [-0.1, 1]], [[0, 0]] * 3])
    offsets = np.array([[0, 0.8, 1.9], [0, 0, 1.8], [0, 0, 0]])
    proposal = ModeJumping((wide, narrow, third), Partition(normals, offsets))
    assert_keeps(LogGammas(), proposal, 2000, chains=10)


def assert_keeps(target, proposal, draws, chains=1, thinning=1):
    start = target(np.ones((chains, 2)), None)
    chain = walk(np.random.default_rng(0), target, proposal, start, draws, thinning)
    centred = np.concatenate([x.position for x, _ in chain])
    assert len(centred) == chains * draws
    centred -= special.digamma(SHAPES)
    errors = np.hstack([centred, centred**2 - special.polygamma(1, SHAPES)])
    batches = errors.reshape(draws, chains, 4).swapaxes(0, 1).reshape(100, -1, 4).mean(1)
    assert (abs(batches.mean(0)) < 4 * batches.std(0, ddof=1) / 10).all()


def test_only_a_close_proposal_is_spared_the_refit():
    positions = np.random.default_rng(0).normal(3, 1, (300, 2))
    proposal = StudentT(np.zeros(2), np.eye(2), df=thin_tails(2))
    assert proposal.refitted(positions, 200, rate=0.9) is proposal
    assert (proposal.refitted(positions, 200, rate=0.6).mean > 2).all()


def test_a_nearly_gaussian_proposal_follows_only_a_clear_offset():
    noise = np.random.default_rng(0).normal(size=(300, 12))
    proposal = StudentT(np.zeros(12), np.eye(12), df=60)
    offset = np.eye(12)[0]
    moved, still = (proposal.refitted(noise + x, 100, rate=0.6) for x in (offset, 0))
    assert moved.covariance is proposal.covariance
    assert np.linalg.norm(moved.mean - offset) < 0.3
    assert not still.mean.any()
