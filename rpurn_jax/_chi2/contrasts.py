"""Differences within clusters: a regression with a fixed effect for each, and its inference.

Each observation lies in a *cell*: its condition, or its group and condition. The categories'
indicators are regressed on the cells', centred within each cluster, so a difference between
clusters cannot pass for an effect. In coordinates where those regressors are orthonormal, the
estimates are q weighted sums of the indicators, and the statistic is their squared length.

Their variance comes from the spread between the clusters if there are enough, and otherwise from
the spectrum, averaged with the regressors' own spectrum as weights.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from rpurn_jax._chi2 import spectrum, whittle
from rpurn_jax._chi2.lam import Source
from rpurn_jax._chi2.nulls import choose_null
from rpurn_jax._chi2.pvalues import rao_scott
from rpurn_jax._chi2.small_counts import CHI_SQUARED, SmallCounts, chi2_tail, lam_interval
from rpurn_jax._core.ragged import Ragged, clusters_and_steps
from rpurn_jax._data.matrices import (
    ALL,
    Matrix,
    Residuals,
    block,
    compact,
    dense,
    row_shares,
    row_sums,
    summed,
)
from rpurn_jax._data.table import Table
from rpurn_jax._warnings import IdentifiabilityWarning, RpurnWarning, SmallSampleWarning

# With fewer clusters, a sign test could not reject at 5%.
_FEWEST_CLUSTERS, _FEWEST_DF = 6, 3
_MOST_FOR_DISPERSION, _CELLS_FOR_DISPERSION = 1000, 5_000_000
_PERIODS, _MOST_COLOURS = 20, 8
_SLOW_TIME, _SLOW_PART = 0.1, 0.2


class Estimand(NamedTuple):
    """A contrast of the cells' effects, plus for a share the mean of some clusters.

    Attributes:
        contrast: (q,), in the orthonormal coordinates.
        mean: (clusters,), the weight of each of a cluster's observations in that mean.
    """

    contrast: np.ndarray
    mean: np.ndarray


class Inference(NamedTuple):
    """What a source of the variance makes of a regression.

    Attributes:
        variance: gives an estimand's for each category, and its degrees of freedom.
    """

    lam: float
    lam_interval: tuple[float, float]
    lam_source: str
    pvalue: float
    method: str
    doubts: tuple[RpurnWarning, ...]
    variance: Callable[[Estimand], tuple[np.ndarray, float]]


@dataclasses.dataclass(frozen=True)
class Within:
    """The regression, on clusters that each have two cells or more.

    Attributes:
        counts: (clusters * cells, k), each cluster's cells in turn.
        hypothesis: (contrasts, cells), those of the cells' effects that are 0 under the null.
    """

    counts: Matrix
    hypothesis: np.ndarray

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return row_sums(self.counts).reshape(-1, self.hypothesis.shape[1])

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return np.einsum("lc->l", self.sizes)

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        return np.arange(self.sizes.size) // self.sizes.shape[1]

    def sums(self, weights: np.ndarray) -> Matrix:
        """Add up each cluster's counts, with weights of shape (clusters, cells)."""
        return summed(self.counts, self._owners, weights.ravel())

    @functools.cached_property
    def frequencies(self) -> Matrix:
        return row_shares(self.sums(np.ones(self.sizes.shape)))

    @functools.cached_property
    def pooled(self) -> np.ndarray:
        return self.lengths @ self.frequencies / self.lengths.sum()

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        """1 / sqrt(pooled), or 0 for a category that never occurs."""
        return (self.pooled > 0) / np.sqrt(np.where(self.pooled > 0, self.pooled, 1))

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """(cells, q), which takes a contrast of the cells to the orthonormal coordinates."""
        sizes = self.sizes
        information = np.diag(sizes.sum(0)) - sizes.T @ (sizes / self.lengths[:, None])
        values, vectors = np.linalg.eigh(information)
        kept = values > 1e-12 * sizes.sum()
        return vectors[:, kept] / np.sqrt(values[kept])

    @functools.cached_property
    def regressors(self) -> np.ndarray:
        """(clusters, cells, q), their values at an observation."""
        return self.basis - (self.sizes @ self.basis / self.lengths[:, None])[:, None]

    @functools.cached_property
    def leverage(self) -> np.ndarray:
        """(clusters, q, q), which sum to the identity."""
        return self.regressors.mT @ (self.sizes[..., None] * self.regressors)

    @functools.cached_property
    def estimates(self) -> np.ndarray:
        """(q, k)."""
        return self.regressors.reshape(self.sizes.size, -1).T @ self.counts

    @property
    def num_moved(self) -> int:
        """The number of clusters whose cells differ at all in their shares."""
        gaps = abs(self.counts - self.frequencies[self._owners] * self.sizes.reshape(-1, 1))
        return int((np.bincount(self._owners, row_sums(gaps)) > 1e-12 * self.lengths).sum())

    @functools.cached_property
    def tested(self) -> np.ndarray:
        """(t, q), orthonormal contrasts that span the hypothesis."""
        return np.linalg.qr((self.hypothesis @ self.basis).T).Q.T

    @property
    def df(self) -> int:
        return len(self.tested) * (int((self.pooled > 0).sum()) - 1)

    @functools.cached_property
    def scales(self) -> np.ndarray:
        """Each cluster's variance, over that of draws from the pooled shares."""
        own = (self.frequencies - self.frequencies**2) @ self.whitening**2
        # Mantel and Haenszel's correction, without which a pair would have half its variance.
        unbiased = self.lengths / (self.lengths - 1) if len(own) > 1 else 1
        return own * unbiased * len(self.tested) / self.df

    @functools.cached_property
    def scale(self) -> float:
        """That of the tested sums, if the observations of a cluster were independent."""
        parts = np.einsum("lqr,qr->l", self.leverage, self.tested.T @ self.tested)
        return float(parts @ self.scales / len(self.tested)) or 1.0

    @functools.cached_property
    def statistic(self) -> float:
        """Pearson's statistic for one cluster, and Mantel and Haenszel's for 2 x 2 tables."""
        return float(((self.tested @ self.estimates * self.whitening) ** 2).sum() / self.scale)

    def squared_weights(self, estimand: Estimand) -> np.ndarray:
        """Return the sum of the observations' squared weights, by cluster and cell."""
        return self.sizes * (self.regressors @ estimand.contrast + estimand.mean[:, None]) ** 2

    def variance(self, estimand: Estimand, lam: float) -> np.ndarray:
        """Return an estimand's variance, if independent observations had it inflated by lam."""
        # The cluster lends a cell one effective observation, as a share of 0 is not a certainty.
        shares = row_shares(compact(self.counts + lam * self.frequencies[self._owners]))
        return lam * self.squared_weights(estimand).ravel() @ (shares - shares**2)


class Spread:
    """The sandwich variance with Bell and McCaffrey's correction (CR2), as in `groups.py`."""

    def __init__(self, within: Within) -> None:
        self.within = within
        values, vectors = np.linalg.eigh(within.leverage)
        self._is_estimable = values.max() < 1 - 1e-9
        self._correction = vectors / np.sqrt(np.maximum(1 - values, 1e-9))[:, None] @ vectors.mT

    @property
    def suffices(self) -> bool:
        """Whether there are enough clusters. The observations' categories have no say in that."""
        enough = len(self.within.lengths) >= _FEWEST_CLUSTERS and self._is_estimable
        return bool(enough and self._tested_df >= _FEWEST_DF)

    def _influence(self, contrast: np.ndarray, mean: np.ndarray | None = None) -> Residuals:
        """Return each cluster's part in the error of an `Estimand`, shape (clusters, k)."""
        within, corrected = self.within, self._correction @ contrast
        weights = np.einsum("lcq,lq->lc", within.regressors, corrected)
        fitted = np.einsum("lqr,lr->lq", within.leverage, corrected)
        if mean is None or not mean.any():
            return Residuals(within.sums(weights), fitted, within.estimates)
        parts = mean * within.lengths
        return Residuals(
            within.sums(weights + (mean / np.sqrt(1 - parts))[:, None]),
            np.column_stack([fitted, parts / np.sqrt(1 - parts)]),
            np.vstack([within.estimates, parts @ within.frequencies]),
        )

    def _df(self, contrast: np.ndarray) -> float:
        """Return Satterthwaite's degrees of freedom."""
        corrected = self._correction @ contrast
        shared = np.einsum("lqr,lr->lq", self.within.leverage, corrected)
        own, lost = (corrected * shared).sum(1), (shared**2).sum(1)
        return (own - lost).sum() ** 2 / (own @ (own - 2 * lost) + ((shared.T @ shared) ** 2).sum())

    @functools.cached_property
    def _tested_df(self) -> float:
        return 1 / float(np.mean([1 / self._df(x) for x in self.within.tested]))

    def infer(self, level: float) -> Inference:
        within, count, squares, sample = self.within, len(self.within.lengths), 0.0, []
        most = min(_MOST_FOR_DISPERSION, max(_CELLS_FOR_DISPERSION // within.estimates.size, 30))
        for influence in map(self._influence, within.tested):
            squares += influence.column_squares() @ within.whitening**2
            sample.append(influence.rows(_spread_out(count, most)) * within.whitening)
        lam, df = float(squares) / within.scale / within.df, self._tested_df
        numerator = within.df / _dispersion(np.hstack(sample), within.df, df)
        ratio = within.statistic / within.df / max(lam, 1e-12)
        pvalue = special.fdtrc(numerator, numerator * df, ratio)

        # Clusters that agree by luck have no spread. The evidence is then no stronger than that of
        # their signs or, if there are enough, of independent observations.
        moved = within.num_moved
        least, doubts = min(2.0 ** (1 - moved), 1), []
        if moved >= _FEWEST_CLUSTERS:
            least = min(least, float(chi2_tail(within.statistic, within.df)))
        elif least >= 1 - level:
            doubts.append(
                f"The shares differ at all in only {moved} of the {count:,} clusters, so "
                f"no p-value can be under {least:.2g}. Collect more observations."
            )
        lam = lam if lam > 1e-12 else 1.0
        return Inference(
            lam,
            lam_interval(lam, numerator * df, level),
            "from the spread between the clusters' own differences",
            max(float(pvalue), least),
            "Rao and Scott's F test"
            if pvalue >= least
            else "a bound, as the clusters hardly differ",
            tuple(map(SmallSampleWarning, doubts)),
            functools.partial(self._variance, lam=lam),
        )

    def _variance(self, estimand: Estimand, lam: float) -> tuple[np.ndarray, float]:
        within, variance = self.within, self._influence(*estimand).column_squares()
        if (unknown := (variance < 1e-24) & (within.pooled > 0)).any():
            variance[unknown] = within.variance(estimand, lam)[unknown]
        return variance, self._df(estimand.contrast)


def _spread_out(count: int, most: int) -> np.ndarray:
    """Choose up to `most` of so many rows. A regular step could keep to one of two groups."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _dispersion(influence: np.ndarray, directions: int, df: float) -> float:
    """Return `DesignEffects.of_categories` for residuals, whose correlation is -1 / df."""
    ratio = spectrum.concentration(influence)
    if ratio is None:
        return float(directions)
    ratio = (ratio - df**-2) / (1 + (1 - 2 * ratio) * df**-2)
    return float(np.clip(directions * ratio, 1, directions))


def shared_shocks(within: Within, data: Ragged, cells: np.ndarray, dates: np.ndarray) -> float:
    """Return the factor, at least 1, by which clusters that move together inflate the statistic.

    It is the squared residual scores of some periods, over those of each cluster in each period.
    """
    clusters, _ = clusters_and_steps(data)
    periods = np.sort(dates)[np.arange(1, _PERIODS) * len(dates) // _PERIODS].searchsorted(dates)
    together = apart = 0.0
    for colour in np.argsort(-within.pooled)[:_MOST_COLOURS]:
        fitted = block(within.frequencies, ALL, colour[None])
        fitted = fitted + within.regressors @ within.estimates[:, colour]
        residuals = ((data.codes == colour) - fitted[clusters, cells]) * within.whitening[colour]
        for contrast in within.tested:
            scores = residuals * (within.regressors @ contrast)[clusters, cells]
            together += (np.bincount(periods, scores) ** 2).sum()
            apart += (np.bincount(clusters * _PERIODS + periods, scores) ** 2).sum()
    return max(together / apart, 1.0) if apart > 1e-20 else 1.0


def from_spectrum(
    within: Within, data: Ragged, cells: np.ndarray, shocks: float, level: float, seed: int
) -> Inference:
    """Infer from the spectrum of the residuals, raised by the factor of `shared_shocks`."""
    clusters, _ = clusters_and_steps(data)
    coefficients = whittle.cosines(data, within.regressors[clusters, cells])
    leverage = (coefficients**2).sum(1)
    fitted = whittle.Regression(cells, within.basis @ within.estimates, leverage, leverage)
    pooled, scales = spectrum.pooled_cosines(len(data.lengths)), within.scales
    bands = whittle.periodogram(
        data, lambda rows: np.outer(scales[rows], within.pooled), 0, pooled, fitted
    )
    spectra, of_categories, by_category = spectrum.fit_spectrum(
        bands,
        lambda rows: np.outer(scales[rows] > 0, within.pooled),
        whittle.longest_time(data.lengths),
        seed,
    )

    coefficients *= np.sqrt(within.scales)[clusters, None]
    covariances = whittle.covariance_of_sums(data, coefficients, spectra.phi)
    tested = within.tested @ covariances @ within.tested.T / within.scale
    inflation = np.trace(tested, 0, 1, 2) / len(within.tested)
    # The statistic was whitened by the variance that was seen, which memory makes too small.
    factors = shocks * np.maximum(spectra.variance, 1)
    absolute = spectra._replace(shares=spectra.shares * factors[:, None])
    lam = absolute.shares @ inflation
    absolute = absolute.weighted(lam)
    draws, chances = spectrum.strata(absolute, lam, lambda x: x.shares @ inflation[:, None])
    mean = np.tensordot(absolute.weights @ absolute.shares, tested, 1)
    of_contrasts = len(mean) * (mean**2).sum() / np.trace(mean) ** 2
    source = Source(
        np.minimum(draws, within.lengths.sum()),
        "read from the spectrum of the observations, at the pace at which the condition changes",
        chances=chances,
    )
    in_means = whittle.variance_of_mean(spectra.phi[:, None], data.lengths) * data.lengths

    def variance(estimand: Estimand) -> tuple[np.ndarray, float]:
        contrast, independent = estimand.contrast, within.squared_weights(estimand).sum(1)
        by_phi = contrast @ covariances @ contrast + in_means @ (estimand.mean**2 * within.scales)
        own = absolute.shares @ by_phi / max(independent @ within.scales, 1e-300)
        lam, df = spectrum.as_student(own, absolute.weights)
        return within.variance(estimand, lam) * by_category, df

    inference = from_source(within, source, level, seed, of_categories * of_contrasts)
    slow = spectra.phi > np.exp(-1 / (_SLOW_TIME * data.lengths.max()))
    chance = absolute.weights @ (absolute.shares @ (inflation * slow) > _SLOW_PART * lam)
    departs = chi2_tail(within.statistic / inference.lam, within.df) < 0.1
    if spectrum.is_unsettled(chance, departs, within.lengths.sum() / inference.lam):
        doubt = (
            "The memory may last as long as a condition does, and then it cannot be told from the "
            "condition's effect, so a small p-value may be the memory's work. A condition that "
            f"switches more often would settle it, as would {_FEWEST_CLUSTERS} clusters or more."
        )
        inference = inference._replace(doubts=(IdentifiabilityWarning(doubt),))
    return inference._replace(variance=variance)


def from_source(
    within: Within, source: Source, level: float, seed: int, dispersion: float = 1.0
) -> Inference:
    """Average the p-value over values of the statistic's own lambda, shape (draws, 1)."""
    draws, lam = source.draws[:, 0], float(source.mean[0])
    weights = np.ones(1) if source.chances is None else source.chances
    statistics = rao_scott(within.statistic / draws, within.df, dispersion)
    tails, method = chi2_tail(statistics, within.df), CHI_SQUARED
    cells = np.arange(within.sizes.size) % within.sizes.shape[1]
    totals = dense(summed(within.counts, cells, np.ones(len(cells))))
    if len(within.tested) == len(totals) - 1:
        # The cells' totals are then about as skewed as those of so many clusters.
        table = Table(totals, tuple(range(len(totals))), tuple(range(totals.shape[1])))
        small = SmallCounts(
            choose_null(table, "common", None, None), np.full(len(totals), lam), seed
        )
        tails = small.overall_tail(statistics)
        if small.simulates_overall:
            method = "simulation of the null, since expected counts are small"
    lower, upper = source.quantiles([(1 - level) / 2, (1 + level) / 2])
    scale, df = spectrum.as_student(draws, weights)
    return Inference(
        lam,
        (float(lower), float(upper)),
        source.words,
        min(float(weights @ tails), 1),
        method,
        (),
        lambda estimand: (within.variance(estimand, scale), df),
    )
