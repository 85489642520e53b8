"""Reading new covariates as the fitted ones were read: their types, units, time zone and levels."""

from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd

from rpurn_jax._data.covariates import Origin, Units, as_covariate, as_dates, time_zone
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._read.cells.marks import blanked_column
from rpurn_jax._read.cells.text import Coded, encode, fold, is_blank, name_key
from rpurn_jax._read.labels.covariates import measure_text
from rpurn_jax._read.options import Options
from rpurn_jax._warnings import InputWarning, warn

_FLAGS = {"false": "0", "true": "1"}
# Further than this from the fitted values, new ones are likely to be in other units.
_FAR_IN_RANGES, _FAR_IN_DAYS = 100, 3653
_WANTED = {
    "numbers": "plain numbers",
    "dates": "dates, such as 2024-01-31",
    "durations": "durations, or numbers of days",
    "unknown": "numbers or dates",
}


def column_named(name: str | None, columns: Iterable[str]) -> str | None:
    """Return the column of that name. As in `read`, case and spacing count only if they must."""
    alike = [x for x in columns if name is not None and name_key(x) == name_key(name)]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def label_positions(cells: Coded, labels: Sequence[Hashable]) -> np.ndarray:
    """Return each cell's place among the labels, or -1. So 2.0 finds "02", and True "TRUE"."""
    exact = {str(x): i for i, x in enumerate(labels)}
    alike: dict[Hashable, int] = {}
    for text, i in exact.items():
        key = _meaning(text)
        alike[key] = -1 if key in alike else i
    places = [exact[x] if x in exact else alike.get(_meaning(x), -1) for x in cells.texts]
    return np.array(places, int)[cells.codes]


def _meaning(text: str) -> Hashable:
    text = fold(text).removesuffix(" 00:00:00")
    try:
        number = Decimal(_FLAGS.get(text, text))
    except InvalidOperation:
        return text
    return number if number.is_finite() else text


def read_like(name: str, column: pd.Series, fitted: pd.DataFrame, is_coded: bool) -> pd.Series:
    """Return a column in the terms of the fitted one. With `is_coded`, numbers are levels."""
    origin, past = Origin.of(fitted), fitted[name]
    column = blanked_column(column, list(origin.marks))
    if past.dtype == "category":
        cells, levels = encode(column), past.cat.categories.tolist()
        codes = label_positions(cells, levels)
        _check_known(name, cells.take((codes < 0) & ~cells.where(is_blank)).used(), levels)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=past.dtype))

    units = origin.units.get(name, Units())
    values, own = _measured(name, column, units, past.isin((0, 1)).all())
    is_dated = "dates" in (units.kind, own.kind)
    reach = np.ptp(past) + _FAR_IN_DAYS if is_dated else _FAR_IN_RANGES * np.ptp(past)
    is_far = (values < past.min() - reach) | (values > past.max() + reach)
    if own.kind == "dates" and units.kind in ("numbers", "unknown"):
        # Numbers that lie among the dates are days since 1970, which the user had counted.
        suits = not is_far.any()
    else:
        suits = own.kind in ("numbers", "unknown", units.kind) or units.kind == "unknown"
    if not suits:
        wanted = _WANTED["numbers" if units.kind == "unknown" else units.kind]
        raise ValueError(f"{quoted(name)} must hold {wanted}, as in the fit, but has {own.kind}.")
    if own.kind == "dates":
        values = _on_clock(name, values, own.zone, units)
    if is_coded:
        new, known = (dict.fromkeys(map("{:.15g}".format, np.unique(x))) for x in (values, past))
        _check_known(name, [x for x in new if x not in known and x != "nan"], list(known))
    if is_far.any():
        counted = ", in days since 1970 began" if is_dated else ""
        doubt = (
            f"{quoted(name)} is {values[is_far].iloc[0]:.12g}{counted}, far from the fitted "
            f"{past.min():.12g} to {past.max():.12g}. Check that it has the same units."
        )
        warn([InputWarning(doubt)])
    return values


def _measured(name: str, column: pd.Series, units: Units, is_flag: bool) -> tuple[pd.Series, Units]:
    values, own = as_covariate(name, column, units.zone)
    if values.dtype != "category":
        return values, own
    cells = encode(column)
    if is_flag and ((flags := label_positions(cells, (0, 1))) >= 0).all():
        return pd.Series(flags, dtype=float), Units()
    options = Options(decimal=units.decimal, date_order=units.date_order)
    problem = f"{quoted(name)} must hold {_WANTED[units.kind]}, as in the fit"
    try:
        measured = measure_text(name, column, options)
        if measured and measured[1].kind == "numbers" and units.kind == "dates":
            # Such as "20240131". Days since 1970 come as numbers, and not as text.
            return as_covariate(name, pd.to_datetime(column.astype(str), format="ISO8601"))
    except ValueError as error:
        # The reader's advice is of options that only `read` has.
        cause = str(error).partition(" Pass ")[0].partition("\n")[0]
        raise ValueError(f"{problem}. {cause}") from None
    if measured is None:
        raise ValueError(f"{problem}, but has {listed(cells.used())}.")
    return measured


def _on_clock(name: str, days: pd.Series, zone: str | int | None, units: Units) -> pd.Series:
    """Return days on the fitted clock. Where only one side has a time zone, that is a guess."""
    if units.kind == "unknown":
        doubt = "" if zone is None else "The saved fit does not record the time zone of {}"
    elif units.zone is None:
        doubt = "" if zone is None else "{} has a time zone here, and had none in the fit"
    else:
        doubt = "{} had a time zone in the fit, and has none here" if zone is None else ""
    if doubt:
        clock = time_zone((zone or 0) if units.zone is None else units.zone)
        warn([InputWarning(f"{doubt.format(quoted(name))}. It was taken to be {clock} in both.")])
    if zone is None or units.zone in (None, zone):
        return days
    instants = as_dates(days).dt.tz_localize(time_zone(zone), ambiguous="infer")
    return as_covariate(name, instants, units.zone)[0]


def _check_known(name: str, unknown: list[str], levels: list[str]) -> None:
    if unknown:
        raise ValueError(
            f"{quoted(name)} holds {listed(unknown)}, which the fit never saw. Its levels are "
            f"{listed(levels, 20)}."
        )
