"""Data held in memory, as a pandas frame or as rows."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._read.cells import cell_text, objects


def from_memory(source: Any) -> pd.DataFrame | list[list[Any]]:
    """Return a frame whose columns are named by text, or rows if the source is lists of lists."""
    if type(source).__module__.startswith("polars."):
        return _from_polars(source)
    if isinstance(source, pd.Series):
        source = source.to_frame("category" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source)
    if isinstance(source, Mapping):
        if not all(map(pd.api.types.is_list_like, source.values())):
            raise ValueError("A mapping must give a list of values for each column.")
        return _from_pandas(pd.DataFrame({name: objects(x) for name, x in source.items()}))
    if hasattr(source, "to_pandas"):
        return from_memory(source.to_pandas())
    if isinstance(source, bytes | bytearray | set | frozenset) or not isinstance(source, Iterable):
        raise ValueError(
            "source must be a path, a file object, a data frame or a list of labels, "
            f"got {type(source).__name__}."
        )
    if hasattr(source, "__array__"):
        array = np.atleast_1d(np.asarray(source))
        return array.tolist() if array.ndim > 1 else _from_pandas(pd.DataFrame({"category": array}))
    return _from_items(list(source))


def _from_items(items: list[Any]) -> pd.DataFrame | list[list[Any]]:
    if items and isinstance(items[0], Mapping) and all(isinstance(x, Mapping) for x in items):
        return _from_pandas(pd.DataFrame(items, dtype=object))
    if items and all(map(pd.api.types.is_list_like, items)):
        return [np.asarray(x).tolist() if hasattr(x, "__array__") else list(x) for x in items]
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
        labels = text.drop_nulls().unique(maintain_order=True)
        codes = text.cast(polars.Enum(labels)).to_physical().cast(polars.Int32).fill_null(-1)
        return pd.Categorical.from_codes(codes.to_numpy(), pd.Index(labels.to_list(), dtype=object))
    if column.dtype.is_integer() and "128" not in str(column.dtype):
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if column.dtype.is_float() or column.dtype in (polars.Date, polars.Datetime, polars.Duration):
        return column.to_numpy()
    return objects(column.to_list())
