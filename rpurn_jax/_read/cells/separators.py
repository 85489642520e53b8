"""Telling a cell that holds a whole sequence, such as "a > b > a", from a label."""

import itertools
import re
from collections.abc import Iterable

from rpurn_jax._data.messages import option

_ARROWS = ("-->", "->", "=>", ">>", "\u2192", ">")
# These also stand inside labels, as in "north-east" and "strongly agree".
_PUNCTUATION = ("-", "|", ";", ",", "/", "_", "+", ":", " ")
# TraMineR's short form of a sequence: "(school,2)-(job,3)".
_RUN = r"\([^()]+,\s*\d+\)"
_RUNS = re.compile(f"{_RUN}(-{_RUN})+")
_MOST_SAMPLED = 1000


def split(text: str, separator: str) -> list[str]:
    """Return the labels in a cell. The separator "" makes each character one."""
    if _RUNS.fullmatch(text.strip()):
        return re.findall(_RUN, text)
    if separator == "," and text.startswith("[") and text.endswith("]"):
        # This is how pandas writes a list into a file.
        return [label.strip(" '\"") for label in text[1:-1].split(",")]
    if separator.isspace():
        return text.split()
    return [x.strip() for x in text.split(separator)] if separator else [*"".join(text.split())]


def likely_separator(labels: Iterable[str], observations: int) -> str | None:
    """Return what parts the labels, if the distinct cells look like sequences of a few."""
    cells = [text for text in itertools.islice(labels, _MOST_SAMPLED) if text.strip()]
    if not cells or all(re.search(r"\d{4}[-/]|[-/]\d{4}|\d:\d\d", text) for text in cells):
        return None
    if any(map(_RUNS.fullmatch, cells)):
        return "-"
    for separator in (*_ARROWS, *_PUNCTUATION):
        parted = (split(text, separator) for text in cells if separator in text)
        paths = [kept for path in parted if len(kept := list(filter(_is_label, path))) > 1]
        most = 2 * len(paths) >= len(cells)
        if separator in _ARROWS and (most or any(set(path) <= set(cells) for path in paths)):
            return separator
        if most and _recur(paths, separator):
            return separator
    letters = "".join(cells)
    mostly_distinct = 2 * len(cells) > min(observations, _MOST_SAMPLED)
    few = (letters.isalpha() and letters.isupper()) or (letters.isalnum() and len(set(letters)) < 5)
    are_codes = few and len(letters) >= 5 * len(cells)
    return "" if mostly_distinct and are_codes and len(letters) >= 4 * len(set(letters)) else None


def _is_label(text: str) -> bool:
    return any(map(str.isalnum, text))


def _recur(paths: list[list[str]], separator: str) -> bool:
    """Whether the parts come back as states do, and not as the words of a phrase."""
    parts = list(itertools.chain.from_iterable(paths))
    if len(parts) < 1.5 * len(set(parts)):
        return False
    moves = {move for path in paths for move in itertools.pairwise(path)}
    returns = any(len(set(x)) < len(x) for x in paths) or any((b, a) in moves for a, b in moves)
    if max(map(len, paths)) < 3:
        return returns and separator == "-" and not any(map(str.isdigit, parts))
    return returns or separator in "-|;,"


def ask_separator(separator: str) -> str:
    return f"If each cell holds a whole sequence, pass {option('separator', separator)}."
