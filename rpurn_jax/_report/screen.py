"""The findings as one screen of text."""

from collections.abc import Sequence

import pandas as pd

from rpurn_jax._checks.check import describe_check
from rpurn_jax._chi2.changes import describe_changes
from rpurn_jax._chi2.result import describe_test
from rpurn_jax._display import Block, as_text, printable, warning_blocks
from rpurn_jax._report.conclusion import conclude, conclude_changes, second_opinion
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.methods import changes_paragraph, methods_paragraph
from rpurn_jax._report.parameters import describe_fit, describe_memory, describe_sampler

_MOST_CATEGORIES = 5
_MOST_CLUSTERS = 5
_LABEL_WIDTH = 15


def as_screen(findings: Findings) -> str:
    """Return the answer, the reasons for doubt, and then the details, with the sampler's last."""
    fit, test, level = findings.fit, findings.test, findings.level
    colours, data = findings.commonest(_MOST_CATEGORIES), findings.describe_data()
    doubts = [*(f"Note: {x}" for x in findings.notes), *warning_blocks(findings.test_doubts)]
    if (changes := findings.changes) is not None:
        conclusion = conclude_changes(changes)
        return _joined(
            [conclusion.headline, f"{conclusion.size} {conclusion.verdict}".strip()],
            doubts,
            [*data, *describe_changes(changes)[1:]],
            [f"For a methods section: {changes_paragraph(changes)}"],
        )
    if test is None:
        assert fit is not None
        estimates = [*describe_fit(fit, level, colours), f"Priors: {'; '.join(fit.priors)}."]
        return _joined([*data, *doubts], [*estimates, *warning_blocks(findings.urn_doubts)])

    doubts += [f"About the urn, not the answer: {x}" for x in findings.urn_doubts]
    details = describe_test(test, _MOST_CLUSTERS)
    details = list(map(_narrow, details))
    answer: list[Block] = []
    methods: list[Block] = []
    if test.pvalue is not None:
        conclusion = conclude(test, findings.memory)
        answer = [
            conclusion.headline,
            f"{conclusion.size} {conclusion.verdict}",
            conclusion.comparison,
        ]
        # The answer has stated the null, and the paragraph on methods states lambda.
        details = details[2:]
        methods = [f"For a methods section: {methods_paragraph(findings)}"]
    urn = [] if fit is None else describe_memory(fit, level, colours)
    urn += [] if findings.urn_test is None else [second_opinion(test, findings.urn_test)]
    urn += [] if findings.check is None else [f"Check: {describe_check(findings.check)}"]
    urn += [] if fit is None else [describe_sampler(fit, level)]
    return _joined(answer, doubts, [*data, *details], methods, urn)


def _joined(*sections: Sequence[Block]) -> str:
    return "\n\n".join(as_text(section) for section in sections if section)


def _narrow(block: Block) -> Block:
    """Shorten the labels and headings of the clusters' table, so that it fits the screen."""
    if not isinstance(block, pd.DataFrame) or "furthest" not in block:
        return block
    block = block.assign(furthest=[printable(x, _LABEL_WIDTH + 5) for x in block["furthest"]])
    return block.rename(
        index=lambda label: printable(label, _LABEL_WIDTH),
        columns=lambda name: name.replace("pvalue", "p"),
    )
