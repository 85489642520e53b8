"""The simulated law of one cluster's statistic, where expected counts are small.

Counts with memory come in bursts. A Pólya urn with the same lambda has such counts, and their
probabilities are known, so importance sampling reaches far into the tail at a cost that does not
grow with the length. The rescaled urn's longest bursts are longer than a Pólya urn's. So a second
Pólya urn matches its skewness in place of its variance, and the larger p-value stands.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_PUSHES = np.array([1.0, 4.0, 16.0])


class Law(NamedTuple):
    """Weighted draws of one cluster's counts.

    Attributes:
        statistics: (urns, draws), Pearson's statistic over each urn's lambda, in rising order.
        scores: (urns, draws), the part of the counts that moves with an estimated p0.
        weights: (urns, draws), which sum to 1 for each urn.
    """

    statistics: np.ndarray
    scores: np.ndarray
    weights: np.ndarray

    @property
    def largest_atom(self) -> float:
        ties = np.unique(self.statistics[0].round(6), return_inverse=True)[1]
        return float(np.bincount(ties, self.weights[0]).max())

    def tail(self, statistic: np.ndarray) -> np.ndarray:
        """Return the chance of at least this statistic, or else that of the largest drawn."""
        statistic = np.minimum(statistic, self.statistics[0, -1]) * (1 - 1e-9)
        tails = np.pad(self.weights[:, ::-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1)))
        pairs = zip(self.statistics, tails, strict=True)
        return np.max([tail[values.searchsorted(statistic)] for values, tail in pairs], axis=0)


def draw_law(
    length: int, lam: float, shares: np.ndarray, count: int, rng: np.random.Generator
) -> Law:
    """Draw from both urns, and from the second with one category pushed up, and weigh the draws."""
    lams = np.minimum([lam, (1.5 * np.sqrt(lam) - 0.5) ** 2], length)
    # Independent draws and a single burst are the limits of endless balls and of none.
    totals = np.clip((length - lams) / (lams - 1 + 1e-4), 1e-4, 1e10)
    balls = totals[:, None] * shares
    # A push is measured in standard deviations, or in bursts where the category is rare.
    size = length / lams[1]
    pushes = _PUSHES[:, None] * (1 + np.sqrt(size * shares)) * (1 + totals[1]) / size

    kinds = np.arange(count) % (2 + len(_PUSHES))
    pushed, colours = np.flatnonzero(kinds > 1), rng.integers(len(shares), size=count)
    drawn = balls[np.minimum(kinds, 1)]
    drawn[pushed, colours[pushed]] += pushes[kinds[pushed] - 2, colours[pushed]]
    # In logarithms, since a gamma variable of small shape underflows.
    logs = np.log(rng.standard_gamma(drawn + 1)) - rng.standard_exponential(drawn.shape) / drawn
    counts = rng.multinomial(length, special.softmax(logs, axis=1))

    # Each kind's probability, relative to the second urn's.
    second = _rising(balls[1], counts)
    ratios = [
        (_rising(balls[0], counts) - second).sum(1) + np.diff(_rising(totals, length)),
        np.zeros(count),
    ]
    for push in pushes:
        change = _rising(totals[1], length) - _rising(totals[1] + push, length)
        each = _rising(balls[1] + push, counts) - second + change
        ratios.append(np.log(np.exp(np.minimum(each, 600)).mean(1) + 1e-300))
    weights = special.softmax(ratios, axis=0)[:2]

    relative = counts / (length * shares) - 1
    statistics = length * ((relative * shares) * relative).sum(1)
    order = statistics.argsort()
    return Law(
        statistics[order] / lams[:, None],
        length * relative.sum(1)[order] / lams[:, None],
        weights[:, order] / weights.sum(1, keepdims=True),
    )


def _rising(start: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    return special.gammaln(start + steps) - special.gammaln(start)
