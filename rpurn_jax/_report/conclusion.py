"""The verdict, for a reader who is not a statistician."""

from typing import NamedTuple

from rpurn_jax._chi2.result import (
    Chi2Result,
    largest_differences,
    pvalue_in_words,
    verdict_in_words,
)
from rpurn_jax._display import counted, number, p_value, printable

_MOST_NAMED = 5


class Conclusion(NamedTuple):
    headline: str
    paragraphs: list[str]


def conclude(test: Chi2Result, urn_test: Chi2Result | None = None) -> Conclusion:
    """Word a test that has an overall p-value, and the urn's own beside it."""
    assert test.pvalue is not None
    threshold = 1 - test.level
    rejected, pearson_rejected = test.pvalue < threshold, test.pearson_pvalue < threshold
    finding = "speaks against" if rejected else "is compatible with"
    headline = f"The data {finding} the hypothesis that {printable(test.null)}."
    if test.warnings:
        headline += " This is in doubt: see the warnings."

    cause = "memory" if test.groups is None else "the variation between clusters"
    verdict = f"Allowing for {cause}, the test gives {pvalue_in_words(test.pvalue)}, so at the "
    verdict += f"{100 * threshold:g}% level "
    verdict += (
        "the hypothesis is rejected: chance alone would rarely give differences this large."
        if rejected
        else "the hypothesis is not rejected: chance alone could give these differences. That "
        "does not prove it true."
    )
    pearson = (
        "Pearson's usual test takes the observations as independent, and gives "
        f"{p_value(test.pearson_pvalue)}"
    )
    if pearson_rejected and not rejected:
        pearson += f". It would have rejected, but {cause} is enough to explain what it sees."
    else:
        pearson += ", the same verdict." if pearson_rejected == rejected else "."
    details = _single_clusters(test) if test.groups is None else [_largest_difference(test)]
    opinions = [] if urn_test is None else [second_opinion(test, urn_test)]
    return Conclusion(headline, [verdict, f"{_worth(test)} {pearson}", *details, *opinions])


def second_opinion(test: Chi2Result, urn_test: Chi2Result) -> str:
    """Give the urn's own test, and say what it means if its verdict is not the default's."""
    assert test.pvalue is not None
    assert urn_test.pvalue is not None
    rejects, urn_rejects = (p < 1 - test.level for p in (test.pvalue, urn_test.pvalue))
    opening = (
        f"The urn's own test {'agrees' if rejects == urn_rejects else 'disagrees'}: lambda "
        f"{number(urn_test.lam)}, {verdict_in_words(urn_test.pvalue, test.level)}."
    )
    if rejects == urn_rejects:
        return opening
    if urn_rejects:
        return (
            f"{opening} Its rejection holds only if the data is an urn, and the spectrum leaves "
            "room for enough memory to explain the difference, so do not claim one on this alone."
        )
    return (
        f"{opening} The urn takes the difference for a long memory that the changes inside the "
        "clusters do not show, so the difference is real unless the memory outlasts a cluster."
    )


def _largest_difference(test: Chi2Result) -> str:
    largest = largest_differences(test)
    group, reference, category = (printable(label, 48) for label in largest.index[0])
    difference, lower, upper = 100 * largest.iloc[0][["difference", "lower", "upper"]]
    return (
        f"The largest difference is in the share of {category}: that of {group} less that of "
        f"{reference} is {difference:+.1f} percentage points ({100 * test.level:g}% interval "
        f"{lower:+.1f} to {upper:+.1f}). The shares count every observation alike."
    )


def _worth(test: Chi2Result) -> str:
    alike = "tend to repeat recent ones" if test.groups is None else "come from one cluster"
    return (
        f"Observations that {alike} carry less information. Here it takes "
        f"{test.lam:,.1f} of them (lambda) to match an independent one, so the data is worth "
        f"about {test.effective_size:,.0f} independent observations."
    )


def _single_clusters(test: Chi2Result) -> list[str]:
    clusters = test.clusters
    if len(clusters) == 1:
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
