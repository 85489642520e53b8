"""The verdict, for a reader who is not a statistician."""

from typing import NamedTuple

import numpy as np

from rpurn_jax._chi2.groups import too_few_clusters
from rpurn_jax._chi2.result import (
    Chi2Result,
    largest_differences,
    pvalue_in_words,
    verdict_in_words,
)
from rpurn_jax._display import counted, number, p_value, printable

_MOST_NAMED = 5
_NOTABLE_LAMBDA = 1.1
_UNUSUAL_RESIDUAL = 2
_MANY = 20


class Conclusion(NamedTuple):
    """The answer, in the order in which it is read."""

    headline: str
    size: str
    verdict: str
    comparison: str
    details: list[str]


def conclude(test: Chi2Result) -> Conclusion:
    """Word a test that has an overall p-value."""
    assert test.pvalue is not None
    threshold = 1 - test.level
    rejected, pearson_rejected = test.pvalue < threshold, test.pearson_pvalue < threshold
    differences = "differences in shares" if test.groups is None else "differences between groups"
    headline = (
        f"The {differences} are larger than chance would easily explain."
        if rejected
        else f"Chance can explain the {differences}."
    )
    if test.groups is not None and too_few_clusters(
        test.groups["num_clusters"].to_numpy(), test.level
    ):
        headline = "There are too few clusters for the test to tell whether the groups differ."
    elif test.warnings:
        headline += " Read the cautions below."

    verdict = (
        f"At the {100 * threshold:g}% level, with {pvalue_in_words(test.pvalue)}, the test "
        f"{'rejects' if rejected else 'does not reject'} the hypothesis that "
        f"{printable(test.null)}."
    )
    if not rejected:
        verdict += " That does not prove it true."
    pearson = "Pearson's usual test takes them all as independent, and gives "
    pearson += p_value(test.pearson_pvalue)
    if pearson_rejected and not rejected:
        pearson += ": it would have rejected."
    else:
        pearson += ", the same verdict." if pearson_rejected == rejected else "."
    size = _clearest_difference(test) if test.groups is None else _largest_difference(test)
    details = _single_clusters(test) if test.groups is None else []
    return Conclusion(headline, size, verdict, f"{_worth(test)} {pearson}", details)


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
    return (
        f"{opening} The urn takes the difference for a long memory. The first test sees none "
        "inside the clusters, but it can miss a faint one, so treat the difference as unsettled."
    )


def _clearest_difference(test: Chi2Result) -> str:
    assert test.expected is not None
    shape = test.expected.shape
    gaps = test.intervals["frequency"].to_numpy().reshape(shape) - test.expected.to_numpy()
    surprise = np.nan_to_num(abs(test.residuals.to_numpy()))
    # The largest gap that is beyond chance, or else the one that comes nearest to that.
    clear = surprise > _UNUSUAL_RESIDUAL
    scores = abs(gaps) * clear if clear.any() else surprise
    row, column = divmod(int(scores.argmax()), shape[1])
    # Two categories mirror each other, and the plots show the second.
    column = 1 if shape[1] == 2 else column
    share, lower, upper = test.intervals.iloc[row * shape[1] + column]
    expected = test.expected.iat[row, column]
    name = test.clusters.index[row]
    # A lone cluster with no name of its own is called 0, or "all".
    where = f" in {printable(name, 32)}" if shape[0] > 1 or name not in (0, "all") else ""
    picked = " As the clearest of many, it is likely to be overstated." if gaps.size > _MANY else ""
    return (
        f"The clearest difference is {_points(share - expected)[1:]} percentage points: the share "
        f"of '{printable(test.expected.columns[column], 32)}'{where} is {_percent(share)} "
        f"({100 * test.level:g}% interval {_percent(lower)} to {_percent(upper)}), against "
        f"{_percent(expected)} for {printable(test.reference, 48)}.{picked}"
    )


def _largest_difference(test: Chi2Result) -> str:
    largest, categories = largest_differences(test), test.residuals.columns
    if len(categories) == 2:
        largest = largest[[category == categories[1] for *_, category in largest.index]]
    group, reference, category = (printable(label, 32) for label in largest.index[0])
    difference, lower, upper = largest.iloc[0][["difference", "lower", "upper"]]
    return (
        f"The largest difference is in the share of '{category}', which is "
        f"{_points(abs(difference))[1:]} percentage points "
        f"{'higher' if difference >= 0 else 'lower'} in {group} than in {reference} "
        f"({100 * test.level:g}% interval {_points(lower)} to {_points(upper)})."
    )


def _points(difference: float) -> str:
    """Give a tenth of a point, or two digits of a difference in a rare category."""
    return f"{100 * difference:+.1f}" if abs(difference) >= 0.001 else f"{100 * difference:+.2g}"


def _percent(share: float) -> str:
    return f"{_points(share)[1:]}%"


def _worth(test: Chi2Result) -> str:
    total = f"about {test.effective_size:,.0f} independent observations"
    if test.lam < _NOTABLE_LAMBDA:
        return f"The data is worth {total} (lambda = {test.lam:.2g})."
    alike = "tend to repeat recent ones" if test.groups is None else "in one cluster are alike"
    is_given = test.lam_interval[0] == test.lam_interval[1]
    cause = "By the lambda given," if is_given else f"Observations {alike}, so"
    return (
        f"{cause} it takes {test.lam:,.1f} (lambda) to match an independent one, and "
        f"the data is worth {total}."
    )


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
