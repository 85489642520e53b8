"""The findings as text, in a part for each result, so that each can be shown once it is known."""

from collections.abc import Collection, Sequence

from rpurn_jax._checks.check import describe_check
from rpurn_jax._display import Block, as_text, warning_blocks
from rpurn_jax._fit.result import Fit
from rpurn_jax._report.conclusion import conclude, conclude_changes, second_opinion
from rpurn_jax._report.details import details
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.methods import fit_methods, methods_paragraph
from rpurn_jax._report.parameters import describe_fit, describe_memory, describe_sampler

_MOST_CATEGORIES = 5
_MOST_ROWS, _MOST_CHANGES = 5, 10
_LABEL_WIDTH = 15


def as_screen(findings: Findings, shown: Collection[str] = ()) -> str:
    """Return the answer and then what concerns the urn, but not the results already `shown`."""
    return "\n\n".join(_part(findings, name) for name in findings.results if name not in shown)


def as_answer(findings: Findings) -> str:
    """Return only the verdict, its size and the reasons for doubt."""
    return _joined(_verdict(findings), _doubts(findings))


def _part(findings: Findings, result: str) -> str:
    """Return what one of `findings.results` adds to those before it."""
    if result in ("test", "changes"):
        tables = details(findings, _MOST_ROWS if findings.test else _MOST_CHANGES, _LABEL_WIDTH)
        verdict = _verdict(findings)
        methods = [f"For a methods section: {methods_paragraph(findings)}"] if verdict else []
        return _joined(verdict, _doubts(findings), [*findings.describe_data(), *tables], methods)

    fit, level, colours = findings.fit, findings.level, findings.commonest(_MOST_CATEGORIES)
    assert fit is not None
    doubts = findings.doubts(result)
    if findings.test is None:
        estimates = [*describe_fit(fit, level, colours), f"Priors: {'; '.join(fit.priors)}."]
        data = [*findings.describe_data(), *_doubts(findings)]
        return _joined(data, [*estimates, *warning_blocks(doubts)], _of_model(fit))
    blocks: list[Block]
    if result == "fit":
        blocks = [
            *describe_memory(fit, level, colours),
            describe_sampler(fit, level),
            *_of_model(fit),
        ]
    elif result == "urn_test":
        assert findings.urn_test is not None
        blocks = [second_opinion(findings.test, findings.urn_test)]
    else:
        assert findings.check is not None
        blocks = [f"Check: {describe_check(findings.check)}"]
    return as_text([*blocks, *(f"Warning about the urn, not the answer: {x}" for x in doubts)])


def _of_model(fit: Fit) -> list[Block]:
    return [f"For a methods section, on the urn: {text}"] if (text := fit_methods(fit)) else []


def _verdict(findings: Findings) -> list[Block]:
    if findings.changes is not None:
        conclusion = conclude_changes(findings.changes)
    elif findings.test is not None and findings.test.pvalue is not None:
        conclusion = conclude(findings.test, findings.memory)
    else:
        return []
    verdict = f"{conclusion.size} {conclusion.verdict}".strip()
    return [x for x in (conclusion.headline, verdict, conclusion.comparison) if x]


def _doubts(findings: Findings) -> list[Block]:
    notes = (f"Note: {x}" for x in findings.notes)
    return [*notes, *warning_blocks(findings.doubts("test", "changes"))]


def _joined(*sections: Sequence[Block]) -> str:
    return "\n\n".join(as_text(section) for section in sections if section)
