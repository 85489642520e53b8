"""Which columns of a wide table are the steps, and in what order."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from rpurn_jax._data.messages import listed, option, quoted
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
    known, found = set(keys), []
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
        # With nothing found, this names the columns that there are.
        found += list(columns) or [find_column(names, item, role)]
    return np.array(list(dict.fromkeys(found)))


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
        return np.union1d(steps, longest) if set(numbered[0]) < set(longest) else steps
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
    if series:
        in_series = {i for columns in series for i in columns}
        odd, why = [i for i in steps.tolist() if i not in in_series], "not named like the others"
    else:
        odd, why = _sharing_no_label(steps, grid), "sharing no label with the others"
    if strays := [names[i] for i in odd if names[i]]:
        options.note(f"Read as steps, though {why}: {listed(strays, 20)}. {ask}")


def _sharing_no_label(steps: np.ndarray, grid: Grid) -> list[int]:
    own = grid.filled & np.isin(grid.column, steps)
    if len(np.unique(grid.row[own])) < _FEWEST_ROWS_TO_JUDGE:
        return []
    labels, column = grid.cells.folded()[own], grid.column[own]
    home = np.zeros(len(grid.cells.texts), int)
    home[labels] = column
    shared = np.isin(labels, labels[home[labels] != column])
    return np.setdiff1d(steps, column[shared]).tolist() if shared.any() else []


def time_order(names: Row, steps: np.ndarray, options: Options) -> np.ndarray:
    """Return the columns sorted by the numbers or dates in their names, if all have such."""
    titles = [names[i] for i in steps]
    try:
        keys, known = time_keys(objects(titles), "header", options.quiet())
    except (ValueError, IndexError):
        return steps
    if not known.all() or len(np.unique(keys)) < len(keys) or (keys[1:] > keys[:-1]).all():
        return steps
    if re.fullmatch(MONTH_AND_NUMBER, fold(titles[0])):
        # "Dec-15" before "Jan-15" is in order if 15 is a day.
        options.note(
            f"The columns keep their order, which is not that of time if {quoted(titles[0])} is a "
            f"month and a year. To give another, list them as {option('steps')}."
        )
        return steps
    options.reverse = False
    options.note("The columns were sorted by the numbers or dates in their names.")
    return steps[np.argsort(keys)]
