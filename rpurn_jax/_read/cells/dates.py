"""Dates and times written as text."""

import re
import warnings

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.options import Options
from rpurn_jax._warnings import FILTERS_LOCK

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
MONTH_AND_NUMBER = rf"{_MONTH}[-/. ']{{0,2}}\d\d|\d\d?[-/. ]{_MONTH}"
_STAMP = re.compile(
    r"(?P<before>.*?)t?(?<![\d:])(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d|60)(?P<fraction>[.,]\d+)?)?(?![\d:])\s*(?P<half>[ap](?=\.?m))?"
    rf"(?:\.?m\.?)?\s*(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|z\b|(?!{_MONTH})[a-z]{{3,4}}\b)?"
    r"(?:\s*(?:utc|\(.*\)|\[.*\]))?(?P<after>.*)"
)
# The stamps of servers and devices, and how to spell each as `_STAMP` expects.
_RESPELLINGS = {
    r"^\[(.*)\]$": r"\1",
    r"^(\d{4}):(\d\d):(\d\d)\b": r"\1-\2-\3",
    r"^(\d{4})(\d\d)(\d\d)[t_ -](\d\d):?(\d\d):?(\d\d)": r"\1-\2-\3 \4:\5:\6",
    r"^(\d{4}-\d\d-\d\d)[t_ -](\d\d)[-.](\d\d)[-.](\d\d)": r"\1 \2:\3:\4",
    r"^(\w+[-/.]\w+[-/.]\d+|\d\d[a-z]{3}\d+)[:_](?=\d\d?:\d\d)": r"\1 ",
    r"(\d:\d\d:\d\d):(?=\d{3}\b)": r"\1.",
    r"(:\d\d[.\d]* [+-]\d{4}) [a-z]{3,4}$": r"\1",
}
_RESPELLINGS_SAMPLED = 20
_DOTTED = (
    re.compile(r"(?P<major>(19|20)\d\d)\.(?P<minor>0?[1-9]|1[0-2])"),
    re.compile(r"(?P<minor>0?[1-9]|1[0-2])\.(?P<major>(19|20)\d\d)"),
    re.compile(r"(?P<minor>[0-3]\d)\.(?P<major>0[1-9]|1[0-2])\.?"),
)
_NOISE = r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of)\b|(?<=\d)(?:st|nd|rd|th)\b"
_PLAIN_FORMATS = (
    *("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%d%b%Y", "%d%b%y"),
    *("%Y %m", "%m %Y", "%Y %b", "%b %Y"),
)
_ORDERED_FORMATS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y")}
# Hours east of Greenwich, in families within which an abbreviation has only one meaning.
_ZONES = (
    {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
)


def looks_like_date(text: str) -> bool:
    pattern = rf"\d+[-/.]\d+[-/.]\d+|\d:\d\d|\d[ -]{_MONTH}[ -]\d|\b{_MONTH} \d+,? \d"
    return len(text) < 80 and bool(re.search(pattern, text.lower()))


def looks_like_month(text: str) -> bool:
    """Whether folded text is such as "2024-01", "01/2024", "jan 2024" or "jan-24"."""
    with_year = rf"\d{{4}}[-/ ](0?[1-9]|1[0-2]|{_MONTH})|(0?[1-9]|1[0-2]|{_MONTH})[-/ ]\d{{4}}"
    return bool(re.fullmatch(f"{with_year}|{MONTH_AND_NUMBER}", text))


def dotted_dates(texts: list[str]) -> np.ndarray | None:
    """Return sort keys if every text could be a date such as 2024.10, 10.2024 or 31.01."""
    for pattern in _DOTTED:
        if all(map(pattern.fullmatch, texts)):
            matches = (match for match in map(pattern.fullmatch, texts) if match)
            return np.array([100 * int(match["major"]) + int(match["minor"]) for match in matches])
    return None


def iso_times(column: pd.Series) -> pd.Series | None:
    """Parse the commonest spelling quickly: ISO 8601. Times with a zone become UTC."""
    if not re.match(r"\d{4}-\d\d-\d\d", str(column.iloc[0])):
        return None
    # pandas may take a time with no zone for UTC. Here each has two hyphens, and one sign if zoned.
    texts = column.dropna().to_numpy(object)
    joined = "".join(texts)
    zoned = sum(map(joined.count, "Z+-")) == 3 * np.count_nonzero(texts)
    if "now" in joined or "today" in joined:
        return None
    with FILTERS_LOCK, warnings.catch_warnings():
        # pandas 2 only warns of mixed time zones.
        warnings.simplefilter("error", FutureWarning)
        try:
            times = pd.to_datetime(column, format="ISO8601", utc=bool(zoned), cache=False)
        except (ValueError, TypeError, OverflowError, FutureWarning):
            return None
    return times if zoned or times.dt.tz is None else None


def date_readings(texts: list[str], name: str, options: Options) -> dict[str, np.ndarray]:
    """Return the times with the day first and with the month first, NaN where that fails.

    Times are complex, seconds + i fraction: they sort as pairs do, and keep their nanoseconds.
    """
    whole = pd.Series(texts, dtype=object).str[:80]
    for pattern, spelling in _RESPELLINGS.items():
        if any(re.search(pattern, text) for text in whole.array[:_RESPELLINGS_SAMPLED]):
            whole = whole.str.replace(pattern, spelling, regex=True)
    parts = whole.str.extract(_STAMP).astype(object)
    days = (parts["before"].fillna(whole) + " " + parts["after"].fillna("")).astype(object)
    codes, distinct = pd.factorize(days)
    spelled = pd.Series([_tidy_day(day) for day in distinct], dtype=object)
    clock = _clock_seconds(parts) - _zone_seconds(parts["zone"], whole, name)
    if parts["hour"].notna().all() and (spelled == "").all():
        return {"": clock}
    if spelled.str.fullmatch(MONTH_AND_NUMBER).all():
        return {"": _months(spelled, texts[0], name, options)[codes] + clock}
    if options.date_order == "my":
        raise ValueError(
            f"{option('date_order', 'my')} is for dates such as 'Nov-23', but {quoted(name)} has "
            "other kinds."
        )
    plain = _day_seconds(spelled, _PLAIN_FORMATS)
    _check_spellings(spelled, plain, name, options)
    return {
        order: plain.fillna(_day_seconds(spelled, _ORDERED_FORMATS[order])).to_numpy()[codes]
        + clock
        for order in ([options.date_order] if options.date_order else _ORDERED_FORMATS)
    }


def _tidy_day(day: str) -> str:
    day = re.sub(_MONTH, lambda month: month[0][:3], re.sub(_NOISE, " ", day))
    return re.sub(r"[-/.,'\s年月日]+", " ", day).strip()


def _months(days: pd.Series, example: str, name: str, options: Options) -> np.ndarray:
    """Read "nov 23" as November 2023, unless it may as well be the 23rd and that would matter."""
    month, number = days.str.extract("([a-z]+)")[0], days.str.extract(r"(\d+)")[0].str.zfill(2)
    months = _day_seconds(month + " " + number, ("%b %y",)).to_numpy()
    # The year 2000 has every day.
    dates = _day_seconds(month + " " + number + " 2000", ("%b %d %Y",)).to_numpy()
    if options.date_order != "my" and not np.isnan(dates).any():
        agree = month.nunique() == 1
        # Of two readings, the true one leaves far fewer of its months or days unused.
        if options.date_order or not (agree or 3 * np.ptp(months) / 30.4 <= np.ptp(dates)):
            raise ValueError(
                f"In {quoted(name)}, the number in {quoted(example)} may be a year or a day. Pass "
                f"{option('date_order', 'my')} for a year, or write the dates with their years."
            )
    options.note(
        f"In {quoted(name)}, the number in {quoted(example)} was read as a year from 1969 to 2068."
    )
    return months


def _day_seconds(days: pd.Series, formats: tuple[str, ...]) -> pd.Series:
    seconds = pd.Series(np.nan, index=days.index)
    for layout in formats:
        left = days[seconds.isna() & days.str.contains(r"\d{4}" if "%Y" in layout else r"\d")]
        parsed = pd.to_datetime(left, format=layout, errors="coerce").dropna()
        seconds[parsed.index] = parsed.to_numpy("datetime64[s]").astype(float)
    return seconds


def _check_spellings(days: pd.Series, plain: pd.Series, name: str, options: Options) -> None:
    year_last = days.str.fullmatch(r"\d\d? \d\d? \d+")
    if year_last.any() and plain.notna().any() and not options.date_order:
        raise ValueError(
            f"{quoted(name)} mixes dates like {quoted(days[plain.notna()].iloc[0])} and "
            f"{quoted(days[year_last].iloc[0])}, as when a spreadsheet has swapped the day and "
            f"month of some. If they are right, pass {option('date_order', 'dmy')} or 'mdy'."
        )
    if not options.date_order and _year_seems_first(days):
        raise ValueError(
            f"{quoted(name)} has dates like {quoted(days.iloc[0])}, which seem to start with the "
            f"year. Write years in full; or if the year is last, pass {option('date_order')}."
        )
    if days.str.fullmatch(r"\w{1,3} \w{1,3} \d\d").any():
        options.note(
            f"In {quoted(name)}, the last two digits of a date were read as a year from 1969 "
            "to 2068."
        )


def _year_seems_first(days: pd.Series) -> bool:
    """Whether dates like 24 01 31 lie closer together with the year first than with it last."""
    first, *last = (
        np.ptp(_day_seconds(days, (layout,)).to_numpy())
        for layout in ("%y %m %d", "%d %m %y", "%m %d %y")
    )
    return not np.isnan(first) and not any(span <= first for span in last)


def _clock_seconds(parts: pd.DataFrame) -> np.ndarray:
    hour, minute, second = (
        parts[field].astype(float).fillna(0).to_numpy() for field in ("hour", "minute", "second")
    )
    hour = np.where(parts["half"].notna(), hour % 12 + 12 * (parts["half"] == "p"), hour)
    fraction = [float("." + digits[1:]) for digits in parts["fraction"].dropna()]
    seconds = (3600 * hour + 60 * minute + second).astype(complex)
    seconds.imag[parts["fraction"].notna().to_numpy()] = fraction
    return seconds


def _zone_seconds(zones: pd.Series, texts: pd.Series, name: str) -> np.ndarray:
    codes, distinct = pd.factorize(zones)
    if len(distinct) and (codes < 0).any():
        raise ValueError(
            f"{quoted(name)} mixes times with a time zone, like {quoted(texts[codes.argmax()])}, "
            f"and without, like {quoted(texts[codes.argmin()])}. Give all or none a zone."
        )
    if len(distinct) <= 1:
        return np.zeros(len(zones))
    for family in _ZONES:
        offsets = np.array([_zone_hours(zone, family) for zone in distinct])
        if not np.isnan(offsets).any():
            return np.round(3600 * offsets)[codes]
    raise ValueError(
        f"{quoted(name)} has the time zones {listed(list(distinct))}, which are unknown or "
        "ambiguous. Write them as offsets, such as +05:30."
    )


def _zone_hours(zone: str, family: dict[str, int]) -> float:
    if offset := re.search(r"([+-])(\d\d??):?(\d\d)?$", zone):
        return int(offset[1] + "1") * (int(offset[2]) + int(offset[3] or 0) / 60)
    return 0 if zone in ("z", "utc", "gmt") else family.get(zone, np.nan)
