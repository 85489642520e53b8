"""Names of columns that come in a series: "t1" and "t2", "Sep.04" and "Oct.04", "Mon" and "Tue"."""

import re

from rpurn_jax._read.cells.dates import looks_like_date
from rpurn_jax._read.cells.text import fold

_MONTHS = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?"
)
_WEEKDAYS = "(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
# Text cannot hold these control codes, so each can stand for what varies along a series.
_NUMBER, _MONTH, _WEEKDAY = "\1", "\2", "\3"
_VARYING = {
    _MONTH: re.compile(f"(?<![a-z])({_MONTHS})(?![a-z])"),
    _WEEKDAY: re.compile(f"(?<![a-z])({_WEEKDAYS})(?![a-z])"),
    _NUMBER: re.compile(r"\d+"),
}


def shape_of(name: str, calendar: bool = True) -> str:
    """Return what the names of a series have in common, or "" if nothing in this one can vary.

    Without `calendar`, only digits vary, and not the names of months and weekdays.
    """
    if looks_like_date(name):
        return "-".join(_NUMBER * 3)
    folded = fold(name)
    # Signs, decimals and the half of the day all vary with the number.
    shape = (
        re.sub(r"^-?\d+\.\d+$|(?<![\d_ ])-\d+$|\d+(:\d\d)? ?[ap]m$", "0", folded)
        if calendar
        else folded
    )
    for stand_in in _VARYING if calendar else [_NUMBER]:
        shape = _VARYING[stand_in].sub(stand_in, shape)
    return shape if shape != folded else ""


def stem_of(name: str) -> str:
    """Return a series' name without what varies: "crop" for "crop_12"."""
    return re.sub(f"[{''.join(_VARYING)}]", "", shape_of(name)).strip(" ._-/:()[]")
