"""A paragraph for the methods section of a paper. It stands alone, so it has every figure."""

import re

from rpurn_jax._chi2.changes import Changes
from rpurn_jax._chi2.result import Chi2Result, pvalue_in_words
from rpurn_jax._chi2.segments import SHORTEST_SHARE
from rpurn_jax._display import counted, number, printable
from rpurn_jax._fit.result import POOLING_IN_WORDS, Fit
from rpurn_jax._report.findings import Findings
from rpurn_jax._version import __version__

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
# A warning states its finding, and from some later sentence on says what to do.
_ADVICE = re.compile(
    r"\w=|--\w|would (help|settle|steady)|^(Check|Collect|Merge|Pass|Search|Try|Use|To)\b"
)


def methods_paragraph(findings: Findings) -> str:
    """Describe a search for changes, or a test that has an overall p-value, with its warnings."""
    if findings.changes is not None:
        method = _of_changes(findings.changes)
    else:
        assert findings.test is not None
        method = _of_test(findings.test, findings)
    method += f" The software was rpurn-jax {__version__}"
    if not (doubts := findings.doubts("test", "changes")):
        return f"{method}."
    limits = " ".join(map(_without_advice, doubts))
    return f"{method}, which warned as follows. {printable(limits)}"


def fit_methods(fit: Fit) -> str:
    """Describe a model that the paper's urn would misdescribe, or else return nothing."""
    spec, generalised = fit._specification, fit._predictors.generalise
    if not (generalised or spec.pools_memory):
        return ""
    urn = "Rescaled Pólya urn (Aletti and Crimaldi, arXiv:1906.10951)"
    if generalised:
        urn = "generalised Rescaled Pólya urn (arXiv:2010.06373)"
    model = [POOLING_IN_WORDS[fit.pooling]] if len(fit.data.lengths) > 1 else []
    model += [f"{fit.memories} memories"] if fit.memories > 1 else []
    model += [f"log p0 linear in {fit.formula}"] if fit.formula is not None else []
    added = "alpha"
    if fit.reinforcement is not None:
        added += f" times a factor, log-linear in its own {fit.reinforcement},"
    sentences = [
        f"We fitted the {urn}{', with ' if model else ''}{'; '.join(model)}.",
        f"Each observation added {added} to its category's weight, which shrank by beta at each "
        f"step{' and by 2^(-t / half-life) over a time t between observations' * fit.clock}.",
    ]
    if spec.pools_memory:
        pooled = (x for x in ("log alpha", "logit beta") if spec.pools(x.split()[1]))
        sentences.append(f"The clusters' {' and '.join(pooled)} had a normal population.")
    elif spec.memory_by_cluster:
        sentences.append("Each cluster had its own alpha and beta.")
    if generalised:
        sentences.append(
            "The fit's lambda is the counts' exact variance over that of independent draws, at the "
            "data's own lengths, times and covariates."
        )
    sizes = fit.posterior.sizes
    sentences.append(
        f"Estimates are posterior medians with equal-tailed intervals, from "
        f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws under the exact "
        f"likelihood, by rpurn-jax {fit.version}."
    )
    return printable(" ".join(sentences))


def _without_advice(warning: str) -> str:
    first, *rest = _SENTENCE_END.split(warning)
    end = next((i for i, sentence in enumerate(rest) if _ADVICE.search(sentence)), len(rest))
    return " ".join([first, *rest[:end]])


def _of_test(test: Chi2Result, findings: Findings) -> str:
    assert test.pvalue is not None
    size, count = int(findings.table.sizes.sum()), len(findings.table.sizes)
    lower, upper = test.lam_interval
    regression = averaged = ""
    statistic, source = "Pearson's chi-squared statistic", ""
    if test.groups is None:
        source, intervals = " (Aletti and Crimaldi, arXiv:1906.10951)", "Wilson score intervals"
        intervals += " on the effective sample size"
        averaged = ", and the p-value was averaged over its posterior" if upper > lower else ""
    elif test.between == "groups":
        source, intervals = " (Rao and Scott)", "cluster-robust (CR2)"
    else:
        size, count = test.clusters["n"].sum(), test.clusters.index.nunique()
        regression = (
            "We regressed the categories' indicators on the conditions"
            f"{' and their interaction with the groups' if test.between == 'changes' else ''}"
            f"{', with a fixed effect for each sequence' if count > 1 else ''}. "
        )
        statistic, intervals = "the score statistic", "corrected from the same source"
    lam = f"fixed at {number(test.lam)}"
    if upper > lower:
        interval = f"{100 * test.level:g}% interval {number(lower)} to {number(upper)}"
        lam = f"{number(test.lam)} ({interval}), {test.lam_source}"
    earlier = ", and those of an earlier period" if findings.has_earlier else ""
    return (
        f"We tested the null hypothesis that {printable(test.null)}, on {size:,} observations in "
        f"{_sequences(count)}{earlier}. {regression}We corrected {statistic} "
        f"({number(test.statistic)} on {test.df:,} df) for dependence within a sequence by a "
        f"design effect, lambda{source}. Lambda was {lam}{averaged}. The result, "
        f"{pvalue_in_words(test.pvalue)}, is from {test.method}. Intervals are {intervals}, with "
        "no adjustment for multiple comparisons."
    )


def _of_changes(changes: Changes) -> str:
    sizes, found = changes.clusters["n"], len(changes.table)
    intervals = " Intervals for their times invert the likelihood-ratio test." if found else ""
    return (
        f"We searched {sizes.sum():,} observations in {_sequences(len(sizes))}, for change points "
        "in the categories' shares, by binary segmentation (into parts of at least "
        f"{SHORTEST_SHARE:.0%} of a sequence) and backward elimination. Each likelihood-ratio "
        "statistic was divided by a design effect from the spectrum of the residuals (lambda "
        f"{number(changes.lam)}), and its p-value was adjusted for the search over all times"
        f"{' and sequences' if len(sizes) > 1 else ''}. That gave "
        f"{pvalue_in_words(changes.pvalue)}, and {counted(found, 'change point')} at the "
        f"{100 * (1 - changes.level):g}% level.{intervals}"
    )


def _sequences(count: int) -> str:
    return f"{count:,} sequences, which we treated as independent" if count > 1 else "one sequence"
