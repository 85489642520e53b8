"""The time of each observation: a number, or a date."""

from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.labels import to_array
from rpurn_jax._errors import ArgumentTypeError


def plain_times(values: Any) -> np.ndarray:
    """Return numbers or datetime64. A time with a zone becomes UTC, and a duration days."""
    index = pd.Index(values)
    if pd.api.types.infer_dtype(index) in ("date", "datetime"):
        index = pd.to_datetime(index, utc=True)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    return np.array(index / np.timedelta64(1, "D") if index.dtype.kind == "m" else index)


def as_times(times: Any, lengths: np.ndarray) -> np.ndarray:
    """Check that each observation has a time, and that a cluster's never go back."""
    if (shape := to_array("times", times).shape) != (lengths.sum(),):
        raise ValueError(
            f"times must have one value for each of the {lengths.sum():,} observations, got the "
            f"shape {shape}."
        )
    times = plain_times(times)
    if times.dtype.kind not in "iufM":
        raise ArgumentTypeError("times must be numbers or dates. For text, use pandas.to_datetime.")
    if pd.isna(times).any():
        raise ValueError(f"times is missing at position {pd.isna(times).argmax():,}.")
    back = np.flatnonzero(times[1:] < times[:-1]) + 1
    if len(back := np.setdiff1d(back, lengths.cumsum())):
        raise ValueError(f"times goes back within a cluster, at position {back[0]:,}.")
    return times


def in_words(time: Any) -> str:
    """Write a number as it is, and a date with no more of the clock than it needs."""
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return f"{time:.12g}" if isinstance(time, float | np.floating) else str(time)
