"""The samplers on densities that are no urns, with their blocks in any order."""

import threading
import time
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rpurn_jax._progress import Progress
from rpurn_jax._sampling import metropolis, nuts
from rpurn_jax._sampling.density import Evaluation, Hints, LogDensity, Settings
from rpurn_jax._sampling.diagnostics import ess_bulk
from rpurn_jax._sampling.threads import in_threads, mapped

pytestmark = pytest.mark.usefixtures("x64")

# Three narrow modes over ("right", "up"), each dozens of standard deviations from the others.
CENTRES, SDS = np.array([[0.0, 0.0], [6.0, 0.0], [0.0, 6.0]]), np.array([0.1, 0.3, 0.2])
SHARES = np.array([0.5, 0.3, 0.2])


def mixture(blocks):
    point = jnp.concatenate([blocks["right"], blocks["up"]])
    squares = ((point[None] - CENTRES) ** 2).sum(1) / SDS**2
    modes = jax.nn.logsumexp(np.log(SHARES / SDS**2) - squares / 2)
    return Evaluation(modes - ((blocks["rest"] - 1) ** 2).sum() / 2, {"point": point})


def density(*names):
    sizes = tuple((name, 2 if name == "rest" else 1) for name in names)
    hints = Hints(far=("right", "up"), alternative_starts=(("right", (0, 5)), ("up", (0, 5))))
    return LogDensity(jax.tree_util.Partial(mixture), sizes, hints)


def in_modes(samples):
    nearest = ((samples.values["point"][..., None, :] - CENTRES) ** 2).sum(-1).argmin(-1)
    return np.eye(3)[nearest]


@pytest.mark.parametrize("order", [("right", "up", "rest"), ("rest", "up", "right")])
def test_three_modes_get_their_shares(order):
    settings = Settings(0, 4, 500, 0.5, 1.02)
    samples, try_nuts = metropolis.sample(density(*order), None, settings, Progress(disable=True))
    found = in_modes(samples)
    assert (samples.doubts, try_nuts) == ((), False)
    assert ess_bulk(found).min() > 500
    assert (abs(found.mean((0, 1)) - SHARES) < 4 * np.sqrt(SHARES / ess_bulk(found))).all()


@pytest.mark.slow
def test_nuts_starts_in_every_mode_or_says_that_it_cannot():
    target, progress = density("rest", "up", "right"), Progress(disable=True)
    three, two = (
        nuts.sample(target, Settings(0, chains, 25, 1, 1), progress, (target, None))
        for chains in (3, 2)
    )
    np.testing.assert_array_equal(in_modes(three).mean(1), np.eye(3))
    assert three.doubts == ()
    assert "has 3 modes" in str(two.doubts[0])


def banana(blocks):
    x, y = blocks["head"]
    rest = blocks["rest"] - x
    return Evaluation(-(x**2 + 25 * (y - x**2) ** 2 + rest @ rest) / 2, dict(blocks))


def test_a_learned_mixture_follows_a_banana():
    hints = Hints(far=("head",), non_gaussian=("head",))
    target = LogDensity(jax.tree_util.Partial(banana), (("head", 2), ("rest", 3)), hints)
    settings = Settings(0, 4, 500, 0.4, 1.02)
    samples, try_nuts = metropolis.sample(target, None, settings, Progress(disable=True))
    (x, y), z = np.moveaxis(samples.values["head"], -1, 0), samples.values["rest"][..., 0]
    found = np.stack([x, y, (y - x**2) ** 2, z * x, (z - x) ** 2], -1)
    errors = found.std((0, 1)) / np.sqrt(ess_bulk(found))
    assert not try_nuts
    assert samples.statistics["acceptance_rate"].mean() > 0.4
    assert (abs(found.mean((0, 1)) - [0, 1, 1 / 25, 1, 1]) < 4 * errors).all()


def test_nuts_does_not_enter_where_its_kinetic_energy_could_overflow():
    def wall(blocks):
        return Evaluation(-jnp.exp(blocks["x"]).sum(), {})

    target = LogDensity(jax.tree_util.Partial(wall), (("x", 1),))
    near, far = (nuts._start(target, 0, np.array([x]), 25).potential_energy for x in (1.0, 450.0))
    assert (near, far) == (pytest.approx(np.e), np.inf)


def test_threads_keep_the_callers_device_and_precision():
    found, device = [], jax.devices()[2]

    def chain(_):
        array = jnp.zeros(1)
        found.append((array.devices(), array.dtype, threading.current_thread()))
        yield

    with jax.default_device(device):
        in_threads(chain, 2, in_turn=False)
    assert [x[:2] for x in found] == [({device}, np.float64)] * 2
    assert threading.current_thread() not in [x[2] for x in found]


def endless(_):
    while True:
        time.sleep(0.001)
        yield


def test_ctrl_c_gets_its_turn_and_stops_the_chains(monkeypatch):
    # Windows raises it only once a wait has timed out.
    def wait(running, timeout, *_):
        real_wait(running, timeout)
        raise KeyboardInterrupt

    real_wait = futures.wait
    monkeypatch.setattr(futures, "wait", wait)
    with pytest.raises(KeyboardInterrupt):
        in_threads(endless, 4, in_turn=False)


def test_threads_may_ask_for_threads():
    def row(i):
        return mapped(lambda j: i * j, range(3), in_turn=False)

    assert mapped(row, range(100), in_turn=False) == [[0, i, 2 * i] for i in range(100)]


def test_an_error_in_one_chain_stops_the_others():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda index: endless(1 / (1 - index)), 2, in_turn=False)
