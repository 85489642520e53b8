"""Tables whose cells hold objects, or lists of them, as JSON and Parquet may."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.bytes import ASK_LESS
from rpurn_jax._read.cells.text import is_usual_name, name_key
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import HEAD_ROWS, check_columns, order_parts

_DEEPEST = 20


def from_records(records: Sequence[Mapping[Any, Any]]) -> pd.DataFrame:
    """Return a column for each key, unless there are too many to hold."""
    keys = dict.fromkeys(itertools.chain.from_iterable(records))
    check_columns(len(keys), ASK_LESS)
    return pd.DataFrame(records, columns=list(keys), dtype=object)


def unnested(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Open objects into columns, and lists of them into rows, until those asked for appear."""
    wanted = {name_key(name) for name in options.column_names}
    if parts := order_parts(options):
        wanted = wanted - {name_key(options.order)} | set(map(name_key, parts))
    for _ in range(_DEEPEST):
        lacking = wanted - set(map(name_key, table.columns))
        has_category = options.category or options.steps
        if not lacking and (has_category or any(is_usual_name(x, "category") for x in table)):
            break
        firsts = {x: _first(cells) for x, cells in table.items() if cells.dtype == object}
        objects = [str(x) for x, cell in firsts.items() if isinstance(cell, Mapping)]
        lists = [str(x) for x, cell in firsts.items() if _holds_objects(cell)]
        if table.columns.has_duplicates or not (objects or lists):
            break
        if objects:
            table = _with_fields(table, objects)
        elif (key := _key_of_rows(table, lists, lacking)) is not None:
            table = _with_rows(table, key, wanted, options)
        else:
            break
    return table


def _first(cells: pd.Series) -> Any:
    """Return the first cell that is neither missing nor an empty list."""
    filled = (x for x in cells.to_numpy() if (len(x) if _is_list(x) else not _is_missing(x)))
    return next(filled, None)


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and np.isnan(cell))


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list) or (isinstance(cell, np.ndarray) and cell.ndim == 1)


def _holds_objects(cell: Any) -> bool:
    return _is_list(cell) and isinstance(cell[0], Mapping)


def _with_fields(table: pd.DataFrame, objects: list[str]) -> pd.DataFrame:
    """Put in place of each column of objects their fields, named such as "user.id"."""
    parts = [
        from_records([x if isinstance(x, Mapping) else {} for x in table[name].to_numpy()])
        .set_axis(table.index)
        .add_prefix(f"{name}.")
        for name in objects
    ]
    return pd.concat([table.drop(columns=objects), *parts], axis=1)


def _items(cell: Any) -> list[Mapping[Any, Any]]:
    """Return the objects in a list. Some programs write a list of one as that one."""
    return [x for x in (cell if _is_list(cell) else [cell]) if isinstance(x, Mapping)]


def _key_of_rows(table: pd.DataFrame, lists: list[str], lacking: set[str]) -> str | None:
    """Return the only list of objects, or else the one that leads to the columns asked for."""

    def reaches(key: str) -> int:
        items = itertools.chain.from_iterable(map(_items, table[key].iloc[:HEAD_ROWS]))
        fields = {name_key(str(x)) for item in itertools.islice(items, HEAD_ROWS) for x in item}
        starts = tuple(f"{x}." for x in (name_key(key), *fields))
        return sum(name in fields or name.startswith(starts) for name in lacking)

    scores = {key: reaches(key) for key in lists}
    best = [key for key in lists if scores[key] == max(scores.values())]
    if len(best) == 1:
        return best[0]
    if len(table) > 1 and not scores[best[0]]:
        return None
    field = next(iter(_first(table[best[0]])[0]), "name")
    raise ValueError(
        f"There are rows under each of {listed(best)}. Name a column with its key, such as "
        f"{option('category', f'{best[0]}.{field}')}."
    )


def _with_rows(table: pd.DataFrame, key: str, wanted: set[str], options: Options) -> pd.DataFrame:
    """Return a row for each object under the key, beside the fields of the row that held it."""
    items = list(map(_items, table[key].to_numpy()))
    rows = from_records(list(itertools.chain.from_iterable(items))).rename(columns=str)
    # The fields of a wrapper, and the size of each page, say nothing about one row.
    outer = [
        name
        for name in table.columns.drop(key)
        if name_key(name) in wanted or (len(table) > 1 and not is_usual_name(name, "count"))
    ]
    if len(table) == 1:
        outer = [name for name in outer if name not in rows]

    def named(field: str) -> str:
        full = f"{key}.{field}"
        is_asked = any(f"{name}.".startswith(f"{name_key(full)}.") for name in wanted)
        return full if is_asked or field in outer else field

    options.note(f"Read a row for each object under {quoted(key)}.")
    held = table[outer].iloc[np.repeat(np.arange(len(table)), list(map(len, items)))]
    joined = pd.concat([held.reset_index(drop=True), rows.rename(columns=named)], axis=1)
    return joined.set_axis(pd.RangeIndex(1, len(joined) + 1))
