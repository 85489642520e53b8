"""The search for the times at which the shares change, and the evidence for each.

A change's statistic is the likelihood ratio G between the segments on its two sides. Memory
inflates it by a lambda that depends on their lengths, and comes from the spectrum.

Changes that are left in the data look like long memory, and hide one another. So the search starts
from too many, found by binary segmentation. It fits the spectrum to what they leave, drops the
weakest until all the rest are significant, and fits again until none is dropped.

All the clusters are searched at once. A *cut* is the place in `data.codes` of the first observation
after a change, and cuts are kept in rising order.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from rpurn_jax._chi2 import spectrum, whittle
from rpurn_jax._core.ragged import Ragged, clusters_and_steps

MOST_CHANGES = 10
SHORTEST_SHARE, SHORTEST = 0.05, 5
_OBSERVATIONS_PER_CHANGE = 25
_LONGEST_SHARE, _LONGEST_AT_LEAST = 0.1, 80
_OWN_COSINES = 16
_MARGINS = 10
# Chosen by simulation: factors on every p-value, and on lambda where there are several changes.
_CAUTION, _WARY = 1.5, 2.7
_SLOW_TIME, _SLOW_PART = 0.05, 0.2


class Segments:
    """The likelihood ratios of the cuts of some data."""

    def __init__(self, data: Ragged) -> None:
        self.data, (self.clusters, _) = data, clusters_and_steps(data)
        self.shortest = np.maximum(np.ceil(SHORTEST_SHARE * data.lengths), SHORTEST).astype(int)
        self.directions = (data.counts > 0).sum(1) - 1
        self._edges = np.append(data.starts, len(data.codes))
        self._running = np.zeros((data.num_colours, len(data.codes) + 1), np.int32)
        np.cumsum(data.codes == np.arange(data.num_colours)[:, None], 1, out=self._running[:, 1:])
        whole = np.arange(data.lengths.max() + 1)
        self._n_log_n = special.xlogy(whole, whole)

    def bounds(self, cuts: np.ndarray) -> np.ndarray:
        """Return where every segment starts, and where the last ends."""
        return np.sort(np.concatenate([self._edges, cuts]))

    def sides(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the segment before each cut starts, and where the one after it ends."""
        places = (bounds := self.bounds(cuts)).searchsorted(cuts)
        return bounds[places - 1], bounds[places + 1]

    def margin(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return how far from the ends of these stretches the search keeps."""
        return np.maximum(self.shortest[self.clusters[starts]], (ends - starts) // _MARGINS)

    def statistic(self, start: np.ndarray, cut: np.ndarray, end: np.ndarray) -> np.ndarray:
        def split(first: np.ndarray, middle: np.ndarray, last: np.ndarray) -> np.ndarray:
            terms = self._n_log_n
            return terms[middle - first] + terms[last - middle] - terms[last - first]

        by_colour = sum(split(x[start], x[cut], x[end]) for x in self._running)
        return np.maximum(2 * (by_colour - split(start, cut, end)), 0)

    def profile(
        self, starts: np.ndarray, ends: np.ndarray, margin: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each cut of these stretches, its statistic, and where each stretch's begin."""
        counts = ends - starts - 2 * margin + 1
        firsts = counts.cumsum() - counts
        cuts = np.arange(counts.sum()) + (starts + margin - firsts).repeat(counts)
        return cuts, self.statistic(starts.repeat(counts), cuts, ends.repeat(counts)), firsts

    def best(
        self, starts: np.ndarray, ends: np.ndarray, anywhere: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best cut of each stretch, and its statistic."""
        margin = 1 if anywhere else self.margin(starts, ends)
        cuts, statistics, firsts = self.profile(starts, ends, margin)
        chosen = _first_largest(statistics, firsts)
        return cuts[chosen], statistics[chosen]

    def candidates(self) -> np.ndarray:
        """Split each cluster where it gains the most, again and again."""
        most = np.clip(self.data.lengths // _OBSERVATIONS_PER_CHANGE, 1, MOST_CHANGES)
        cuts = np.empty(0, int)
        for count in range(most.max()):
            owners = self.clusters[(bounds := self.bounds(cuts))[:-1]]
            is_open = (np.diff(bounds) >= 2 * self.shortest[owners]) & (most[owners] > count)
            if not is_open.any():
                break
            new, statistics = self.best(bounds[:-1][is_open], bounds[1:][is_open])
            cuts = np.sort(np.append(cuts, new[_largest_by(statistics, owners[is_open])]))
        return self.refined(cuts)

    def refined(self, cuts: np.ndarray, anywhere: bool = False) -> np.ndarray:
        """Move each cut to the best place between its neighbours: first the odd, then the even."""
        cuts, owners = cuts.copy(), self.clusters[cuts]
        ranks = np.arange(len(cuts)) - owners.searchsorted(owners)
        for moved in (ranks % 2 == 0, ranks % 2 == 1):
            if moved.any():
                starts, ends = self.sides(cuts)
                cuts[moved] = self.best(starts[moved], ends[moved], anywhere)[0]
        return cuts

    def regression(self, cuts: np.ndarray) -> whittle.Regression:
        bounds, sizes = (bounds := self.bounds(cuts)), np.diff(bounds)
        cells, owners = np.arange(len(sizes)).repeat(sizes), self.clusters[bounds[:-1]]
        ranks = (np.arange(len(sizes)) - owners.searchsorted(owners))[cells]
        leverage = np.zeros(len(cells))
        for rank in range(ranks.max() + 1):
            leverage += whittle.cosines(self.data, (ranks == rank) / np.sqrt(sizes)[cells]) ** 2
        return whittle.Regression(cells, (np.diff(self._running[:, bounds]) / sizes).T, leverage)


def _first_largest(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Return the place of the largest value in each run, where the runs begin at `firsts`."""
    largest = np.maximum.reduceat(values, firsts).repeat(np.diff(firsts, append=len(values)))
    places = np.flatnonzero(values == largest)
    return places[places.searchsorted(firsts)]


def _largest_by(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    return _first_largest(values, np.flatnonzero(np.diff(owners, prepend=-1)))


@dataclasses.dataclass(frozen=True)
class Memory:
    """The spectrum of what some cuts leave, and what it makes of a cut's statistic.

    Attributes:
        dispersion: that of the categories' design effects.
        factors, factor_df: each cluster's own factor on lambda, and its degrees of freedom.
            Without them, the stickiest of many clusters would seem to change.
    """

    segments: Segments
    spectra: whittle.Spectra
    dispersion: float
    factors: np.ndarray
    factor_df: np.ndarray

    @functools.cached_property
    def draws(self) -> np.ndarray:
        return self.spectra.mean_lam(self.segments.data.lengths)

    @property
    def mean_lam(self) -> float:
        return float(self.spectra.weights @ self.draws)

    @functools.cached_property
    def _summary(self) -> tuple[np.ndarray, np.ndarray]:
        """One spectrum, and for each cluster the degrees of freedom that its scale is worth."""
        scale, df = spectrum.as_student(self.draws, self.spectra.weights)
        shares = self.spectra.weights @ self.spectra.shares * scale / self.mean_lam
        return shares, 1 / np.maximum(1 / df + 1 / self.factor_df, 1e-6)

    def lam(self, start: np.ndarray, cut: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the inflation of the difference between the means of two adjacent segments."""
        lengths, which = np.unique([cut - start, end - cut, end - start], return_inverse=True)
        of_sums = lengths * (
            self._summary[0] @ whittle.variance_of_mean(self.spectra.phi[:, None], lengths)
        )
        (one, two, both), (first, second, whole) = lengths[which], of_sums[which]
        lam = first / one + second / two - whole / both
        return np.maximum(lam, 1e-3) * self.factors[self.segments.clusters[cut]]

    def pvalues(
        self, start: np.ndarray, cut: np.ndarray, end: np.ndarray, factor: float = 1
    ) -> np.ndarray:
        """Return each cut's p-value, allowing for the search, with this factor on lambda."""
        segments, owners = self.segments, self.segments.clusters[cut]
        directions, df = segments.directions[owners], self._summary[1][owners]
        ratio = (
            segments.statistic(start, cut, end) / self.lam(start, cut, end) / (factor * directions)
        )
        numerator = np.maximum(directions / self.dispersion, 1)
        # The largest of a squared Brownian bridge passes x with a chance of about the tail at x,
        # plus x times the density for each unit of log odds that is searched.
        searched = 2 * np.log((end - start) / segments.margin(start, end) - 1)
        part = 1 / (1 + df / np.maximum(numerator * ratio, 1e-12))
        log_density = special.xlogy(numerator / 2, part) + special.xlog1py(df / 2, -part)
        density = np.exp(log_density - special.betaln(numerator / 2, df / 2))
        tail = special.fdtrc(numerator, df, ratio) + searched * density
        # Bonferroni's weights: the shorter a stretch, the more there are like it.
        stretches = segments.data.lengths[owners] / (end - start)
        return _CAUTION * tail * stretches * len(segments.data.lengths)

    def interval(self, cuts: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and last cuts that a likelihood ratio test would not reject."""
        segments, (starts, ends) = self.segments, self.segments.sides(cuts)
        places, statistics, firsts = segments.profile(starts, ends, 1)
        # Siegmund's limit is the larger of two exponentials, here averaged over lambda.
        df = self._summary[1][segments.clusters[cuts]]
        critical = df * np.expm1(-2 * np.log(1 - np.sqrt(level)) / df)
        # The change may lie in the stickiest direction.
        reach = critical * self.lam(starts, cuts, ends) * self.dispersion
        least = segments.statistic(starts, cuts, ends) - reach
        inside = statistics >= least.repeat(ends - starts - 1)
        lower = np.minimum.reduceat(np.where(inside, places, ends.max()), firsts)
        return lower, np.maximum.reduceat(places * inside, firsts)

    @property
    def chance_of_slow(self) -> float:
        """The chance that memory on the scale of the shortest segment matters."""
        lengths, spectra = self.segments.data.lengths, self.spectra
        slow = spectra.phi > np.exp(-1 / (_SLOW_TIME * lengths.max()))
        part = spectra._replace(shares=spectra.shares * slow).mean_lam(lengths)
        return float(spectra.weights @ (part > _SLOW_PART * spectra.mean_lam(lengths)))


def fit_memory(segments: Segments, cuts: np.ndarray, seed: int) -> Memory:
    """Fit one spectrum to all the clusters, once these cuts are taken out."""
    data, fitted = segments.data, segments.regression(cuts)
    shares = data.counts / data.lengths[:, None]
    pooled = spectrum.pooled_cosines(len(shares))
    bands = whittle.periodogram(data, shares.__getitem__, _OWN_COSINES, pooled, fitted)
    longest = max(_LONGEST_SHARE * data.lengths.sum(), _LONGEST_AT_LEAST)
    longest = min(longest, whittle.longest_time(data.lengths))
    spectra, dispersion, _ = spectrum.fit_spectrum(bands, shares.__getitem__, longest, seed)
    # Several cuts take up the swings that would show a slow memory, so lambda is low as it is.
    if np.diff(segments.clusters[cuts]).all():
        spectra = spectra.weighted(spectra.mean_lam(data.lengths))

    index = np.arange(1, _OWN_COSINES + 1)
    used = 2 * index <= data.lengths[:, None]
    free = (used * (1 - fitted.leverage[data.starts[:, None] + index * used]).clip(1e-9)).sum(1)
    free *= segments.directions
    distinct, which = np.unique(data.lengths, return_inverse=True)
    variances = np.where(used, spectra.mean_cosine(distinct[:, None], index)[which], np.inf)
    ratios = (bands.slow / variances).sum(1) / free
    misses, own = 1 - fitted.shares[fitted.cells, data.codes], (segments.clusters, data.codes)
    variance = np.bincount(segments.clusters, misses / shares[own]) / data.lengths
    variance = np.maximum(variance / segments.directions, 1e-9)
    lam, lam_df = _markov_lam(segments, misses)
    mean = np.average(lam, weights=data.lengths)
    factors, df = _shrunk(ratios / variance / (lam / mean), free / dispersion)
    # Cuts can take up the few long runs of a sticky cluster, and leave no sign of its memory.
    least = _among_others(*_markov_lam(segments, 1 - shares[own]), lam, lam_df)
    factors = np.maximum(np.maximum(lam * factors, least) / mean, 1)
    return Memory(segments, spectra, dispersion, factors, df)


def _markov_lam(segments: Segments, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cluster's lambda as a chain that repeats or draws afresh, and its df.

    `misses` is, at each observation, the share of the other categories.
    """
    clusters = segments.clusters
    switches = (np.diff(segments.data.codes) != 0) & (np.diff(clusters) == 0)
    switches = np.bincount(clusters[1:], switches)
    # Switches are 1 - rho of what chance would give, and lambda is (1 + rho) / (1 - rho).
    lam = np.maximum(2 * np.bincount(clusters, misses) / switches - 1, 1)
    # A long run is an exponential wait, worth 2 df. Without memory a switch is worth 1.
    return lam, switches * 2 * lam / (lam + 1)


def _among_others(
    lam: np.ndarray, df: np.ndarray, others: np.ndarray, others_df: np.ndarray
) -> np.ndarray:
    """Shrink lambdas by empirical Bayes, with a gamma prior on 1 / lambda that fits `others`."""
    exposures = others * others_df
    typical = exposures.sum() / others_df.sum()
    spread = np.average((typical / others - 1) ** 2 - 2 * typical / exposures, weights=exposures)
    own = df * max(spread, 0) / 2
    return (typical + own * lam) / (1 + own)


def _shrunk(ratios: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shrink the clusters' ratios of slow cosines to those expected, by empirical Bayes."""
    ratios = ratios / max(np.average(ratios, weights=df), 1e-9)
    spread = np.average(ratios**2 / (1 + 2 / df), weights=df) - 1
    if spread <= 0:
        return np.ones(len(df)), np.full(len(df), np.inf)
    # An inverse chi-squared prior, with mean 1 and that variance.
    prior = 4 + 2 / spread
    return (prior - 2 + df * ratios) / (prior + df), prior + df


class Found(NamedTuple):
    """What the search ends with.

    Attributes:
        cuts, pvalues: the significant cuts, and the p-value of each.
        by_cluster: each cluster's p-value.
        is_clear: whether some cut would be significant with a much larger lambda.
    """

    cuts: np.ndarray
    pvalues: np.ndarray
    by_cluster: np.ndarray
    memory: Memory
    is_clear: bool


def search(segments: Segments, threshold: float, seed: int) -> Found:
    """Find the changes in clusters that each have two categories, and room for two segments."""
    starts, ends = segments.data.starts, segments.data.starts + segments.data.lengths
    cuts, by_cluster = segments.candidates(), np.zeros(len(starts))
    while True:
        memory, count = fit_memory(segments, segments.refined(cuts, anywhere=True), seed), len(cuts)
        while True:
            before, after = segments.sides(cuts)
            own, owners = memory.pvalues(before, cuts, after), segments.clusters[cuts]
            weakest, strongest = _largest_by(own, owners), _largest_by(-own, owners)
            # Memory mimics several changes more easily than one, so one of them must be clear.
            counts = np.unique(owners, return_counts=True)[1]
            wary = memory.pvalues(before[strongest], cuts[strongest], after[strongest], _WARY)
            pvalues = np.maximum(own, (wary * (counts > 1)).repeat(counts))
            weakest = weakest[pvalues[weakest] >= threshold]
            by_cluster[owners[weakest]] = pvalues[weakest]
            # The best cut of all stays out of the spectrum, or it would count against itself.
            if len(weakest) == len(cuts):
                weakest = np.delete(weakest, pvalues.argmin())
            if not len(weakest):
                break
            cuts = segments.refined(np.delete(cuts, weakest))
        if len(cuts) == count:
            break
    # A cluster that lost its cuts has its best one judged by the last spectrum, unless that would
    # bring it back.
    single = memory.pvalues(starts, segments.best(starts, ends)[0], ends)
    by_cluster = np.where(single >= threshold, single, by_cluster)
    by_cluster[owners[strongest]] = pvalues[strongest]
    kept = pvalues < threshold
    cuts = segments.refined(cuts[kept], anywhere=True)
    return Found(cuts, own[kept], np.minimum(by_cluster, 1), memory, wary.min() < threshold)
