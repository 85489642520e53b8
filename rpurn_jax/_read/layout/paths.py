"""Cells that each hold a whole sequence: text such as "a > b > a", or a list."""

import itertools
import re

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.marks import blanked
from rpurn_jax._read.cells.separators import ask_separator, likely_separator, split
from rpurn_jax._read.cells.text import Coded, cell_text, encode, objects, places_within
from rpurn_jax._read.layout.observations import Observations, check_expanded
from rpurn_jax._read.options import Options

# TraMineR's short form of a run: "(school,3)".
_RUN = re.compile(r"\((.+),\s*(\d{1,9})\)")


def lists_in(column: pd.Series) -> tuple[Coded, list[list[str]]] | None:
    """Where every cell is a list, return a stand-in for each cell, and the lists as text."""
    first = column.iloc[int(column.notna().argmax())] if column.dtype == object else None
    if not _is_list(first) or not all(map(_is_list, column.dropna())):
        return None
    paths = [list(map(cell_text, cell)) if _is_list(cell) else [] for cell in column]
    return Coded(np.arange(len(paths)), ["a list" if path else "" for path in paths]), paths


def _is_list(cell: object) -> bool:
    return isinstance(cell, list | np.ndarray) and np.ndim(cell[:0]) == 1


def split_cells(observations: Observations, options: Options) -> None:
    """Split the cells at the separator; or with none given, say if there seems to be one."""
    if (mark := options.separator) is not None:
        cells = observations.category
        sizes = np.array([_most_labels(text, mark) for text in cells.texts])
        check_expanded(sizes[cells.codes].sum())
        spread(
            observations,
            [split(x, mark) for x in cells.texts],
            options,
        )
    elif options.categories is None and not observations.levels:
        separator = likely_separator(observations.category.texts, len(observations.rows))
        if separator is not None:
            example = next(x for x in observations.category.texts if len(split(x, separator)) > 1)
            name = observations.names["category"]
            options.note(
                f"Each cell of {quoted(name)}, such as {quoted(example)}, was "
                f"read as one label. {ask_separator(separator)}"
            )


def _most_labels(text: str, separator: str) -> int:
    """Count the labels in a cell without making them. Several spaces together part only two."""
    if separator.strip():
        return text.count(separator) + 1
    return len(text) - text.count(" ") if not separator else text.count(" ") - text.count("  ") + 1


def spread(observations: Observations, paths: list[list[str]], options: Options) -> None:
    """Put in place of each text of the categories the labels of its path."""
    if observations.cluster is None and observations.order is None:
        observations.cluster = Coded(
            np.arange(len(observations.rows)), [*map(str, range(1, len(observations.rows) + 1))]
        )
        observations.names["cluster"] = "row"
        options.note(f"Each row was read as a cluster. To join rows, pass {option('cluster')}.")
    paths = [path or [""] for path in paths]
    sizes = np.array(list(map(len, paths)))
    labels = encode(objects(itertools.chain.from_iterable(paths)))
    cells = observations.category.codes
    observations.repeat(sizes[cells])
    places = np.repeat((np.cumsum(sizes) - sizes)[cells], sizes[cells]) + places_within(
        sizes[cells]
    )
    observations.category, observations.levels = labels.take(places), ()
    _expand_runs(observations, options)
    observations.category = blanked(observations.category, options.missing_marks)


def _expand_runs(observations: Observations, options: Options) -> None:
    runs = {text: _RUN.fullmatch(text) for text in observations.category.used() if text}
    if runs and all(runs.values()):
        matches = [runs.get(text) for text in observations.category.texts]
        observations.repeat(
            np.array([int(x[2]) if x else 1 for x in matches])[observations.category.codes]
        )
        observations.category = Coded(
            observations.category.codes, [x[1] if x else "" for x in matches]
        )
        options.note(f"Labels such as {quoted(next(iter(runs)))} were read as runs of one state.")
