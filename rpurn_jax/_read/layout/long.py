"""Tables with a row for each observation, and guessing the columns that were not named."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.dates import looks_like_date
from rpurn_jax._read.cells.text import (
    Coded,
    cell_text,
    encode,
    fold,
    is_blank,
    is_total,
    is_usual_name,
    name_key,
)
from rpurn_jax._read.layout.doubts import note_alternatives_and_counts
from rpurn_jax._read.layout.observations import NEEDS_CLUSTER, Observations
from rpurn_jax._read.layout.paths import lists_in, spread
from rpurn_jax._read.layout.selection import copies, selected, selecting_columns
from rpurn_jax._read.layout.spells import read_spells
from rpurn_jax._read.options import NOT_USED, Options
from rpurn_jax._read.table.header import HEAD_ROWS, find_column, named_columns, order_parts

_MOST_TO_WEIGH = 4


def from_long(table: pd.DataFrame, options: Options) -> Observations:
    if table.empty:
        header = f" below the header {listed(list(table.columns))}" if table.shape[1] else ""
        raise ValueError(f"There are no observations{header}.")
    if len(table) == 1 and table.shape[1] > 3 and options.category is None:
        raise ValueError(
            f"There is only one row. If it is a sequence of labels, pass {option('wide', True)}."
        )
    if _ends_with_total(table):
        options.note(f"Skipped the last row, {quoted(table.iat[-1, 0])}.")
        table = table.iloc[:-1]
    if selecting := selecting_columns(table.columns, options):
        table = table[selected([encode(table.iloc[:, i]) for i in selecting], options)]
    blocks = _blocks(table, options)
    kept = {
        x: find_column(table.columns, x, "covariates", options) for x in options.covariates or ()
    }
    positions = _choose_columns(table, options, {*kept.values(), *selecting, *blocks})
    if positions["category"] in kept.values():
        name = quoted(table.columns[positions["category"]])
        raise ValueError(f"{name} holds the categories, so it cannot also be a covariate.")
    if "group" in positions and "cluster" not in positions and options.separator is None:
        raise ValueError(f"{NEEDS_CLUSTER} The columns are {listed(list(table.columns), 30)}.")
    used = {*positions.values(), *blocks}
    unused = [table.iloc[:, i] for i in range(table.shape[1]) if i not in used]
    columns = {role: table.iloc[:, position] for role, position in positions.items()}
    roles = dict.fromkeys(selecting, "where") | dict.fromkeys(kept.values(), "covariate")
    roles |= dict.fromkeys(blocks, "order") | {i: x for x, i in positions.items()}
    options.roles = [(name, roles.get(i, NOT_USED)) for i, name in enumerate(table.columns)]
    lists = lists_in(columns["category"])
    observations = Observations(
        rows=table.index,
        names={role: str(column.name) for role, column in columns.items()},
        category=encode(columns["category"]) if lists is None else lists[0],
        cluster=encode(columns["cluster"]) if "cluster" in columns else None,
        group=encode(columns["group"]) if "group" in columns else None,
        order=columns.get("order"),
        end=columns.get("end", columns.get("duration")),
        levels=options.levels.get(str(columns["category"].name), ()),
        covariates={name: table.iloc[:, position] for name, position in kept.items()},
        blocks=[table.iloc[:, i] for i in blocks],
        unused=unused,
        match_case=options.match_case,
    )
    if "order" not in columns:
        observations.unused_times = next(filter(_may_hold_times, unused), None)
    if table.shape[1] > 1:
        observations.drop(_filler(table, observations.category, positions["category"], options))
    observations.blank_marks(options)
    if options.unique:
        rows = table.loc[observations.rows]
        observations.drop(copies(rows, observations.cluster_codes(), options))
    if lists is None:
        note_alternatives_and_counts(observations, options)
    read_spells(observations, table, options)
    if lists is not None:
        spread(observations, lists[1], options)
    return observations


def _blocks(table: pd.DataFrame, options: Options) -> list[int]:
    """Return the positions of the columns that are sorted by before the last of `order`."""
    if (parts := order_parts(options)) and name_key(options.order) not in map(name_key, table):
        options.sort_by(parts)
    if options.blocks and (options.end or options.step_length):
        raise ValueError(f"To expand spells, {option('order')} must name their beginnings alone.")
    return [find_column(table.columns, name, "order", options) for name in options.blocks]


def _ends_with_total(table: pd.DataFrame) -> bool:
    last = table.iat[-1, 0]
    if min(table.shape) < 2 or not isinstance(last, str) or not is_total(last):
        return False
    return (table.iloc[:, 0] == last).sum() == 1


def _filler(
    table: pd.DataFrame, category: Coded, position: int, options: Options
) -> NDArray[np.bool_]:
    """Return the rows that are blank, or that repeat the header as joined files do."""
    name = fold(table.columns[position])
    blank = category.where(is_blank)
    repeats = category.where(lambda text: fold(text) == name) & ~blank
    for i, other in enumerate(table.columns):
        for rows, expected in ((blank, ""), (repeats, fold(other))):
            if rows.any():
                rows[rows.copy()] = _holds(table.iloc[rows, i], expected)
    if (blank | repeats).all():
        raise ValueError("There are no observations: every row is blank or repeats the header.")
    for rows, noun in ((blank, "blank row"), (repeats, "repeated header")):
        if rows.any():
            options.note(f"Skipped {counted(int(rows.sum()), noun)}.")
    return blank | repeats


def _holds(cells: pd.Series, expected: str) -> NDArray[np.bool_]:
    texts = cells.astype(str).astype(object).where(cells.notna(), "")
    return encode(texts).where(lambda text: fold(text) == expected)


def _choose_columns(table: pd.DataFrame, options: Options, spoken_for: set[int]) -> dict[str, int]:
    """Return the position of each role's column, guessing only if no category was named."""
    names = list(table.columns)
    named = named_columns(names, options)
    if "category" in named:
        return named
    free = [i for i in range(len(names)) if i not in named.values()]
    # A covariate may well be the time or the cluster too, but only its name can say so.
    usual = [
        i for i in free if _may_hold_times(table.iloc[:, i]) or is_usual_name(names[i], "cluster")
    ]
    free = [i for i in free if i not in spoken_for or i in usual]
    free = [i for i in free if _is_filled(table, i)] or free
    if len(free) == 1 and not named:
        return {"category": free[0]}
    guessed = _guess(table, free, named)
    if "category" not in guessed and (separator := options.separator):
        parted = [i for i in free if any(separator in str(x) for x in table.iloc[:HEAD_ROWS, i])]
        guessed |= {"category": parted[0]} if len(parted) == 1 else {}
    if "category" not in guessed:
        raise ValueError(
            f"Pass the column of categories as {option('category')}. The columns are "
            f"{listed(names, 30)}. If each row is a cluster, pass {option('wide', True)}."
        )
    choices = ", ".join(option(role, names[i]) for role, i in sorted(guessed.items()))
    unused = [names[i] for i in free if i not in guessed.values()]
    not_used = f" Not used: {listed(unused)}." if unused else ""
    options.note(f"Guessed {choices}.{not_used}")
    return named | guessed


def _may_hold_times(column: pd.Series) -> bool:
    first = column.iloc[0]
    dated = isinstance(first, str) and looks_like_date(first)
    return dated or hasattr(first, "toordinal") or is_usual_name(str(column.name), "order")


def _guess(table: pd.DataFrame, free: list[int], named: dict[str, int]) -> dict[str, int]:
    guessed: dict[str, int] = {}
    for role in ("category", "cluster", "order"):
        fitting = [i for i in free if is_usual_name(table.columns[i], role)]
        if role == "order":
            fitting = [i for i in free if _may_hold_times(table.iloc[:, i])]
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
