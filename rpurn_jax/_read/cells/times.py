"""From a column of numbers or dates to keys that sort as the times do."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._data.times import plain_times
from rpurn_jax._read.cells.dates import date_readings, dotted_dates, iso_times
from rpurn_jax._read.cells.marks import is_mark
from rpurn_jax._read.cells.numerals import is_number, number_readings
from rpurn_jax._read.cells.quantities import DAY, point_is_decimal
from rpurn_jax._read.cells.text import encode, fold, objects
from rpurn_jax._read.options import Options

_COUNTERS = (
    re.compile(r"(?P<year>)(?P<unit>[^\W\d][^\d]*|#)(?P<number>\d+)"),
    re.compile(r"(?P<year>\d{4})[ -]?(?P<unit>[qwmh])(?P<number>\d\d?)"),
)
_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
# From 1990 to 2100, in seconds since 1970.
_EARLIEST, _LATEST = 6.3e8, 4.1e9


class Times(NamedTuple):
    """A sort key for each row, and the numbers or dates, unless only their order is certain."""

    keys: np.ndarray
    values: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Times":
        return Times(self.keys[rows], None if self.values is None else self.values[rows])


def time_keys(column: pd.Series, name: str, options: Options) -> tuple[Times, NDArray[np.bool_]]:
    """Return each row's time, and whether the row has one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered:
            return Times(column.cat.codes.to_numpy(), None), column.notna().to_numpy()
    elif (kind := pd.api.types.infer_dtype(column)) in ("floating", "mixed-integer-float"):
        column = column.where(column.notna(), np.nan).astype(float)
    elif kind == "integer" and column.dtype == object:
        column = column.infer_objects()
    elif kind == "string" and (times := iso_times(column)) is not None:
        column = times
    known = column.notna().to_numpy()
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        index = pd.Index(column)
        if hasattr(index, "asi8"):
            return Times(index.asi8, plain_times(index)), known
    elif column.dtype.kind in "iuf":
        keys = column.fillna(0).to_numpy()
        if not _are_packed_dates(keys[known]):
            return _in_one_unit(Times(keys, keys), name, options), known
    return _text_keys(column, name, options)


def _text_keys(column: pd.Series, name: str, options: Options) -> tuple[Times, NDArray[np.bool_]]:
    codes, texts = encode(column)
    used, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    texts = [fold(texts[code]) for code in used]
    known = np.array([bool(text) and not is_mark(text) for text in texts])
    if not known.any():
        return Times(codes, None), known[codes]
    rows = column.index.to_numpy()[first]
    times = _parsed(np.array(texts, object)[known].tolist(), rows[known], name, options)
    return times.take((known.cumsum() - 1)[codes]), known[codes]


def _parsed(texts: list[str], rows: np.ndarray, name: str, options: Options) -> Times:
    if (iso := iso_times(objects(map(str.upper, texts)))) is not None and iso.notna().all():
        return Times(pd.DatetimeIndex(iso).asi8, plain_times(iso))
    if numbers := number_readings(texts, options.decimal):
        values = next(iter(numbers.values()))
        _check_not_dotted(texts, values, name, options)
        if not _are_packed_dates(values):
            choice = f"{option('decimal', '.')} or {option('decimal', ',')}"
            problem = "a decimal mark or a thousands separator"
            ranks = _agreed(numbers, texts, name, problem, choice)
            if "." in numbers and point_is_decimal(texts, options):
                numbers = {".": numbers["."]}
            times = Times(ranks, _as_numbers(values) if _are_alike(numbers) else None)
            return _in_one_unit(times, name, options)
        texts = [f"{n // 10**6}/{n // 10**4 % 100}/{n % 10**4}" for n in map(int, values)]
    elif (counters := _counters(texts)) is not None:
        return counters
    dates = date_readings(texts, name, options)
    if whole := {order: times for order, times in dates.items() if not np.isnan(times).any()}:
        choice = f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
        ranks = _agreed(whole, texts, name, "the day or the month first", choice)
        return Times(ranks, _as_dates(next(iter(whole.values()))) if _are_alike(whole) else None)
    raise ValueError(_unreadable(texts, rows, dates, name, options))


def _in_one_unit(times: Times, name: str, options: Options) -> Times:
    """Bring times since 1970 to one unit, and point out other numbers of two far-apart sizes."""
    values = times.values
    if values is None or not len(values) or not _EARLIEST <= values.max() < np.inf:
        return times
    # Zero and the likes of -1 stand for a missing time, and have no unit.
    timed = values > 0
    least, most = float(values[timed].min()), float(values.max())
    if most < 100 * least:
        return times
    powers = np.log10(np.maximum(values, _EARLIEST, dtype=float) / _EARLIEST).astype(int) // 3
    seconds = values / 1000.0**powers
    if powers.max() < len(_UNITS) and ((seconds >= _EARLIEST) & (seconds <= _LATEST))[timed].all():
        units = " and ".join(_UNITS[power] for power in np.unique(powers[timed]))
        options.note(f"{quoted(name)} mixes {units} since 1970. All were taken to seconds.")
        # Whole numbers of the finest unit keep digits that the seconds would lose.
        finest = values * 1000 ** (powers.max() - powers)
        return Times(finest, finest / 1000.0 ** powers.max())
    if least > 10_000 and not ((values > 2 * least) & (values < most / 2)).any():
        options.note(
            f"{quoted(name)} has numbers of two sizes, such as {least:.0f} and {most:.0f}, and was "
            f"sorted by them. If they are in different units, write them in one, or leave out "
            f"{option('order')} to keep the rows' order."
        )
    return times


def _are_alike(readings: dict[str, np.ndarray]) -> bool:
    first, *others = readings.values()
    return all((first == other).all() for other in others)


def _as_numbers(values: np.ndarray) -> np.ndarray:
    is_whole = abs(values).max() < 2**63 and not (values % 1).any()
    return values.astype(np.int64 if is_whole else float)


def _as_dates(seconds: np.ndarray) -> np.ndarray | None:
    """Return `date_readings` to the microsecond, or None for clock times, which have no date."""
    if abs(seconds.real).max() < 2 * DAY:
        return None
    whole, fraction = seconds.real.astype(np.int64), np.round(1e6 * seconds.imag).astype(np.int64)
    return (10**6 * whole + fraction).astype("datetime64[us]")


def _agreed(
    readings: dict[str, np.ndarray], texts: list[str], name: str, problem: str, choice: str
) -> np.ndarray:
    """Return ranks, unless the readings put the rows in different orders."""
    ranks = [np.unique(values, return_inverse=True)[1] for values in readings.values()]
    if (ranks[0] != ranks[-1]).any():
        first, second = readings.values()
        raise ValueError(
            f"In {quoted(name)}, {quoted(texts[(first != second).argmax()])} may have {problem}, "
            f"and the order of the rows depends on it. Pass {choice}."
        )
    return ranks[0]


def _check_not_dotted(texts: list[str], values: np.ndarray, name: str, options: Options) -> None:
    if options.decimal is None and (dates := dotted_dates(texts)) is not None:
        choice = f"{option('decimal', '.')} for numbers, or write the dates in full"
        _agreed({".": values, "date": dates}, texts, name, "a month in it", choice)


def _are_packed_dates(values: np.ndarray) -> bool:
    """Whether numbers are dates like 31012024, which do not sort as numbers."""
    if not len(values) or not 1_01_1900 <= values.min() <= values.max() <= 31_12_2100:
        return False
    whole = values.astype(np.int64)
    first, second, year = whole // 10**6, whole // 10**4 % 100, whole % 10**4
    valid = (second >= 1) & (second <= 31) & (np.minimum(first, second) <= 12)
    return bool((valid & (whole == values) & (year >= 1900) & (year <= 2100)).all())


def _counters(texts: list[str]) -> Times | None:
    """Read "trial 2" and "trial 10", or "2024q1" and "2024q2", by their numbers."""
    for pattern in _COUNTERS:
        matches = [m for m in map(pattern.fullmatch, texts) if m]
        if len(matches) == len(texts) and len({m["unit"] for m in matches}) == 1:
            numbers = np.array([100 * int(m["year"] or 0) + int(m["number"]) for m in matches])
            ranks = np.unique(numbers, return_inverse=True)[1]
            return Times(ranks, None if matches[0]["year"] else _as_numbers(numbers))
    return None


def _unreadable(
    texts: list[str], rows: np.ndarray, dates: dict[str, np.ndarray], name: str, options: Options
) -> str:
    def cell(failed: np.ndarray) -> str:
        return f"{quoted(texts[failed.argmax()])} in row {rows[failed.argmax()]}"

    not_number = np.array([not is_number(text) for text in texts])
    not_date = np.isnan(list(dates.values()))
    if not not_number.any():
        return (
            f"The numbers in {quoted(name)} do not all have the same decimal mark"
            f"{f', {options.decimal!r}' if options.decimal else ''}. Check {option('decimal')}."
        )
    if not not_date.all(axis=0).any():
        return (
            f"{quoted(name)} mixes dates with the day first, like {cell(not_date[1])}, and with "
            f"the month first, like {cell(not_date[0])}. Write them all one way."
        )
    failed = min(not_number, np.asarray(not_date.all(axis=0)), key=np.sum)
    setting = f" under {option('date_order', options.date_order)}" if options.date_order else ""
    message = (
        f"{quoted(name)} must hold only numbers or only dates to give the order{setting}, but has "
        f"{cell(failed)}. Correct it, or leave out {option('order')} to keep the rows' order."
    )
    if failed.sum() <= 2 and rows[failed].max() <= 3 < len(rows):
        more = "a larger " if options.header_rows else ""
        message += f" If that row belongs to the header, pass {more}{option('header_rows')}."
    return message
