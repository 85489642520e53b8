"""What each command does."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import rpurn_jax as rp
from rpurn_jax._checks.memory import permutation_test
from rpurn_jax._chi2.test import PreparedTest, prepare_test
from rpurn_jax._cli import inputs
from rpurn_jax._cli.delivery import Delivery
from rpurn_jax._cli.simulation import simulate
from rpurn_jax._cli.terminal import show, status
from rpurn_jax._cli.tour import tour
from rpurn_jax._data.table import to_table
from rpurn_jax._read.bundled import EXAMPLES
from rpurn_jax._report.findings import Findings

_PERMUTED = 4_000_000
_EARLIER_IGNORES_MODEL = (
    "The urn's test takes its lambda from a fit of both periods, with partial pooling and the "
    "default priors. The model that was asked for gives only the estimates and the check."
)


def analyze(flags: Namespace) -> None:
    _analyse(*_read(flags), flags)


def demo(flags: Namespace) -> None:
    if flags.command_line == "rpurn demo":
        with status("Testing"):
            text = tour()
        show(text)
        return
    data, example = rp.example_data(flags.name), EXAMPLES[flags.name]
    about = f"{example.description} Source: {example.credit}"
    findings = Findings(flags.name, to_table("data", data), flags.level, data.notes, about)
    _analyse(data, findings, flags)


def fit(flags: Namespace) -> None:
    data, findings = _read(flags)
    with status("Fitting"):
        result = rp.fit(data, **inputs.fit_options(flags, data))
    Delivery(dataclasses.replace(findings, fit=result), flags).finish()


def test(flags: Namespace) -> None:
    lam = inputs.source_of_lambda(flags)
    data, findings = _read(flags)
    null, notes = inputs.null_options(flags)
    observed = inputs.observations(data, flags)
    with status("Testing"):
        result = rp.chi2_test(**observed, **null, lam=lam, finite=flags.finite, seed=flags.seed)
        memory = None if "counts" in observed else _memory(data, flags)
    notes = [*findings.notes, *notes]
    findings = dataclasses.replace(findings, test=result, memory=memory, notes=tuple(notes))
    Delivery(findings, flags).finish()


def changes(flags: Namespace) -> None:
    data, findings = _read(flags)
    with status("Searching"):
        result = rp.changes(data, level=flags.level, seed=flags.seed)
    Delivery(dataclasses.replace(findings, changes=result), flags).finish()


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    command.__name__: command for command in (analyze, fit, test, changes, simulate, demo)
}


def _read(flags: Namespace) -> tuple[Any, Findings]:
    from_pipe = flags.file == Path("-")
    with status("Reading standard input" if from_pipe else "Reading"):
        data = inputs.read_data(flags.file, flags)
    name = "standard input" if from_pipe else flags.file.name
    table, has_earlier = to_table("data", data), bool(vars(flags).get("earlier"))
    flags.notes = inputs.notes_of(data)
    return data, Findings(name, table, flags.level, flags.notes, has_earlier=has_earlier)


def _memory(data: "rp.Sequences", flags: Namespace) -> "rp.MemoryTest":
    """Test for memory, with no more permutations than take a moment or the level needs."""
    count = max(min(_PERMUTED // len(data.codes), 200), min(round(2 / (1 - flags.level)), 2000), 20)
    return permutation_test(data, count - 1, flags.seed)


def _analyse(data: "rp.Sequences", findings: Findings, flags: Namespace) -> None:
    null, notes = inputs.null_options(flags)
    with status("Testing"):
        prepared = prepare_test(data, **null, seed=flags.seed)
        result, memory = prepared.run(), _memory(data, flags)
    notes = [*findings.notes, *notes]
    findings = dataclasses.replace(findings, test=result, memory=memory, notes=tuple(notes))
    delivery = Delivery(findings, flags)
    delivery.answer()
    delivery.add("fit", lambda: rp.fit(data, **inputs.fit_options(flags, data)))
    if (fitted := delivery.findings.fit) is not None:
        if result.groups is None:
            delivery.add("urn_test", lambda: _urn_test(prepared, fitted, flags))
        if not flags.no_check:
            delivery.add("check", lambda: rp.check(fitted, flags.seed))
    delivery.finish()


def _urn_test(prepared: PreparedTest, fitted: "rp.Fit", flags: Namespace) -> "rp.Chi2Result":
    result = prepared.run("fit" if flags.earlier else fitted)
    own_model = flags.pooling or flags.prior or flags.B0 or flags.memory_by_cluster
    predictors = flags.formula or flags.clock or flags.reinforcement
    if flags.earlier and (own_model or predictors or flags.memories > 1):
        return dataclasses.replace(result, warnings=(*result.warnings, _EARLIER_IGNORES_MODEL))
    return result
