"""P-values, for lambda from outside the counts or estimated from them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from rpurn_jax._chi2.nulls import Null, distance
from rpurn_jax._chi2.sources import Source

_CHUNK_VALUES = 2_000_000


class Verdict(NamedTuple):
    """What a source of lambda makes of a null.

    Attributes:
        lam: (rows,), the mean of each row's lambda.
        interval: the equal-tailed one of their mean.
        overall: the overall p-value, if there is one.
        columns: the tested clusters' "pvalue", and any other figures for them.
        critical: (rows,), what N (frequency - p0)^2 / (p0 (1 - p0)) stays under, at the level.
    """

    source: Source
    lam: np.ndarray
    interval: tuple[float, float]
    overall: float | None
    columns: dict[str, np.ndarray]
    critical: np.ndarray


def chi2_tail(statistic: Any, df: Any) -> Any:
    """Return the upper tail itself, since 1 - cdf rounds small ones to 0."""
    return np.where(df > 0, special.chdtrc(np.maximum(df, 1), statistic), np.isfinite(statistic))


def averaged(null: Null, source: Source, level: float) -> Verdict:
    """Average each p-value over the draws of lambda, so that doubt about lambda counts."""
    draws, df = source.draws, null.df
    lam, means = draws.mean(0), draws.mean(1)
    weights = means**source.tilt / (means**source.tilt).sum()
    overall, by_cluster = 0.0, np.zeros(len(null.tested))
    pieces = min(-(-len(draws) * null.table.counts.size // _CHUNK_VALUES), len(draws))
    for rows in np.array_split(np.arange(len(draws)), pieces):
        found = null.departures(null.table.sizes / draws[rows])
        overall += weights[rows] @ chi2_tail(found.overall, df)
        by_cluster += weights[rows] @ chi2_tail(found.statistics, found.df)

    def excess(critical: float) -> float:
        return weights @ chi2_tail(critical * means.mean() / means, 1) - (1 - level)

    lower, upper = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
    columns, critical = {"pvalue": np.minimum(by_cluster, 1)}, optimize.brentq(excess, 0, 1e9) * lam
    return Verdict(source, lam, (lower, upper), min(float(overall), 1.0), columns, critical)


def from_clusters(null: Null, level: float) -> Verdict:
    """Estimate lambda as the paper does, by Pearson's overall statistic over its df."""
    parts, df = null.parts_of_overall(), null.df
    if (parts.df >= df).any():
        raise ValueError(
            "lam='clusters' measures each cluster against the others, so it cannot test a single "
            "cluster, nor a single pair. Use lam='fit' with the sequences, or give a number."
        )
    if not 0 < parts.overall < np.inf:
        reason = "equal the null's exactly" if parts.overall == 0 else "include the impossible"
        raise ValueError(f"lam='clusters' cannot estimate lambda: the counts {reason}.")
    lam = float(parts.overall / df)
    upper, lower = df * lam / np.array(stats.chi2.interval(level, df))

    # A projection's share of a chi-squared variable is Beta, whatever lambda is.
    own, part = parts.df, np.minimum(parts.statistics / parts.overall, 1)
    pvalues = np.where(own > 0, stats.beta.sf(part, np.maximum(own, 1) / 2, (df - own) / 2), 1)
    doubts = [
        "There is no overall p-value: lambda is estimated from these very statistics, so their "
        "scaled sum equals its degrees of freedom for any data. A cluster's p-value says whether "
        "it stands out from the others, and cannot see a departure that they all share."
    ]
    papers = _papers_pvalues(null)
    if np.isnan(papers).any():
        doubts.append("paper_pvalue is undefined, since a reference never shows some category.")
    lams = np.full(len(null.table.counts), lam)
    source = Source(lams[None], "estimated from the spread of the clusters", tuple(doubts))
    columns = {"pvalue": pvalues, "paper_pvalue": papers}
    return Verdict(source, lams, (lower, upper), None, columns, lams * stats.f.ppf(level, 1, df))


def _papers_pvalues(null: Null) -> np.ndarray:
    """Return the paper's Gamma p-values, which treat both lambda and the reference as known."""
    reference = null.papers_reference
    difference = null.frequencies[null.tested] - reference
    statistics = null.table.sizes[null.tested] * distance(difference, reference)
    if not np.isfinite(statistics).all():
        return np.full(len(statistics), np.nan)
    df = np.broadcast_to((reference > 0).sum(-1) - 1, statistics.shape)
    return chi2_tail(statistics * df.sum() / statistics.sum(), df)


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Adjust p-values so that the chance of any false rejection stays under the level."""
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]
