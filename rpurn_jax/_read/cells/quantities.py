"""A column of numbers or of times as floats, where the distances matter and not only the order."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.dates import date_readings, iso_times, looks_like_date, looks_like_month
from rpurn_jax._read.cells.marks import is_mark
from rpurn_jax._read.cells.numerals import number_readings
from rpurn_jax._read.cells.text import encode, fold, objects
from rpurn_jax._read.options import Options

DAY = 86_400


class Quantities(NamedTuple):
    """Values with NaN for those missing. Times are in seconds, and dates count from 1970."""

    values: np.ndarray
    kind: Literal["numbers", "times"]


def measure(column: pd.Series, name: str, options: Options) -> Quantities | None:
    """Return a column's values, or None unless all are numbers or all are times."""
    if column.dtype.kind in "iuf":
        return Quantities(column.to_numpy(float, na_value=np.nan), "numbers")
    if column.dtype.kind in "mM":
        return Quantities(_seconds(column), "times")
    cells = encode(column)
    used = np.bincount(cells.codes, minlength=len(cells.texts)) > 0
    texts = np.array([fold(text) for text in cells.texts], object)
    known = used & np.array([bool(text) and not is_mark(text) for text in texts])
    if (parsed := _from_text(texts[known].tolist(), name, options)) is None:
        return None
    values = np.full(len(texts), np.nan)
    values[known] = parsed.values
    return Quantities(values[cells.codes], parsed.kind)


def _seconds(times: pd.Series) -> np.ndarray:
    if times.dtype.kind == "M":
        times = times.dt.tz_localize(None) - pd.Timestamp(0).as_unit(times.dt.unit)
    return times.dt.total_seconds().to_numpy(float, na_value=np.nan)


def point_is_decimal(texts: list[str], options: Options) -> bool:
    """It is, unless commas or semicolons suggest that it may part thousands."""
    return not options.semicolons and not any("," in text for text in texts)


def _from_text(texts: list[str], name: str, options: Options) -> Quantities | None:
    readings = {x: y.astype(float) for x, y in number_readings(texts, options.decimal).items()}
    if "." in readings and point_is_decimal(texts, options):
        return Quantities(readings["."], "numbers")
    if readings:
        choice = f"{option('decimal', '.')} or {option('decimal', ',')}"
        return Quantities(_only_reading(readings, texts, name, choice), "numbers")
    if not all(looks_like_date(text) or looks_like_month(text) for text in texts):
        return None
    if (times := iso_times(objects(map(str.upper, texts)))) is not None and times.notna().all():
        return Quantities(_seconds(times), "times")
    dates = date_readings(texts, name, options)
    readings = {x: y.real + y.imag for x, y in dates.items() if not np.isnan(y).any()}
    if not readings:
        raise ValueError(f"The dates in {quoted(name)} cannot all be read in one way.")
    choice = f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
    return Quantities(_only_reading(readings, texts, name, choice), "times")


def _only_reading(
    readings: dict[str, np.ndarray], texts: list[str], name: str, choice: str
) -> np.ndarray:
    first, *others = readings.values()
    if others and (differ := first != others[0]).any():
        example = quoted(texts[differ.argmax()])
        raise ValueError(f"In {quoted(name)}, {example} can be read in two ways. Pass {choice}.")
    return first
