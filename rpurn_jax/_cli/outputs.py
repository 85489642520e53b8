"""Refusing, before any work, the output paths that would fail or do harm."""

import argparse
import os
import sys
from pathlib import Path

from rpurn_jax._files import check_writable, is_stream

_INPUTS = ("file", "earlier", "p0", "lam")
_OUTPUTS = ("report", "table", "save", "out")


def check_outputs(flags: argparse.Namespace) -> None:
    given = vars(flags)
    inputs = [given[name] for name in _INPUTS if isinstance(given.get(name), Path)]
    if inputs.count(Path("-")) > 1:
        raise ValueError("Standard input can stand for only one file.")
    taken: dict[Path, str] = {}
    for name in _OUTPUTS:
        if (path := given.get(name)) is None:
            continue
        check_writable(path)
        if is_stream(path):
            continue
        if path.is_file() and any(_is_same_file(path, source) for source in inputs):
            raise ValueError(f"--{name} would overwrite the input {str(path)!r}.")
        if (first := taken.setdefault(path.resolve(), name)) != name:
            raise ValueError(f"--{first} and --{name} would both write {str(path)!r}.")


def _is_same_file(path: Path, source: Path) -> bool:
    try:
        source_stat = os.fstat(sys.stdin.fileno()) if source == Path("-") else source.stat()
    except (OSError, AttributeError):
        return False
    return os.path.samestat(path.stat(), source_stat)
