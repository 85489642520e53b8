"""The cells of a wide table, whose rows may differ in length, and the header above them."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._read.cells.marks import blanked
from rpurn_jax._read.cells.names import shape_of
from rpurn_jax._read.cells.text import (
    Coded,
    encode,
    fold,
    is_blank,
    name_key,
    objects,
    places_within,
)
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import (
    HEAD_ROWS,
    Row,
    Rows,
    have_one_more,
    is_role,
    named_header,
    note_header,
    note_row_names,
    note_skipped,
    text_row,
)
from rpurn_jax._read.table.subheaders import COLUMNS_WEIGHED, join_subheaders


class Grid(NamedTuple):
    """Every cell, row after row, with its place and whether it is data that is not blank."""

    cells: Coded
    row: np.ndarray
    column: np.ndarray
    filled: NDArray[np.bool_]

    def below(self, start: int) -> "Grid":
        return self._replace(filled=self.filled & (self.row >= start))

    def head(self) -> "Grid":
        """Return the first rows, which are enough to judge the columns by."""
        rows = slice(np.searchsorted(self.row, self.row[self.filled.argmax()] + HEAD_ROWS))
        return Grid(self.cells.take(rows), self.row[rows], self.column[rows], self.filled[rows])

    def without(self, marks: Iterable[str]) -> "Grid":
        if not marks:
            return self
        return self._replace(filled=self.filled & ~blanked(self.cells, marks).where(is_blank))

    def by_row(self, column: int) -> Coded:
        """Return a column with a code for each row. The last text, "", is for an empty cell."""
        own = self.filled & (self.column == column)
        labels = [self.cells.texts[code] for code in self.cells.codes[own]]
        codes = np.full(self.row[-1] + 1, len(labels))
        codes[self.row[own]] = np.arange(len(labels))
        return Coded(codes, [*labels, ""])

    def overlap(self, columns: np.ndarray, width: int) -> np.ndarray:
        """Return for each column the share of its cells whose labels occur in `columns`."""
        labels, column = self.cells.folded()[self.filled], self.column[self.filled]
        shared = np.zeros(len(self.cells.texts), bool)
        shared[labels[np.isin(column, columns)]] = True
        sizes = np.bincount(column, minlength=width)
        return np.bincount(column, shared[labels], width) / np.maximum(sizes, 1)


def to_grid(rows: Rows) -> Grid:
    lengths = np.array([len(row) for row in rows], np.intp)
    cells = encode(objects(itertools.chain.from_iterable(rows)))
    row = np.repeat(np.arange(len(rows)), lengths)
    return Grid(cells, row, places_within(lengths), ~cells.where(is_blank))


def find_header(
    header: Row | None, rows: Rows, grid: Grid, options: Options
) -> tuple[Row | None, Grid]:
    """Return the names of the columns if there are any, and the grid with only its data filled."""
    if not grid.filled.any():
        return header, grid
    start = 0
    if header is None:
        start, header = _locate(rows, grid, options)
        if header is not None and _has_row_names(header, rows, start, grid, options):
            header = ["", *header]
    if header is not None:
        head = [text_row(row[:COLUMNS_WEIGHED]) for row in rows[start : start + HEAD_ROWS]]
        count, header = join_subheaders(header, head, options)
        start += count
    return header, grid.below(start)


def _locate(rows: Rows, grid: Grid, options: Options) -> tuple[int, Row | None]:
    """Return the first row of data, and the header: a row of names that no later row holds."""

    def later(number: int) -> set[str]:
        return {fold(grid.cells.texts[x]) for x in pd.unique(grid.cells.codes[grid.row > number])}

    if options.column_names:
        start = named_header([text_row(x[:100]) for x in rows[:HEAD_ROWS]], options)
        if start is not None:
            note_skipped(list(map(text_row, rows[:start])), options)
            return start + 1, text_row(rows[start])
    start, first = 0, text_row(rows[0])
    while start < min(len(rows) - 1, HEAD_ROWS) and (
        not first
        or (len(first) == 1 and options.header is not False and fold(first[0]) not in later(start))
    ):
        start += 1
        first = text_row(rows[start])
    note_skipped(list(map(text_row, rows[:start])), options)
    is_header = options.header
    if is_header is None and len(set(first)) == len(first) and (labels := later(start)):
        new = sum(fold(name) not in labels for name in first[1:])
        counting = len(first) > 3 and first[-3:] == _count_to(first[-1])
        unseen = 2 * new >= len(first) and not _is_a_short_path(first, grid.below(start + 1))
        is_header = unseen or counting or bool(options.column_names)
        if len(first) > 2 or is_header:
            note_header(first, is_header, options)
    return (start + 1, first) if is_header else (start, None)


def _count_to(last: str) -> Row:
    return [str(int(last) - back) for back in (2, 1, 0)] if last.isdecimal() else []


def _is_a_short_path(first: Row, later: Grid) -> bool:
    """Whether a first row has too few cells to name those of later rows, and no telling names."""
    if not later.filled.any() or (width := later.column[later.filled].max() + 1) <= len(first):
        return False
    shapes = [shape for name in first if (shape := shape_of(name))]
    if len(set(shapes)) < len(shapes) or is_role(first[0]) or name_key(first[0]) in ("", "id"):
        return False
    # A column of names, one for each later row, would have a name of its own above it.
    names = later.by_row(0).texts
    return len(set(names)) < len(names) or later.overlap(np.arange(1, width), width)[0] > 0


def _has_row_names(header: Row, rows: Rows, start: int, grid: Grid, options: Options) -> bool:
    """Whether the cell that each row has over the header is its name, and not a further step."""
    named, raw = len(rows[start - 1]), rows[start : start + HEAD_ROWS]
    if any(len(row) != named + 1 for row in raw) or len(header) < 2:
        return False
    head = list(map(text_row, raw))
    if not have_one_more(head, raw, named):
        return False
    overlap = grid.below(start).overlap(np.arange(2, named + 1), named + 1)
    numbered = all(row[0] == str(i) for i, row in enumerate(head, 1))
    # The header's first name stands above labels if it is a step's, and otherwise it does not.
    if shape_of(header[0]) and shape_of(header[0]) == shape_of(header[1]):
        are_names = overlap[0] < 0.5 or numbered
    else:
        are_names = overlap[1] < 0.5 or (numbered and len({x[1] for x in raw}) == len(raw) > 2)
    if are_names:
        note_row_names(options)
    else:
        options.note(
            "Every row has one cell more than the header, which was read as a further step. If "
            "the rows start with their names, as R writes them, add a name to the header's start."
        )
    return bool(are_names)
