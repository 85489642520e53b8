"""The findings as one web page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from rpurn_jax import plot
from rpurn_jax._checks.check import describe_check
from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._display import Block, as_html, named, printable
from rpurn_jax._report.conclusion import (
    conclude,
    conclude_changes,
    describe_repeats,
    second_opinion,
)
from rpurn_jax._report.details import details
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.methods import fit_methods, methods_paragraph
from rpurn_jax._report.parameters import describe_fit
from rpurn_jax._version import __version__
from rpurn_jax._warnings import FILTERS_LOCK
from rpurn_jax.plot._memories import has_own_memories

_MOST_ROWS, _MOST_CHANGES, _MOST_CATEGORIES = 20, 100, 10
_LABEL_WIDTH = 24
# Text stays text, so that the browser's fonts draw the scripts that matplotlib's lack.
_SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "rpurn"}


def as_page(findings: Findings, command: str) -> str:
    """Return the page for findings that have changes, or else a test and whatever followed it."""
    test, changes, fit = findings.test, findings.changes, findings.fit
    if changes is not None:
        conclusion = conclude_changes(changes)
    else:
        assert test is not None
        conclusion = conclude(test, findings.memory)
    with matplotlib.style.context(["default", _SVG_STYLE]):
        pictures = {name: _embedded(figure) for name, figure in _figures(findings)}
    return _render(
        name=findings.name,
        data=findings.describe_data(),
        compared="times" if test is None else test.between,
        several=len(findings.table.clusters) > 1,
        changed=changes is not None and len(changes.table) > 0,
        conclusion=conclusion,
        methods=methods_paragraph(findings),
        fit_methods="" if fit is None else fit_methods(fit),
        clock=fit is not None and fit.clock,
        reinforced=fit is not None and fit.reinforcement is not None,
        pooled=fit is not None and fit._specification.pools_memory,
        doubts=findings.doubts("test", "changes"),
        urn_doubts=findings.doubts("fit", "urn_test", "check"),
        failures=findings.failures,
        notes=findings.notes,
        pictures=pictures,
        sections={name: as_html(blocks) for name, blocks in _sections(findings) if blocks},
        command=command,
        version=__version__,
    )


def _figures(findings: Findings) -> Iterator[tuple[str, Figure]]:
    if findings.changes is not None:
        yield "changes", plot.changes(findings.changes)
    if (test := findings.test) is not None:
        kind = {"clusters": "shares", "changes": "conditions"}.get(test.between, test.between)
        yield kind, plot.shares(test)
        if test.groups is None and len(test.clusters) > 1:
            yield "clusters", plot.clusters(test)
    if (fit := findings.fit) is not None:
        yield "posterior", plot.posterior(fit)
        yield "psi", plot.psi(fit)
        if fit.formula is not None:
            yield "effects", plot.effects(fit)
        if has_own_memories(fit):
            yield "memories", plot.memories(fit)
    if findings.check is not None:
        yield "kappa", plot.kappa(findings.check)


def _sections(findings: Findings) -> Iterator[tuple[str, list[Block]]]:
    test, fit, check, level = findings.test, findings.fit, findings.check, findings.level
    if test is None:
        yield "test", details(findings, _MOST_CHANGES, _LABEL_WIDTH)
        return
    yield "test", [*details(findings, _MOST_ROWS, _LABEL_WIDTH), *_categories(test)]
    if findings.memory is not None:
        yield "memory", [describe_repeats(findings.memory, level)]
    if findings.urn_test is not None:
        yield "urn_test", [second_opinion(test, findings.urn_test)]
    if fit is not None:
        estimates = describe_fit(fit, level, findings.commonest(_MOST_CATEGORIES))
        yield "fit", [*estimates, f"Priors: {'; '.join(fit.priors)}."]
    if check is not None:
        scores: list[Block] = ["Log score on held-out data, where higher is better:", check.scores]
        yield "check", [describe_check(check), *(scores if len(check.scores) else [])]


def _categories(test: Chi2Result) -> list[Block]:
    """Return the frequencies of the cluster that is furthest from the null."""
    if test.groups is not None:
        return []
    # By position, since a look-up by label would first index every cluster's categories.
    row, k = int(test.clusters["pvalue"].to_numpy().argmin()), test.residuals.shape[1]
    table = test.intervals.iloc[row * k : (row + 1) * k].set_axis(test.residuals.columns)
    table = table.assign(residual=test.residuals.iloc[row].to_numpy())
    largest = (-table["residual"].abs()).to_numpy().argsort(kind="stable")[:_MOST_CATEGORIES]
    which = "The categories"
    if len(largest) < len(table):
        which = f"{len(largest)} of the {len(table):,} categories"
    where = (
        f" in {named(test.clusters.index[row], 'cluster', 48)}" if len(test.clusters) > 1 else ""
    )
    heading = (
        f"{which}{where}, furthest from the null first, with {100 * test.level:g}% intervals for "
        "their long-run frequencies. A residual beyond about ±2 is unusual"
        f"{', but among so many some will be' if len(table) > _MOST_ROWS else ''}."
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
