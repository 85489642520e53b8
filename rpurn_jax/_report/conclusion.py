"""The verdict, for a reader who is not a statistician."""

from typing import NamedTuple

from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._display import counted, p_value, printable

_MOST_NAMED = 5


class Conclusion(NamedTuple):
    headline: str
    paragraphs: list[str]


def conclude(test: Chi2Result, doubtful: bool) -> Conclusion:
    """Word a test that has an overall p-value. `doubtful` says that a warning undermines it."""
    assert test.pvalue is not None
    threshold = 1 - test.level
    rejected, pearson_rejected = test.pvalue < threshold, test.pearson_pvalue < threshold
    finding = "speaks against" if rejected else "is compatible with"
    headline = f"The data {finding} the hypothesis that {printable(test.null)}."
    if doubtful:
        headline += " This is in doubt: see the warnings."

    verdict = f"Allowing for memory, the test gives {p_value(test.pvalue)}, so at the "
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
        pearson += ". It would have rejected, but memory is enough to explain what it sees."
    else:
        pearson += ", the same verdict." if pearson_rejected == rejected else "."
    paragraphs = [verdict, f"{_worth(test)} {pearson}", *_single_clusters(test)]
    return Conclusion(headline, paragraphs)


def _worth(test: Chi2Result) -> str:
    return (
        "Observations that tend to repeat recent ones carry less information. Here it takes "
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
