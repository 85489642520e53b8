"""Counts that pandas or NumPy has made, in whatever shape it left them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._data.table import CountsLike, Table, to_frame, to_table
from rpurn_jax._read.cells.numerals import is_number
from rpurn_jax._read.cells.text import is_usual_name
from rpurn_jax._read.counts import read_counts
from rpurn_jax._read.layout.totals import without_totals
from rpurn_jax._read.options import Options


def read_tallies(name: str, source: CountsLike, p0: Any = None) -> tuple[Table, list[str]]:
    """Return the counts without margins or masked cells, and notes on what was done."""
    options = Options()
    # What a reader has made, it has also cleaned.
    if isinstance(source, Sequences) or "notes" in getattr(source, "attrs", ()):
        return to_table(name, source), []
    if _has_a_column_of_labels(source):
        return to_table(name, read_counts(source, options)), options.notes
    source = _unstacked(
        name, _as_one_row(name, _unmasked(name, source, options), options), p0, options
    )
    frame = to_frame(name, source)
    # A p0 with an entry for every column says that each is a category.
    if p0 is None or isinstance(p0, str) or to_frame("p0", p0).shape[1] != frame.shape[1]:
        frame = without_totals(frame, options, strict=False)
    if _may_hold_labels(frame):
        options.note(
            f"Every column of {name} was read as a category: {listed(list(frame.columns))}. If "
            "some hold labels, make them the index."
        )
    return to_table(name, frame), options.notes


def _may_hold_labels(frame: pd.DataFrame) -> bool:
    """Whether it looks like what `reset_index` leaves, with numbers for labels."""
    first, last = frame.columns[0], frame.columns[-1]
    if not isinstance(frame.index, pd.RangeIndex) or not isinstance(first, str) or len(frame) < 2:
        return False
    has_counts = last in (0, "size", "len") or is_usual_name(str(last), "count")
    if has_counts and frame.shape[1] in ((3,) if last == "n" else (2, 3)):
        return True
    counts_up = (np.diff(frame.iloc[:, 0]) == 1).all() and (len(frame) > 2 or frame.iat[0, 0] <= 1)
    return bool(
        counts_up or first.lower() in ("id", "index", "year") or is_usual_name(first, "cluster")
    )


def _has_a_column_of_labels(source: Any) -> bool:
    if not isinstance(source, pd.DataFrame) and not hasattr(source, "get_columns"):
        return False
    rows = source.head(1).to_numpy().tolist()
    return any(isinstance(x, str) and not is_number(x) for row in rows for x in row)


def _unmasked(name: str, source: Any, options: Options) -> Any:
    """Leave out the categories and the clusters that are masked whole."""
    rows = source if isinstance(source, list | tuple) else [source]
    if not any(map(np.ma.is_masked, rows)):
        return source
    counts = np.ma.atleast_2d(np.ma.stack(source) if rows is source else source)
    mask = np.ma.getmaskarray(counts)
    clusters, categories = ~mask.all(axis=1), ~mask.all(axis=0)
    if counts.ndim > 2 or mask[clusters][:, categories].any():
        raise ValueError(
            f"The mask of {name} hides only part of a row or a column. Mask whole categories or "
            "whole clusters; or if the hidden counts are 0, pass .filled(0)."
        )
    for kept, kind in ((clusters, "clusters"), (categories, "categories")):
        if hidden := np.flatnonzero(~kept).tolist():
            options.note(f"Left out the {kind} that the mask of {name} hides: {listed(hidden)}.")
    return pd.DataFrame(counts.data).loc[clusters, categories]


def _as_one_row(name: str, source: Any, options: Options) -> Any:
    """One category leaves nothing to test, so a single column lists the categories."""
    shape: tuple[int, ...] = getattr(source, "shape", ())
    if len(shape) != 2 or shape[1] != 1 or shape[0] < 2:
        return source
    if isinstance(source, pd.DataFrame):
        column = source.columns[0]
        is_count = column in (0, "size") or is_usual_name(str(column), "count")
        if not is_count and source.index.nlevels == 1:
            return source
    options.note(f"{name} has the shape {tuple(shape)}, and was read as one list of counts.")
    return source.iloc[:, 0] if isinstance(source, pd.DataFrame) else np.ravel(source)


def _unstacked(name: str, source: Any, p0: Any, options: Options) -> Any:
    """Return the result of `groupby([cluster, category]).size()` with a row for each cluster."""
    by_pairs = isinstance(source, Mapping | pd.Series) and _all_pairs(source.keys())
    if not by_pairs or not all(np.ndim(count) == 0 for _, count in source.items()):
        return source
    # A p0 with an entry for each pair says that the pairs are the categories.
    if not isinstance(p0, str | None) and to_frame("p0", p0).shape == (1, len(source)):
        return source
    if not isinstance(source, pd.Series) or source.index.nlevels == 1:
        options.note(
            f"Each key of {name}, such as {quoted(next(iter(source.keys())))}, was read as one "
            f"category. If the keys pair clusters with categories, pass pandas.Series({name})."
        )
        return source
    if source.index.has_duplicates:
        return source
    frame = source.unstack(fill_value=0)
    levels = [f"level {i}" if x is None else x for i, x in enumerate(source.index.names)]
    options.note(
        f"{name} has a row for each count: {listed(levels[:-1])} was read as the clusters, and "
        f"{quoted(levels[-1])} as the categories. For another reading, unstack it first."
    )
    return frame[frame.any(axis=1)]


def _all_pairs(keys: Any) -> bool:
    return len(keys) > 0 and all(isinstance(key, tuple) and len(key) > 1 for key in keys)
