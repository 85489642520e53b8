"""Clock times with no dates, which start again at midnight."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.quantities import DAY, measure
from rpurn_jax._read.cells.text import cell_text, fold, name_key, objects
from rpurn_jax._read.options import Options

_HOUR = 3600
# Spreadsheets and libraries give a time that has no date one of these.
_NO_DATE = r"1899-12-3[01]|1900-01-01|1970-01-01|(12/30|30[/.]12)[/.]1899"
_CLOCK = re.compile(rf"({_NO_DATE})([ t]|$)|t?((mon|tue|wed|thu|fri|sat|sun)[a-z,.]* )?\d\d?:\d\d")
_CLOCK_NAME = re.compile(r"(.* )?(hour|hr|clock|time|hhmm)( .*)?")
_LATE_ROWS_SHARE = 0.1


def past_midnight(
    column: pd.Series,
    name: str,
    rows: np.ndarray,
    inside: NDArray[np.bool_],
    falls: bool,
    options: Options,
) -> np.ndarray | None:
    """Return sort keys that run on past midnight, or None if the column's own will do.

    `rows` lists the observations by cluster, and `inside` says which follow one of their cluster.
    `falls` is whether the times ever go back from one of those to the next.
    """
    may_be = options.day_start is not None or (
        falls and (column.dtype.kind == "m" or _CLOCK_NAME.fullmatch(name_key(name)))
    )
    seconds, is_sure = _clock(column, bool(may_be), options)
    if options.day_start is not None:
        start, _ = _clock(objects([options.day_start]), True, options)
        if start is None or seconds is None:
            raise ValueError(
                f"{option('day_start')} must be a time such as '18:00', and {quoted(name)} must "
                "hold clock times with no dates."
            )
        return (seconds - start[0]) % DAY
    if seconds is None:
        return None
    changes = np.diff(seconds[rows]) * inside
    ask = (
        f"If a day begins at another time, pass such as {option('day_start', '18:00')}; to keep "
        f"the rows' order, leave out {option('order')}."
    )
    for direction in (-1,) if options.reverse else (1, -1):
        if (midnights := _midnights(direction * changes, int(inside.sum()))) is None:
            continue
        # Shuffled rows can pass for long days in reverse, so that reading takes short steps only.
        if direction < 0 and not options.reverse and not -DAY / 2 <= changes.min() < 0:
            continue
        if not is_sure:
            options.note(
                f"{quoted(name)} was sorted by its values, which moved rows. It may hold clock "
                f"times that run past midnight. {ask}"
            )
            return None
        options.note(
            f"{quoted(name)} has times but no dates, and runs past midnight: a new day was begun "
            f"wherever it jumps by over 12 hours. For one day, pass {option('day_start', '00:00')}."
        )
        days = np.zeros(len(rows))
        days[rows[1:]] = direction * np.cumsum(midnights)
        return seconds + DAY * days
    if is_sure:
        note = f"{quoted(name)} has times but no dates: all were taken as one day."
        if (changes < 0).any() and (changes > 0).any():
            note += f" That moved rows. {ask}"
        options.note(note)
    return None


def _midnights(changes: np.ndarray, steps: int) -> NDArray[np.bool_] | None:
    """Return where a day ends, if otherwise the times run forward but for a few late rows."""
    midnights = changes < -DAY / 2
    late = changes[~midnights & (changes < 0)]
    forward = len(late) <= _LATE_ROWS_SHARE * steps and (late > -_HOUR).all()
    if not midnights.any() or not forward:
        return None
    # After a long silence, an earlier time may as well be one of the same day, out of place.
    silence = DAY + np.median(changes[midnights])
    return midnights if silence <= (8 if (changes > 0).any() else 4) * _HOUR else None


def _clock(column: pd.Series, may_be: bool, options: Options) -> tuple[np.ndarray | None, bool]:
    """Return the seconds since midnight, or None; and whether they can be nothing else.

    Numbers such as 23 or 2330 are read only if they `may_be` clock times.
    """
    is_sure = bool(_CLOCK.match(fold(cell_text(column.iloc[0]))))
    is_number = cell_text(column.iloc[0]).strip().replace(".", "", 1).isdecimal()
    is_number = is_number or column.dtype.kind == "m"
    if getattr(column.dtype, "ordered", False) or not (is_sure or (may_be and is_number)):
        return None, False
    try:
        measured = measure(column, "", options.quiet())
    except ValueError:
        measured = None
    if measured is None or np.isnan(values := measured.values).any():
        return None, False
    if measured.kind == "times":
        day = values.min() // DAY
        one_day = values.max() // DAY == day and (values % DAY).any()
        return (values - day * DAY, is_sure) if one_day or len(values) == 1 else (None, False)
    if values.min() < 0 or values.max() > 2400:
        return None, False
    if values.max() <= 24:
        return values * _HOUR, False
    hours, minutes = np.divmod(values, 100)
    return (hours * _HOUR + minutes * 60 if (minutes < 60).all() else None), False
