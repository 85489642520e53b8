"""Cells that each hold a whole sequence: text such as "a > b > a", or a list."""

import itertools
import re

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.marks import blanked
from rpurn_jax._read.cells.separators import ask_separator, likely_separator, split
from rpurn_jax._read.cells.text import Coded, cell_text, encode, objects, places_within
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.options import Options

# TraMineR's short form of a run: "(school,3)".
_RUN = re.compile(r"\((.+),\s*(\d{1,9})\)")


def lists_in(column: pd.Series) -> tuple[Coded, list[list[str]]] | None:
    """Where every cell is a list, return a stand-in for each cell, and the lists as text."""
    first = column.iloc[int(column.notna().argmax())] if column.dtype == object else None
    if not _is_list(first) or not all(map(_is_list, column.dropna())):
        return None
    paths = [list(map(cell_text, cell)) if _is_list(cell) else [] for cell in column]
    return Coded(np.arange(len(paths)), ["a list" * bool(path) for path in paths]), paths


def _is_list(cell: object) -> bool:
    return isinstance(cell, list | np.ndarray) and np.ndim(cell[:0]) == 1


def split_cells(found: Observations, options: Options) -> None:
    """Split the cells at the separator; or with none given, say if there seems to be one."""
    if options.separator is not None:
        spread(found, [split(x, options.separator) for x in found.category.texts], options)
    elif options.categories is None and not found.levels:
        separator = likely_separator(found.category.texts, len(found.rows))
        if separator is not None:
            example = next(x for x in found.category.texts if len(split(x, separator)) > 1)
            options.note(
                f"Each cell of {quoted(found.names['category'])}, such as {quoted(example)}, was "
                f"read as one label. {ask_separator(separator)}"
            )


def spread(found: Observations, paths: list[list[str]], options: Options) -> None:
    """Put in place of each text of the categories the labels of its path."""
    if found.cluster is None and found.order is None:
        found.cluster = Coded(
            np.arange(len(found.rows)), [*map(str, range(1, len(found.rows) + 1))]
        )
        found.names["cluster"] = "row"
        options.note(f"Each row was read as a cluster. To join rows, pass {option('cluster')}.")
    paths = [path or [""] for path in paths]
    sizes = np.array(list(map(len, paths)))
    labels = encode(objects(itertools.chain.from_iterable(paths)))
    cells = found.category.codes
    found.repeat(sizes[cells])
    places = np.repeat((np.cumsum(sizes) - sizes)[cells], sizes[cells]) + places_within(
        sizes[cells]
    )
    found.category, found.levels = labels.take(places), ()
    _expand_runs(found, options)
    found.category = blanked(found.category, options.missing_marks)


def _expand_runs(found: Observations, options: Options) -> None:
    runs = {text: _RUN.fullmatch(text) for text in found.category.used() if text}
    if runs and all(runs.values()):
        matches = [runs.get(text) for text in found.category.texts]
        found.repeat(np.array([int(x[2]) if x else 1 for x in matches])[found.category.codes])
        found.category = Coded(found.category.codes, [x[1] if x else "" for x in matches])
        options.note(f"Labels such as {quoted(next(iter(runs)))} were read as runs of one state.")
