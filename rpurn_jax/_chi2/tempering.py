"""Tempered sequential Monte Carlo for a mixture of a few terms, under a uniform prior on a cube.

A particle has shape (parameters, terms).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

LogLikelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]

DRAWS = 4000
_PARTICLES = 500
_MOVES, _MOVES_BETWEEN_DRAWS = 12, 3


def sample(
    log_likelihood: LogLikelihood, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Carry particles from the prior to the posterior, and return their last DRAWS positions."""
    cube = rng.random((DRAWS, *shape))
    values, remaining = log_likelihood(cube), 1.0
    while remaining > 0:
        step, weights = _next_step(values, remaining)
        remaining -= step
        chosen = np.searchsorted(weights.cumsum(), (np.arange(_PARTICLES) + 0.5) / _PARTICLES)
        cube, values = cube[chosen], values[chosen]
        for _ in range(_MOVES):
            cube, values = _move(log_likelihood, 1 - remaining, cube, values, rng)
    kept = []
    for _ in range(DRAWS // _PARTICLES):
        for _ in range(_MOVES_BETWEEN_DRAWS):
            cube, values = _move(log_likelihood, 1.0, cube, values, rng)
        kept.append(cube)
    return np.concatenate(kept)


def _next_step(values: np.ndarray, most: float) -> tuple[float, np.ndarray]:
    """Return a rise in temperature that leaves enough effective particles, and their weights."""
    step = most
    while 1 / ((weights := special.softmax(step * values)) ** 2).sum() < _PARTICLES / 2:
        step *= 0.7
    return step, weights


def _move(
    log_likelihood: LogLikelihood,
    temperature: float,
    cube: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Make a Metropolis move: redraw a term, or step along the difference of two particles."""
    count, _, terms = cube.shape
    kind, size = rng.random((2, count, 1, 1))
    one_term = np.arange(terms)[None, None] == rng.integers(terms, size=(count, 1, 1))
    one, other = cube[rng.integers(count, size=(2, count))]
    stepped = cube + 0.05**size * (one - other) * (one_term | (kind > 0.75))
    proposed = np.where(kind < 0.4, np.where(one_term, rng.random(cube.shape), cube), stepped)
    inside = ((proposed >= 0) & (proposed < 1)).all((1, 2), keepdims=True)
    proposed = np.where(inside, proposed, cube)
    found = log_likelihood(proposed)
    accepted = rng.standard_exponential(count) > temperature * (values - found)
    return np.where(accepted[:, None, None], proposed, cube), np.where(accepted, found, values)
