"""A paragraph for the methods section of a paper."""

from rpurn_jax._chi2.result import pvalue_in_words
from rpurn_jax._display import number, printable
from rpurn_jax._report.findings import Findings
from rpurn_jax._version import __version__


def methods_paragraph(findings: Findings) -> str:
    """Describe a test that has an overall p-value."""
    test, sizes = findings.test, findings.table.sizes
    assert test is not None
    assert test.pvalue is not None
    sequences = f"{len(sizes):,} sequences, which we treated as independent"
    sequences = sequences if len(sizes) > 1 else "one sequence"
    if findings.has_earlier:
        sequences += ", and those of an earlier period"
    level, (lower, upper) = f"{100 * test.level:g}%", test.lam_interval
    estimate = f"{number(test.lam)} ({level} interval {number(lower)} to {number(upper)})"
    lam = f"{estimate}, {test.lam_source}" if upper > lower else f"fixed at {number(test.lam)}"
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
