"""A paragraph for the methods section of a paper."""

from rpurn_jax._chi2.changes import Changes
from rpurn_jax._chi2.result import pvalue_in_words
from rpurn_jax._chi2.segments import SHORTEST_SHARE
from rpurn_jax._display import counted, number, printable
from rpurn_jax._report.findings import Findings
from rpurn_jax._version import __version__


def methods_paragraph(findings: Findings) -> str:
    """Describe a test that has an overall p-value."""
    test, sizes = findings.test, findings.table.sizes
    assert test is not None
    assert test.pvalue is not None
    sequences = _sequences(len(sizes) if test.groups is None else test.clusters.index.nunique())
    if findings.has_earlier:
        sequences += ", and those of an earlier period"
    level, (lower, upper) = f"{100 * test.level:g}%", test.lam_interval
    estimate = f"{number(test.lam)} ({level} interval {number(lower)} to {number(upper)})"
    lam = f"{estimate}, {test.lam_source}" if upper > lower else f"fixed at {number(test.lam)}"
    if test.between in ("conditions", "changes"):
        return (
            f"We tested whether {printable(test.null)}, from {test.clusters['n'].sum():,} "
            f"observations in {sequences}. We regressed the categories' indicators on the "
            "conditions, with a fixed effect for each sequence. Correlation inflates the score "
            f"statistic ({number(test.statistic)} on {test.df:,} df) by a design effect lambda. In "
            f"rpurn-jax {__version__}, lambda was {lam}. The corrected result, "
            f"{pvalue_in_words(test.pvalue)}, is from {test.method}. Intervals take their variance "
            "from the same source, and are not adjusted for their number."
        )
    if test.groups is None:
        source, intervals = "Aletti and Crimaldi, arXiv:1906.10951", "Wilson's, widened by lambda"
        averaged = ", averaged over the posterior of lambda" if upper > lower else ""
    else:
        source, intervals, averaged = "Rao and Scott's design effect", "cluster-robust (CR2)", ""
    return (
        f"We tested whether {printable(test.null)}, from {int(sizes.sum()):,} observations in "
        f"{sequences}. Correlation inflates Pearson's statistic ({number(test.statistic)} on "
        f"{test.df:,} df) by a factor lambda ({source}). In rpurn-jax {__version__}, lambda was "
        f"{lam}. The corrected result, {pvalue_in_words(test.pvalue)}, is from "
        f"{test.method}{averaged}. Intervals for shares are {intervals}, and not adjusted for "
        "their number."
    )


def changes_paragraph(changes: Changes) -> str:
    sizes = changes.clusters["n"]
    return (
        f"We searched {sizes.sum():,} observations in {_sequences(len(sizes))}, for changes in the "
        f"categories' shares, by binary segmentation (into parts of at least {SHORTEST_SHARE:.0%} "
        "of a sequence) and backward elimination. Each likelihood ratio was divided by a "
        f"design effect from the spectrum of the residuals (lambda {number(changes.lam)}), and its "
        f"p-value adjusted for all times and sequences. In rpurn-jax {__version__}, that gave "
        f"{pvalue_in_words(changes.pvalue)} and {counted(len(changes.table), 'change')} at the "
        f"{100 * (1 - changes.level):g}% level. Intervals for the times invert that ratio."
    )


def _sequences(count: int) -> str:
    return f"{count:,} sequences, which we treated as independent" if count > 1 else "one sequence"
