"""The tables of a test or of a search for changes, without what the verdict has said."""

import pandas as pd

from rpurn_jax._chi2.changes import describe_changes
from rpurn_jax._chi2.result import describe_test
from rpurn_jax._display import Block, printable
from rpurn_jax._report.findings import Findings

# The verdict and the paragraph on methods have these figures.
_STATED = ("Null:", "Lambda:", "Pearson:", "Corrected:", "Method:")


def details(findings: Findings, most_rows: int, label_width: int) -> list[Block]:
    if findings.changes is not None:
        blocks = describe_changes(findings.changes, most_rows)
    else:
        assert findings.test is not None
        blocks = [_narrow(x, label_width) for x in describe_test(findings.test, most_rows)]
        if findings.test.pvalue is None:
            return blocks
    return [x for x in blocks if not (isinstance(x, str) and x.startswith(_STATED))]


def _narrow(block: Block, width: int) -> Block:
    """Shorten the labels and headings of the clusters' table, so that it fits."""
    if not isinstance(block, pd.DataFrame) or "furthest" not in block:
        return block
    block = block.assign(furthest=[printable(x, width + 5) for x in block["furthest"]])
    return block.rename(
        index=lambda label: printable(label, width),
        columns=lambda name: name.replace("pvalue", "p"),
    )
