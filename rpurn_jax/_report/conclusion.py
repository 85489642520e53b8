"""The verdict, for a reader who is not a statistician."""

from typing import NamedTuple

from rpurn_jax._checks.memory import MemoryTest
from rpurn_jax._chi2.changes import Changes, largest_moves, when
from rpurn_jax._chi2.clearest import clearest_cell
from rpurn_jax._chi2.groups import too_few_clusters
from rpurn_jax._chi2.result import (
    Chi2Result,
    largest_differences,
    pvalue_in_words,
    verdict_in_words,
)
from rpurn_jax._display import counted, named, number, p_value, printable

_MOST_NAMED = 5
_NOTABLE_LAMBDA = 1.1
_MANY = 20
_DIFFERENCES = {
    "clusters": "in shares",
    "groups": "between groups",
    "conditions": "between conditions",
    "changes": "between the groups' changes",
}


class Conclusion(NamedTuple):
    """The answer, in the order in which it is read."""

    headline: str
    size: str
    verdict: str
    comparison: str
    details: list[str]


def conclude(test: Chi2Result, memory: MemoryTest | None = None) -> Conclusion:
    """Word a test that has an overall p-value."""
    assert test.pvalue is not None
    threshold = 1 - test.level
    rejected, pearson_rejected = test.pvalue < threshold, test.pearson_pvalue < threshold
    differences = f"differences {_DIFFERENCES[test.between]}"
    if test.groups is None and test.differences is not None:
        differences = "differences from the earlier period"
    headline = (
        f"The {differences} are larger than chance would easily explain."
        if rejected
        else f"Chance can explain the {differences}."
    )
    if (
        test.groups is not None
        and test.between == "groups"
        and too_few_clusters(test.groups["num_clusters"].to_numpy(), test.level)
    ):
        headline = "There are too few clusters for the test to tell whether the groups differ."
    elif test.warnings:
        headline += " Read the cautions below."

    verdict = _verdict(test.pvalue, test.level, test.null)
    pearson = "Pearson's usual test takes them all as independent, and gives "
    pearson += p_value(test.pearson_pvalue)
    if pearson_rejected and not rejected:
        pearson += ": it would have rejected."
    else:
        pearson += ", the same verdict." if pearson_rejected == rejected else "."
    sizes = [] if test.differences is None else [_largest_difference(test)]
    # Beside a shift over all clusters, one cluster's own is told only if it stands by itself.
    if test.groups is None and (not sizes or _stands_out(test)):
        sizes.append(_clearest_difference(test))
    details = _single_clusters(test) if test.groups is None else []
    return Conclusion(
        headline, " ".join(sizes), verdict, f"{_worth(test, memory)} {pearson}", details
    )


def conclude_changes(changes: Changes) -> Conclusion:
    table, several = changes.table, len(changes.data.clusters) > 1
    headline, size = "Chance can explain how the shares vary over time.", ""
    if len(table):
        count = {1: "once", 2: "twice"}.get(len(table), f"{len(table)} times")
        headline = f"The shares changed {count}."
        if several:
            count = counted(table["cluster"].nunique(), "cluster")
            headline = f"The shares changed in {count} of {len(changes.data.clusters):,}."
        row = table["pvalue"].argmin()
        (time, lower, upper), (category, before, after) = (
            x.iloc[row] for x in (when(changes), largest_moves(changes))
        )
        where = f" in {named(table['cluster'].iloc[row], 'cluster', 32)}" if several else ""
        size = (
            f"The {'clearest ' if len(table) > 1 else ''}change came{where} "
            f"{'after step' if changes.data.times is None else 'at'} {time} "
            f"({100 * changes.level:g}% interval {lower} to {upper}), when the share of "
            f"'{printable(category, 32)}' went from {_percent(before)} to {_percent(after)}."
        )
    if changes.warnings:
        headline += " Read the cautions below."
    null = f"the shares never change{', in any cluster' if several else ''}"
    return Conclusion(headline, size, _verdict(changes.pvalue, changes.level, null), "", [])


def _verdict(pvalue: float, level: float, null: str) -> str:
    rejected = pvalue < 1 - level
    return (
        f"At the {100 * (1 - level):g}% level, with {pvalue_in_words(pvalue)}, the test "
        f"{'rejects' if rejected else 'does not reject'} the hypothesis that {printable(null)}."
        f"{'' if rejected else ' That does not prove it true.'}"
    )


def _stands_out(test: Chi2Result) -> bool:
    return len(test.clusters) > 1 and test.clusters["holm_pvalue"].min() < 1 - test.level


def describe_repeats(memory: MemoryTest, level: float) -> str:
    """Say what the conclusion has not: it gives the p-value only where there is no memory."""
    if memory.pvalue < 1 - level:
        return f"A permutation test within clusters finds memory, with {p_value(memory.pvalue)}."
    return "A permutation test within clusters finds no memory, so alpha may well be 0."


def second_opinion(test: Chi2Result, urn_test: Chi2Result) -> str:
    """Give the urn's own test, and say what it means if its verdict is not the default's."""
    assert test.pvalue is not None
    assert urn_test.pvalue is not None
    rejects, urn_rejects = (p < 1 - test.level for p in (test.pvalue, urn_test.pvalue))
    agrees = "agrees" if rejects == urn_rejects else "disagrees"
    opening = (
        f"A second test, which assumes the urn, {agrees}: lambda "
        f"{number(urn_test.lam)}, {verdict_in_words(urn_test.pvalue, test.level)}."
    )
    if rejects == urn_rejects:
        return opening
    if urn_rejects:
        return (
            f"{opening} Its rejection holds only if the data is an urn. A memory of another shape "
            "could explain the difference, so do not claim one on this alone."
        )
    if test.differences is not None and len(test.clusters) > 1:
        return f"{opening} It takes each cluster by itself, so it can miss a shift that they share."
    return (
        f"{opening} The urn takes the difference for a long memory. The first test sees none "
        "inside the clusters, but it can miss a faint one, so treat the difference as unsettled."
    )


def _clearest_difference(test: Chi2Result) -> str:
    assert test.expected is not None
    shape, (row, column) = test.expected.shape, clearest_cell(test)
    share, lower, upper = test.intervals.iloc[row * shape[1] + column]
    expected = test.expected.iat[row, column]
    name = test.clusters.index[row]
    # A lone cluster with no name of its own is called 0, or "all".
    where = f" in {named(name, 'cluster', 32)}" if shape[0] > 1 or name not in (0, "all") else ""
    picked = " As the clearest of many, it is likely to be overstated."
    return (
        f"The clearest difference is {_points(share - expected)} percentage points: the share "
        f"of '{printable(test.expected.columns[column], 32)}'{where} is {_percent(share)} "
        f"({100 * test.level:g}% interval {_percent(lower)} to {_percent(upper)}), against "
        f"{_percent(expected)} for {printable(test.reference, 48)}."
        f"{picked if test.expected.size > _MANY else ''}"
    )


def _largest_difference(test: Chi2Result) -> str:
    largest, categories = largest_differences(test), test.residuals.columns
    if len(categories) == 2:
        largest = largest[[category == categories[1] for *_, category in largest.index]]
    *pair, category = largest.index[0]
    noun = "condition" if test.between == "conditions" else "group"
    group, reference = (named(label, noun, 32) for label in pair)
    difference, lower, upper = largest.iloc[0][["difference", "lower", "upper"]]
    places = f"in {group} than in {reference}"
    if test.between == "clusters":
        places = (
            f"than in the earlier period{', over all clusters' if len(test.clusters) > 1 else ''}"
        )
    elif test.between == "conditions":
        is_time = (group, reference) in (("since", "before"), ("before", "since"))
        places = f"{group} than {reference}" if is_time else f"under {group} than under {reference}"
    ends = sorted([abs(lower), abs(upper)])
    interval = " to ".join(map(_points, ends))
    if lower < 0 < upper:
        interval = f"{_points(lower)} lower to {_points(upper)} higher"
    assert test.pvalue is not None
    # Its interval may leave out 0 where the test, which allows for the choice, finds nothing.
    seems_sure = len(largest) > 1 and test.pvalue >= 1 - test.level and lower * upper > 0
    picked = f" As the largest of {len(largest):,}, it is likely to be overstated."
    return (
        f"The largest difference is in the share of '{printable(category, 32)}', "
        f"{'whose change' if test.between == 'changes' else 'which'} is {_points(difference)} "
        f"percentage points {'higher' if difference >= 0 else 'lower'} {places} "
        f"({100 * test.level:g}% interval {interval})."
        f"{picked if seems_sure or len(largest) > _MANY else ''}"
    )


def _points(difference: float) -> str:
    """Give its size to a tenth of a point, or to two digits in a rare category."""
    size = 100 * abs(difference)
    return f"{size:.1f}" if size >= 0.1 else f"{size:.2g}"


def _percent(share: float) -> str:
    return f"{_points(share)}%"


def _worth(test: Chi2Result, memory: MemoryTest | None) -> str:
    """Give lambda, and a cause for it only if the data shows one."""
    total = f"about {test.effective_size:,.0f} independent observations"
    lower, upper = test.lam_interval
    repeats = memory is not None and memory.pvalue < 1 - test.level
    if test.lam < _NOTABLE_LAMBDA:
        cause = None
    elif lower == upper:
        cause = "By the lambda given,"
    elif test.between == "groups":
        cause = "Observations in one cluster are alike, so" if lower > 1 else None
    else:
        cause = "Observations tend to repeat recent ones, so" if repeats else None
    if cause is not None:
        return (
            f"{cause} it takes {test.lam:,.1f} (lambda) to match an independent one, and "
            f"the data is worth {total}."
        )
    worth = f"The data is worth {total} (lambda = {test.lam:,.{2 if test.lam < 10 else 0}f})."
    if memory is None or repeats or test.between == "groups":
        return worth
    evidence = f"permutation test, {p_value(memory.pvalue)}"
    return f"The order of the observations shows no memory ({evidence}). {worth}"


def _single_clusters(test: Chi2Result) -> list[str]:
    clusters = test.clusters
    # Two clusters that are compared with each other make one comparison.
    if len(clusters) == 1 or test.df == clusters["df"].iloc[0]:
        return []
    rejected = clusters[clusters["holm_pvalue"] < 1 - test.level].sort_values(
        "pvalue", kind="stable"
    )
    opening = f"Allowing for the {len(clusters):,} comparisons, the hypothesis is rejected for"
    if rejected.empty:
        return [f"{opening} no single cluster."]
    names = ", ".join(printable(label, 48) for label in rejected.index[:_MOST_NAMED])
    link = ", above all" if len(rejected) > _MOST_NAMED else ":"
    return [f"{opening} {counted(len(rejected), 'cluster')}{link} {names}."]
