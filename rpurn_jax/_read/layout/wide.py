"""Tables with a row for each cluster."""

import itertools
import re
from collections import Counter

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.dates import looks_like_date
from rpurn_jax._read.cells.text import Coded, encode, fold, is_blank, is_usual_name, objects
from rpurn_jax._read.cells.times import time_keys
from rpurn_jax._read.layout.observations import Observations, two_groups
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import (
    HEAD_ROWS,
    Row,
    Rows,
    column_names,
    find_column,
    named_columns,
    named_header,
    note_header,
    note_skipped,
    text_row,
)


def from_wide(header: Row | None, rows: Rows, options: Options) -> Observations:
    if options.category is not None or options.order is not None:
        raise ValueError(
            f"With {option('wide', True)} each row lists its categories in order: "
            f"leave out {option('category')} and {option('order')}."
        )
    lengths = np.array([len(row) for row in rows], np.intp)
    cells = encode(objects(itertools.chain.from_iterable(rows)))
    row = np.repeat(np.arange(len(rows)), lengths)
    column = np.arange(len(row)) - (np.cumsum(lengths) - lengths)[row]
    filled = ~cells.where(is_blank)
    if header is None and filled.any():
        start, header = _locate(rows, cells, row, options)
        filled &= row >= start
    if not filled.any():
        raise ValueError("There are no observations.")
    width = int(column[filled].max()) + 1
    if width == 1:
        raise ValueError(
            f"Each row has only one cell. Pass {option('delimiter')}, or leave out "
            f"{option('wide', True)} if the rows are the observations."
        )
    names = column_names(header, width)[:width]
    roles, group = {"category": "table", "cluster": "row"}, None
    if options.group is not None:
        # A column with no cells may lie past the last that is filled.
        every = column_names(header, width)
        grouping = named_columns(every, options)["group"]
        roles["group"] = every[grouping]
        group = _by_row(cells, row, filled & (column == grouping))
        filled &= column != grouping
        if not filled.any():
            raise ValueError("There are no observations.")
    is_step = np.bincount(column[filled], minlength=width) > 0
    if header is not None:
        is_step &= _named_as_steps(names, is_step)
    naming = _cluster_column(names, is_step, cells.take(filled), column[filled], options)
    cluster = Coded(row, [str(n) for n in np.cumsum(np.bincount(row, filled) > 0)])
    if naming is not None:
        is_step[naming] = False
        roles["cluster"] = names[naming]
        cluster = _by_row(cells, row, filled & (column == naming))
        _check_one_row_each(cluster, group, roles)
    if other := [names[i] for i in np.unique(column[filled]) if not is_step[i] and i != naming]:
        options.note(f"Left out {listed(other)}: not named like the other columns.")

    step = np.append(_step_numbers(names, is_step, options), -1)[np.minimum(column, width)]
    last = np.full(len(rows), -1)
    np.maximum.at(last, row[filled], step[filled])
    # Empty cells after a row's last label only pad it to the width of the table.
    kept = np.flatnonzero((step >= 0) & (step <= last[row]))
    if not len(kept):
        raise ValueError("There are no observations.")
    if bare := len(np.unique(row[filled])) - int((last >= 0).sum()):
        options.note(f"Left out {counted(bare, 'row')} with no observations.")
    kept = kept[np.argsort(row[kept] * width + step[kept], kind="stable")]
    group = None if group is None else group.take(kept)
    return Observations(pd.Index(row[kept] + 1), roles, cells.take(kept), cluster.take(kept), group)


def _locate(rows: Rows, cells: Coded, row: np.ndarray, options: Options) -> tuple[int, Row | None]:
    """Return the first row of data, and the header: a row of names that no later row holds."""

    def later(number: int) -> set[str]:
        return {fold(cells.texts[code]) for code in pd.unique(cells.codes[row > number])}

    if options.column_names:
        start = named_header([text_row(x[:100]) for x in rows[:HEAD_ROWS]], options)
        if start is not None:
            note_skipped(list(map(text_row, rows[:start])), options)
            return start + 1, text_row(rows[start])
    start, first = 0, text_row(rows[0])
    while start < min(len(rows) - 1, HEAD_ROWS) and (
        not first or (len(first) == 1 and fold(first[0]) not in later(start))
    ):
        start += 1
        first = text_row(rows[start])
    note_skipped(list(map(text_row, rows[:start])), options)
    is_header = options.header
    if is_header is None and len(set(first)) == len(first) and (labels := later(start)):
        new = sum(fold(name) not in labels for name in first[1:])
        counting = len(first) > 3 and first[-3:] == _count_to(first[-1])
        is_header = 2 * new >= len(first) or counting or bool(options.column_names)
        if len(first) > 2 or is_header:
            note_header(first, is_header, options)
    return (start + 1, first) if is_header else (start, None)


def _count_to(last: str) -> Row:
    return [str(int(last) - back) for back in (2, 1, 0)] if last.isdecimal() else []


def _named_as_steps(names: Row, filled: np.ndarray) -> np.ndarray:
    """Where most names differ only in their digits, mark those: "t1" and "t2", but not "age"."""
    shapes = ["0-0" if looks_like_date(x) else re.sub(r"\d+", "0", fold(x)) for x in names]
    shape, count = Counter(itertools.compress(shapes, filled)).most_common(1)[0]
    if "0" not in shape or count < 2 or 2 * count < filled.sum():
        return np.ones(len(names), bool)
    # A header may be shorter than the longest row.
    first = shapes.index(shape)
    return np.array([x == shape or (not x and i > first) for i, x in enumerate(shapes)])


def _cluster_column(
    names: Row, is_step: np.ndarray, cells: Coded, column: np.ndarray, options: Options
) -> int | None:
    if options.cluster is not None:
        return find_column(names, options.cluster, "cluster")
    first_step = int(is_step.argmax())
    leading = sorted(range(first_step), key=lambda i: not names[i])
    for position in [*leading, first_step]:
        own = cells.codes[column == position]
        repeats = len(np.unique(own)) < len(own)
        # Names that start anew in each group repeat, and must not pass for observations.
        if not len(own) or (repeats and (options.group is None or position in leading)):
            continue
        name = names[position]
        new = np.isin(own, cells.codes[column != position], invert=True).mean()
        likely = position in leading or is_usual_name(name, "cluster")
        if not repeats and (likely or (new > 0.5 and len(own) > 1)):
            options.note(f"Guessed {option('cluster', name)}.")
            return position
        if (likely or new > 0.5) if repeats else (new > 0 or len(own) > 2):
            options.note(
                f"The first column was read as observations. If it names the clusters, pass "
                f"{option('cluster', name)}."
            )
    return None


def _by_row(cells: Coded, row: np.ndarray, naming: np.ndarray) -> Coded:
    """Spread the cell that names each row over that row. The last text, "", is for no name."""
    labels = [cells.texts[code] for code in cells.codes[naming]]
    codes = np.full(row[-1] + 1, len(labels))
    codes[row[naming]] = np.arange(len(labels))
    return Coded(codes[row], [*labels, ""])


def _check_one_row_each(cluster: Coded, group: Coded | None, roles: dict[str, str]) -> None:
    labels = cluster.texts[:-1]
    label, count = Counter(map(fold, labels)).most_common(1)[0] if labels else ("", 0)
    if count <= 1:
        return
    if group is not None:
        own = cluster.where(lambda text: fold(text) == label) & ~group.where(is_blank)
        named = {fold(group.texts[code]): group.texts[code] for code in pd.unique(group.codes[own])}
        if len(named) > 1:
            first, second, *_ = named.values()
            spelling = cluster.texts[cluster.codes[own.argmax()]]
            raise two_groups(spelling, first, second, roles["group"])
    raise ValueError(
        f"{quoted(roles['cluster'])} has {quoted(label)} in {count} rows, but with "
        f"{option('wide', True)} each cluster has one row."
    )


def _step_numbers(names: Row, is_step: np.ndarray, options: Options) -> np.ndarray:
    """Return each column's place in time, by its name if that gives one; -1 if it has none."""
    places = np.arange(is_step.sum())
    try:
        steps = objects(itertools.compress(names, is_step))
        keys, known = time_keys(steps, "header", options.quiet())
    except (ValueError, IndexError):
        keys, known = places, places >= 0
    if known.all() and len(np.unique(keys)) == len(keys) and (keys[1:] < keys[:-1]).any():
        places = np.argsort(np.argsort(keys))
        options.reverse = False
        options.note("The columns were sorted by the numbers or dates in their names.")
    numbers = np.full(len(names), -1)
    numbers[is_step] = places
    return numbers
