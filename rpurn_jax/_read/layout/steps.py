"""Which columns of a wide table are the steps, and in what order."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from rpurn_jax._data.messages import listed, option
from rpurn_jax._read.cells.dates import MONTH_AND_NUMBER
from rpurn_jax._read.cells.names import shape_of, stem_of
from rpurn_jax._read.cells.text import fold, name_key, objects
from rpurn_jax._read.cells.times import time_keys
from rpurn_jax._read.layout.grid import Grid
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import Row, find_column

# A column with fewer of its cells among the steps' labels holds something else.
_LEAST_OVERLAP = 0.25
_FEWEST_ROWS_TO_JUDGE = 3


def named_steps(names: Row, wanted: Iterable[str], role: str) -> np.ndarray:
    """Return the columns for each name, range "first:last", pattern "t*" or stem "crop"."""
    keys = list(map(name_key, names))
    known, chosen = set(keys), []
    for item in wanted:
        key = name_key(item)
        ranges = [(key[: x.start()], key[x.end() :]) for x in re.finditer(r"\s*:\s*", key)]
        if key in known:
            columns: Iterable[int] = [find_column(names, item, role)]
        elif ends := next((pair for pair in ranges if known.issuperset(pair)), None):
            first, last = (find_column(names, end, role) for end in ends)
            columns = range(first, last + 1) if first <= last else range(first, last - 1, -1)
        elif re.search(r"[*?]", item):
            columns = [i for i, x in enumerate(names) if fnmatch.fnmatchcase(fold(x), fold(item))]
        else:
            stem = fold(item).strip(" ._-")
            columns = [i for i, x in enumerate(names) if stem and stem_of(x) == stem]
            columns = columns or [i for i, x in enumerate(keys) if x.startswith(f"{key} ")]
        # With nothing found, this names the columns that there are.
        chosen += list(columns) or [find_column(names, item, role)]
    return np.array(list(dict.fromkeys(chosen)))


def guess_steps(names: Row, free: np.ndarray, grid: Grid, cluster: int | None) -> np.ndarray:
    """Return the longest series of columns, and those others that may be steps as well."""
    columns = np.flatnonzero(free)
    # A header may be shorter than the longest row.
    unnamed = [i for i in columns if not names[i]]
    numbered = _series(names, columns, calendar=False)
    if numbered and 2 * len(numbered[0]) >= len(columns):
        steps = np.union1d(numbered[0], [i for i in unnamed if i > numbered[0][0]]).astype(int)
        # Such as "Sep.04" to "Sep.09" among the other months, these may be part of a longer one.
        longest = _series(names, columns)[0]
        steps = np.union1d(steps, longest) if set(numbered[0]) < set(longest) else steps
        # pandas and R make repeated names "state", "state.1" and "state.2".
        return np.union1d(steps, [i for i in columns if f"{names[i]}.1" == names[steps[0]]]).astype(
            int
        )
    if not (series := _series(names, columns)):
        return columns
    steps = np.array(series[0])
    # Twice, since a late step may share its labels only with the steps next to it.
    for _ in range(2):
        alike = grid.overlap(steps, len(names))[columns] >= _LEAST_OVERLAP
        steps = columns[alike & (columns != cluster)]
    return steps


def _series(names: Row, columns: np.ndarray, calendar: bool = True) -> list[list[int]]:
    """Return the sets of two or more columns that are named alike, the longest first."""
    by_shape = defaultdict(list)
    for i in columns.tolist():
        by_shape[shape_of(names[i], calendar)].append(i)
    return sorted(
        (x for shape, x in by_shape.items() if shape and len(x) > 1), key=len, reverse=True
    )


def note_other_columns(
    names: Row, steps: np.ndarray, free: np.ndarray, grid: Grid, options: Options
) -> None:
    """Say what was left out of the steps, and what was taken for one but may not be."""
    ask = f"To choose the columns of the steps, pass {option('steps')}."
    series = _series(names, np.flatnonzero(free))
    if other := [names[i] for i in np.setdiff1d(np.flatnonzero(free), steps) if names[i]]:
        options.note(f"Left out {listed(other, 20)}: not named like the other columns. {ask}")
    if len(series) > 1:
        stems = [stem_of(names[x[0]]) or f"{names[x[0]]}:{names[x[-1]]}" for x in series]
        read = [stem for stem, x in zip(stems, series, strict=True) if np.isin(x, steps).any()]
        done = f"{listed(read)} were joined" if read[1:] else f"only {listed(read)} was read"
        options.note(
            f"The columns come in {len(stems)} series, {listed(stems, 20)}, and {done}. To choose "
            f"one, pass such as {option('steps', stems[-1])}."
        )
    elif (first := _first_of_crossed([names[i] for i in steps], options)) is not None:
        options.note(
            "Two numbers vary in the names of the steps, and all were joined into one sequence. "
            f"If they are separate series, pass such as {option('steps', first)}."
        )
    in_series = {i for columns in series for i in columns}
    repeated = {names[i].removesuffix(".1") for i in in_series}
    odd = [names[i] for i in steps if i not in in_series and names[i] not in ("", *repeated)]
    if series and odd:
        options.note(f"Read as steps, though not named like the others: {listed(odd, 20)}. {ask}")
    elif len(series) < 2 and (apart := _apart_from_the_rest(steps, grid.head(), len(names))):
        titles = [names[i] or f"column {i + 1}" for i in apart]
        options.note(
            f"Read as steps, though they share no label with the others: {listed(titles, 20)}. "
            f"{ask}"
        )


def _first_of_crossed(titles: Row, options: Options) -> str | None:
    """Return the pattern "Q1_*" for names that run from "Q1_1" to "Q2_3", and are no dates."""
    pairs = [re.fullmatch(r"(\D*\d+\D+)(\d+\D*)", title) for title in titles]
    heads, tails = ([pair[part] for pair in pairs if pair] for part in (1, 2))
    crossed = len(heads) == len(titles) and all(1 < len(set(x)) < len(x) for x in (heads, tails))
    if not crossed or any(re.search(r"\d{4}|\d:\d\d", title) for title in titles):
        return None
    return f"{heads[0]}*" if _keys(titles, options) is None else None


def _apart_from_the_rest(steps: np.ndarray, grid: Grid, width: int) -> list[int]:
    """Return the steps to which no chain of shared labels leads from the middle one."""
    seen = np.intersect1d(steps, grid.column[grid.filled])
    if len(np.unique(grid.row[grid.filled])) < _FEWEST_ROWS_TO_JUDGE or len(seen) < 3:
        return []
    linked = seen[len(seen) // 2 :][:1]
    while len(wider := seen[grid.overlap(linked, width)[seen] > 0]) > len(linked):
        linked = wider
    return np.setdiff1d(seen, linked).tolist()


def time_order(names: Row, steps: np.ndarray, options: Options, given: bool = False) -> np.ndarray:
    """Return the columns sorted by the numbers or dates in their names, if all have such.

    If the caller has `given` the columns one by one or as a range, their order stands.
    """
    titles = [names[i] for i in steps]
    if (keys := _keys(titles, options)) is None or (rises := keys[1:] > keys[:-1]).all():
        return steps
    # Hours start again at midnight, and short years with the century.
    wraps = len(keys) > 2 and (~rises).sum() == 1 and keys[-1] < keys[0]
    # "Dec-15" before "Jan-15" is in order if 15 is a day.
    may_be_days = re.fullmatch(MONTH_AND_NUMBER, fold(titles[0])) and options.date_order != "my"
    if given or wraps or may_be_days:
        options.note(
            "The columns keep their order, though the numbers or dates in their names suggest "
            f"another. To change it, list them as {option('steps')}."
        )
        return steps
    options.reverse = False
    options.note("The columns were sorted by the numbers or dates in their names.")
    return steps[np.argsort(keys)]


def _keys(titles: Row, options: Options) -> np.ndarray | None:
    """Return distinct sort keys, if every name has one."""
    # The reader of times knows "week 2", but not "2_week".
    if len({re.sub(r"^\d+", "", title) for title in titles}) == 1:
        titles = [re.sub(r"\D.*", "", title) for title in titles]
    try:
        (keys, _), known = time_keys(objects(titles), "header", options.quiet())
    except (ValueError, IndexError):
        return None
    return keys if known.all() and len(np.unique(keys)) == len(keys) else None
