"""A paragraph for the methods section of a paper."""

from rpurn_jax._chi2.result import pvalue_in_words
from rpurn_jax._display import counted, number, printable
from rpurn_jax._report.findings import Findings
from rpurn_jax._version import __version__


def methods_paragraph(findings: Findings) -> str:
    """Describe a test that has an overall p-value."""
    test, sizes = findings.test, findings.table.sizes
    assert test is not None
    assert test.pvalue is not None
    sequences = counted(len(sizes), "independent sequence") if len(sizes) > 1 else "one sequence"
    level, (lower, upper) = f"{100 * test.level:g}%", test.lam_interval
    interval = f" ({level} interval {number(lower)} to {number(upper)})" * (upper > lower)
    if test.groups is None:
        source, intervals = "Aletti and Crimaldi, arXiv:1906.10951", "Wilson's, widened by lambda"
    else:
        source, intervals = "Rao and Scott's design effect", "cluster-robust (CR2)"
    return (
        f"We tested whether {printable(test.null)}, from {int(sizes.sum()):,} observations "
        f"in {sequences}. To allow for correlation within a sequence, Pearson's chi-squared "
        f"statistic ({number(test.statistic)} on {test.df:,} df) was corrected by an inflation "
        f"factor, lambda ({source}). Lambda was {number(test.lam)}{interval}, {test.lam_source}. "
        f"The result, {pvalue_in_words(test.pvalue)}, is from {test.method}. Intervals for shares "
        f"are {intervals}, with no adjustment for their number. We used rpurn-jax {__version__}."
    )
