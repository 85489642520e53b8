"""The time between observations, whether it can tell a half-life, and how one is printed."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from rpurn_jax._data.messages import option
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._display import number
from rpurn_jax._warnings import IdentifiabilityWarning, RpurnWarning

# The standard deviation of the gaps over their mean. Months have 0.03, and rounded times less.
_EVEN, _NEARLY_EVEN = 1e-3, 0.1
_DAYS_IN = {
    "years": 365.25,
    "days": 1.0,
    "hours": 1 / 24,
    "minutes": 1 / 1440,
    "seconds": 1 / 86_400,
    "milliseconds": 1 / 86_400_000,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """Times are in days if they are dates, and otherwise in their own units.

    Attributes:
        gaps: for each observation, the time since its cluster's last, and 0 for the first.
        typical: the time that a step takes: the median of the positive gaps, times their share.
        span: the longest time that a cluster covers.
    """

    gaps: Any
    typical: Any
    span: Any
    is_dated: bool = dataclasses.field(metadata={"static": True})

    @property
    def middle(self) -> Any:
        """The half-life midway, in ratio, between those too short and too long to be seen."""
        return self.typical**0.5 * self.span**0.5

    def take(self, observations: np.ndarray) -> "Clock":
        """Keep whole clusters, or their beginnings."""
        return dataclasses.replace(self, gaps=self.gaps[observations])

    def on(self, data: Sequences) -> "Clock":
        """Return the same clock on other data."""
        gaps = gaps_of(data)
        self.check_kind(np.asarray(data.times))
        return dataclasses.replace(self, gaps=gaps)

    def check_kind(self, times: np.ndarray) -> None:
        if (times.dtype.kind == "M") != self.is_dated:
            fitted, new = ("dates", "numbers") if self.is_dated else ("numbers", "dates")
            raise ValueError(f"The fit's times are {fitted}, and the new ones are {new}.")

    def natural_unit(self, time: float) -> tuple[str, float]:
        """Return the name and the length of the unit that suits a time."""
        if not self.is_dated:
            return "units of time", 1.0
        units = list(_DAYS_IN.items())
        return next((unit for unit in units if time >= 1.5 * unit[1]), units[-1])

    def in_words(self, time: float) -> str:
        name, length = self.natural_unit(time)
        return f"{rounded(time / length)} {name}"


def rounded(value: float) -> str:
    return number(float(f"{value:.3g}"))


def rate_of(half_life: Any) -> Any:
    return math.log(2) / half_life


def elapsed(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return the time between two arrays of times, as floats."""
    difference = later - earlier
    return difference / (np.timedelta64(1, "D") if difference.dtype.kind == "m" else 1.0)


def gaps_of(data: Sequences) -> np.ndarray:
    if data.times is None:
        raise ValueError(
            "A clock needs the time of each observation, and this data has only their order. Read "
            f"it with {option('order')} naming a column of dates or numbers, or give Sequences "
            "its times=."
        )
    if not np.isfinite(data.times).all():
        raise ValueError("A clock needs finite times, and the data has an infinite one.")
    times = data.times.astype(float) if data.times.dtype.kind == "f" else data.times
    gaps = elapsed(np.roll(times, 1), times)
    gaps[data.starts] = 0
    return gaps


def clock_of(data: Sequences) -> Clock:
    gaps = gaps_of(data)
    if not gaps.any():
        raise ValueError(
            "No time passes within any cluster, so a clock would do nothing. Check which column "
            f"gives the times: {option('order')}."
        )
    between = np.delete(gaps, data.starts)
    typical = np.median(between[between > 0]) * (between > 0).mean()
    span = np.add.reduceat(gaps, data.starts).max()
    return Clock(gaps, np.array(typical), np.array(span), np.asarray(data.times).dtype.kind == "M")


def check_uneven(clock: Clock, data: Sequences) -> None:
    if _unevenness(clock, data) < _EVEN:
        raise ValueError(
            f"The observations are evenly spaced, {clock.in_words(clock.gaps.max())} apart. Fading "
            "by time is then the same as fading by steps, so the data cannot tell a half-life from "
            f"beta. Leave out {option('clock')}, and read the half-life in steps."
        )


def spacing_doubts(clock: Clock, data: Sequences) -> list[RpurnWarning]:
    if _unevenness(clock, data) >= _NEARLY_EVEN:
        return []
    doubt = (
        "The observations are almost evenly spaced, so the data can hardly tell fading by time "
        "from fading by steps. Together, half_life and beta are better known than either is alone."
    )
    return [IdentifiabilityWarning(doubt)]


def _unevenness(clock: Clock, data: Sequences) -> float:
    between = np.delete(clock.gaps, data.starts)
    return float((between / between.mean()).std())
