"""The columns that are kept as covariates: numbers, dates or levels."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.covariates import Origin, Units, as_covariate
from rpurn_jax._data.messages import quoted
from rpurn_jax._read.cells.dates import looks_like_month
from rpurn_jax._read.cells.marks import beyond_categories, is_mark
from rpurn_jax._read.cells.numerals import is_number
from rpurn_jax._read.cells.quantities import DAY, measure
from rpurn_jax._read.cells.text import Coded, cell_text, encode, fold, is_blank, objects
from rpurn_jax._read.labels.spelling import note_doubtful, to_labels
from rpurn_jax._read.options import Options

_SLIPS_AMONG_NUMBERS = 0.1
_SAMPLED = 1000
# Such as $1.50, 12%, (0.75) and 3 kg, and plain numbers too.
_NEARLY_A_NUMBER = re.compile(r"\W{0,3}\d[\d., ]*(\W{1,2}|[a-z]{1,3})?")
_IN_DAYS = {"dates": "days since 1970 began", "durations": "days"}


def read_covariate(name: str, column: pd.Series, options: Options) -> pd.Series:
    """Return a column as floats, or as a categorical, with the record of its `Origin`."""
    values, units = _read(name, column, options)
    if units.kind in _IN_DAYS and column.dtype.kind != "f":
        options.note(f"The covariate {quoted(name)} is counted in {_IN_DAYS[units.kind]}.")
    names = {role: title for title, role in options.roles}
    marks = tuple(beyond_categories(options.missing_marks))
    origin = Origin({name: units}, names.get("cluster"), names.get("order"), marks)
    return origin.attached_to(values)


def _read(name: str, column: pd.Series, options: Options) -> tuple[pd.Series, Units]:
    """A frame's own types are kept."""
    if getattr(column.dtype, "ordered", False):
        return column, Units()
    if pd.api.types.infer_dtype(column) == "boolean" or column.dtype.kind in "iufmM":
        return as_covariate(name, column)
    cells = encode(column)
    texts = [text for text in map(fold, cells.used()) if text and not is_mark(text)]
    # Months such as "2024-01" stay levels, as a formula would want them.
    as_levels = texts and all(map(looks_like_month, texts))
    # So do numbers that a user has made categorical. The reader's own categoricals hold objects.
    if column.dtype == "category" and column.cat.categories.dtype != object:
        as_levels = as_levels or all(map(is_number, texts))
    if not as_levels:
        if (measured := measure_text(name, column, options)) is not None:
            return measured
        _check_levels(texts, name, options)
    return _levels(cells, ~cells.where(is_blank), name, options), Units()


def measure_text(name: str, column: pd.Series, options: Options) -> tuple[pd.Series, Units] | None:
    """Return numbers or days, with the choices that the column settled, or None for labels.

    One telling cell shows each choice: it has its value under that reading alone.
    """
    if (measured := measure(column, name, options)) is None:
        return None
    values, known = measured.values, ~np.isnan(measured.values)
    exact = dataclasses.replace(options.quiet(), semicolons=False)

    def settled(choice: str, readings: tuple[str, str], rows: Iterable[int]) -> str | None:
        if (given := getattr(options, choice)) or (row := next(iter(rows), None)) is None:
            return given
        text, trials = cell_text(column.iloc[row]), [dict[str, Any]({choice: x}) for x in readings]
        found = [_first_value([text], dataclasses.replace(exact, **x)) for x in trials]
        return readings[found.index(values[row])] if found.count(values[row]) == 1 else None

    if measured.kind == "numbers":
        rows = np.flatnonzero((values % 1 > 0) | (abs(values) >= 1000))[:_SAMPLED]
        cells = zip(rows, map(str, column.iloc[rows]), strict=True)
        marked = (row for row, text in cells if "," in text or "." in text)
        return pd.Series(values), Units(decimal=settled("decimal", (".", ","), marked))
    days = (values[known] // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    unlike = np.flatnonzero(known)[(days - months).astype(int) != months.astype(int) % 12]
    order, zone = settled("date_order", ("dmy", "mdy"), unlike), None
    if ":" in (text := cell_text(column.iloc[known.argmax()])):
        # Beside a time in another zone, one that has a zone is taken to UTC, and one without fails.
        trial = dataclasses.replace(exact, date_order=order or "dmy")
        instant = _first_value([text, "1970-01-01T00:00Z"], trial)
        zone = None if instant is None else round(values[known.argmax()] - instant)
    return pd.Series(values / DAY), Units("dates", zone, date_order=order)


def _first_value(texts: list[str], options: Options) -> float | None:
    try:
        measured = measure(objects(texts), "", options)
    except ValueError:
        return None
    return None if measured is None else measured.values[0]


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
