"""The result of a test: its figures and tables, and the words that they are shown in."""

import dataclasses
import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from rpurn_jax._chi2.nulls import Departures, Null
from rpurn_jax._chi2.pvalues import Verdict, holm
from rpurn_jax._chi2.small_counts import CHI_SQUARED, SMALLEST_SIMULATED, chi2_tail
from rpurn_jax._core.arguments import check_probability
from rpurn_jax._data.messages import listed
from rpurn_jax._display import Block, Displayed, number, p_value, printable, warning_blocks
from rpurn_jax._warnings import InputWarning, MisfitWarning, RpurnWarning, SmallSampleWarning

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
        method: the distribution that the p-values come from, in words.
        level: the coverage of the intervals.
        warnings: reasons for doubt, in sentences.
        groups: with groups, a row for each: its num_clusters, n, and share[category] for each
            category. `clusters` then has each cluster's group, n and shares, and `residuals` and
            `intervals` are by group. Conditions stand where groups do, and `clusters` has a row
            for each cluster and condition. Otherwise None.
        differences: with groups, by group, reference group and category, the difference of their
            shares, with its stderr, df, and interval from lower to upper. Likewise for
            conditions, for the groups' changes, and for the shift from `earlier`. Otherwise None.
        expected: clusters by categories, the shares that each cluster is compared with. None with
            groups.
        reference: whose shares those are, in words.
        between: what is compared: "clusters", "groups", "conditions", or "changes" for the
            groups' changes between conditions.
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
    between: str = "clusters"

    def _blocks(self) -> list[Block]:
        return [*describe_test(self), *warning_blocks(self.warnings)]


def assemble(null: Null, verdict: Verdict, level: float) -> tuple[Chi2Result, list[RpurnWarning]]:
    """Return the result, and the doubts that it is to carry."""
    table, tested = null.table, null.tested
    clusters = labels(table.rows(tested).clusters, "cluster")
    categories = labels(table.categories, "category")
    mean, effects = verdict.source.mean, verdict.source.design_effects
    lam = mean * effects.by_row
    sizes = table.sizes / lam
    pearson, corrected = null.departures(table.sizes), null.departures(sizes)
    columns = {
        "n": table.sizes[tested].astype(np.int64),
        "statistic": pearson.statistics,
        "df": pearson.df,
        "lam": lam[tested],
        "effective_size": sizes[tested],
        **verdict.columns,
        "holm_pvalue": holm(verdict.columns["pvalue"]),
        "pearson_pvalue": _pearson_pvalues(pearson),
    }
    widths = verdict.critical * effects.by_category / sizes[tested, None]
    intervals = wilson(null.frequencies[tested], widths)
    residuals = _residuals(corrected) / np.sqrt(effects.by_category)
    reference, expected = null.compared_with()
    result = Chi2Result(
        statistic=float(pearson.overall),
        df=null.df,
        lam=float(mean.mean()),
        lam_interval=(float(verdict.interval[0]), float(verdict.interval[1])),
        pvalue=verdict.overall,
        pearson_pvalue=float(chi2_tail(pearson.overall, null.df)),
        effective_size=float((table.sizes / mean).sum()),
        clusters=pd.DataFrame(columns, clusters),
        residuals=pd.DataFrame(residuals, clusters, categories),
        intervals=pd.DataFrame(intervals, pd.MultiIndex.from_product([clusters, categories])),
        null=null.words,
        lam_source=verdict.source.words,
        method=verdict.method,
        level=level,
        expected=pd.DataFrame(expected, clusters, categories),
        reference=reference,
    )
    notes = map(InputWarning, null.notes)
    return result, [*notes, *verdict.source.doubts, *_doubts(null, corrected, sizes)]


def _pearson_pvalues(departures: Departures) -> np.ndarray:
    # Short clusters have few distinct statistics, and the tail is slow for small ones.
    statistics, df = departures.statistics, departures.df
    which = pd.factorize(pd.factorize(statistics)[0] * (df.max() + 1) + df)[0]
    first = np.unique(which, return_index=True)[1]
    return chi2_tail(statistics[first], df[first])[which]


def _residuals(departures: Departures) -> np.ndarray:
    variance = departures.shares * (1 - departures.shares) / departures.weight[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(departures.difference == 0, 0, departures.difference / np.sqrt(variance))


def _doubts(null: Null, departures: Departures, sizes: np.ndarray) -> list[RpurnWarning]:
    doubts: list[RpurnWarning] = []
    impossible = ((departures.shares == 0) & (departures.difference > 0)).any(0)
    if named := [null.table.categories[i] for i in np.flatnonzero(impossible)]:
        doubt = (
            f"The null gives probability 0 to {listed(named)}, which was observed: it is false. "
            "Check the labels of p0."
        )
        doubts.append(MisfitWarning(doubt))
    unseen = ((null.papers_reference == 0) & (departures.shares > 0)).any(0)
    if named := [null.table.categories[i] for i in np.flatnonzero(unseen)]:
        doubt = (
            f"A reference never shows {listed(named)}. Its expected share comes from both sides "
            "of the comparison together. Merging rare categories would help."
        )
        doubts.append(SmallSampleWarning(doubt))
    expected = np.minimum(*null.sides(sizes))[:, None] * departures.shares
    return [*doubts, *small_counts_doubt(expected[departures.shares > 0])]


def small_counts_doubt(expected: np.ndarray) -> list[RpurnWarning]:
    """Apply Cochran's rule to expected counts that have been divided by lambda."""
    if expected.min() >= 1 and (expected < 5).mean() <= 0.2:
        return []
    doubt = (
        "After dividing by lambda, too many expected counts are under 5, so the intervals and "
        "residuals are rough. The p-values allow for it, at a cost in power. Merging rare "
        "categories would help."
    )
    return [SmallSampleWarning(doubt)]


def wilson(frequencies: np.ndarray, width: np.ndarray) -> dict[str, np.ndarray]:
    """Solve (frequency - p)^2 = width p (1 - p) for p."""
    half = np.sqrt(width * frequencies * (1 - frequencies) + width**2 / 4)
    lower, upper = (
        np.clip((frequencies + width / 2 + x) / (1 + width), 0, 1) for x in (-half, half)
    )
    return {"frequency": frequencies.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}


def coverage(level: float) -> tuple[float, list[str]]:
    """Nobody wants 5% intervals, or to reject below 0.95: such a level is the other kind."""
    check_probability("level", level)
    if level >= 0.5:
        return level, []
    return 1 - level, [
        f"level={level:g} was taken for the significance level. Here level is the coverage of "
        f"intervals: pass level={1 - level:g}."
    ]


def labels(values: Sequence[Hashable], name: str) -> pd.Index:
    return pd.Index(values, name=name, tupleize_cols=False)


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
        return [
            *blocks,
            *_describe_groups(test, most_clusters),
            *_describe_differences(test, most_clusters),
        ]
    if test.differences is not None:
        blocks += _describe_differences(test, min(most_clusters, _MOST_SHARES_SHOWN))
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


def _describe_groups(test: Chi2Result, most: int) -> list[Block]:
    assert test.groups is not None
    shares = test.groups.iloc[:, 2:].set_axis(
        [printable(x, 12) for x in test.residuals.columns], axis=1
    )
    commonest = sorted((-shares.sum()).to_numpy().argsort(kind="stable")[:_MOST_SHARES_SHOWN])
    sizes = test.groups.iloc[:, :2].set_axis(["clusters", "n"], axis=1)
    noun = "groups' conditions" if test.between == "changes" else test.between
    heading = f"The first {most} of {len(sizes):,} {noun}" if len(sizes) > most else f"The {noun}"
    if test.between == "groups":
        heading += ", with shares that count every observation alike"
    elif sizes["clusters"].max() > 1:
        heading += ", with shares as if each had the same mix of clusters"
    return [
        f"{heading}:",
        pd.concat([sizes, shares.iloc[:, commonest]], axis=1)[:most].rename(
            index=lambda label: printable(label, 15)
        ),
    ]


def _describe_differences(test: Chi2Result, most: int) -> list[Block]:
    differences = largest_differences(test)[["difference", "lower", "upper"]]
    named = [
        f"{printable(category, 16)}: {printable(group, 12)} - {printable(reference, 12)}"
        for group, reference, category in differences.index[:most]
    ]
    which = f"The {most} largest differences" if len(differences) > most else "Their differences"
    if test.between == "changes":
        which = f"{which.replace('Their', 'The')} between the groups' changes"
    elif test.between == "clusters":
        which = f"{which.replace('Their', 'The')} from the earlier period, over all clusters"
    return [
        f"{which}, with a {100 * test.level:g}% interval for each:",
        differences[:most].set_axis(named),
    ]


def _furthest(residuals: pd.Series) -> str:
    # With two categories the residuals mirror each other, and "more" is preferred.
    if residuals.max() >= -0.999 * residuals.min():
        return f"more {residuals.idxmax()}"
    return f"less {residuals.idxmin()}"


def largest_differences(test: Chi2Result) -> pd.DataFrame:
    """Return the differences between groups, the largest first."""
    assert test.differences is not None
    # With two categories they mirror each other, and the positive one is preferred.
    size = test.differences["difference"].abs() + 1e-9 * test.differences["difference"]
    return test.differences.iloc[(-size).to_numpy().argsort(kind="stable")]


def verdict_in_words(pvalue: float | None, level: float) -> str:
    if pvalue is None:
        return "no overall p-value"
    outcome = "rejected" if pvalue < 1 - level else "not rejected"
    return f"{pvalue_in_words(pvalue)}, {outcome} at {100 * (1 - level):g}%"


def pvalue_in_words(pvalue: float) -> str:
    """A simulation's floor is a bound, and not a value."""
    at_floor = math.isclose(pvalue, SMALLEST_SIMULATED)
    return f"p <= {SMALLEST_SIMULATED:g}" if at_floor else p_value(pvalue)
