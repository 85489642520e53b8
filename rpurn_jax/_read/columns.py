"""Finding columns by name, and guessing those not named."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.cells import cell_text, encode, fold, is_blank
from rpurn_jax._read.dates import looks_like_date
from rpurn_jax._read.options import Options

_USUAL_NAMES = {
    "category": "category|label|colou?r|draw|outcome|response|choice|class",
    "cluster": "(cluster|group|sequence|subject|participant|household|user|patient)( ?id)?",
    "order": "order|step|trial|round|period|visit|purchase|t|date|time|datetime|timestamp",
    "count": "counts?|n|freq|frequency|observed",
}
_TOTAL = r"((grand|row|column|sub) ?)?(totals?|sum)|totale|totaal|gesamt|summe|suma"
_MOST_TO_WEIGH = 4


def name_key(name: str) -> str:
    """Return what is left of a column's name when case and spacing are ignored."""
    return re.sub(r"[\s_]+", " ", fold(name)).removeprefix("# ").strip()


def is_usual_name(name: str, role: str) -> bool:
    return bool(re.fullmatch(_USUAL_NAMES[role], name_key(name)))


def is_total(label: str) -> bool:
    return bool(re.fullmatch(_TOTAL, name_key(label).removesuffix(":")))


def find_column(names: Sequence[str], wanted: str, role: str) -> int:
    found = [i for i, name in enumerate(names) if name == wanted]
    found = found or [i for i, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {quoted(wanted)}. Rename all but one.")
    if not found:
        hint = f" If those are several, pass {option('delimiter')}." * (len(names) == 1)
        raise ValueError(
            f"There is no column {quoted(wanted)} for {option(role)}. "
            f"The columns are {listed(names, 30)}.{hint}"
        )
    return found[0]


def named_columns(names: Sequence[str], options: Options) -> dict[str, int]:
    """Return the position of each column that the caller named, by its role."""
    asked = {role: getattr(options, role) for role in (*_USUAL_NAMES, "group")}
    found = {role: find_column(names, x, role) for role, x in asked.items() if x is not None}
    if len(set(found.values())) < len(found):
        roles = " and ".join(option(role) for role in found)
        raise ValueError(f"{roles} must name different columns.")
    return found


def choose_columns(table: pd.DataFrame, options: Options) -> dict[str, int]:
    """Return the position of each role's column, guessing only if no category was named."""
    names = list(table.columns)
    named = named_columns(names, options)
    if "category" in named:
        return named
    free = [i for i in range(len(names)) if i not in named.values()]
    free = [i for i in free if _is_filled(table, i)] or free
    if len(free) == 1 and not named:
        return {"category": free[0]}
    guessed = _guess(table, free, named)
    if "category" not in guessed:
        raise ValueError(
            f"Pass the column of categories as {option('category')}. The columns are "
            f"{listed(names, 30)}. If each row is a cluster, pass {option('wide', True)}."
        )
    choices = ", ".join(option(role, names[i]) for role, i in sorted(guessed.items()))
    unused = [names[i] for i in free if i not in guessed.values()]
    options.notes.append(f"Guessed {choices}." + f" Not used: {listed(unused)}." * bool(unused))
    return named | guessed


def may_hold_times(name: str, column: pd.Series) -> bool:
    first = column.iloc[0]
    dated = isinstance(first, str) and looks_like_date(first)
    return dated or hasattr(first, "toordinal") or is_usual_name(name, "order")


def _guess(table: pd.DataFrame, free: list[int], named: dict[str, int]) -> dict[str, int]:
    guessed: dict[str, int] = {}
    for role in ("category", "cluster", "order"):
        fitting = [i for i in free if is_usual_name(table.columns[i], role)]
        if role == "order":
            fitting = [i for i in free if may_hold_times(table.columns[i], table.iloc[:, i])]
        if role not in named and len(fitting) == 1:
            guessed[role] = fitting[0]
        free = [i for i in free if i not in fitting]
    if len(free) > _MOST_TO_WEIGH:
        return guessed
    codes = {i: pd.factorize(encode(table.iloc[:, i]).codes)[0] for i in free}
    if len(free) > 1 or "category" in guessed:
        free = [i for i in free if codes[i].max() + 1 < len(table)]
    # Codes count up as values first appear, so they never fall if each value has one run.
    blocked = [i for i in free if codes[i].any() and (np.diff(codes[i]) >= 0).all()]
    spare = len(free) - ("category" not in guessed)
    if "cluster" not in named | guessed and len(blocked) == 1 and spare == 1:
        guessed["cluster"] = blocked[0]
        free.remove(blocked[0])
    if "category" not in guessed and len(free) == 1:
        guessed["category"] = free[0]
    return guessed


def _is_filled(table: pd.DataFrame, position: int) -> bool:
    cells = table.iloc[:, position]
    return any(pd.api.types.is_list_like(x) or not is_blank(cell_text(x)) for x in cells.array)
