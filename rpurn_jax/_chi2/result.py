"""The result of the test."""

import dataclasses
import math

import pandas as pd

from rpurn_jax._chi2.small_counts import CHI_SQUARED, SMALLEST_SIMULATED
from rpurn_jax._display import Block, Displayed, number, p_value, printable, warning_blocks

_MOST_CLUSTERS_SHOWN = 6
_MOST_SHARES_SHOWN = 4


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
        method: the law that the p-values come from, in words.
        level: the coverage of the intervals.
        warnings: reasons for doubt, in sentences.
        groups: with groups, a row for each: its num_clusters, n, and share[category] for each
            category. `clusters` then has each cluster's group, n and shares, and `residuals` and
            `intervals` are by group. Otherwise None.
        differences: with groups, by group, reference group and category, the difference of their
            shares, with its stderr, df, and interval from lower to upper. Otherwise None.
        expected: clusters by categories, the shares that each cluster is compared with. None with
            groups.
        reference: whose shares those are, in words.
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
    method: str
    level: float
    warnings: tuple[str, ...] = ()
    groups: pd.DataFrame | None = None
    differences: pd.DataFrame | None = None
    expected: pd.DataFrame | None = None
    reference: str = "the other groups"

    def _blocks(self) -> list[Block]:
        return [*describe_test(self), *warning_blocks(self.warnings)]


def pvalue_in_words(pvalue: float) -> str:
    """A simulation's floor is a bound, and not a value."""
    at_floor = math.isclose(pvalue, SMALLEST_SIMULATED)
    return f"p <= {SMALLEST_SIMULATED:g}" if at_floor else p_value(pvalue)


def verdict_in_words(pvalue: float | None, level: float) -> str:
    if pvalue is None:
        return "no overall p-value"
    outcome = "rejected" if pvalue < 1 - level else "not rejected"
    return f"{pvalue_in_words(pvalue)}, {outcome} at {100 * (1 - level):g}%"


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
    if test.method != CHI_SQUARED:
        blocks.append(f"Method: {test.method}.")
    if test.groups is not None:
        return [*blocks, *_describe_groups(test, most_clusters)]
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


def largest_differences(test: Chi2Result) -> pd.DataFrame:
    """Return the differences between groups, the largest first."""
    assert test.differences is not None
    # With two categories they mirror each other, and the positive one is preferred.
    size = test.differences["difference"].abs() + 1e-9 * test.differences["difference"]
    return test.differences.iloc[(-size).to_numpy().argsort(kind="stable")]


def _describe_groups(test: Chi2Result, most: int) -> list[Block]:
    assert test.groups is not None
    differences = largest_differences(test)[["difference", "lower", "upper"]]
    named = [
        f"{printable(category, 16)}: {printable(group, 12)} - {printable(reference, 12)}"
        for group, reference, category in differences.index[:most]
    ]
    shares = test.groups.iloc[:, 2:].set_axis(
        [printable(x, 12) for x in test.residuals.columns], axis=1
    )
    commonest = sorted((-shares.sum()).to_numpy().argsort(kind="stable")[:_MOST_SHARES_SHOWN])
    sizes = test.groups.iloc[:, :2].set_axis(["clusters", "n"], axis=1)
    groups = f"The first {most} of {len(sizes):,} groups" if len(sizes) > most else "The groups"
    which = f"The {most} largest differences" if len(differences) > most else "Their differences"
    return [
        f"{groups}, with shares that count every observation alike:",
        pd.concat([sizes, shares.iloc[:, commonest]], axis=1)[:most].rename(
            index=lambda label: printable(label, 15)
        ),
        f"{which}, with a {100 * test.level:g}% interval for each:",
        differences[:most].set_axis(named),
    ]


def _furthest(residuals: pd.Series) -> str:
    # With two categories the residuals mirror each other, and "more" is preferred.
    if residuals.max() >= -0.999 * residuals.min():
        return f"more {residuals.idxmax()}"
    return f"less {residuals.idxmin()}"
