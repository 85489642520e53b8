"""Tables with a row for each observation."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells import Coded, encode, fold, is_blank
from rpurn_jax._read.columns import choose_columns, is_total, is_usual_name, may_hold_times
from rpurn_jax._read.group_column import NEEDS_CLUSTER
from rpurn_jax._read.observations import Observations
from rpurn_jax._read.options import Options


def from_long(table: pd.DataFrame, options: Options) -> Observations:
    if table.empty:
        header = f" below the header {listed(list(table.columns))}" * bool(table.shape[1])
        raise ValueError(f"There are no observations{header}.")
    if len(table) == 1 and table.shape[1] > 3 and options.category is None:
        raise ValueError(
            f"There is only one row. If it is a sequence of labels, pass {option('wide', True)}."
        )
    if _ends_with_total(table):
        options.notes.append(f"Skipped the last row, {quoted(table.iat[-1, 0])}.")
        table = table.iloc[:-1]
    positions = choose_columns(table, options)
    if "group" in positions and "cluster" not in positions:
        raise ValueError(f"{NEEDS_CLUSTER} The columns are {listed(list(table.columns), 30)}.")
    unused = [table.iloc[:, i] for i in range(table.shape[1]) if i not in positions.values()]
    if counts := [x.name for x in unused if is_usual_name(str(x.name), "count")]:
        options.notes.append(
            f"Each row was read as one observation, whatever its {quoted(counts[0])}. "
            "A table of counts goes to chi2_test(counts=...) (rpurn test --counts)."
        )
    columns = {role: table.iloc[:, position] for role, position in positions.items()}
    found = Observations(
        rows=table.index,
        names={role: str(column.name) for role, column in columns.items()},
        category=encode(columns["category"]),
        cluster=encode(columns["cluster"]) if "cluster" in columns else None,
        group=encode(columns["group"]) if "group" in columns else None,
        order=columns.get("order"),
    )
    options.cluster = found.names.get("cluster")
    if "order" not in columns:
        found.unused_times = [x for x in unused if may_hold_times(str(x.name), x)][:1]
    if table.shape[1] > 1:
        found.drop(_filler(table, found.category, positions["category"], options))
    return found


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
            options.notes.append(f"Skipped {counted(int(rows.sum()), noun)}.")
    return blank | repeats


def _holds(cells: pd.Series, expected: str) -> NDArray[np.bool_]:
    texts = cells.astype(str).astype(object).where(cells.notna(), "")
    return encode(texts).where(lambda text: fold(text) == expected)
