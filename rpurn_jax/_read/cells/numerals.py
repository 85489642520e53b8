"""Numbers written as text, with either decimal mark."""

import re
from decimal import Decimal

import numpy as np

_GROUP_MARKS = " '\u2019\u00a0\u202f"
# Those that a float can have. "12e999" is more likely a hexadecimal key.
EXPONENT = r"[eE](?:[+-]?[0-2]?[0-9]{1,2}|[+-]?30[0-8]|-3[0-9]{2})"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_GROUP_MARKS}][0-9]{{3}})+"
    digits = rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[+\-\u2212]?(?:{digits})(?:{EXPONENT})?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("\u2212", "-", "," + _GROUP_MARKS),
    ",": str.maketrans("\u2212,", "-.", "." + _GROUP_MARKS),
}


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def number_readings(texts: list[str], decimal: str | None) -> dict[str, np.ndarray]:
    """Return the values under each decimal mark that suits every text."""
    return {
        mark: _values([text.translate(_TO_PLAIN[mark]) for text in texts])
        for mark in (decimal or ".,")
        if all(map(_PATTERNS[mark].fullmatch, texts))
    }


def _values(plain: list[str]) -> np.ndarray:
    values = np.array(plain, object).astype(float)
    if (np.abs(values) < 2**53).all():
        return values
    # Floats would make neighbouring identifiers or nanoseconds equal.
    return np.array([Decimal(text) for text in plain], object)
