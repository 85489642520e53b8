"""Columns of numbers or of levels, with a row for each observation.

A date and a price are both floats here. So a record of where the columns came from goes with them,
in pandas' `attrs`, and lets later values be read as these were.
"""

import datetime
import json
import re
import zoneinfo
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rpurn_jax._data.labels import sorted_labels
from rpurn_jax._data.messages import quoted
from rpurn_jax._errors import ArgumentTypeError

CovariatesLike: TypeAlias = pd.DataFrame | Mapping[str, Any]

_RECORD = "rpurn_origin"
_DAY, _QUARTER_HOUR = 86_400, 900


class Units(NamedTuple):
    """What a column's numbers count, and how its text was read.

    Attributes:
        kind: "unknown" in a fit that was saved without the record.
        zone: the clock of dates that had a time zone: its name, or its seconds east of Greenwich.
    """

    kind: Literal["numbers", "dates", "durations", "unknown"] = "numbers"
    zone: str | int | None = None
    decimal: str | None = None
    date_order: str | None = None


class Origin(NamedTuple):
    """The units of all but plain numbers and levels, and what is known of their source.

    Attributes:
        cluster, order: the names of the source's columns for those.
        marks: what marked a missing value.
    """

    units: dict[str, Units]
    cluster: str | None = None
    order: str | None = None
    marks: tuple[str, ...] = ()

    @classmethod
    def of(cls, columns: Any) -> "Origin":
        """Return the record of a frame or a column."""
        return cls.from_json(getattr(columns, "attrs", {}).get(_RECORD, "{}"))

    @classmethod
    def from_json(cls, text: str) -> "Origin":
        record = json.loads(text)
        units = {name: Units(**x) for name, x in record.pop("units", {}).items()}
        return cls(units, marks=tuple(record.pop("marks", ())), **record)

    def to_json(self) -> str:
        units = {name: x._asdict() for name, x in self.units.items()}
        return json.dumps(self._asdict() | {"units": units})

    def attached_to(self, columns: Any) -> Any:
        """Return a frame or a column with this record, in text, since pandas copies it often."""
        columns = columns.copy(deep=False)
        columns.attrs = {_RECORD: self.to_json()} if any(self) else {}
        return columns


def as_columns(columns: CovariatesLike) -> dict[str, pd.Series]:
    """Return the columns with their own types. Rows go by position, whatever index a column has."""
    try:
        if hasattr(columns, "get_columns"):  # Polars
            columns = {x.name: x.to_list() for x in columns.get_columns()}
        if not isinstance(columns, pd.DataFrame | Mapping):
            raise TypeError(f"got {type(columns).__name__}")
        own = {str(x): y if isinstance(y, pd.Series) else pd.Series(y) for x, y in columns.items()}
    except (TypeError, ValueError) as error:
        raise _not_columns(error) from None
    rows = max(map(len, own.values()), default=0)
    for name, column in own.items():
        if len(column) != rows:
            raise ValueError(f"In covariates, {quoted(name)} has {len(column)} of {rows} rows.")
    return {name: column.reset_index(drop=True) for name, column in own.items()}


def as_covariates(columns: CovariatesLike) -> pd.DataFrame:
    """Return a frame of floats and of categoricals of text, with NaN for what is missing."""
    own = as_columns(columns)
    try:
        pairs = {name: as_covariate(name, column) for name, column in own.items()}
    except (TypeError, ValueError) as error:
        raise _not_columns(error) from None
    source = next(filter(any, map(Origin.of, own.values())), Origin({}))
    origin = source._replace(units={name: x for name, (_, x) in pairs.items() if x != Units()})
    return origin.attached_to(pd.DataFrame({name: x for name, (x, _) in pairs.items()}))


def as_covariate(
    name: str, values: pd.Series, zone: str | int | None = None
) -> tuple[pd.Series, Units]:
    """Return floats or levels. Dates that have a time zone are taken to `zone`, if there is one."""
    kind = pd.api.types.infer_dtype(values)
    if kind == "timedelta":
        values = pd.to_timedelta(values)
    elif kind in ("date", "datetime"):
        zones = {getattr(x, "tzinfo", None) for x in values.dropna()}
        values = pd.to_datetime(values, utc=len(zones) > 1 and None not in zones)
    if values.dtype.kind == "m":
        return in_days(values), Units("durations")
    if values.dtype.kind == "M":
        if values.dt.tz is None:
            return in_days(values), Units("dates")
        zone = _zone_of(values) if zone is None else zone
        return in_days(values.dt.tz_convert(time_zone(zone))), Units("dates", zone)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
        units = Origin.of(values).units.get(name, Units())
        return pd.Series(values.to_numpy(float, na_value=np.nan)), units
    if values.dtype != "category":
        values = pd.Series(pd.Categorical(values, sorted_labels(values.dropna().unique())))
    levels = values.cat.remove_unused_categories().cat.rename_categories(str).cat.as_unordered()
    return levels, Units()


def in_days(times: pd.Series) -> pd.Series:
    """Return durations in days, and dates in days since 1970 began, on their own clock."""
    if times.dtype.kind == "M":
        times = times.dt.tz_localize(None) - pd.Timestamp(0).as_unit(times.dt.unit)
    return times / np.timedelta64(1, "D")


def as_dates(days: pd.Series) -> pd.Series:
    """Undo `in_days`, to the microsecond."""
    return pd.to_datetime((1e6 * _DAY * days).round(), unit="us")


def time_zone(zone: str | int) -> datetime.tzinfo:
    if isinstance(zone, str):
        return zoneinfo.ZoneInfo(zone)
    return datetime.timezone(datetime.timedelta(seconds=zone))


def with_zones_from(times: np.ndarray | None, covariates: pd.DataFrame) -> pd.DataFrame:
    """Tell the clock of a column with no record, if it is the data's own times, which are UTC."""
    if times is None or times.dtype.kind != "M":
        return covariates
    origin = Origin.of(covariates)
    for name in [name for name, x in origin.units.items() if x == Units("unknown")]:
        ahead = _DAY * (covariates[name] - in_days(pd.Series(times))).to_numpy()
        zone = _QUARTER_HOUR * np.round(ahead[0] / _QUARTER_HOUR)
        if abs(zone) < _DAY and (abs(ahead - zone) < 1e-3).all():
            origin.units[name] = Units("unknown", int(zone))
    return origin.attached_to(covariates)


def _zone_of(times: pd.Series) -> str | int:
    zone = times.dt.tz
    if (offset := zone.utcoffset(None)) is not None:
        return int(offset.total_seconds())
    # dateutil's zones print as the path of their file.
    name = re.sub(r"^tzfile\('(.*zoneinfo/)?|'\)$", "", str(zone))
    try:
        return zoneinfo.ZoneInfo(name).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return next((int(x.utcoffset().total_seconds()) for x in times.dropna()), 0)


def _not_columns(error: Exception) -> ArgumentTypeError:
    return ArgumentTypeError(
        f"covariates must be a data frame, or a mapping from names to columns: {error}."
    )
