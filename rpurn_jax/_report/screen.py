"""The findings as one screen of text."""

import pandas as pd

from rpurn_jax._checks.check import describe_check
from rpurn_jax._chi2.result import describe_test
from rpurn_jax._display import Block, as_text, printable, warning_blocks
from rpurn_jax._report.conclusion import second_opinion
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.parameters import describe_fit

_MOST_CATEGORIES = 5
_MOST_CLUSTERS = 5
_LABEL_WIDTH = 15


def as_screen(findings: Findings) -> str:
    fit, test, check = findings.fit, findings.test, findings.check
    sections: list[list[Block]] = [
        [*findings.describe_data(), *(f"Note: {x}" for x in findings.notes)]
    ]
    if test is not None:
        blocks = describe_test(test, _MOST_CLUSTERS)
        blocks = blocks if test.groups is not None else list(map(_narrow, blocks))
        sections.append([*blocks, *warning_blocks(findings.test_doubts)])
    if test is not None and findings.urn_test is not None:
        sections.append([second_opinion(test, findings.urn_test)])
    if fit is not None:
        sections.append(describe_fit(fit, findings.level, findings.commonest(_MOST_CATEGORIES)))
        if test is None:
            sections[-1].append(f"Priors: {'; '.join(fit.priors)}.")
        if check is not None:
            sections[-1].append(f"Check: {describe_check(check)}")
        sections[-1] += warning_blocks(findings.urn_doubts)
    return "\n\n".join(map(as_text, sections))


def _narrow(block: Block) -> Block:
    """Shorten the labels and headings of the clusters' table, so that it fits the screen."""
    if not isinstance(block, pd.DataFrame):
        return block
    block = block.assign(furthest=[printable(x, _LABEL_WIDTH + 5) for x in block["furthest"]])
    return block.rename(
        index=lambda label: printable(label, _LABEL_WIDTH),
        columns=lambda name: name.replace("pvalue", "p"),
    )
