"""Lambda from the data's own spectrum, whatever the shape of its memory.

`whittle.py` gives the posterior of one spectrum for all the data, which is here reduced to a few
dozen values of lambda. The slowest cosines then show whether categories, or clusters, differ in
their design effects. Those estimates leave out the product of a coefficient with itself, which is
only noise.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from rpurn_jax._chi2 import whittle
from rpurn_jax._chi2.lam import DesignEffects, Source
from rpurn_jax._chi2.nulls import Null
from rpurn_jax._chi2.processes import LocalShard
from rpurn_jax._chi2.small_counts import chi2_tail
from rpurn_jax._core.devices import gathered
from rpurn_jax._core.ragged import Ragged, code_dtype
from rpurn_jax._data.labels import positions
from rpurn_jax._data.matrices import Matrix, Residuals, block, row_blocks, row_sums, stacked
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._warnings import IdentifiabilityWarning, MisfitWarning, RpurnWarning

# The chance of a larger lambda, at the edges of the strata that stand for its posterior.
_SAMPLED = np.concatenate([np.linspace(1, 0.2, 13)[:-1], np.geomspace(0.2, 0.005, 12)])
_EXTRAPOLATED = 10.0 ** -np.array([2.6, 2.9, 3.2, 3.6, 4, 4.5, 5, 6, 7, 8, 9, 10, 12, 14])
_TAIL_FITTED = 0.02

_STILL_GROWING, SHORT = 1.2, 40
_UNSEEN, _SEVERAL_SCALES = 1.5, 0.25
_NEVER_VARIES = (
    "No cluster ever changes its category, so the memory may be as long as a cluster, and each "
    "counts as one observation. If they are known to be independent, pass lam=1 (--lam 1)."
)
_CLEARLY_MORE, _CLEARLY = 1.1, 0.9

# The slow cosines that the design effects come from, and the standard errors that a spread needs.
OWN_COSINES, _POOLED_COSINES = 8, 32
_SURE = 2


def from_spectrum(periods: list[Sequences], null: Null, shard: LocalShard, seed: int) -> Source:
    """Return lambda for the null's table, from the sequences of its first period, or of both."""
    sizes, clusters = null.table.sizes, list(dict.fromkeys(null.table.clusters))
    shares, lengths = _whitening_shares(null), sizes[: len(periods) * len(clusters)].astype(int)
    bands = _periodogram(periods, clusters, null.table.categories, shares, shard)
    words = "read from the spectrum of the observations"
    if lengths.max() > 1 and not bands.squares.any():
        # Nothing bounds the memory, so a cluster may be one observation, repeated.
        return Source(sizes[None], words, (IdentifiabilityWarning(_NEVER_VARIES),))
    spectra, of_categories, by_category = fit_spectrum(
        bands, shares, whittle.longest_time(lengths), seed
    )
    spectra = spectra.weighted(spectra.mean_lam(lengths))
    directions = np.resize(null.whole.own_df, len(lengths)) / of_categories
    of_clusters, by_row = _between_clusters(bands.slow, lengths, directions, spectra)
    effects = DesignEffects(of_categories, of_clusters, by_category, np.resize(by_row, len(sizes)))
    distinct, which = np.unique(sizes, return_inverse=True)
    draws, chances = strata(spectra, spectra.mean_lam(sizes), lambda x: x.lam(distinct))
    draws = np.minimum(draws, distinct)[:, which]
    source = Source(draws, words, chances=chances, design_effects=effects)
    return source.doubting(_unsettled(spectra, null, source) or _fragile(spectra, null, source))


def fit_spectrum(
    bands: whittle.Periodogram, shares: whittle.Shares, longest: float, seed: int
) -> tuple[whittle.Spectra, float, np.ndarray]:
    """Return the posterior, and the design effects `of_categories` and `by_category`."""
    of_categories, by_category = _between_categories(bands, shares)
    spectra = whittle.posterior(bands, longest, of_categories, np.random.default_rng(seed))
    return spectra, of_categories, by_category


def _whitening_shares(null: Null) -> whittle.Shares:
    """Return each row's shares under the null, so that categories weigh as in the statistic."""
    contrasts = null.whole.contrasts(null.table.sizes)

    def shares(rows: np.ndarray) -> np.ndarray:
        own = contrasts.shares(rows % len(contrasts.which))
        if own.all():
            return np.broadcast_to(own, (len(rows), own.shape[1]))
        return np.where(own > 0, own, block(null.frequencies, rows))

    return shares


def _periodogram(
    periods: list[Sequences],
    clusters: list[Hashable],
    categories: Sequence[Hashable],
    shares: whittle.Shares,
    shard: LocalShard,
) -> whittle.Periodogram:
    """Transform these clusters where they are held. `shares` has their rows, period by period."""
    rows, parts, pooled = [], [], pooled_cosines(len(periods) * len(clusters))
    for number, period in enumerate(periods):
        places = shard.places(clusters, period.clusters)
        if shard.mesh is None and len(period.lengths) == 1:
            places[0] = 0  # Two single sequences are paired whatever their labels.
        rows.append(np.flatnonzero(places >= 0) + number * len(clusters))
        held = selected(period, places[places >= 0], categories)
        parts.append(whittle.periodogram(held, lambda x: shares(rows[-1][x]), OWN_COSINES, pooled))
    *own, slow = map(np.concatenate, zip(*(x[:-1] for x in parts), strict=True))
    # All that uses the bands adds them up, so those of one length need not be merged.
    bands = np.concatenate(gathered(np.array(own), shard.mesh), axis=1)
    slowest = stacked(gathered(stacked([x.slowest for x in parts]), shard.mesh))
    return whittle.Periodogram._make([*bands, shard.by_row(np.concatenate(rows), slow), slowest])


def selected(data: Sequences, rows: np.ndarray, categories: Sequence[Hashable]) -> Ragged:
    """Return these clusters, coded by their places among `categories`."""
    codes, lengths = data.codes, data.lengths[rows]
    if not np.array_equal(rows, np.arange(len(data.lengths))):
        shifts = data.starts[rows] - lengths.cumsum() + lengths
        codes = codes[np.arange(lengths.sum()) + shifts.repeat(lengths)]
    recoded = positions(data.categories, categories).astype(code_dtype(len(categories)))
    return Ragged(recoded[codes], lengths, len(categories))


def strata(
    spectra: whittle.Spectra, means: np.ndarray, lam: Callable[[whittle.Spectra], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a few dozen rows of lambdas, in rising order of their `means`, and their chances.

    A small p-value comes from the posterior's upper tail. Past the draws, a power law continues
    it, or else the largest draw would pass for a certain bound.
    """
    order = np.argsort(-means)
    means, weights = means[order], spectra.weights[order]
    above = weights.cumsum()
    # How much of each draw's weight lies in each stratum.
    overlap = -np.diff(np.clip(_SAMPLED[:, None], above - weights, above), axis=0)
    shares = overlap @ spectra.shares[order] / overlap.sum(1, keepdims=True)
    sampled = lam(spectra._replace(shares=shares))

    # Hill's estimate of its exponent.
    top = above.searchsorted(_TAIL_FITTED) + 1
    exponent = np.average(np.log(means[:top] / means[top]), weights=weights[:top])
    edges = np.concatenate([_SAMPLED, _EXTRAPOLATED])
    middles = np.sqrt(edges[:-1] * edges[1:])[len(sampled) - 1 :]
    beyond = sampled[-1] * (middles[0] / middles[1:, None]) ** exponent
    return np.concatenate([sampled, beyond]), -np.diff(edges)


def as_student(lam: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the squared scale and the df of Student's t, for a normal with such variances."""
    logs = np.log(lam := np.maximum(lam, 1e-12))
    spread = weights @ (logs - weights @ logs) ** 2
    # The variance of the logarithm of a chi-squared variable is about 2 / (df - 1).
    return 1 / float(weights @ (1 / lam)), 1 + 2 / float(spread) if spread > 1e-12 else np.inf


def _between_categories(
    bands: whittle.Periodogram, shares: whittle.Shares
) -> tuple[float, np.ndarray]:
    """Return d tr(C^2) / tr(C)^2 for their covariance C in d directions, and each one's factor.

    The first is 1 if all directions have one lambda, and d if one of them has all the variance.
    """
    vectors, k = bands.slowest, bands.slowest.shape[1]
    if (ratio := concentration(vectors)) is None:
        return 1.0, np.ones(k)
    blocks = map(shares, row_blocks(len(bands.slow), k))
    possible, total = np.sum([(np.count_nonzero(x, 0), x.sum(0)) for x in blocks], axis=0)
    squares, directions = row_sums(vectors**2), np.count_nonzero(possible) - 1
    ratio = float(np.clip(directions * ratio, 1, directions))

    expected = possible - total
    observed = (vectors**2).sum(0) / squares.sum() * expected.sum()
    factors = np.divide(observed, expected, out=np.ones(len(expected)), where=expected > 0)
    return ratio, _shrunk(factors, ratio - 1, 2 * (squares**2).sum() / squares.sum() ** 2)


def concentration(vectors: Matrix) -> float | None:
    """Estimate tr(C^2) / tr(C)^2 for independent vectors of covariance C, if two are not 0."""
    squares = row_sums(vectors**2)
    own, pairs = (squares**2).sum(), squares.sum() ** 2
    if pairs <= own * (1 + 1e-9):
        return None
    gram = Residuals(vectors, np.empty((len(squares), 0)), np.empty((0, vectors.shape[1])))
    return float((gram.squared_gram() - own) / (pairs - own))


def _between_clusters(
    slow: np.ndarray, lengths: np.ndarray, directions: np.ndarray, spectra: whittle.Spectra
) -> tuple[float, np.ndarray]:
    """Return the mean square of their lambdas over the squared mean, and each one's factor.

    `directions` is the number of independent ones in a cluster's coefficient.
    """
    index = np.arange(1, OWN_COSINES + 1)
    # The faster half of a short cluster's cosines say nothing of its memory.
    used = (2 * index <= lengths[:, None]) & (directions[:, None] > 0)
    counts = used.sum(1)
    if (counts > 1).sum() < 2 or not slow.any():
        return 1.0, np.ones(len(slow))
    distinct, which = np.unique(lengths, return_inverse=True)
    variances = spectra.mean_cosine(distinct[:, None], index)[which] * directions[:, None]
    ratios = np.divide(slow, variances, np.zeros(used.shape), where=used)
    ratios *= counts.sum() / max(ratios.sum(), 1e-300)
    sums, pairs = ratios.sum(1), counts @ (counts - 1)
    spread = (sums @ sums - (ratios**2).sum()) / pairs - 1
    noise = 2 / np.maximum(counts * directions, 1e-9)
    error = np.sqrt(2 * (noise**2 @ (counts**3 * (counts - 1)))) / pairs
    # Most data has no such spread, and should not pay for the noise in its estimate.
    spread = max(spread - error**2 * _SURE**2 / max(spread, 1e-9), 0)
    return 1 + spread, _shrunk(sums / np.maximum(counts, 1), spread, noise)


def pooled_cosines(num_clusters: int) -> int:
    return max(-(-_POOLED_COSINES // num_clusters), 2)


def _shrunk(factors: np.ndarray, spread: float, noise: np.ndarray | float) -> np.ndarray:
    """Draw noisy factors towards 1. None is under 1: a quiet stretch may be one long burst."""
    return 1 + np.maximum(factors - 1, 0) * spread / (spread + noise)


def is_unsettled(chance: float, departs: bool, effective_size: float) -> bool:
    """Whether the data leaves open that its memory is as long as what is compared.

    Either the spectrum has this chance of still rising at its slow end, or there is a departure
    to explain and so little data that a faint, long memory could explain it unseen.
    """
    return bool(chance >= (0.1 if departs else 0.5) or (departs and effective_size < SHORT))


def _unsettled(spectra: whittle.Spectra, null: Null, source: Source) -> tuple[RpurnWarning, ...]:
    sizes, lam = null.table.sizes, source.mean
    lengths = sizes[sizes > 1]
    if not len(lengths):
        return ()
    growing = spectra.mean_lam(10 * lengths) > _STILL_GROWING * spectra.mean_lam(lengths)
    departs = chi2_tail(null.departures(sizes / lam).overall, null.df) < 0.1
    if not is_unsettled(spectra.weights @ growing, departs, float(np.median(sizes / lam))):
        return ()
    if len(sizes) == 1:
        doubt = (
            "The memory may be as long as the sequence, and then it cannot be told from a real "
            "departure, so a small p-value may be the memory's work. Independent sequences would "
            "settle it, as clusters or in groups= (--group)."
        )
    else:
        doubt = (
            "The memory may be as long as a cluster, and then it cannot be told from a difference "
            "between clusters, so a small p-value may be the memory's work. To compare sets of "
            "clusters, whatever their memory, use groups= (--group)."
        )
    return (IdentifiabilityWarning(doubt),)


def _fragile(spectra: whittle.Spectra, null: Null, source: Source) -> tuple[RpurnWarning, ...]:
    """Warn of a narrow rejection where the memory has several time scales.

    Such a memory may go on to slower ones, too faint to show, as a power law does.
    """
    sizes, lam = null.table.sizes, source.draws.mean(1)
    statistics = null.departures(sizes / source.mean).overall * source.mean.mean() / lam
    pvalue, if_more = chi2_tail(statistics / [[1], [_UNSEEN]], null.df) @ source.chances
    if pvalue > 0.1 or if_more < 0.05 or _spread_of_times(spectra, sizes) < _SEVERAL_SCALES:
        return ()
    doubt = (
        "The memory has several time scales, and may go on to slower ones that are too faint to "
        f"measure. With a lambda {_UNSEEN:g} times as large there would be no clear departure, so "
        "a small p-value may be the memory's work. Longer clusters, or groups= (--group), would "
        "settle it."
    )
    return (IdentifiabilityWarning(doubt),)


def _spread_of_times(spectra: whittle.Spectra, sizes: np.ndarray) -> float:
    """Return the posterior median of the sd of the terms' log times, by what they add to lambda."""
    slow = spectra.phi > 0
    phi = spectra.phi[slow]
    parts = spectra.shares[:, slow] * (whittle.variance_of_mean(phi, sizes.max()) - 1)
    times = -np.log(-np.log(phi))
    total, first, second = times ** np.arange(3)[:, None] @ parts.T
    spread = np.sqrt(np.maximum(second * total - first**2, 0)) / np.maximum(total, 1e-12)
    return float(np.quantile(spread, 0.5, weights=spectra.weights, method="inverted_cdf"))


def missed_memory(spectrum: Source, urn: Source) -> tuple[RpurnWarning, ...]:
    """Warn if the spectrum shows clearly more memory than a fitted urn has taken up."""
    (least,), (fitted,) = spectrum.quantiles([1 - _CLEARLY]), urn.quantiles([0.5])
    if least <= _CLEARLY_MORE * fitted:
        return ()
    doubt = (
        "The spectrum shows more memory than the urn has taken up: lambda "
        f"{spectrum.mean.mean():.3g}, against the urn's {urn.mean.mean():.3g}. So the urn's test "
        "rejects too readily. Trust the default, lam='spectrum' (--lam spectrum)."
    )
    return (MisfitWarning(doubt),)
