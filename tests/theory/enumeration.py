"""Exact expectations on tiny urns, and their derivatives, by rational arithmetic on each path."""

import functools
from fractions import Fraction

import numpy as np

import rpurn_jax as rp
from tests.reference import REGIMES, all_paths, exact_means, exact_probability

STEPS = 4
PATHS = all_paths(3, STEPS)
COUNTS = (PATHS[:, :, None] == np.arange(3)).sum(1)
CASES = REGIMES | {
    "markov without memory": (0.0, 0.0, [1.0, 2.0, 3.0], [0.0, 0.0, 0.0]),
    "growing from nothing": (0.5, 1.5, [1.0, 2.0, 3.0], [0.0, 0.0, 0.0]),
    "fleeting colour": (1.0, 0.0, [1.0, 0.0, 2.0], [0.0, 1.0, 0.0]),
}
_NUDGE = Fraction(1, 2**50)


def batch(names=CASES):
    """One urn with a row for each case."""
    return rp.Urn(*map(np.array, zip(*(CASES[name] for name in names), strict=True)))


def as_vector(urn):
    """alpha, beta, b0 and B0 along the last axis."""
    return np.concatenate([urn.alpha[..., None], urn.beta[..., None], urn.b0, urn.B0], -1)


@functools.cache
def law(name):
    """The probability of each path, and its derivative from above in each parameter."""
    alpha, beta, b0, B0 = CASES[name]
    theta = np.array([Fraction(x).limit_denominator(100) for x in (alpha, beta, *b0, *B0)])

    def at(x):
        return np.array([exact_probability(x[0], x[1], x[2:5], x[5:], path) for path in PATHS])

    base = at(theta)
    slopes = [(at(theta + _NUDGE * unit) - base) / _NUDGE for unit in np.eye(8, dtype=object)]
    return base.astype(float), np.array(slopes, float).T


def last_psi(name):
    return np.array([exact_means(*CASES[name], path)[-1] for path in PATHS], float)


def moments(probabilities, values):
    mean = probabilities @ values
    return mean, (values - mean).T * probabilities @ (values - mean)
