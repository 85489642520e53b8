"""The periodogram of sequences of categories, and the posterior of their spectrum.

Divide each category's indicator by the root of its share, and take the orthonormal DCT-II along a
cluster of length N. Coefficient 0 is what Pearson's statistic tests. Coefficient j >= 1, at the
frequency pi j / N, does not depend on the cluster's mean, so a real difference cannot pass for
memory.

The spectrum is white noise plus up to three AR(1) terms. The likelihood is Whittle's: each
coefficient is Gaussian, with the variance that the spectrum gives it. Tempered sequential Monte
Carlo draws from the posterior. docs/calibration.md gives the reasons for the prior's constants.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import fft, sparse, special

from rpurn_jax._core.ragged import Ragged, equally_long
from rpurn_jax._data.matrices import Matrix, compact, row_blocks

# The periodogram.
_BAND_RATIO = 1.05

# The prior, and how far a bin is trusted.
_SHORTEST_TIME = 0.3
_LONGEST_SHARE, _LONGEST_AT_LEAST = 0.5, 80
_ALTERNATES = 0.1
_LATER_PRESENT = 0.4
_LATER_TIME_POWER, _LATER_SHARE_POWER = 0.5, 3
_LAMBDA_POWER = -1.25
_BIN_DF, _BIN_DF_PER_TESTED = 400, 20

# The mixture, its grid of times, and the width of a bin.
_TERMS = 3
_TIMES, _ALTERNATING_TIMES = 96, 24
_BIN_RATIO = 1.3

# Sequential Monte Carlo.
_DRAWS = 4000
_PARTICLES = 500
_MOVES, _MOVES_BETWEEN_DRAWS = 12, 3

LogLikelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]
# Gives the shares of the clusters that it is asked for, since those of all may be too many to hold.
Shares: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Periodogram(NamedTuple):
    """The squared coefficients, summed over the clusters of one length in narrow bands of j.

    Attributes:
        length, middle, width: (bands,), the clusters' length, the middle j and the number of j.
        squares: (bands,), the sum of the squared coefficients.
        df: (bands,), the number of directions that they span.
        slow: (clusters, J), the squared lengths of coefficients 1 to J, or 0 where there is none.
        slowest: (vectors, k), the first few coefficients of every cluster.
    """

    length: np.ndarray
    middle: np.ndarray
    width: np.ndarray
    squares: np.ndarray
    df: np.ndarray
    slow: np.ndarray
    slowest: Matrix


class Regression(NamedTuple):
    """Shares that move within a cluster. Once they are taken out, they cannot pass for memory.

    Attributes:
        cells: (observations,), the row of `shares` that each observation has.
        shares: (cells, k), up to a constant for each cluster.
        leverage: (observations,), the part of each cosine coefficient that the regression uses up,
            with a cluster's coefficient j in the place of its observation j.
        priority: the same shape. The coefficients with the highest are kept in place of the slow.
    """

    cells: np.ndarray
    shares: np.ndarray
    leverage: np.ndarray
    priority: np.ndarray | None = None


def periodogram(
    data: Ragged, shares: Shares, num_slow: int, num_slowest: int, fitted: Regression | None = None
) -> Periodogram:
    """Transform each cluster, whitened by its shares."""
    slow, bands = np.zeros((len(data.lengths), num_slow)), [np.empty((5, 0))]
    entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for rows, places in equally_long(data):
        if (length := places.shape[1]) == 1:
            continue
        kept, squares, directions = np.arange(1, length), np.zeros(length), np.zeros(len(rows))
        if fitted is not None and fitted.priority is not None:
            kept = kept[np.argsort(-fitted.priority[places[:, 1:]].sum(0), kind="stable")]
        kept = kept[: max(num_slow, num_slowest)]
        for part in row_blocks(len(rows), data.num_colours):
            own = shares(rows[part])
            directions[part] = np.maximum(np.count_nonzero(own, 1) - 1, 0)
            for series, sums, values in _transform(data, places[part], own, kept, fitted):
                squares += sums
                owners, colours = np.divmod(series, data.num_colours)
                owners, first = rows[part[owners]], values[:, :num_slowest]
                for index, column in enumerate(values[:, :num_slow].T):
                    np.add.at(slow[:, index], owners, column**2)
                vectors = owners[:, None] * num_slowest + np.arange(first.shape[1])
                entries.append((first.ravel(), vectors.ravel(), colours.repeat(first.shape[1])))
        if not directions.any():
            continue
        free = np.full(length, directions.sum())
        if fitted is not None:
            free = directions @ np.maximum(1 - fitted.leverage[places], 1e-9)
        starts, middle, width = _bands(length)
        sums, df = np.add.reduceat([squares, free], starts, axis=1)
        bands.append(np.stack([np.full(len(width), length), middle, width, sums, df]))
    values, *cells = map(np.concatenate, zip(*entries, strict=True))
    slowest = sparse.coo_array((values, cells), (len(slow) * num_slowest, data.num_colours))
    return Periodogram._make([*np.concatenate(bands, axis=1), slow, compact(slowest)])


def _transform(
    data: Ragged,
    places: np.ndarray,
    shares: np.ndarray,
    kept: np.ndarray,
    fitted: Regression | None,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield some series, their summed squares at each j, and their kept coefficients.

    A series is a colour in one of these equally long clusters, named by its place in `shares.flat`.
    """
    codes, length, k = data.codes[places], places.shape[1], data.num_colours
    wanted = (shares > 0).ravel()
    if fitted is None:
        names = (np.arange(len(codes))[:, None] * k + codes).ravel()
        counts = np.bincount(names, minlength=shares.size) * wanted
        wanted = counts >= np.sqrt(length)
        if len(rare := np.flatnonzero(((counts > 0) & ~wanted)[names])):
            rare = rare[names[rare].argsort(kind="stable")]
            own = shares[np.divmod(names[rare], k)]
            yield _transform_rare(names[rare], rare % length, own, length, kept)
    chosen = np.flatnonzero(wanted)
    for chunk in row_blocks(len(chosen), length):
        owners, colours = np.divmod(chosen[chunk], k)
        indicators = codes[owners] == colours[:, None].astype(codes.dtype)
        if fitted is not None:
            indicators = indicators - fitted.shares[fitted.cells[places[owners]], colours[:, None]]
        # Without its first value, a constant sequence has coefficients of exactly 0.
        series = np.subtract(indicators, indicators[:, :1], dtype=float)
        if fitted is not None:
            series[abs(series) < 1e-9] = 0
        series /= np.sqrt(shares[owners, colours, None])
        values = fft.dct(series, norm="ortho", overwrite_x=True)
        yield chosen[chunk], np.einsum("ij,ij->j", values, values), values[:, kept]


def _transform_rare(
    names: np.ndarray, steps: np.ndarray, shares: np.ndarray, length: int, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do the same from the steps at which rare series are 1, which come series by series.

    A product of two cosines is the mean of those of the sum and of the difference. So one transform
    serves all the series: that of a histogram over their pairs of steps.
    """
    histogram = np.bincount(2 * steps + 1, 1 / shares, 2 * length)
    histogram[0] = (1 / shares).sum()
    later, gap = np.flatnonzero(np.diff(names) == 0) + 1, 1
    while len(later):
        one, other, weights = steps[later], steps[later - gap], 2 / shares[later]
        np.add.at(histogram, one - other, weights)
        np.add.at(histogram, one + other + 1, weights)
        gap += 1
        later = later[(later >= gap) & (names[later - gap] == names[later])]
    firsts, scale = np.flatnonzero(np.diff(names, prepend=-1)), np.sqrt(2 / length / shares)
    angles = np.pi * (np.arange(length) + 0.5) / length
    values = [np.add.reduceat(np.cos(j * angles)[steps] * scale, firsts) for j in kept]
    return names[firsts], fft.rfft(histogram).real[:length] / length, np.transpose(values)


def _bands(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut 1 <= j < length into ever wider bands. Return each one's first j, middle and width."""
    starts = _BAND_RATIO ** np.arange(np.log(length) / np.log(_BAND_RATIO))
    edges = np.unique(np.append(starts.astype(int), length))
    width = np.diff(edges)
    return edges[:-1], edges[:-1] + (width - 1) / 2, width


def cosines(data: Ragged, series: np.ndarray) -> np.ndarray:
    """Transform each cluster's part of `series`, which has a row for each observation."""
    coefficients = np.empty(series.shape)
    for _, places in equally_long(data):
        coefficients[places] = fft.dct(series[places], axis=1, norm="ortho")
    return coefficients


def covariance_of_sums(data: Ragged, coefficients: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return, for each phi, the covariance of q weighted sums of an AR(1) series of variance 1.

    The weights sum to 0 in each cluster, and have these `cosines`, shape (observations, q).
    """
    covariance = np.zeros((len(phi), *coefficients.shape[1:] * 2))
    for _, places in equally_long(data):
        if (length := places.shape[1]) > 1:
            starts, middle, width = _bands(length)
            parts = (coefficients[x.ravel()] for x in np.split(places, starts, axis=1)[1:])
            variances = variance_of_cosine(phi[:, None], length, middle, _signs(middle, width))
            covariance += np.tensordot(variances, np.array([x.T @ x for x in parts]), 1)
    return covariance


def _signs(middle: np.ndarray, width: np.ndarray) -> np.ndarray:
    return np.where(width == 1, 1 - 2 * (middle % 2), 0)


class Spectra(NamedTuple):
    """Weighted draws of a mixture of AR(1) terms, of which white noise has phi = 0.

    Attributes:
        phi: (grid,), the AR(1) coefficients.
        shares: (draws, grid), the share of an observation's variance that each has.
        weights: (draws,), which sum to 1.
        variance: (draws,), that of a whitened observation in each direction.
    """

    phi: np.ndarray
    shares: np.ndarray
    weights: np.ndarray
    variance: np.ndarray

    def weighted(self, lam: np.ndarray, power: float = _LAMBDA_POWER) -> "Spectra":
        """Apply the prior's weight on lambda. It comes last, so the draws reach into the tail."""
        weights = np.maximum(lam, 1) ** power
        return self._replace(weights=weights / weights.sum())

    def lam(self, lengths: np.ndarray) -> np.ndarray:
        """Return lambda_N, shape (draws, lengths)."""
        return self.shares @ variance_of_mean(self.phi[:, None], lengths)

    def mean_lam(self, lengths: np.ndarray) -> np.ndarray:
        """Return lambda_N averaged over clusters of these lengths, shape (draws,)."""
        distinct, counts = np.unique(lengths, return_counts=True)
        return self.shares @ (variance_of_mean(self.phi[:, None], distinct) @ counts / len(lengths))

    def mean_cosine(self, length: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the variance of cosine coefficients."""
        grid = self.phi[:, None, None]
        variances = variance_of_cosine(grid, length, index, 1 - 2 * (index % 2))
        return np.tensordot(self.weights @ self.shares, variances, 1)


def variance_of_mean(phi: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return the variance of cosine coefficient 0 of an AR(1) series of variance 1."""
    return (1 + phi) / (1 - phi) - 2 * phi * (1 - phi**length) / (length * (1 - phi) ** 2)


def variance_of_cosine(
    phi: np.ndarray, length: np.ndarray, index: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    """Return that of coefficient `index` >= 1. `sign` is (-1)^index, or its mean over a band."""
    sine = np.sin(np.pi * index / length / 2) ** 2
    gain = 1 / ((1 - phi) ** 2 + 4 * phi * sine)
    ends = 4 * phi * (1 - phi) ** 2 * ((1 - sine) / length) * (1 - sign * phi**length)
    return gain * (1 - phi**2 - ends * gain)


def posterior(
    bands: Periodogram, longest: float, dispersion: float, rng: np.random.Generator
) -> Spectra:
    """Draw spectra of equal weight. If no cluster varies, there is nothing to go by but the prior.

    `dispersion` is that of the categories' design effects, which divides the degrees of freedom.
    """
    phi = _grid(longest)
    if bands.squares.any():
        shares, variance = _fitted_shares(bands, phi, dispersion, rng)
    else:
        shares, variance = _on_grid(*_terms(_uniform(rng, (2, _TERMS), _DRAWS))), np.ones(_DRAWS)
    return Spectra(phi, shares, np.full(_DRAWS, 1 / _DRAWS), variance)


def longest_time(lengths: np.ndarray) -> float:
    """Return the prior's usual bound on the time scale of a memory."""
    return max(_LONGEST_SHARE * lengths.max(), _LONGEST_AT_LEAST)


def _fitted_shares(
    bands: Periodogram, phi: np.ndarray, dispersion: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    variances, observed, df = _bins(bands, phi)
    first = bands.middle == 1
    tested = bands.df[first].sum()
    # No real spectrum is exactly of this form, and the fast cosines are so many that they would
    # bend it to their own detail. So no bin is trusted far beyond what the test can use.
    df = 1 / (dispersion / df + 1 / max(_BIN_DF, _BIN_DF_PER_TESTED * tested))

    def log_likelihood(cube: np.ndarray) -> np.ndarray:
        places, shares = _terms(cube)
        expected = (shares.T[:, None] @ variances.take(places.T, 0))[:, 0]
        # The scale is integrated out, under a flat prior on its logarithm.
        return -(np.log(expected) @ df + df.sum() * np.log((1 / expected) @ (df * observed))) / 2

    shares = _on_grid(*_terms(tempered_smc(log_likelihood, (2, _TERMS), rng)))
    scale = (1 / (shares @ variances)) @ (df * observed) / rng.chisquare(df.sum(), len(shares))
    # Lambda is relative to an observation's variance: what was seen inside the clusters, and
    # what the spectrum would put into their means.
    in_means = shares @ (variance_of_mean(phi[:, None], bands.length[first]) @ bands.df[first])
    variance = (bands.squares.sum() + scale * in_means) / (bands.df.sum() + tested)
    return shares * (scale / variance)[:, None], variance


def _grid(longest: float) -> np.ndarray:
    """Return phi = 0, and then those whose times -1 / log|phi| are evenly spread in the log."""
    times, alternating = (
        np.geomspace(_SHORTEST_TIME, longest, count) for count in (_TIMES, _ALTERNATING_TIMES)
    )
    return np.concatenate([[0], np.exp(-1 / times), -np.exp(-1 / alternating)])


def _terms(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn uniform times and shares into the prior's: each term's place on the grid, and share.

    Both have shape (terms, draws), with white noise as the first term.
    """
    times, uniforms = cube
    first = np.where(
        times[0] < _ALTERNATES,
        _TIMES + times[0] / _ALTERNATES * _ALTERNATING_TIMES,
        (times[0] - _ALTERNATES) / (1 - _ALTERNATES) * _TIMES,
    )
    places = np.array([0 * first, 1 + first, *(1 + times[1:] ** _LATER_TIME_POWER * _TIMES)])
    later = np.maximum(1 - (1 - uniforms[1:]) / _LATER_PRESENT, 0) ** _LATER_SHARE_POWER
    shares = np.array([1 - uniforms[0], uniforms[0], *(later / (1 - later))])
    return places.astype(int), shares / shares.sum(0)


def _on_grid(places: np.ndarray, shares: np.ndarray) -> np.ndarray:
    spread = np.zeros((places.shape[1], 1 + _TIMES + _ALTERNATING_TIMES))
    for place, share in zip(places, shares, strict=True):
        spread[np.arange(len(spread)), place] += share
    return spread


def _bins(bands: Periodogram, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pool the bands by frequency. Return each phi's variance, the observed one, and the df."""
    steps = np.floor(np.log(bands.middle / bands.length) / np.log(_BIN_RATIO))
    bins = np.unique(steps, return_inverse=True)[1]
    df = np.bincount(bins, bands.df)
    sign = _signs(bands.middle, bands.width)
    variances = [
        np.bincount(bins, bands.df * variance_of_cosine(x, bands.length, bands.middle, sign))
        for x in phi
    ]
    return np.array(variances) / df, np.bincount(bins, bands.squares) / df, df


def tempered_smc(
    log_likelihood: LogLikelihood, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Return draws from the posterior, under a uniform prior on a cube.

    A particle has the given shape, (parameters, terms). The particles lie along a last axis, where
    NumPy's loops over them are long.
    """
    cube = _uniform(rng, shape, _DRAWS)
    values, remaining = log_likelihood(cube), 1.0
    while remaining > 0:
        step, weights = _next_temperature_step(values, remaining)
        remaining -= step
        chosen = np.searchsorted(weights.cumsum(), (np.arange(_PARTICLES) + 0.5) / _PARTICLES)
        cube, values = cube.take(chosen, -1), values[chosen]
        for _ in range(_MOVES):
            cube, values = _metropolis_move(log_likelihood, 1 - remaining, cube, values, rng)
    kept = []
    for _ in range(_DRAWS // _PARTICLES):
        for _ in range(_MOVES_BETWEEN_DRAWS):
            cube, values = _metropolis_move(log_likelihood, 1.0, cube, values, rng)
        kept.append(cube)
    return np.concatenate(kept, -1)


def _uniform(rng: np.random.Generator, shape: tuple[int, int], count: int) -> np.ndarray:
    return rng.random((count, *shape)).transpose(1, 2, 0)


def _next_temperature_step(values: np.ndarray, most: float) -> tuple[float, np.ndarray]:
    """Return a rise in temperature that leaves enough effective particles, and their weights."""
    step = most
    while 1 / ((weights := special.softmax(step * values)) ** 2).sum() < _PARTICLES / 2:
        step *= 0.7
    return step, weights


def _metropolis_move(
    log_likelihood: LogLikelihood,
    temperature: float,
    cube: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Make a Metropolis move: redraw a term, or step along the difference of two particles."""
    parameters, terms, count = cube.shape
    kind, size = rng.random((2, count))
    one_term = np.arange(terms)[:, None] == rng.integers(terms, size=count)
    one, other = (cube.take(x, -1) for x in rng.integers(count, size=(2, count)))
    stepped = cube + 0.05**size * (one - other) * (one_term | (kind > 0.75))
    redrawn = np.where(one_term, _uniform(rng, (parameters, terms), count), cube)
    proposed = np.where(kind < 0.4, redrawn, stepped)
    inside = ((proposed >= 0) & (proposed < 1)).all((0, 1))
    proposed_values = values.copy()
    proposed_values[inside] = log_likelihood(proposed.compress(inside, -1))
    accepted = inside & (rng.standard_exponential(count) > temperature * (values - proposed_values))
    return np.where(accepted, proposed, cube), np.where(accepted, proposed_values, values)
