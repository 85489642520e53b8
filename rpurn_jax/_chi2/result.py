"""The result of the test."""

import dataclasses

import pandas as pd

from rpurn_jax._display import Block, Displayed, number, p_value, warning_blocks

_MOST_CLUSTERS_SHOWN = 6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chi2Result(Displayed):
    """Pearson's test, and the same test corrected by lambda.

    Attributes:
        statistic: Pearson's statistic, uncorrected.
        df: its degrees of freedom.
        lam: the inflation, as a mean over the clusters and over any posterior.
        lam_interval: its credible or confidence interval; a point if lambda was given.
        pvalue: the corrected p-value, or None with lam="clusters".
        pearson_pvalue: the uncorrected one.
        effective_size: the sum of N / lambda over the clusters.
        clusters: a row for each tested cluster, with n, statistic, df, lam, effective_size,
            pvalue, holm_pvalue and pearson_pvalue, and with lam="clusters" also paper_pvalue.
        residuals: clusters by categories, each about N(0, 1) under the null. A large positive
            one marks a category seen more than the null allows.
        intervals: by cluster and category, the frequency with Wilson's interval for p0, widened
            by lambda.
        null: the hypothesis, in words.
        lam_source: where lambda came from, in words.
        level: the coverage of the intervals.
        warnings: reasons for doubt, in sentences.
    """

    statistic: float
    df: int
    lam: float
    lam_interval: tuple[float, float]
    pvalue: float | None
    pearson_pvalue: float
    effective_size: float
    clusters: pd.DataFrame
    residuals: pd.DataFrame
    intervals: pd.DataFrame
    null: str
    lam_source: str
    level: float
    warnings: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        return [*describe_test(self), *warning_blocks(self.warnings)]


def verdict_in_words(pvalue: float | None, level: float) -> str:
    if pvalue is None:
        return "no overall p-value"
    outcome = "rejected" if pvalue < 1 - level else "not rejected"
    return f"{p_value(pvalue)}, {outcome} at {100 * (1 - level):g}%"


def describe_test(test: Chi2Result, most_clusters: int = _MOST_CLUSTERS_SHOWN) -> list[Block]:
    """Return the test's paragraphs and table, without its warnings."""
    lower, upper = test.lam_interval
    interval = f" ({number(lower)} to {number(upper)})" if upper > lower else ""
    blocks: list[Block] = [
        f"Null: {test.null}.",
        f"Lambda: {number(test.lam)}{interval}, {test.lam_source}.",
        f"Pearson:   statistic {number(test.statistic)} on {test.df:,} df, "
        f"{verdict_in_words(test.pearson_pvalue, test.level)}.",
        f"Corrected: effective size {number(round(test.effective_size))}, "
        f"{verdict_in_words(test.pvalue, test.level)}.",
    ]
    if len(test.clusters) == 1 or not most_clusters:
        return blocks
    order = test.clusters["pvalue"].to_numpy().argsort(kind="stable")[:most_clusters]
    shown = test.clusters.iloc[order].drop(columns=["df", "effective_size"])
    shown["furthest"] = [_furthest(row) for _, row in test.residuals.iloc[order].iterrows()]
    rejected = (test.clusters["holm_pvalue"] < 1 - test.level).sum()
    heading = f"Clusters: {rejected:,} of {len(test.clusters):,} rejected after Holm's adjustment."
    if len(shown) < len(test.clusters):
        heading += f" The {len(shown)} furthest from the null:"
    return [*blocks, heading, shown]


def _furthest(residuals: pd.Series) -> str:
    # With two categories the residuals mirror each other, and "more" is preferred.
    if residuals.max() >= -0.999 * residuals.min():
        return f"more {residuals.idxmax()}"
    return f"less {residuals.idxmin()}"
