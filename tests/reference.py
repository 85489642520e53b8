"""The model written as slowly and plainly as possible, to test the library against."""

import itertools
import math
from fractions import Fraction

import numpy as np

# (alpha, beta, b0, B0) for every regime of the model.
REGIMES = {
    "markov": (1.5, 0.0, [1.0, 2.0, 3.0], [4.0, 0.0, 1.0]),
    "fluctuating": (1.5, 0.6, [1.0, 2.0, 3.0], [0.0, 0.0, 0.0]),
    "fluctuating from B0": (0.7, 0.9, [0.5, 0.3, 0.2], [0.0, 2.0, 1.0]),
    "polya": (1.5, 1.0, [1.0, 2.0, 3.0], [4.0, 0.0, 1.0]),
    "growing": (1.5, 2.0, [1.0, 2.0, 3.0], [4.0, 0.0, 1.0]),
    "independent": (0.0, 0.6, [1.0, 2.0, 3.0], [4.0, 0.0, 1.0]),
    "independent and growing": (0.0, 1.5, [1.0, 2.0, 3.0], [4.0, 0.0, 1.0]),
    "absorbing": (1.0, 0.5, [0.0, 0.0, 0.0], [1.0, 2.0, 1.0]),
    "missing colour": (1.0, 0.5, [1.0, 0.0, 2.0], [0.0, 0.0, 0.0]),
}


def exact_means(alpha, beta, b0, B0, draws):
    """psi_0 .. psi_N, as fractions."""
    alpha, beta = Fraction(alpha), Fraction(beta)
    b0, B = [Fraction(x) for x in b0], [Fraction(x) for x in B0]
    means = []
    for colour in [*draws, None]:
        total = sum(b0) + sum(B)
        means.append([(permanent + added) / total for permanent, added in zip(b0, B, strict=True)])
        B = [beta * added + alpha * (i == colour) for i, added in enumerate(B)]
    return means


def exact_probability(alpha, beta, b0, B0, draws):
    draws = [int(colour) for colour in draws]
    means = exact_means(alpha, beta, b0, B0, draws)
    return math.prod(psi[colour] for psi, colour in zip(means, draws, strict=False))


def exact_log_likelihood(alpha, beta, b0, B0, draws):
    p = exact_probability(alpha, beta, b0, B0, draws)
    return math.log(p.numerator) - math.log(p.denominator) if p else -math.inf


def all_paths(num_colours, num_steps):
    return np.array(list(itertools.product(range(num_colours), repeat=num_steps)))


def path_probabilities(alpha, beta, b0, B0, num_steps):
    """The probability of each row of `all_paths`."""
    paths = all_paths(len(b0), num_steps)
    return np.array([float(exact_probability(alpha, beta, b0, B0, path)) for path in paths])


def multiscale_means(alpha, beta, b0, draws, p0=None):
    """psi_0 .. psi_(N-1) with several memories, in the arguments' own type of number."""
    means = []
    for n in range(len(draws)):
        weights = list(b0) if p0 is None else [sum(b0) * x for x in p0[n]]
        for age, colour in enumerate(reversed(draws[:n])):
            weights[colour] = weights[colour] + sum(a * b**age for a, b in zip(alpha, beta))  # noqa: B905
        means.append([x / sum(weights) for x in weights])
    return means


def multiscale_probability(alpha, beta, b0, draws, p0=None):
    means = multiscale_means(alpha, beta, b0, draws, p0)
    return math.prod(psi[colour] for psi, colour in zip(means, draws, strict=True))


def looped_log_terms(data, alpha, beta, b0):
    """log psi of each observation, for b0 by observation or a row that broadcasts to that."""
    b0, terms = np.broadcast_to(b0, (len(data.codes), data.num_colours)), []
    alpha, beta = np.reshape(alpha, (-1, 1)), np.reshape(beta, (-1, 1))
    for path in data.to_arrays():
        B = np.zeros((len(alpha), data.num_colours))
        for colour in path:
            weights = b0[len(terms)] + B.sum(0)
            terms.append(math.log(weights[colour] / weights.sum()))
            B = beta * B + alpha * (np.arange(data.num_colours) == colour)
    return np.array(terms)


def generalised_means(alpha, beta, b0, B0, draws, reinforcement, retention, p0=None):
    """psi_0 .. psi_(N-1) and the last B, for several memories, in the arguments' type of number."""
    B, means = np.array(B0), []
    for n, colour in enumerate(draws):
        B = retention[n] * B
        weights = (np.array(b0) if p0 is None else sum(b0) * np.array(p0[n])) + B.sum(0)
        means.append(weights / weights.sum())
        B = np.array(beta)[:, None] * B
        B[:, colour] += np.array(alpha) * reinforcement[n]
    return np.array(means).reshape(-1, len(b0)), B
