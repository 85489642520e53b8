"""The findings as one web page that needs no other file."""

import base64
import io
import warnings
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from rpurn_jax import plot
from rpurn_jax._checks.check import describe_check
from rpurn_jax._chi2.changes import Changes, describe_changes
from rpurn_jax._chi2.result import Chi2Result, describe_test
from rpurn_jax._display import Block, as_html, printable
from rpurn_jax._report.conclusion import (
    Conclusion,
    conclude,
    conclude_changes,
    describe_repeats,
    second_opinion,
)
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.methods import changes_paragraph, methods_paragraph
from rpurn_jax._report.parameters import describe_fit, describe_memory
from rpurn_jax._version import __version__
from rpurn_jax._warnings import FILTERS_LOCK

_MOST_ROWS, _MOST_CHANGES = 20, 100
# Text stays text, so that the browser's fonts draw the scripts that matplotlib's lack.
_SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "rpurn"}


class Contents(NamedTuple):
    conclusion: Conclusion
    methods: str
    figures: dict[str, Figure]
    sections: dict[str, list[Block]]


def as_page(findings: Findings, command: str) -> str:
    """Return the page for findings that have changes, or else a fit and a test."""
    with matplotlib.style.context(["default", _SVG_STYLE]):
        contents = _analysis(findings) if findings.changes is None else _changes(findings.changes)
        pictures = {name: _embedded(figure) for name, figure in contents.figures.items()}
    return _render(
        name=findings.name,
        data=findings.describe_data(),
        conclusion=contents.conclusion,
        methods=contents.methods,
        doubts=findings.test_doubts,
        urn_doubts=findings.urn_doubts,
        notes=findings.notes,
        pictures=pictures,
        sections={name: as_html(blocks) for name, blocks in contents.sections.items()},
        command=command,
        version=__version__,
    )


def _changes(changes: Changes) -> Contents:
    return Contents(
        conclude_changes(changes),
        changes_paragraph(changes),
        {"changes": plot.changes(changes)},
        {"test": describe_changes(changes, _MOST_CHANGES)},
    )


def _analysis(findings: Findings) -> Contents:
    fit, test, urn_test, check = findings.fit, findings.test, findings.urn_test, findings.check
    assert fit is not None
    assert test is not None
    kind = {"clusters": "shares", "changes": "conditions"}.get(test.between, test.between)
    figures = {
        kind: plot.shares(test),
        **({"clusters": plot.clusters(test)} if test.groups is None else {}),
        "psi": plot.psi(fit),
        "posterior": plot.posterior(fit),
        **({} if fit.formula is None else {"effects": plot.effects(fit)}),
        **({} if check is None else {"kappa": plot.kappa(check)}),
    }

    colours = findings.commonest(_MOST_ROWS)
    sections: dict[str, list[Block]] = {
        "test": [*describe_test(test, _MOST_ROWS), *_categories(test)],
        "memory": describe_memory(fit, findings.level, colours),
        "urn_test": [] if urn_test is None else [second_opinion(test, urn_test)],
        "check": [] if check is None else [describe_check(check)],
        "fit": [*describe_fit(fit, findings.level, colours), f"Priors: {'; '.join(fit.priors)}."],
    }
    if check is not None and len(check.scores):
        sections["check"] += ["Log score on held-out data, where higher is better:", check.scores]
    if findings.memory is not None:
        sections["memory"][:0] = [describe_repeats(findings.memory, findings.level)]
    return Contents(conclude(test, findings.memory), methods_paragraph(findings), figures, sections)


def _categories(test: Chi2Result) -> list[Block]:
    """Return the frequencies of the cluster that is furthest from the null."""
    if test.groups is not None:
        return []
    cluster = test.clusters["pvalue"].idxmin()
    table = test.intervals.loc[cluster].assign(residual=test.residuals.loc[cluster])
    largest = (-table["residual"].abs()).to_numpy().argsort(kind="stable")[:_MOST_ROWS]
    where = f" of {printable(cluster, 48)}" if len(test.clusters) > 1 else ""
    heading = (
        f"The categories{where}, furthest from the null first, with {100 * test.level:g}% "
        "intervals for their long-run frequencies. A residual beyond about ±2 is unusual."
    )
    return [heading, table.iloc[largest]]


def _embedded(figure: Figure) -> str:
    svg = io.BytesIO()
    with FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _render(**contents: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["printable"] = printable
    template = (resources.files("rpurn_jax._report") / "page.html").read_text("utf-8")
    return environment.from_string(template).render(contents)
