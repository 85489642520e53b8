"""Cells of any type as text, worked on once for each distinct value."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import quoted
from rpurn_jax._errors import ArgumentTypeError

_WHEN = r"( ?(at|date|time|day|week|month|year|age|m?s|sec|min|\(.*\)))?"
_USUAL_NAMES = {
    "category": "category|label|colou?r|draw|outcome|response|choice|class",
    "cluster": "(cluster|group|sequence|subject|participant|household|user|patient)( ?id)?",
    "order": "order|step|trial|round|period|visit|purchase|t|date|time|datetime|timestamp",
    "begin": f"(.* |t)?(begin|start(ed)?|onset|entry|from){_WHEN}",
    "end": f"(.* |t)?(end(ed)?|stop|finish|offset|exit|until|to){_WHEN}",
    "duration": r"(spell )?(duration|dur|length)( .*)?",
    "count": "counts?|n|freq|frequency|observed",
}
# Letters of both cases among digits, in no order that a person would type.
_KEY = re.compile(r"(?=.*\d)(?=.*[a-z].*[A-Z])[\w+/=-]{5,}")
_TOTAL = r"((grand|row|column|sub) ?)?(totals?|sum)|totale|totaal|gesamt|summe|suma"


class Coded(NamedTuple):
    """A column in which row i holds `texts[codes[i]]`. Some texts may be held by no row."""

    codes: NDArray[np.integer]
    texts: list[str]

    def where(self, test: Callable[[str], bool]) -> NDArray[np.bool_]:
        """Return the rows whose text passes the test."""
        passed = np.fromiter(map(test, self.texts), bool, len(self.texts))
        return passed[self.codes] if passed.any() else np.zeros(len(self.codes), bool)

    def take(self, rows: Any) -> "Coded":
        return Coded(self.codes[rows], self.texts)

    def used(self) -> list[str]:
        """Return the texts that some row holds."""
        return [self.texts[code] for code in pd.unique(self.codes)]

    def folded(self, match_case: bool | None = False) -> NDArray[np.integer]:
        """Return codes that are equal where the texts are spellings of one label."""
        return pd.factorize(np.array(label_keys(self.texts, match_case), object))[0][self.codes]


def encode(column: pd.Series) -> Coded:
    """Return the text that a file would hold for each cell; "" for a missing value."""
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith(("mixed", "unk")):
        # Hashing would take True for 1, and fail on a list.
        column = column.map(cell_text)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.codes, column.array.categories
    else:
        codes, values = pd.factorize(column)
    # NumPy's own scalars print a float32 0.1 as 0.1.
    texts = list(map(cell_text, np.asarray(values) if values.dtype.kind == "f" else values))
    codes = codes.astype(np.min_scalar_type(-len(texts) - 1))
    if (absent := codes < 0).any():
        codes[absent] = len(texts)
        texts.append("")
    return Coded(codes, texts)


def objects(values: Iterable[Any]) -> pd.Series:
    """Return a column of the values as they are, with no type inferred."""
    return pd.Series(np.fromiter(values, object), dtype=object)


def places_within(sizes: np.ndarray) -> NDArray[np.intp]:
    """Count 0, 1, 2 and so on within each of some runs that lie end to end."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if pd.api.types.is_list_like(value):
        raise ValueError(f"A cell must hold a single value, but one holds {quoted(value)}.")
    try:
        if pd.isna(value):
            return ""
    except TypeError as error:
        raise ArgumentTypeError(f"{quoted(value)} cannot be a label or a cell.") from error
    return str(value).removesuffix(" 00:00:00" if isinstance(value, datetime.datetime) else "")


def trim(text: str) -> str:
    """Remove surrounding spaces, invisible ones too, and compose accents."""
    return unicodedata.normalize("NFC", text.strip().strip("\u200b\u200e\u200f\ufeff\0").strip())


def fold(text: str) -> str:
    """Return what is left of text when case, width and surrounding spaces are ignored."""
    return unicodedata.normalize("NFKC", trim(text)).casefold()


def label_keys(texts: list[str], match_case: bool | None) -> list[str]:
    """Return what the spellings of each label share. With None, case matters only among keys."""
    if not match_case:
        keys = list(map(fold, texts))
        if match_case is not None or len(set(keys)) == len(keys):
            return keys
        spellings = dict(zip(map(trim, texts), keys, strict=True))
        sizes = Counter(spellings.values())
        alike = [text for text, key in spellings.items() if sizes[key] > 1]
        if 2 * sum(bool(_KEY.fullmatch(text)) for text in alike) <= len(alike):
            return keys
    return [unicodedata.normalize("NFKC", trim(text)) for text in texts]


def is_blank(text: str) -> bool:
    return not trim(text)


def name_key(name: str) -> str:
    """Return what is left of a column's name when case and spacing are ignored."""
    return re.sub(r"[\s_]+", " ", fold(name)).removeprefix("# ").strip()


def words_of(name: str) -> str:
    """Return the words in a column's name: "event count" for "eventCount" or "event.count"."""
    return name_key(re.sub(r"(?<=[a-z])(?=[A-Z])|[.:$-]", " ", name))


def is_usual_name(name: str, role: str) -> bool:
    return bool(re.fullmatch(_USUAL_NAMES[role], name_key(name)))


def is_total(label: str) -> bool:
    return bool(re.fullmatch(_TOTAL, name_key(label).removesuffix(":")))
