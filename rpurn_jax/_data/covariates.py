"""Columns of numbers or of levels, with a row for each observation."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rpurn_jax._data.labels import sorted_labels
from rpurn_jax._data.messages import quoted
from rpurn_jax._errors import ArgumentTypeError

CovariatesLike: TypeAlias = pd.DataFrame | Mapping[str, Any]


def as_covariates(columns: CovariatesLike) -> pd.DataFrame:
    """Return a frame of floats and of categoricals of text, with NaN for what is missing."""
    try:
        if hasattr(columns, "get_columns"):  # Polars
            columns = {x.name: x.to_list() for x in columns.get_columns()}
        if not isinstance(columns, pd.DataFrame | Mapping):
            raise TypeError(f"got {type(columns).__name__}")
        # Rows go by position, whatever index a column has.
        own = {str(x): pd.Series(y).reset_index(drop=True) for x, y in columns.items()}
        frame = pd.DataFrame({name: _column(x) for name, x in own.items()})
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(
            f"covariates must be a data frame, or a mapping from names to columns: {error}."
        ) from None
    for name, column in own.items():
        if len(column) != len(frame):
            raise ValueError(
                f"In covariates, {quoted(name)} has {len(column)} of {len(frame)} rows."
            )
    return frame


def in_days(times: pd.Series) -> pd.Series:
    """Return durations in days, and dates in days since 1970 began, on their own clock."""
    if times.dtype.kind == "M":
        times = times.dt.tz_localize(None) - pd.Timestamp(0).as_unit(times.dt.unit)
    return times / np.timedelta64(1, "D")


def _column(values: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(values)
    if kind in ("date", "datetime", "timedelta") and values.dtype == object:
        values = pd.to_timedelta(values) if kind == "timedelta" else pd.to_datetime(values)
    if values.dtype.kind in "mM":
        return in_days(values)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
        return pd.Series(values.to_numpy(float, na_value=np.nan))
    if values.dtype != "category":
        values = pd.Series(pd.Categorical(values, sorted_labels(values.dropna().unique())))
    return values.cat.remove_unused_categories().cat.rename_categories(str).cat.as_unordered()
