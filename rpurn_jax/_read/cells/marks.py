"""What other programs write for a missing value."""

import re
from collections.abc import Iterable

import pandas as pd

from rpurn_jax._read.cells.numerals import is_number
from rpurn_jax._read.cells.text import Coded, encode, trim

# Folded, as all marks here are.
MISSING_MARKS = frozenset(
    {"na", "n/a", "<na>", "nan", "nat", "null", "\\n", "#n/a", "#value!", "#ref!", "#div/0!"}
)
# Those of Stata and SAS, and the rest of a spreadsheet's errors.
_OF_PROGRAMS = re.compile(r"\.[a-z_]?|#(null|num|spill|calc|wert|zahl|valeur)!|#name\?|#n[/.]?[vd]")
# TraMineR writes "*" for a missing state, and pads with "%".
_SYMBOLS = re.compile(r"[*%?\u2013\u2014]|-{1,3}|\.{2,3}|n\.a\.")
_SENTINEL = re.compile(r"-[789]|-?(9+[789]|77+|88+)")


def is_mark(text: str) -> bool:
    """Whether folded text can only mean "missing" among numbers or dates."""
    return text in MISSING_MARKS or bool(_OF_PROGRAMS.fullmatch(text))


def suspected_marks(labels: list[str], sentinels: bool) -> list[str]:
    """Return the labels that may mark missing values, with `sentinels` the likes of -99 too."""
    marks = {x for x in labels if is_mark(x.lower())}
    symbols = {x for x in labels if _SYMBOLS.fullmatch(x.lower())}
    rest = [x for x in labels if x not in marks and x not in symbols]
    # Beside "+" or "**", a symbol is a label like them.
    if symbols and rest and all(any(map(str.isalnum, x)) for x in rest):
        marks |= symbols
    if sentinels:
        marks.update(_far_from_the_rest(rest))
    return [x for x in labels if x in marks]


def is_negative_sentinel(text: str) -> bool:
    return (value := value_of(text) or 0) < 0 and bool(_SENTINEL.fullmatch(f"{value:.15g}"))


def _far_from_the_rest(labels: list[str]) -> list[str]:
    odd = [x for x in labels if _SENTINEL.fullmatch(x)]
    values = [value for x in labels if x not in odd and (value := value_of(x)) is not None]
    if len(values) < 2:
        return odd if not values and len(odd) < len(labels) else []
    span = max(values) - min(values)
    return [x for x in odd if not min(values) - span - 1 <= int(x) <= max(values) + span + 1]


def value_of(text: str) -> float | None:
    try:
        return float(text.replace(",", ".")) if is_number(text) else None
    except ValueError:
        return None


def beyond_categories(marks: Iterable[str]) -> list[str]:
    """Return the marks that hold in any column: 99 may well be a real step, or a cluster's name."""
    return [x for x in marks if (value := value_of(x)) is None or value < 0]


def blanked(cells: Coded, marks: Iterable[str]) -> Coded:
    """Empty the cells that hold a mark. The number -99 is also "-99.0"."""
    if not (texts := set(map(trim, marks))):
        return cells
    values = set(map(value_of, texts)) - {None}
    hits = (x in texts or (values and value_of(x) in values) for x in map(trim, cells.texts))
    return Coded(cells.codes, ["" if hit else x for x, hit in zip(cells.texts, hits, strict=True)])


def blanked_column(column: pd.Series, marks: list[str]) -> pd.Series:
    if not marks or column.dtype.kind in "bmM":
        return column
    empty = blanked(encode(column), marks).where(lambda text: not text)
    if column.dtype.kind in "iu" and empty.any():
        # As floats, long whole numbers would lose their last digits.
        column = column.convert_dtypes()
    return column.mask(empty)
