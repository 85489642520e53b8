"""The result of a test: its figures and tables, and the words that they are shown in."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from rpurn_jax._chi2.nulls import Contrasts, Null
from rpurn_jax._chi2.pvalues import Verdict, holm
from rpurn_jax._chi2.small_counts import CHI_SQUARED, SMALLEST_SIMULATED, chi2_tail
from rpurn_jax._data.matrices import ALL, Index, Matrix, block, row_blocks
from rpurn_jax._data.messages import listed, option
from rpurn_jax._display import Block, Displayed, number, p_value, printable, warning_blocks
from rpurn_jax._warnings import InputWarning, MisfitWarning, RpurnWarning, SmallSampleWarning

_MOST_CLUSTERS_SHOWN = 6
_MOST_SHARES_SHOWN = 4
# Past the first number of cells, a table by cluster and category is cut down to about the second.
_MOST_CELLS, _LEADING_CELLS, _FEWEST_LEADING = 10_000_000, 1_000_000, 20
_MERGE = f"To merge the rare categories, read the data with {option('max_categories')}."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chi2Result(Displayed):
    """Pearson's test, and the same test corrected by lambda.

    A table by cluster and category that would pass 10,000,000 cells keeps only the leading
    categories, with a warning. The test itself always uses all of them.

    Attributes:
        statistic: Pearson's statistic, uncorrected.
        df: its degrees of freedom.
        lam: the inflation, as a mean over any posterior. Where the clusters differ in it, it is
            their harmonic mean, weighted by their lengths.
        lam_interval: its credible or confidence interval; a point if lambda was given.
        pvalue: the corrected p-value, or None with lam="clusters".
        pearson_pvalue: the uncorrected one.
        effective_size: the number of observations over `lam`, without those of an earlier period.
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
    mean, effects = verdict.source.mean, verdict.source.design_effects
    lam = mean * effects.by_row
    sizes = table.sizes / lam
    pearson, corrected = null.departures(table.sizes), null.contrasts(sizes)
    weights, pvalues = null.departures(sizes).weight, verdict.columns["pvalue"]
    columns = {
        "n": table.sizes[tested].astype(np.int64),
        "statistic": pearson.statistics,
        "df": null.own_df,
        "lam": lam[tested],
        "effective_size": sizes[tested],
        **verdict.columns,
        # Two clusters that are compared with each other make one comparison.
        "holm_pvalue": pvalues if null.df == null.own_df.max() else holm(pvalues),
        "pearson_pvalue": _pearson_pvalues(pearson.statistics, null.own_df),
    }
    colours, left_out = leading_categories(
        table.counts[tested],
        "The residuals, intervals and expected shares have",
        lambda: _furthest_colours(corrected, pvalues),
    )
    categories = labels(table.categories, "category")[colours]
    by_category = np.broadcast_to(effects.by_category, len(table.categories))[colours]
    widths = verdict.critical * by_category / sizes[tested, None]
    intervals = wilson(block(corrected.frequencies, ALL, colours), widths)
    residuals = _residuals(
        corrected.difference(ALL, colours), corrected.shares(ALL, colours), weights[:, None]
    )
    reference, expected = null.compared_with(colours)
    overall_lam = float(null.overall_lam(mean))
    result = Chi2Result(
        statistic=float(pearson.overall),
        df=null.df,
        lam=overall_lam,
        lam_interval=(float(verdict.interval[0]), float(verdict.interval[1])),
        pvalue=verdict.overall,
        pearson_pvalue=float(chi2_tail(pearson.overall, null.df)),
        effective_size=float(table.sizes[null.whole.tested].sum() / overall_lam),
        clusters=pd.DataFrame(columns, clusters),
        residuals=pd.DataFrame(residuals / np.sqrt(by_category), clusters, categories),
        intervals=pd.DataFrame(intervals, pd.MultiIndex.from_product([clusters, categories])),
        null=null.words,
        lam_source=verdict.source.words,
        method=verdict.method,
        level=level,
        expected=pd.DataFrame(expected, clusters, categories),
        reference=reference,
    )
    notes = map(InputWarning, null.notes)
    return result, [*notes, *verdict.source.doubts, *_doubts(null, corrected, sizes), *left_out]


def leading_categories(
    counts: Matrix, tables: str, notable: Callable[[], np.ndarray] | None = None
) -> tuple[Index, list[RpurnWarning]]:
    """Choose the columns of a table: all, or else the commonest and the first of the `notable`."""
    rows, k = counts.shape
    most = max(_LEADING_CELLS // rows, _FEWEST_LEADING)
    if rows * k <= _MOST_CELLS or k <= most:
        return ALL, []
    first = np.empty(0, int) if notable is None else pd.unique(notable())[: most // 2]
    ranked = pd.unique(np.append(first, np.argsort(-counts.sum(0), kind="stable")))
    doubt = (
        f"{tables} only {most:,} of the {k:,} categories: the commonest"
        f"{'' if notable is None else ', and those that set the furthest clusters apart'}. "
        "The p-values use them all."
    )
    return np.sort(ranked[:most]), [InputWarning(doubt)]


def _furthest_colours(contrasts: Contrasts, pvalues: np.ndarray) -> np.ndarray:
    """Return the category that each cluster has most in excess, in the order of their p-values."""
    rows, colours, own, other, shares = contrasts.observed()
    order = np.lexsort((-_residuals(own - other, shares, 1), rows))
    furthest = colours[order[np.diff(rows[order], prepend=-1) > 0]]
    return furthest[pvalues.argsort(kind="stable")]


def _pearson_pvalues(statistics: np.ndarray, df: np.ndarray) -> np.ndarray:
    # Short clusters have few distinct statistics, and the tail is slow for small ones.
    which = pd.factorize(pd.factorize(statistics)[0] * (df.max() + 1) + df)[0]
    first = np.unique(which, return_index=True)[1]
    return chi2_tail(statistics[first], df[first])[which]


def _residuals(difference: np.ndarray, shares: np.ndarray, weight: np.ndarray | int) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0, difference / np.sqrt(shares * (1 - shares) / weight))


def _doubts(null: Null, contrasts: Contrasts, sizes: np.ndarray) -> list[RpurnWarning]:
    doubts: list[RpurnWarning] = []
    _, colours, _, reference, _ = contrasts.observed()
    named = [null.table.categories[i] for i in np.unique(colours[reference == 0])]
    if named and contrasts.part is None:
        doubt = (
            f"The null gives probability 0 to {listed(named)}, which was observed: it is false. "
            f"Check the labels of {option('p0')}."
        )
        doubts.append(MisfitWarning(doubt))
    elif named:
        doubt = (
            f"A reference never shows {listed(named)}. Its expected share comes from both sides "
            f"of the comparison together. {_MERGE}"
        )
        doubts.append(SmallSampleWarning(doubt))
    smaller, blocks = np.minimum(*null.sides(sizes)), row_blocks(*contrasts.frequencies.shape)
    expected = (smaller[rows, None] * contrasts.shares(rows) for rows in blocks)
    return [*doubts, *small_counts_doubt(x[x > 0] for x in expected)]


def small_counts_doubt(expected: Iterable[np.ndarray]) -> list[RpurnWarning]:
    """Apply Cochran's rule to blocks of expected counts that have been divided by lambda."""
    excess = 0
    for counts in expected:
        excess += 5 * int(np.count_nonzero(counts < 5)) - counts.size
        if counts.min() < 1:
            break
    else:
        if excess <= 0:
            return []
    doubt = (
        "After dividing by lambda, too many expected counts are under 5, so the intervals and "
        f"residuals are rough. The p-values allow for it, at a cost in power. {_MERGE}"
    )
    return [SmallSampleWarning(doubt)]


def wilson(frequencies: np.ndarray, width: np.ndarray) -> dict[str, np.ndarray]:
    """Solve (frequency - p)^2 = width p (1 - p) for p."""
    half = np.sqrt(width * frequencies * (1 - frequencies) + width**2 / 4)
    lower, upper = (
        np.clip((frequencies + width / 2 + x) / (1 + width), 0, 1) for x in (-half, half)
    )
    return {"frequency": frequencies.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}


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
    if len(test.clusters) == 2 and test.df == test.clusters["df"].min():
        heading = "The two clusters make one comparison, so its p-value needs no adjustment:"
    if len(shown) < len(test.clusters):
        heading += f" The {len(shown)} furthest from the null:"
    return [*blocks, heading, shown]


def _describe_groups(test: Chi2Result, most: int) -> list[Block]:
    assert test.groups is not None
    shares = test.groups.iloc[:, 2:].set_axis(
        [printable(x, 12) for x in test.residuals.columns], axis=1
    )
    # The category of the largest difference, that of the clearest, and then the commonest.
    largest = test.residuals.columns.get_loc(largest_differences(test).index[0][-1])
    clearest = np.nan_to_num(abs(test.residuals.to_numpy())).max(0).argmax()
    commonest = (-shares.sum()).to_numpy().argsort(kind="stable")
    shown = sorted(pd.unique(np.append([largest, clearest], commonest))[:_MOST_SHARES_SHOWN])
    sizes = test.groups.iloc[:, :2].set_axis(["clusters", "n"], axis=1)
    noun = "groups' conditions" if test.between == "changes" else test.between
    heading = f"The first {most} of {len(sizes):,} {noun}" if len(sizes) > most else f"The {noun}"
    if test.between == "groups":
        heading += ", with shares that count every observation alike"
    elif sizes["clusters"].max() > 1:
        heading += ", with shares as if each had the same mix of clusters"
    if len(shown) < shares.shape[1]:
        heading += (
            f". Of {shares.shape[1]:,} categories, here are the {len(shown)} that differ most or "
            "are commonest"
        )
    return [
        f"{heading}:",
        pd.concat([sizes, shares.iloc[:, shown]], axis=1)[:most].rename(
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
