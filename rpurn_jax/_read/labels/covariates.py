"""The columns that are kept as covariates: numbers, dates or levels."""

import re

import numpy as np
import pandas as pd

from rpurn_jax._data.covariates import in_days
from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.dates import date_readings, iso_times, looks_like_date
from rpurn_jax._read.cells.numerals import is_number, number_readings
from rpurn_jax._read.cells.text import MISSING_MARKS, Coded, encode, fold, objects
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
    used = np.bincount(cells.codes, minlength=len(cells.texts)) > 0
    texts = np.array([fold(text) for text in cells.texts], object)
    filled = used & (texts != "")
    known = filled & ~np.isin(texts, list(MISSING_MARKS))
    values = np.full(len(texts), np.nan)
    if (found := _numbers(texts[known].tolist(), name, options)) is not None:
        values[known] = found
        return pd.Series(values[cells.codes])
    return _levels(cells, filled[cells.codes], name, options)


def _since(times: pd.Series) -> str:
    return " since 1970 began" * (times.dtype.kind == "M")


def _numbers(texts: list[str], name: str, options: Options) -> np.ndarray | None:
    """Return the texts as numbers, if all are numbers or all are dates."""
    choice = f"{option('decimal', '.')} or {option('decimal', ',')}"
    readings = {x: y.astype(float) for x, y in number_readings(texts, options.decimal).items()}
    # A point is a decimal mark, unless semicolons suggest that commas are.
    if "." in readings and not options.semicolons and not any("," in text for text in texts):
        return readings["."]
    if texts and not readings and all(map(looks_like_date, texts)):
        options.note(f"The covariate {quoted(name)} is counted in days since 1970 began.")
        if (times := iso_times(objects(map(str.upper, texts)))) is not None and times.notna().all():
            return in_days(times).to_numpy()
        choice = f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
        seconds = date_readings(texts, name, options)
        readings = {
            x: (y.real + y.imag) / 86_400 for x, y in seconds.items() if not np.isnan(y).any()
        }
        if not readings:
            raise ValueError(f"The dates in {quoted(name)} cannot all be read in one way.")
    if not readings:
        words = [text for text in texts if not is_number(text)]
        if len(words) <= _SLIPS_AMONG_NUMBERS * len(texts):
            cause = f"also {quoted(words[0])}" if words else "not all with one decimal mark"
            raise ValueError(
                f"The covariate {quoted(name)} holds numbers, but {cause}. Correct it."
            )
        if any(map(_NEARLY_A_NUMBER.fullmatch, texts)):
            options.note(
                f"The covariate {quoted(name)} was read as {len(texts):,} levels, since "
                f"{quoted(words[0])} is not a plain number."
            )
        return None
    first, *others = readings.values()
    if others and (differ := first != others[0]).any():
        example = quoted(texts[differ.argmax()])
        raise ValueError(f"In {quoted(name)}, {example} can be read in two ways. Pass {choice}.")
    return first


def _levels(cells: Coded, filled: np.ndarray, name: str, options: Options) -> pd.Series:
    labels, codes = to_labels(cells.take(filled), name, options), np.full(len(filled), -1)
    note_doubtful(labels.texts, name, options)
    codes[filled] = labels.codes
    return pd.Series(pd.Categorical.from_codes(codes, labels.texts))
