"""The length of the steps into which spells are cut."""

import re

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.quantities import DAY

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"d": 1, "day": 1, "w": 7, "week": 7}
_ASK_TIME = "a time such as '30s', '15min', 'day', 'week', 'month' or 'year'"


def natural_step(begins: np.ndarray, ends: np.ndarray, kind: str) -> int | str | None:
    """Return the unit in which the spells are counted, or None if time is continuous."""
    times = np.append(begins, ends)
    if kind == "numbers":
        return None if (times % 1).any() else 1
    if (times % DAY).any():
        return None
    at_first = [not (_in_months(x) % 1).any() for x in (begins, ends, ends + DAY)]
    return "month" if at_first[0] and any(at_first[1:]) else "day"


def in_steps(values: np.ndarray, kind: str, step: float | str | None) -> np.ndarray:
    """Return numbers, or times in seconds, as multiples of the step."""
    wanted = "a number above 0" if kind == "numbers" else _ASK_TIME
    if step is None:
        raise ValueError(
            f"The spells have no unit of their own. Pass as {option('step_length')} {wanted}."
        )
    _, count, unit = re.split(r"^([\d.]*(?:e-?\d+)?)\s*", str(step).strip(), maxsplit=1)
    try:
        length = float(count or 1)
        if (kind == "numbers") == bool(unit) or not length > 0:
            raise ValueError(step)
        if (months := _MONTHS.get(unit.lower().removesuffix("s"))) is not None:
            return _in_months(values) / (length * months)
        if (days := _DAYS.get(unit.lower().removesuffix("s"))) is not None:
            return values / (length * days * DAY)
        return values / (length * (pd.Timedelta(f"1{unit}").total_seconds() if unit else 1))
    except ValueError:
        raise ValueError(f"{option('step_length')} must be {wanted}, got {quoted(step)}.") from None


def _in_months(seconds: np.ndarray) -> np.ndarray:
    """Return the months since 1970 began, with a fraction for the days of the last."""
    months = seconds.astype(np.int64).astype("datetime64[s]").astype("datetime64[M]")
    return months.astype(float) + (seconds - months.astype("datetime64[s]").astype(float)) / (
        32 * DAY
    )


def one_unit_after(ends: np.ndarray, unit: int | str | None) -> np.ndarray:
    """Return when spells are over, if each includes the whole of the unit in which it ends."""
    if unit != "month":
        return ends + (DAY if unit == "day" else 1)
    months = np.floor(_in_months(ends)).astype(np.int64) + 1
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(float)


def packed_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Return the likes of 202011 or 20201130 in seconds, if all the numbers are such."""
    known = ~np.isnan(numbers)
    for layout, scale in (("%Y%m", 100), ("%Y%m%d", 10_000)):
        if (
            known.any()
            and (abs(numbers[known] // scale - 2000) <= 100).all()
            and not (numbers[known] % 1).any()
        ):
            dates = pd.to_datetime(
                numbers[known].astype(int).astype(str), format=layout, errors="coerce"
            )
            if dates.notna().all():
                seconds = np.full(len(numbers), np.nan)
                seconds[known] = dates.to_numpy("datetime64[s]").astype(float)
                return seconds
    return None


def may_be_clock_times(begins: np.ndarray, ends: np.ndarray) -> bool:
    """Whether numbers may be such as 930 and 1015, and some spell would then be shorter."""
    hours, minutes = np.divmod(np.stack([begins, ends]), 100)
    valid = (hours >= 0) & (hours <= 24) & (minutes < 60) & (minutes % 1 == 0)
    # Round numbers such as 100 and 250 are no sign of a clock.
    return bool(valid.all() and (minutes % 25).any() and (hours[1] > hours[0]).any())
