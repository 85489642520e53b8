"""P-values for a null, overall and by cluster, from Pearson's statistic over lambda.

`averaged` takes lambda from a `Source`. `from_clusters` estimates it from the counts themselves.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from rpurn_jax._chi2.lam import Source
from rpurn_jax._chi2.nulls import Departures, Null
from rpurn_jax._chi2.small_counts import SmallCounts, chi2_tail, lam_interval
from rpurn_jax._warnings import IdentifiabilityWarning

_CHUNK, _MANY_CELLS = 2_000_000, 25_000


class Verdict(NamedTuple):
    """What a source of lambda makes of a null.

    Attributes:
        interval: the equal-tailed one of the rows' overall lambda.
        overall: the overall p-value, if there is one.
        columns: the tested clusters' "pvalue", and any other figures for them.
        critical: what (N / lambda) (frequency - p0)^2 / (p0 (1 - p0)) stays under, at the level.
        method: the distribution that the p-values come from, in words.
    """

    source: Source
    interval: tuple[float, float]
    overall: float | None
    columns: dict[str, np.ndarray]
    critical: float
    method: str


def averaged(null: Null, source: Source, level: float, seed: int) -> Verdict:
    """Average each p-value over the draws of lambda, so that doubt about lambda counts."""
    draws, effects, df = source.draws, source.design_effects, null.df
    lam, means = source.mean, draws.mean(1)
    weights = means**source.tilt * (1 if source.chances is None else source.chances)
    weights /= weights.sum()
    sizes = null.table.sizes / lam
    centre = null.departures(sizes)
    own_df, small = null.own_df, SmallCounts(null, lam, seed)
    own_factor = null.weights(sizes / effects.by_row) / null.weights(sizes)

    def tails(statistics: np.ndarray) -> np.ndarray:
        return small.tails(rao_scott(statistics * own_factor, own_df, effects.of_categories))

    overall, by_cluster = np.empty(len(draws)), np.zeros(len(null.tested))
    for rows, statistics, totals in _by_draw(null, draws, sizes, centre):
        overall[rows] = totals
        by_cluster += weights[rows] @ tails(statistics)
    # A simulated distribution has steps, and averaging must not carry a statistic past its own.
    by_cluster = np.maximum(by_cluster, small.rows * tails(centre.statistics))
    by_cluster = np.minimum(by_cluster, 1)

    if len(null.table.clusters) <= 2 and df == own_df.max():
        pvalue = by_cluster[own_df.argmax()]
    else:
        overall = rao_scott(overall, df, effects.of_categories * effects.of_clusters)
        pvalue = min(weights @ small.overall_tail(overall), 1)

    mean_lam = lam.mean()

    def excess(critical: float) -> float:
        return weights @ chi2_tail(critical * mean_lam / means, 1) - (1 - level)

    lower, upper = source.quantiles([(1 - level) / 2, (1 + level) / 2], null.overall_lam(draws))
    critical = optimize.brentq(excess, 0, 1e15)
    return Verdict(
        source, (lower, upper), float(pvalue), {"pvalue": by_cluster}, critical, small.words
    )


def _by_draw(
    null: Null, draws: np.ndarray, mean_sizes: np.ndarray, centre: Departures
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield some of the draws' numbers, with the clusters' statistics and the overall one.

    `centre` holds the departures at `mean_sizes`, the effective sizes under the mean lambda.
    """
    lengths, counts = null.table.sizes, null.table.counts
    has_few = isinstance(counts, np.ndarray) and counts.size <= _MANY_CELLS
    cells = counts.size if has_few else len(lengths)
    pieces = np.array_split(
        np.arange(len(draws)), min(-(-len(draws) * cells // _CHUNK), len(draws))
    )
    if has_few:
        for rows in pieces:
            departures = null.departures(lengths / draws[rows])
            yield rows, departures.statistics, departures.overall
        return
    # Lambda hardly moves the pooled shares of so many clusters, so only the weights follow it.
    whole, own = null.whole, centre.statistics / null.weights(mean_sizes)
    parts = np.minimum(whole.departures(mean_sizes).statistics, 1e200) + 1e-200
    parts /= parts.sum() * whole.weights(mean_sizes)
    for rows in pieces:
        sizes = lengths / draws[rows]
        yield rows, own * null.weights(sizes), centre.overall * (whole.weights(sizes) @ parts)


def rao_scott(statistic: np.ndarray, df: Any, dispersion: float) -> np.ndarray:
    """Apply Rao and Scott's second-order correction: return what is as far out in chi2(df).

    The statistic's own distribution is Satterthwaite's, a multiple of chi2(df / dispersion). The
    two are matched by Wilson and Hilferty's cube roots, which cannot underflow.
    """
    if dispersion == 1:
        return statistic
    df = np.maximum(df, 1)
    wider = np.minimum(dispersion, df)
    root = 1 - 2 / (9 * df) + (np.cbrt(statistic / df) - 1 + 2 * wider / (9 * df)) / np.sqrt(wider)
    return df * root**3


def from_clusters(null: Null, level: float, seed: int) -> Verdict:
    """Estimate lambda as the paper does, by Pearson's overall statistic over its df."""
    parts, df = null.parts_of_overall(), null.df
    # A benchmark's comparisons are measured by the shares of all the clusters.
    own = null.whole.own_df[null.tested]
    if (own >= df).any():
        raise ValueError(
            "lam='clusters' measures each cluster against the others, so it cannot test a single "
            "cluster, nor a single pair. Use lam='spectrum' with the sequences, or give a number."
        )
    if not 0 < parts.overall < np.inf:
        reason = "equal the null's exactly" if parts.overall == 0 else "include the impossible"
        raise ValueError(f"lam='clusters' cannot estimate lambda: the counts {reason}.")
    lam = float(parts.overall / df)

    # A projection's share of a chi-squared variable is Beta, whatever lambda is.
    part = np.minimum(parts.statistics / parts.overall, 1)
    pvalues = np.where(own > 0, special.betaincc(np.maximum(own, 1) / 2, (df - own) / 2, part), 1)
    doubts = [
        "There is no overall p-value: lambda is estimated from these very statistics, so their "
        "scaled sum equals its degrees of freedom for any data. A cluster's p-value says whether "
        "it stands out from the others, and cannot see a departure that they all share."
    ]
    papers = _papers_pvalues(null)
    if np.isnan(papers).any():
        doubts.append("paper_pvalue is undefined, since a reference never shows some category.")
    lams = np.full(len(null.table.clusters), lam)
    small, method = SmallCounts(null, lams, seed), "the Beta distribution of each cluster's share"
    if small.rows.any():
        simulated = small.tails(null.departures(null.table.sizes / lam).statistics)
        pvalues = np.where(small.rows, np.maximum(pvalues, simulated), pvalues)
        method += f", or if it gives more, {small.simulation}"
    words = "estimated from the spread of the clusters"
    source = Source(lams[None], words, tuple(map(IdentifiabilityWarning, doubts)))
    columns = {"pvalue": pvalues, "paper_pvalue": papers}
    critical = special.fdtri(1, df, level)
    return Verdict(source, lam_interval(lam, df, level), None, columns, critical, method)


def _papers_pvalues(null: Null) -> np.ndarray:
    """Return the paper's Gamma p-values, which treat both lambda and the reference as known."""
    known = null.contrasts(null.table.sizes)._replace(part=None)
    statistics = null.table.sizes[null.tested] * known.distances()
    if not np.isfinite(statistics).all():
        return np.full(len(statistics), np.nan)
    df = known.by_row(lambda x: np.count_nonzero(x, 1)) - 1
    return chi2_tail(statistics * df.sum() / statistics.sum(), df)


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Adjust p-values so that the chance of any false rejection stays under the level."""
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]
