"""A permutation test of whether there is any memory.

With alpha = 0 every order of a cluster's observations is equally likely, whatever its shares. The
score for alpha at 0 counts the pairs that agree, each weighted by beta to the power of its lag. It
is taken at several time scales: for the short ones as it stands, and for the long ones as the pairs
that agree within blocks. The statistic is the largest, in standard deviations.
"""

import dataclasses

import numpy as np

from rpurn_jax._checks.dependence import Kappa
from rpurn_jax._checks.sorting import sorting_warnings
from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.ragged import Ragged, clusters_and_steps, equally_long
from rpurn_jax._data.sequences import SequencesLike, as_sequences
from rpurn_jax._display import Block, Displayed, counted, p_value, warning_blocks
from rpurn_jax._warnings import MisfitWarning, sentences, warn

_TIMES, _LAGS = np.array([1, 2, 4, 10]), 24
_SHORTEST_BLOCK, _BLOCK_RATIO = 64, 4
_MOST_COLOURS = 128


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MemoryTest(Displayed):
    """The test of whether observations agree with earlier ones more than in a random order.

    Attributes:
        pvalue: exact, and never under 1 / (num_permutations + 1).
        statistic: the largest excess of agreement at any time scale, in standard deviations.
        time_scale: the steps within which that excess lies. It is a rough guide, not an estimate.
        kappa: Cohen's kappa between neighbours, which is negative if they alternate.
        num_permutations: the random orders that were tried.
        warnings: reasons for doubt, in sentences.
    """

    pvalue: float
    statistic: float
    time_scale: int
    kappa: float
    num_permutations: int
    warnings: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        return [
            "Null: there is no memory, so every order of a cluster's observations is as likely.",
            f"Permutation test: {p_value(self.pvalue)}, from "
            f"{counted(self.num_permutations, 'random order')}.",
            f"Agreement is {self.statistic:.3g} standard deviations above chance, within about "
            f"{counted(self.time_scale, 'step')}. Neighbours have kappa {self.kappa:.2g}.",
            *warning_blocks(self.warnings),
        ]


def memory_test(data: SequencesLike, *, num_permutations: int = 999, seed: int = 0) -> MemoryTest:
    """Test alpha = 0, that observations are independent, by permuting within each cluster.

    Differences between clusters do not count as memory. A trend, a season or a change within a
    cluster does. The test is one-sided, so observations that only alternate give a large p-value.

    Args:
        data: `Sequences`, or codes of shape (steps,) or (clusters, steps).
        num_permutations: the random orders to compare with, at least 19. The time is in
            proportion.
        seed: the same seed gives the same result.

    Returns:
        The p-value, and the time scale at which the memory is clearest.

    Example:
        >>> rp.memory_test(rp.example_data("seattle_rain")).pvalue
        0.001
    """
    count = whole_number("num_permutations", num_permutations, minimum=19)
    seed, data = whole_number("seed", seed), as_sequences(data)
    doubts = list(map(MisfitWarning, sorting_warnings(data)))
    warn(doubts)
    return dataclasses.replace(permutation_test(data, count, seed), warnings=sentences(doubts))


def permutation_test(data: Ragged, count: int, seed: int) -> MemoryTest:
    rng, agreement, codes = np.random.default_rng(seed), Agreement(data), data.codes.copy()
    scores, groups = [agreement(codes)], [places for _, places in equally_long(data)]
    for _ in range(count):
        for places in groups:
            codes[places] = rng.permuted(codes[places], axis=1)
        scores.append(agreement(codes))
    # The data is standardised along with its permutations, which keeps the test exact.
    excess = np.subtract(scores, scores[0])
    largest = _standardised(excess, excess).max(1)
    own = _standardised(excess[0], excess[1:])
    return MemoryTest(
        float((largest >= largest[0] - 1e-9).mean()),
        float(own.max()),
        int(agreement.time_scales[own.argmax()]),
        float(Kappa(data)(data)[0]),
        count,
    )


def _standardised(scores: np.ndarray, among: np.ndarray) -> np.ndarray:
    # Scores count pairs, so a spread under a tenth of one says only that they seldom vary.
    return (scores - among.mean(0)) / np.maximum(among.std(0), 0.1)


class Agreement:
    """The weighted number of pairs that agree at each time scale, for any order of some data."""

    def __init__(self, data: Ragged) -> None:
        clusters, steps = clusters_and_steps(data)
        self._lags = np.arange(1, int(np.clip(data.lengths.max() - 1, 1, _LAGS)) + 1)
        self._weights = (1 - 1 / _TIMES[:, None]) ** (self._lags - 1)
        self._behind = np.minimum(steps, _LAGS).astype(np.int8)
        # Folding the rarer of many categories onto the others bounds the table of blocks.
        self._k: int = min(data.num_colours, _MOST_COLOURS)
        self._folded = np.argsort(np.argsort(-np.bincount(data.codes))) % self._k
        self._in_blocks = (data.lengths > _SHORTEST_BLOCK)[clusters]
        steps, sizes = steps[self._in_blocks], [_SHORTEST_BLOCK]
        is_first = steps % _SHORTEST_BLOCK == 0
        self._cells, firsts = (is_first.cumsum() - 1) * self._k, steps[is_first]
        self._num_cells, self._merges = len(firsts) * self._k, list[np.ndarray]()
        while 2 * sizes[-1] * _BLOCK_RATIO <= 1.5 * data.lengths.max():
            sizes.append(sizes[-1] * _BLOCK_RATIO)
            self._merges.append(np.flatnonzero(firsts % sizes[-1] == 0))
            firsts = firsts[self._merges[-1]]
        self.time_scales = np.array([*_TIMES, *(sizes if len(steps) else ())])

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        by_lag = [
            np.count_nonzero((codes[h:] == codes[:-h]) & (self._behind[h:] >= h))
            for h in self._lags.tolist()
        ]
        if not self._num_cells:
            return self._weights @ by_lag
        cells = self._cells + self._folded[codes[self._in_blocks]]
        tables = [np.bincount(cells, minlength=self._num_cells).reshape(-1, self._k)]
        for merged in self._merges:
            tables.append(np.add.reduceat(tables[-1], merged))
        return np.array([*self._weights @ by_lag, *(np.vdot(x, x) for x in tables)])
