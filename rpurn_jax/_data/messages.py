"""Wording shared by the readers' errors and notes."""

import shlex
from collections.abc import Sequence
from typing import Any


def option(name: str, value: Any = None) -> str:
    """Spell an option for both Python and the command line."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name}= ({flag})"
    if isinstance(value, bool):
        return f"{name}={value} ({flag if value else '--no-' + flag[2:]})"
    if isinstance(value, int):
        return f"{name}={value} ({flag} {value})"
    if isinstance(value, dict):
        flags = (f"{flag} {shlex.quote(f'{column}={x}')}" for column, x in value.items())
        return f"{name}={value!r} ({' '.join(flags)})"
    if isinstance(value, list):
        joined = ",".join(value)
        # After a space, the parser would take "-9,-8" for a flag.
        return f"{name}={value!r} ({flag}{'=' if joined.startswith('-') else ' '}{joined!r})"
    if value.startswith("-") and value != "-":
        return f"{name}={value!r} ({flag}={value!r})"
    return f"{name}={value!r} ({flag} {value if value.isidentifier() else repr(value)})"


def quoted(value: Any) -> str:
    """Quote data, shortened and without control codes."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Sequence[Any], most: int = 5) -> str:
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quoted, values[:most])) + rest


def unseen_levels(owner: str, levels: Sequence[Any]) -> str:
    return (
        f"{owner} is an ordered categorical, so its levels that never occur were kept as "
        f"categories: {listed(levels)}. To leave them out, list the others as categories=."
    )
