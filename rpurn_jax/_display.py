"""Showing results at a prompt and in a notebook. Labels from the data always stay text."""

import html
import math
import numbers
import textwrap
from collections.abc import Iterable
from typing import Any, TypeAlias

import pandas as pd

Block: TypeAlias = str | pd.DataFrame

_WIDTH = 100


class Displayed:
    """A result that shows itself as paragraphs and tables."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def as_text(blocks: Iterable[Block]) -> str:
    return "\n".join(
        textwrap.fill(printable(block), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        if isinstance(block, str)
        else textwrap.indent(_formatted(block).to_string(), "  ")
        for block in blocks
    )


def as_html(blocks: Iterable[Block]) -> str:
    # The class keeps a notebook from typesetting a label such as "$5-$10".
    parts = (
        f"<p>{html.escape(printable(block))}</p>"
        if isinstance(block, str)
        else _formatted(block).to_html(border=0, escape=True)
        for block in blocks
        if len(block)
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def warning_blocks(sentences: Iterable[str]) -> list[Block]:
    return [f"Warning: {sentence}" for sentence in sentences]


def printable(label: Any, longest: int | None = None) -> str:
    """Return a label with its control codes spelled out, shortened in the middle if long."""
    if not (text := str(label)).isprintable():
        text = "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
    if longest is None or len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"


def named(label: Any, noun: str, longest: int) -> str:
    """Return a label for a sentence, in which a bare number would need its noun."""
    text = printable(label, longest)
    return text if any(map(str.isalpha, text)) else f"{noun} {text}"


def number(value: Any) -> str:
    """Return about four significant digits, and a dash for what is undefined."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return "-" if value is None else printable(value, 48)
    if math.isnan(value):
        return "-"
    if isinstance(value, numbers.Integral) or 1000 <= abs(float(value)) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.2g}" if abs(float(value)) < 1e-3 else f"{value:.4g}"


def p_value(value: float) -> str:
    return "p < 1e-300" if value < 1e-300 else f"p = {value:.3g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        [[number(value) for value in row] for row in table.astype(object).to_numpy()],
        index=[printable(label, 48) for label in table.index],
        columns=[printable(label, 24) for label in table.columns],
    )
