"""Telling a cell that holds a whole sequence, such as "a > b > a", from a label."""

import itertools
import re
from collections.abc import Iterable

from rpurn_jax._data.messages import option

_ARROWS = ("-->", "->", "=>", ">>", "\u2192", ">")
# These also stand inside labels, as in "north-east" and "strongly agree".
_PUNCTUATION = ("-", "|", ";", ",", "/", "_", "+", ":", " ")
_MOST_SAMPLED = 1000


def split(text: str, separator: str) -> list[str]:
    """Return the labels in a cell. The separator "" makes each character one."""
    if separator.isspace():
        return text.split()
    return [x.strip() for x in text.split(separator)] if separator else [*"".join(text.split())]


def likely_separator(labels: Iterable[str], observations: int) -> str | None:
    """Return what parts the labels, if the distinct cells look like sequences of a few."""
    cells = [text for text in itertools.islice(labels, _MOST_SAMPLED) if text.strip()]
    if not cells or all(re.search(r"\d{4}[-/]|[-/]\d{4}|\d:\d\d", text) for text in cells):
        return None
    for separator in (*_ARROWS, *_PUNCTUATION):
        paths = [[x for x in split(text, separator) if x] for text in cells if separator in text]
        paths = [path for path in paths if len(path) > 1]
        if 2 * len(paths) >= len(cells) and (separator in _ARROWS or _recur(paths, separator)):
            return separator
    letters = "".join(cells)
    mostly_distinct = 2 * len(cells) > min(observations, _MOST_SAMPLED)
    are_codes = letters.isalpha() and letters.isupper() and len(letters) >= 5 * len(cells)
    return "" if mostly_distinct and are_codes and len(letters) >= 4 * len(set(letters)) else None


def _recur(paths: list[list[str]], separator: str) -> bool:
    """Whether the parts come back as states do, and not as the words of a phrase."""
    parts = list(itertools.chain.from_iterable(paths))
    if max(map(len, paths)) < 3 or len(parts) < 1.5 * len(set(parts)):
        return False
    moves = {move for path in paths for move in itertools.pairwise(path)}
    returns = any(len(set(x)) < len(x) for x in paths) or any((b, a) in moves for a, b in moves)
    return returns or (separator in "-|;," and len(parts) >= 2 * len(set(parts)))


def ask_separator(separator: str) -> str:
    return f"If each cell holds a whole sequence, pass {option('separator', separator)}."
