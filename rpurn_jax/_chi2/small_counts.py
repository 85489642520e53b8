"""A statistic's tail probability: chi-squared where that is good enough, and otherwise simulated.

Counts with memory come in bursts. A Pólya urn with the same lambda has such counts, and their
probabilities are known, so importance sampling reaches far into the tail at a cost that does not
grow with the length. The rescaled urn's longest bursts are longer than a Pólya urn's. So a second
Pólya urn matches its skewness in place of its variance, and the larger p-value stands.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from rpurn_jax._chi2.nulls import Common, Null, Paired

CHI_SQUARED = "the chi-squared distribution"
SMALLEST_SIMULATED = 1e-12
_COCHRAN = 5
_MOST_CLASSES, _FEW_COLOURS = 48, 16
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 300_000, 400, 10_000

_PUSHES = np.array([1.0, 4.0, 16.0])


def chi2_tail(statistic: Any, df: Any) -> Any:
    """Return the upper tail itself, since 1 - cdf rounds small ones to 0."""
    return np.where(df > 0, special.chdtrc(np.maximum(df, 1), statistic), np.isfinite(statistic))


def lam_interval(lam: float, df: float, level: float) -> tuple[float, float]:
    """Return the equal-tailed interval, for an estimate distributed as lambda chi2(df) / df."""
    lower, upper = lam * df / special.chdtri(df, [(1 - level) / 2, (1 + level) / 2])
    return float(lower), float(upper)


class NullDistribution(NamedTuple):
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


class SmallCounts:
    """Tail probabilities of a null's statistics, once they are divided by lambda.

    Where a cluster is compared with other data, the smaller of the two sides sets the distribution.
    It is taken as a single sample, lengthened until it has the variance of the comparison.

    Attributes:
        rows: which of the tested clusters need a simulated distribution.
    """

    def __init__(self, null: Null, lam: np.ndarray, seed: int) -> None:
        self._null, self._row_lam, self._seed = null, lam, seed
        sizes = null.table.sizes / lam
        self._contrasts, self._df = null.contrasts(sizes), null.own_df
        (own, other), lengths = null.sides(sizes), null.sides(null.table.sizes)
        self._size, self._both = np.minimum(own, other), own + other
        # A side that is one burst is one observation, and must be as discrete.
        length = np.where(abs(self._size - 1) < 1e-9, 1, np.where(own <= other, *lengths))
        lam, longer = length / self._size, length / (1 - self._size / self._both)
        self._length, self._lam = np.floor(longer + 1e-9), np.maximum(lam, 1)
        # A simulation has a whole length and a lambda of at least 1. Frequencies carry over to it.
        self._rescaling = self._length / longer * lam / self._lam
        rarest = self._contrasts.by_row(lambda x: np.where(x > 0, x, 1).min(1))
        self.rows = (self._df > 0) & (length / self._lam * rarest < _enough(self._lam))

    @property
    def simulation(self) -> str:
        some = "" if self.rows.all() else f" in {self.rows.sum():,} of {len(self.rows):,} clusters"
        return f"simulation of the null, since expected counts are small{some}"

    @property
    def words(self) -> str:
        if self.rows.any():
            return self.simulation
        if self._whole.simulates_overall:
            return f"{CHI_SQUARED} for each cluster, and simulation of the null overall"
        return CHI_SQUARED

    @property
    def simulates_overall(self) -> bool:
        bias = self._mean - self._null.df
        return bool(self.rows.any() or bias > 0.2 * np.sqrt(2 * self._null.df))

    def tails(self, statistics: np.ndarray) -> np.ndarray:
        """Return each tested cluster's tail, for statistics of shape (..., tested)."""
        tails, large = np.isfinite(statistics).astype(float), ~self.rows & (self._df > 0)
        tails[..., large] = chi2_tail(statistics[..., large], self._df[large])
        if not self.rows.any():
            return tails
        for members, distribution in self._distributions:
            own = members[self.rows[members]]
            simulated = distribution.tail(statistics[..., own] * self._rescaling[own])
            tails[..., own] = _bounded(simulated, statistics[..., own], self._df[own[:1]])
        return tails

    def overall_tail(self, statistics: np.ndarray) -> np.ndarray:
        """Return the tail of the overall statistic, at each of the values."""
        whole, df = self._whole, self._null.df
        if not whole.simulates_overall or np.isinf(statistics).any():
            return chi2_tail(statistics, df)
        excess = statistics - whole._mean
        # The sum's steps are placed only to a few per cent. Where they are tall, err on the side
        # of counting the one that the statistic stands on.
        atom = np.prod([x.largest_atom ** whole._summed[i].sum() for i, x in whole._distributions])
        slack = 0.1 * min(20 * atom, 1)
        simulated = np.maximum(*(_tail_of_sum(whole._terms(urn), excess, slack) for urn in (0, 1)))
        return _bounded(simulated, statistics, df)

    @functools.cached_property
    def _whole(self) -> "SmallCounts":
        whole = self._null.whole
        return self if whole is self._null else SmallCounts(whole, self._row_lam, self._seed)

    @property
    def _summed(self) -> np.ndarray:
        """Which clusters add to the overall sum: under a common p0, all but the largest."""
        summed = self._df > 0
        summed[self._size.argmax()] &= not isinstance(self._null, Common)
        return summed

    @property
    def _mean(self) -> float:
        """The overall statistic's mean: shares estimated from n observations add n / (n - 1)."""
        return float((self._df / (1 - 1 / np.maximum(self._both, 2)))[self._summed].sum())

    @functools.cached_property
    def _distributions(self) -> list[tuple[np.ndarray, NullDistribution]]:
        """Sort the clusters into classes, and simulate the sparsest member of each."""
        rarity = self._contrasts.by_row(lambda x: (1 / np.where(x > 0, x, np.inf)).sum(1))
        classes = _classes(self._df, np.log([self._length, self._lam, rarity]))
        cells = sum(self._df[members[0]] + 1 for members in classes)
        count = int(np.clip(_CELLS / cells, _FEWEST_DRAWS, _MOST_DRAWS))
        rng, distributions = np.random.default_rng(self._seed), []
        for members in classes:
            row = members[(rarity * self._lam / self._length)[members].argmax()]
            shares = self._contrasts.shares(row[None])
            shares = np.sort(shares[shares > 0])
            distribution = _simulate_null(
                int(self._length[row]), self._lam[row], shares, count, rng
            )
            distributions.append((members, distribution))
        return distributions

    def _terms(self, urn: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Return, by class, the number of terms in the overall sum, their values and weights."""
        summed, centred = self._summed, []
        for members, distribution in self._distributions:
            pair, weights = (
                np.stack([distribution.statistics[urn], distribution.scores[urn]]),
                distribution.weights[urn],
            )
            centred.append((summed[members].sum(), pair - (pair @ weights)[:, None], weights))
        # Estimating p0 takes out of the statistic whatever moves with the counts' total.
        moments = np.array([(pair * pair[1]) @ weights for _, pair, weights in centred])
        removed = float(isinstance(self._null, Paired))
        if isinstance(self._null, Common):
            moments[:] = np.array([count for count, _, _ in centred]) @ moments
            # The more the reference weighs, the nearer p0 is to being known.
            sizes = self._null.table.sizes / self._row_lam
            removed = 1 - np.sqrt(sizes.max() / sizes.sum())
        slopes = removed * moments[:, 0] / (moments[:, 1] + 1e-9)
        return [
            (count, pair[0] - slope * pair[1], weights)
            for (count, pair, weights), slope in zip(centred, slopes, strict=True)
            if count
        ]


def _enough(lam: np.ndarray) -> np.ndarray:
    """Return the expected count, after dividing by lambda, from which chi-squared serves.

    Its error z standard deviations out grows as skewness times z^3. Memory adds to the skewness,
    and Holm's adjustment for many clusters looks further out.
    """
    z = -special.ndtri(0.025 / len(lam))
    return _COCHRAN * np.maximum((z / 2.4) ** 6 * (1 - 2 / (3 * np.sqrt(lam))) ** 2, 1)


def _classes(df: np.ndarray, traits: np.ndarray) -> list[np.ndarray]:
    """Group the rows of equal df whose traits are close, as finely as a few dozen classes allow."""
    rows = np.flatnonzero(df > 0)
    for width in 0.02 * 1.5 ** np.arange(20):
        steps = ((traits[:, rows] - traits[:, rows].min(1, keepdims=True)) / width).astype(int)
        keys = np.ravel_multi_index((df[rows], *steps), (df.max() + 1, *(steps.max(1) + 1)))
        if len(np.unique(keys)) <= _MOST_CLASSES:
            break
    order = keys.argsort(kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1)


def _simulate_null(
    length: int, lam: float, shares: np.ndarray, count: int, rng: np.random.Generator
) -> NullDistribution:
    """Draw from both urns, and from the second with one category pushed up, and weigh the draws."""
    lams = np.minimum([lam, (1.5 * np.sqrt(lam) - 0.5) ** 2], length)
    # Independent draws and a single burst are the limits of endless balls and of none.
    totals = np.clip((length - lams) / (lams - 1 + 1e-4), 1e-4, 1e10)
    # A push is measured in standard deviations, or in bursts where the category is rare.
    size = length / lams[1]
    pushes = _PUSHES[:, None] * (1 + np.sqrt(size * shares)) * (1 + totals[1]) / size

    kinds = np.arange(count) % (2 + len(_PUSHES))
    pushed = rng.integers(len(shares), size=count)
    extra = np.where(kinds > 1, pushes[kinds - 2, pushed], 0)
    draw = _draw_by_colour if max(length, _FEW_COLOURS) >= len(shares) else _draw_by_step
    colours, counts, statistics = draw(
        length, shares, totals[np.minimum(kinds, 1)], pushed, extra, rng
    )

    # Each kind's probability, relative to the second urn's. A count of 0 has no part in it.
    rows, places = counts.nonzero()
    colours, counts = colours[rows, places], counts[rows, places]
    balls = totals[:, None] * shares[colours]
    second = _rising(balls[1], counts)
    ratios = [
        np.bincount(rows, _rising(balls[0], counts) - second) + np.diff(_rising(totals, length)),
        np.zeros(count),
    ]
    for push in pushes:
        change = _rising(totals[1], length) - _rising(totals[1] + push, length)
        each = _rising(balls[1] + push[colours], counts) - second + change[colours]
        gains = np.bincount(rows, np.exp(np.minimum(each, 600)) - np.exp(change)[colours])
        ratios.append(np.log(np.maximum(gains + np.exp(change).sum(), 0) / len(shares) + 1e-300))
    weights = special.softmax(ratios, axis=0)[:2]

    scores = np.bincount(rows, counts / shares[colours]) - length * len(shares)
    order = statistics.argsort()
    return NullDistribution(
        statistics[order] / lams[:, None],
        scores[order] / lams[:, None],
        weights[:, order] / weights.sum(1, keepdims=True),
    )


def _draw_by_colour(
    length: int,
    shares: np.ndarray,
    totals: np.ndarray,
    pushed: np.ndarray,
    extra: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw from Pólya urns of `totals * shares` balls, and `extra` of the colour `pushed`.

    Return for each urn some colours, which include all that it drew, their counts, and Pearson's
    statistic.
    """
    balls = totals[:, None] * shares
    balls[np.arange(len(balls)), pushed] += extra
    # In logarithms, since a gamma variable of small shape underflows.
    logs = np.log(rng.standard_gamma(balls + 1)) - rng.standard_exponential(balls.shape) / balls
    counts = rng.multinomial(length, special.softmax(logs, axis=1))
    statistics = (counts / (length * shares) - 1) ** 2 @ (length * shares)
    return np.broadcast_to(np.arange(len(shares)), counts.shape), counts, statistics


def _draw_by_step(
    length: int,
    shares: np.ndarray,
    totals: np.ndarray,
    pushed: np.ndarray,
    extra: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do the same at a cost that follows the length: a ball is original, or copies a draw."""
    steps, totals, first = np.arange(length), totals[:, None], (totals + extra)[:, None]
    ball = rng.random((len(totals), length)) * (first + steps)
    original = shares.cumsum()[:-1].searchsorted(ball / totals)
    original = np.where(ball < totals, original, pushed[:, None])
    source = np.where(ball < first, steps, ball - first).astype(int)
    for _ in range(length.bit_length()):
        source = np.take_along_axis(source, source, 1)
    colours = np.sort(np.take_along_axis(original, source, 1))
    firsts, counts = np.flatnonzero(np.diff(colours, prepend=-1)), np.zeros_like(colours)
    counts.flat[firsts] = np.diff(firsts, append=colours.size)
    return colours, counts, (counts**2 / shares[colours]).sum(1) / length - length


def _rising(start: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    return special.gammaln(start + steps) - special.gammaln(start)


def _tail_of_sum(
    terms: list[tuple[int, np.ndarray, np.ndarray]], excess: np.ndarray, slack: float
) -> np.ndarray:
    """Return the chance that independent terms of mean 0 sum to `excess` or more, by FFT."""
    sd = np.sqrt(sum(count * weights @ values**2 for count, values, weights in terms))
    reach, excess = 10 * sd + 1, excess - slack * (abs(excess) + sd)
    # One term past the cap settles the matter, and the grid wraps round only after several.
    cap = max(excess.max(), 0) + reach
    points = fft.next_fast_len(max(int(200 * np.sqrt(sum(x[0] for x in terms))), 8192), real=True)
    step = 5 * cap / points
    transform = np.ones(points // 2 + 1, complex)
    for count, values, weights in terms:
        place, part = np.divmod(np.clip(values, -reach, cap) / step, 1)
        places = np.concatenate([place, place + 1]).astype(int) % points
        masses = np.bincount(places, np.concatenate([weights * (1 - part), weights * part]), points)
        transform *= fft.rfft(masses) ** count
    masses = np.roll(fft.irfft(transform, points), points // 4)
    grid = (np.arange(points) - points // 4) * step
    return np.interp(excess - step, grid, masses[::-1].cumsum()[::-1])


def _bounded(simulated: np.ndarray, statistics: np.ndarray, df: Any) -> np.ndarray:
    """Keep a simulated tail from claiming more than the simulation can resolve."""
    tails, far = np.clip(simulated, SMALLEST_SIMULATED, 1), simulated < 1e-4
    tails[far] = np.maximum(tails[far], np.minimum(chi2_tail(statistics[far], df), 1e-4))
    return np.where(np.isinf(statistics), 0, tails)
