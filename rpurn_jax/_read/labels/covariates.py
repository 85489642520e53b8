"""The columns that are kept as covariates: numbers, dates or levels."""

import re

import numpy as np
import pandas as pd

from rpurn_jax._data.covariates import in_days
from rpurn_jax._data.messages import quoted
from rpurn_jax._read.cells.dates import looks_like_month
from rpurn_jax._read.cells.marks import is_mark
from rpurn_jax._read.cells.numerals import is_number
from rpurn_jax._read.cells.quantities import DAY, measure
from rpurn_jax._read.cells.text import Coded, encode, fold, is_blank
from rpurn_jax._read.labels.spelling import note_doubtful, to_labels
from rpurn_jax._read.options import Options

_SLIPS_AMONG_NUMBERS = 0.1
# Such as $1.50, 12%, (0.75) and 3 kg, and plain numbers too.
_NEARLY_A_NUMBER = re.compile(r"\W{0,3}\d[\d., ]*(\W{1,2}|[a-z]{1,3})?")


def read_covariate(name: str, column: pd.Series, options: Options) -> pd.Series:
    """Return a column as floats, or as a categorical. A frame's own types are kept."""
    is_flag = pd.api.types.infer_dtype(column) == "boolean"
    if is_flag or column.dtype.kind in "iuf" or getattr(column.dtype, "ordered", False):
        return column
    if column.dtype.kind in "mM":
        options.note(f"The covariate {quoted(name)} is counted in days{_since(column)}.")
        return in_days(column)
    cells = encode(column)
    texts = [text for text in map(fold, cells.used()) if text and not is_mark(text)]
    # Months such as "2024-01" stay levels, as a formula would want them.
    as_levels = texts and all(map(looks_like_month, texts))
    if not as_levels and (measured := measure(column, name, options)) is not None:
        if measured.kind == "numbers":
            return pd.Series(measured.values)
        options.note(f"The covariate {quoted(name)} is counted in days since 1970 began.")
        return pd.Series(measured.values / DAY)
    _check_levels(texts, name, options)
    return _levels(cells, ~cells.where(is_blank), name, options)


def _since(times: pd.Series) -> str:
    return " since 1970 began" if times.dtype.kind == "M" else ""


def _check_levels(texts: list[str], name: str, options: Options) -> None:
    """Refuse numbers with a slip among them, and point out levels that look like numbers."""
    words = [text for text in texts if not is_number(text)]
    if len(words) <= _SLIPS_AMONG_NUMBERS * len(texts):
        cause = f"also {quoted(words[0])}" if words else "not all with one decimal mark"
        raise ValueError(f"The covariate {quoted(name)} holds numbers, but {cause}. Correct it.")
    if any(map(_NEARLY_A_NUMBER.fullmatch, texts)):
        options.note(
            f"The covariate {quoted(name)} was read as {len(texts):,} levels, since "
            f"{quoted(words[0])} is not a plain number."
        )


def _levels(cells: Coded, filled: np.ndarray, name: str, options: Options) -> pd.Series:
    labels, codes = to_labels(cells.take(filled), name, options), np.full(len(filled), -1)
    note_doubtful(labels.texts, name, options)
    codes[filled] = labels.codes
    return pd.Series(pd.Categorical.from_codes(codes, labels.texts))
