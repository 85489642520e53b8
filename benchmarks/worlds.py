"""Processes whose long-run frequencies are known, most of which are not urns.

A world takes a generator, a p0 for each path, shape (paths, k), and a number of steps, and returns
codes of shape (paths, steps). All but `urn` start from their stationary law.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

World: TypeAlias = Callable[[Generator, np.ndarray, int], np.ndarray]


def urn(alpha: float, beta: float) -> World:
    """The paper's urn, with |b0| = 1, from B0 = 0."""

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        balls, codes = np.zeros_like(p0), np.empty((len(p0), steps), np.int8)
        for step in range(steps):
            codes[:, step] = _choose(rng, p0 + balls)
            balls *= beta
            balls[np.arange(len(p0)), codes[:, step]] += alpha
        return codes

    return draw


def memories(betas: Sequence[float], shares: Sequence[float]) -> World:
    """An urn with several memories, each of which holds its share of the balls.

    A draw then comes from p0, or copies the one a geometric number of steps back.
    """

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        burn_in = int(6 / (1 - max(betas)) / (1 - sum(shares)))
        paths, rates = np.arange(len(p0)), 1 - np.array([*betas, 0])
        codes = np.empty((len(p0), burn_in + steps), np.int8)
        for step in range(burn_in + steps):
            memory = np.searchsorted(np.cumsum(shares), rng.random(len(p0)))
            source = step - rng.geometric(rates[memory])
            fresh = (memory == len(betas)) | (source < 0)
            codes[:, step] = np.where(fresh, _choose(rng, p0), codes[paths, np.maximum(source, 0)])
        return codes[:, burn_in:]

    return draw


def regimes(switch: float = 0.01, concentration: float = 20, repeat: float = 0.5) -> World:
    """Frequencies that are redrawn around p0 now and then, and draws that often repeat."""

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        weights, codes = np.empty_like(p0), np.zeros((len(p0), steps), np.int8)
        for step in range(steps):
            new = (rng.random(len(p0)) < switch) | (step == 0)
            weights[new] = rng.gamma(concentration * p0[new])
            repeats = (rng.random(len(p0)) < repeat) & (step > 0)
            codes[:, step] = np.where(repeats, codes[:, step - 1], _choose(rng, weights))
        return codes

    return draw


def stickiness(repeat: Sequence[float] = (0.1, 0.3, 0.6, 0.9)) -> World:
    """A Markov chain in which each colour has its own chance of repeating."""
    chance = np.array(repeat)
    return _markov(lambda p0: np.diag(chance) + (1 - chance[:, None]) * _unit(p0 * (1 - chance)))


def unequal_clusters(most: float = 0.9) -> World:
    """Markov chains, each with its own chance of repeating, uniform up to `most`."""

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        chance = most * rng.random((len(p0), 1, 1))
        chain = _markov(lambda p0: chance * np.eye(p0.shape[1]) + (1 - chance) * _unit(p0))
        return chain(rng, p0, steps)

    return draw


def differing(world: World, concentration: float) -> World:
    """Another world, in which each path has its own p0, drawn around the one given."""
    return lambda rng, p0, steps: world(rng, _unit(rng.gamma(concentration * p0))[:, 0], steps)


def echo(lag: int = 7, repeat: float = 0.6) -> World:
    """Draws that often copy the one `lag` steps back, as on the same day of last week."""

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        chains = stickiness([repeat] * p0.shape[1])(rng, p0.repeat(lag, 0), -(-steps // lag))
        return chains.reshape(len(p0), lag, -1).mT.reshape(len(p0), -1)[:, :steps]

    return draw


def spells(sigma: float = 1.0) -> World:
    """Runs of one colour with log-normal lengths."""

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        left, codes = np.zeros(len(p0)), [_choose(rng, p0)]
        for _ in range(steps + 200):
            codes.append(np.where(left <= 0, _choose(rng, p0), codes[-1]))
            left = np.where(left <= 0, rng.lognormal(1, sigma, len(p0)), left) - 1
        return np.stack(codes[-steps:], 1)

    return draw


def power_law(copy: float = 0.7, exponent: float = 1.5, longest: int = 400) -> World:
    """Draws that often copy the one h steps back, with a chance that falls as a power of h."""
    chances = np.arange(1.0, longest + 1) ** -exponent

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        paths, burn_in = np.arange(len(p0)), 10 * longest
        codes, edges = np.zeros((len(p0), burn_in + steps), np.int8), chances.cumsum()
        for step in range(burn_in + steps):
            source = step - 1 - edges.searchsorted(edges[-1] * rng.random(len(p0)))
            fresh = (rng.random(len(p0)) >= copy) | (source < 0)
            codes[:, step] = np.where(fresh, _choose(rng, p0), codes[paths, np.maximum(source, 0)])
        return codes[:, burn_in:]

    return draw


def shifted(
    rng: Generator, codes: np.ndarray, where: np.ndarray, chance: float, colour: int = 2
) -> np.ndarray:
    """Move the first colour's share to another, by recolouring its draws with this chance."""
    return np.where(where & (codes == 0) & (rng.random(codes.shape) < chance), colour, codes)


def alternation(rate: float = 1.1) -> World:
    """A Markov chain that leaves a colour more readily than independent draws do."""
    return _markov(lambda p0: rate * _unit(p0) + (1 - rate) * np.eye(p0.shape[1]))


def season(amplitude: float = 0.09, period: float = 24) -> World:
    """Independent draws from frequencies that swing around p0."""

    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        phase, signs = rng.random((len(p0), 1)), (-1) ** np.arange(p0.shape[1])
        swings = (np.sin(2 * np.pi * (step / period + phase)) for step in range(steps))
        return np.stack([_choose(rng, p0 + amplitude * x * signs) for x in swings], 1)

    return draw


def _markov(transitions: Callable[[np.ndarray], np.ndarray]) -> World:
    def draw(rng: Generator, p0: np.ndarray, steps: int) -> np.ndarray:
        matrices, codes = transitions(p0), [_choose(rng, p0)]
        for _ in range(steps - 1):
            codes.append(_choose(rng, matrices[np.arange(len(p0)), codes[-1]]))
        return np.stack(codes, 1)

    return draw


def _unit(weights: np.ndarray) -> np.ndarray:
    return (weights / weights.sum(1, keepdims=True))[:, None]


def _choose(rng: Generator, weights: np.ndarray) -> np.ndarray:
    edges = weights.cumsum(1)
    return (rng.random((len(weights), 1)) * edges[:, -1:] > edges[:, :-1]).sum(1, dtype=np.int8)


WORLDS = {
    "urn": memories([0.9], [0.75]),
    "two scales": memories([0.2, 0.97], [0.45, 0.3]),
    "regimes": regimes(),
    "stickiness": stickiness(),
    "alternation": alternation(),
    "season": season(),
    "three scales": memories([0.2, 0.9, 0.99], [0.4, 0.2, 0.12]),
    "unequal clusters": unequal_clusters(),
    "echo": echo(),
    "spells": spells(),
    "differing clusters": differing(memories([0.8], [0.6]), concentration=10),
    "power law": power_law(),
    "seldom switching": stickiness([0.997] * 4),
}
HARD_WORLDS = ("power law", "seldom switching")
