"""Any source, as a table with named columns or as plain rows."""

import os
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import option
from rpurn_jax._read import formats
from rpurn_jax._read.decoding import read_bytes, to_utf8
from rpurn_jax._read.delimited import Delimited
from rpurn_jax._read.frames import from_memory
from rpurn_jax._read.header import HEAD_ROWS, Row, column_names, locate_table, text_row
from rpurn_jax._read.limits import check_columns
from rpurn_jax._read.options import Options

Rows = list[list[Any]]


def load_table(source: Any, options: Options) -> pd.DataFrame:
    """Return the rows of data, indexed by their numbers in the source."""
    contents = _open(source, options)
    if isinstance(contents, Delimited):
        return contents.table()
    if isinstance(contents, pd.DataFrame):
        return contents
    if options.category is None and isinstance(source, list | tuple | np.ndarray):
        raise ValueError(f"If each inner list is a cluster, pass {option('wide', True)}.")
    check_columns(max(map(len, contents), default=0))
    start, header = locate_table(list(map(text_row, contents[:HEAD_ROWS])), options)
    names = column_names(header, max(map(len, contents[start:]), default=0))
    padded = [row + [None] * (len(names) - len(row)) for row in contents[start:]]
    return pd.DataFrame(padded, range(start + 1, len(contents) + 1), names, dtype=object)


def load_rows(source: Any, options: Options) -> tuple[Row | None, Rows]:
    """Return the names of the columns, if the source marks them as such, and all other rows."""
    contents = _open(source, options)
    if isinstance(contents, pd.DataFrame):
        return list(contents.columns), contents.astype(object).to_numpy().tolist()
    return None, contents.rows() if isinstance(contents, Delimited) else contents


def _open(source: Any, options: Options) -> Delimited | pd.DataFrame | Rows:
    is_file = isinstance(source, str | os.PathLike) or (
        hasattr(source, "read") and not isinstance(source, pd.DataFrame | pd.Series)
    )
    data = read_bytes(source) if is_file else b""
    if formats.is_workbook(data):
        return formats.read_workbook(data, options)
    if options.sheet is not None:
        raise ValueError(f"{option('sheet')} applies only to a workbook, and this is not one.")
    if not is_file:
        contents = from_memory(source)
        if isinstance(contents, list) and options.header is None and not options.column_names:
            options.header = False
        return contents
    if formats.is_parquet(data):
        return from_memory(formats.read_parquet(data))
    data = to_utf8(data, options)
    if options.delimiter is None and formats.is_json(data):
        return from_memory(formats.read_json(data))
    return Delimited(data, options)
