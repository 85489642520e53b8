"""From flags to the reader's options."""

from argparse import Namespace
from typing import Any

_FOR_ANY_TABLE = (
    *("category", "cluster", "group", "categories", "max_categories", "match_case"),
    *("header", "sheet", "encoding", "delimiter", "decimal"),
)
_FOR_SEQUENCES = (
    *("order", "wide", "steps", "separator", "missing", "missing_marks", "reverse", "day_start"),
    *("stops", "end", "duration", "step_length", "header_rows", "date_order", "unique"),
)


def has_counts(flags: Namespace) -> bool:
    return "counts" in flags and (flags.counts or flags.count is not None)


def reader_options(flags: Namespace) -> dict[str, Any]:
    options = {name: vars(flags).get(name) for name in _FOR_ANY_TABLE}
    options["where"] = where = dict(flags.where or ())
    if len(where) < len(flags.where or ()):
        raise ValueError("--where names a column twice. List its values together, as COL=A,B.")
    given = {name: x for name in _FOR_SEQUENCES if (x := getattr(flags, name)) not in (None, False)}
    if not has_counts(flags):
        return options | given
    for name in given:
        raise ValueError(f"--{name.replace('_', '-')} does not apply to a table of counts.")
    return options | {"count": flags.count}
