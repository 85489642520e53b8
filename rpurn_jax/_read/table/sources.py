"""Any source, a file or data in memory, as a table with named columns or as plain rows."""

import os
import sys
from collections.abc import Iterable, Mapping
from typing import IO, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from rpurn_jax._data.labels import to_array
from rpurn_jax._data.messages import option
from rpurn_jax._errors import ArgumentTypeError
from rpurn_jax._read.bytes import read_bytes, to_utf8
from rpurn_jax._read.cells.text import cell_text, objects
from rpurn_jax._read.options import Options
from rpurn_jax._read.table import fasta, formats, packages
from rpurn_jax._read.table.delimited import Delimited
from rpurn_jax._read.table.header import (
    HEAD_ROWS,
    Row,
    Rows,
    check_columns,
    column_names,
    locate_table,
    text_row,
)
from rpurn_jax._read.table.nested import from_records, unnested
from rpurn_jax._read.table.subheaders import COLUMNS_WEIGHED, join_subheaders


class _LazyFrame(Protocol):
    """Polars is not a dependency, so its one source that is not iterable is known by its shape."""

    def collect(self) -> object: ...


Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame | _LazyFrame | Iterable[Any]


def load_table(source: Source, options: Options) -> pd.DataFrame:
    """Return the rows of data, indexed by their numbers in the source."""
    contents = _open(source, options)
    if isinstance(contents, Delimited):
        contents = contents.table()
    if not isinstance(contents, pd.DataFrame):
        if options.category is None and isinstance(source, list | tuple | np.ndarray):
            raise ValueError(f"If each inner list is a cluster, pass {option('wide', True)}.")
        contents = _from_rows(contents, options)
    head = contents.iloc[:HEAD_ROWS, :COLUMNS_WEIGHED]
    # Those are the names that a file with no header gets, and a list.
    has_header = list(contents.columns) not in (column_names(None, contents.shape[1]), ["category"])
    has_header = has_header or options.header_rows is not None
    if not has_header or (options.header_rows is None and not _starts_with_text(head)):
        return contents
    cells = head.astype(object).to_numpy()
    rows = [text_row([x if pd.api.types.is_scalar(x) else str(x) for x in row]) for row in cells]
    count, names = join_subheaders(list(contents.columns), rows, options)
    return contents.iloc[count:].set_axis(names[: contents.shape[1]], axis=1) if count else contents


def _starts_with_text(table: pd.DataFrame) -> bool:
    """Whether the first row may be one of a header: it is all text, or its first cell is empty."""
    first = table.iloc[0] if table.size else pd.Series([0])
    return first.isna().iloc[0] or all(isinstance(x, str) for x in first.dropna())


def _from_rows(contents: Rows, options: Options) -> pd.DataFrame:
    check_columns(max(map(len, contents), default=0))
    start, header = locate_table(list(map(text_row, contents[:HEAD_ROWS])), options)
    names = column_names(header, max(map(len, contents[start:]), default=0))
    padded = [row + [None] * (len(names) - len(row)) for row in contents[start:]]
    return pd.DataFrame(padded, range(start + 1, len(contents) + 1), names, dtype=object)


def load_rows(source: Source, options: Options) -> tuple[Row | None, Rows]:
    """Return the names of the columns, if the source marks them as such, and all other rows."""
    contents = _open(source, options)
    if isinstance(contents, pd.DataFrame):
        return list(contents.columns), contents.astype(object).to_numpy().tolist()
    return None, contents.rows() if isinstance(contents, Delimited) else contents


def _open(source: Source, options: Options) -> Delimited | pd.DataFrame | Rows:
    contents = _contents(source, options)
    if isinstance(contents, pd.DataFrame):
        contents = unnested(contents, options)
        options.levels = {
            name: list(map(cell_text, dtype.categories))
            for name, dtype in contents.dtypes.items()
            if getattr(dtype, "ordered", False)
        }
    return contents


def _contents(source: Source, options: Options) -> Delimited | pd.DataFrame | Rows:
    is_file = isinstance(source, str | os.PathLike) or (
        hasattr(source, "read") and not isinstance(source, pd.DataFrame | pd.Series)
    )
    data = read_bytes(source) if is_file else b""
    if formats.is_workbook(data):
        return formats.read_workbook(data, options)
    if options.sheet is not None:
        raise ValueError(f"{option('sheet')} applies only to a workbook, and this is not one.")
    if not is_file:
        contents = _from_memory(source if options.wide or options.category else _as_column(source))
        if isinstance(contents, list) and options.header is None and not options.column_names:
            options.header = False
        return contents
    if formats.is_parquet(data):
        return _from_memory(formats.read_parquet(data))
    if (frame := packages.read_package_file(data, options)) is not None:
        return _from_memory(frame)
    data = to_utf8(data, options)
    if options.delimiter != "\t":
        formats.refuse_xml(data)
    if options.delimiter is None and options.header is None and fasta.is_fasta(data):
        return fasta.read_fasta(data, options)
    if options.delimiter is None and formats.is_json(data):
        return _from_memory(formats.read_json(data, options))
    return Delimited(data, options)


def _from_memory(source: Any) -> pd.DataFrame | list[list[Any]]:
    """Return a frame whose columns are named by text, or rows if the source is lists of lists."""
    kind = type(source)
    if kind.__module__.startswith("polars.") and kind.__name__.endswith(("Frame", "Series")):
        return _from_polars(source)
    if isinstance(source, pd.Series):
        source = source.to_frame("category" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source)
    if isinstance(source, Mapping):
        if not all(map(pd.api.types.is_list_like, source.values())):
            raise ValueError("A mapping must give a list of values for each column.")
        return _from_pandas(pd.DataFrame({name: _column(x) for name, x in source.items()}))
    if hasattr(source, "to_pandas") and not isinstance(source, type):
        return _from_memory(source.to_pandas())
    if isinstance(source, bytes | bytearray | set | frozenset) or not isinstance(source, Iterable):
        raise ArgumentTypeError(
            "source must be a path, a file object, a data frame or a list of labels, "
            f"got {kind.__name__}."
        )
    if isinstance(source, pd.Categorical):
        return _from_memory(pd.Series(source))
    if hasattr(source, "__array__"):
        array = np.atleast_1d(_unmasked(source))
        return array.tolist() if array.ndim > 1 else _from_pandas(pd.DataFrame({"category": array}))
    return _from_items(list(source))


def _column(values: Any) -> pd.Series:
    is_categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    return pd.Series(pd.Categorical(values)) if is_categorical else objects(values)


def _as_column(source: Any) -> Any:
    """Return an array of shape (N, 1) as its N labels."""
    is_array = isinstance(source, np.ndarray) or hasattr(source, "devices")
    return source.reshape(-1) if is_array and np.shape(source)[1:] == (1,) else source


def _unmasked(values: Any) -> np.ndarray:
    """Return an array, with None for what is masked."""
    if not isinstance(values, np.ma.MaskedArray):
        return to_array("source", values)
    return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))


def _from_items(items: list[Any]) -> pd.DataFrame | list[list[Any]]:
    if items and isinstance(items[0], Mapping) and all(isinstance(x, Mapping) for x in items):
        return _from_pandas(from_records(items))
    if items and all(map(pd.api.types.is_list_like, items)):
        return [_unmasked(x).tolist() if hasattr(x, "__array__") else list(x) for x in items]
    return _from_pandas(objects(items).to_frame("category"))


def _from_pandas(frame: pd.DataFrame) -> pd.DataFrame:
    names = [" ".join(map(str, x)) if isinstance(x, tuple) else cell_text(x) for x in frame.columns]
    frame = frame.set_axis(names, axis=1)
    # An index of unnamed integers only numbers the rows; any other holds data.
    named = [str(name) for name in frame.index.names if name is not None]
    holds_data = bool(named) or frame.index.dtype.kind not in "iu"
    if holds_data and not set(named) & set(names):
        frame = frame.reset_index(allow_duplicates=True).rename(columns=str)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _from_polars(source: Any) -> pd.DataFrame:
    if hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "to_frame"):
        source = source.to_frame(source.name or "category")
    return _from_pandas(pd.DataFrame({x.name: _polars_column(x) for x in source.get_columns()}))


def _polars_column(column: Any) -> Any:
    """Convert without pyarrow, and without making a Python string for each row."""
    polars = sys.modules["polars"]
    if column.dtype in (polars.String, polars.Categorical, polars.Enum):
        text = column.cast(polars.String)
        ordered = column.dtype == polars.Enum
        labels = (
            column.dtype.categories if ordered else text.drop_nulls().unique(maintain_order=True)
        )
        codes = text.cast(polars.Enum(labels)).to_physical().cast(polars.Int32).fill_null(-1)
        levels = pd.Index(labels.to_list(), dtype=object)
        return pd.Categorical.from_codes(codes.to_numpy(), levels, ordered)
    if column.dtype.is_integer() and "128" not in str(column.dtype):
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC")
    if column.dtype.is_float() or column.dtype in (polars.Date, polars.Datetime, polars.Duration):
        return column.to_numpy()
    return objects(column.to_list())
