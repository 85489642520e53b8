"""The findings for other programs: JSON and CSV."""

import json
import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from rpurn_jax._checks.check import ModelCheck
from rpurn_jax._chi2.changes import Changes
from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._display import printable
from rpurn_jax._fit.remarks import fades_by
from rpurn_jax._fit.result import Fit
from rpurn_jax._fit.summary import estimates
from rpurn_jax._read.cells.formulas import protected
from rpurn_jax._report.findings import Findings
from rpurn_jax._report.parameters import (
    SCALARS,
    coefficient_estimates,
    ends_of,
    factor_estimates,
    half_life_estimates,
    half_life_unit,
    memory_estimates,
    p0_estimates,
    population_estimates,
    reinforcement_estimates,
)
from rpurn_jax._version import __version__

_TEST_KEYS = (
    *("null", "statistic", "df", "pvalue", "pearson_pvalue", "level"),
    *("lam", "lam_interval", "lam_source", "effective_size", "method"),
)
_MEMORY_KEYS = ("pvalue", "statistic", "time_scale", "kappa", "num_permutations")


def as_json(findings: Findings) -> str:
    """Return one object, with null for every number that is undefined or infinite."""
    table = findings.table
    record: dict[str, Any] = {
        "version": __version__,
        "data": {
            "observations": int(table.sizes.sum()),
            "clusters": len(table.clusters),
            "categories": table.categories,
        },
    }
    if findings.fit is not None:
        record["fit"] = _settings(findings.fit)
        record["parameters"] = _parameters(findings.fit, findings.level)
        if findings.fit.clock:
            record["clock"] = _clock(findings.fit, findings.level)
    if findings.test is not None:
        record["test"] = _test(findings.test)
    if findings.test is not None and findings.fit is not None:
        record["urn_test"] = None if findings.urn_test is None else _test(findings.urn_test)
    if findings.memory is not None:
        record["memory"] = {name: getattr(findings.memory, name) for name in _MEMORY_KEYS}
    if findings.changes is not None:
        record["changes"] = _changes(findings.changes)
    if findings.check is not None:
        record["check"] = _check(findings.check)
    record["warnings"] = [*findings.notes, *findings.doubts(*findings.results)]
    if findings.failures:
        record["failures"] = [failure._asdict() for failure in findings.failures]
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def _settings(fit: Fit) -> dict[str, Any]:
    names = ("pooling", "sampler", "priors", "scale", "seed")
    about = {name: getattr(fit, name) for name in names}
    return about | {
        "chains": fit.posterior.sizes["chain"],
        "draws": fit.posterior.sizes["draw"],
        "memories": fit.memories,
        "formula": fit.formula,
        "clock": fit.clock,
        "reinforcement": fit.reinforcement,
        "memory_by_cluster": fit._specification.memory_by_cluster,
    }


def _records(table: pd.DataFrame) -> Iterator[dict]:
    table = table.rename(columns=dict(zip(ends_of(table), ("lower", "upper"), strict=True)))
    return iter(table.to_dict("records"))


def _parameters(fit: Fit, level: float) -> dict[str, Any]:
    def by_category(rows: Iterator[dict]) -> dict:
        return {label: next(rows) for label in fit.data.categories}

    rows, colours = _records(memory_estimates(fit, level)), list(range(fit.data.num_colours))
    parameters: dict[str, Any] = {}
    for name in SCALARS:
        by_memory = "memory" in fit.posterior[name].dims
        parameters[name] = [next(rows) for _ in range(fit.memories)] if by_memory else next(rows)
    shares, effects = (f(fit, level, colours) for f in (p0_estimates, coefficient_estimates))
    parameters["p0"] = None if shares is None else by_category(_records(shares))
    if (centred := p0_estimates(fit, level, colours, "_centred")) is not None:
        parameters["p0_centred"] = by_category(_records(centred))
    if effects is not None:
        rows = _records(effects)
        parameters["coefficient"] = {
            str(x): by_category(rows) for x in fit.posterior["term"].values
        }
    return parameters | _extensions(fit, level)


def _extensions(fit: Fit, level: float) -> dict[str, Any]:
    """Return the parameters of a clock, a reinforcement and a pooled memory."""
    parameters: dict[str, Any] = {}
    if fit.clock:
        (parameters["half_life"],) = _records(estimates(fit.posterior[["half_life"]], level))
    for name, table in (
        ("reinforcement", reinforcement_estimates(fit, level)),
        ("reinforcement_factor", factor_estimates(fit, level)),
    ):
        if table is not None:
            terms = map(str, fit.posterior[fit._predictors.reinforcement_axis].values)
            parameters[name] = dict(zip(terms, _records(table), strict=True))
    if (table := population_estimates(fit, level)) is not None:
        parameters |= zip(table.index, _records(table), strict=True)
    return parameters


def _clock(fit: Fit, level: float) -> dict[str, Any]:
    (half_life,) = _records(half_life_estimates(fit, level))
    return {
        "half_life": half_life,
        "unit": half_life_unit(fit)[0],
        "fades_by": fades_by(fit.posterior),
    }


def _test(test: Chi2Result) -> dict[str, Any]:
    figures = {name: getattr(test, name) for name in _TEST_KEYS}
    figures["clusters"] = _rows(test.clusters, "cluster")
    if test.groups is not None:
        figures["between"] = test.between
        figures["groups"] = _rows(test.groups, "group")
        figures["shares"] = test.intervals.reset_index().to_dict("records")
    if test.differences is not None:
        figures["differences"] = test.differences.reset_index().to_dict("records")
    return figures


def _changes(changes: Changes) -> dict[str, Any]:
    figures = {name: getattr(changes, name) for name in ("pvalue", "level", "lam")}
    rows = {
        "table": changes.table.to_dict("records"),
        "clusters": _rows(changes.clusters, "cluster"),
    }
    return figures | rows


def _check(check: ModelCheck) -> dict[str, Any]:
    return {
        "scores": _rows(check.scores, "name"),
        "kappa": _rows(check.kappa, "lag"),
        "lam": _rows(check.lam, "batch"),
        "neighbours": _rows(check.neighbours, "measure"),
    }


def _rows(table: pd.DataFrame, index: str) -> list[dict]:
    return table.reset_index(names=index).to_dict("records")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(findings: Findings) -> str:
    """Return a row for each change, tested cluster or group or, with no test, each parameter."""
    if findings.changes is not None:
        table = findings.changes.table.set_index("cluster")
    elif findings.test is not None:
        table = findings.test.clusters if findings.test.groups is None else findings.test.groups
    else:
        assert findings.fit is not None
        fit, level = findings.fit, findings.level
        summary = pd.DataFrame(fit.summary(level, by_cluster=True))
        parts = summary, half_life_estimates(fit, level), factor_estimates(fit, level)
        table = pd.concat(parts).rename_axis("parameter")
    return table.rename(index=lambda x: protected(printable(x)), columns=printable).to_csv(
        lineterminator="\n"
    )
