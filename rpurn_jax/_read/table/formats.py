"""Parquet, Excel and JSON."""

import importlib
import io
import itertools
import json
import re
import zipfile
from typing import Any

import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.bytes import ASK_LESS, check_bytes
from rpurn_jax._read.cells.text import name_key
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import HEAD_ROWS, named_header, text_row

MAX_PARQUET_CELLS = 1_000_000_000
_JSON_BATCH = 100_000
_JSON_START = re.compile(rb'\s*(\{\s*"|\[\s*["{\[]|\[[-\d.,\s]*(\]\s*)?\Z|\[[-\d., ]*\]\n\[)')
_COMMENT = re.compile(rb"(?m)^(#|//|```).*")


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:100])


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def is_json(data: bytes) -> bool:
    """Whether text opens as JSON does, and not as a label such as "[0, 5)" or "{none}"."""
    return bool(_JSON_START.match(_COMMENT.sub(b"", data[:1000])))


def read_parquet(data: bytes) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Parquet")
    errors = (importlib.import_module("pyarrow").ArrowException, OSError)
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        if rows * columns > MAX_PARQUET_CELLS:
            raise ValueError(
                f"The file has {rows:,} rows of {columns:,} columns, past the limit of "
                f"{MAX_PARQUET_CELLS:,} cells. {ASK_LESS}"
            )
        return file.read().to_pandas(integer_object_nulls=True, date_as_object=False)
    except errors as error:
        raise ValueError(f"The Parquet file is damaged or cut short: {quoted(error)}.") from error


def read_workbook(data: bytes, options: Options) -> list[list[Any]]:
    """Return the rows of the sheet asked for, or else of the first that fits."""
    calamine = import_extra("python_calamine", "excel", "Excel")
    try:
        if data.startswith(b"PK"):
            check_bytes(sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if options.sheet is not None:
            names = [_find_sheet(names, str(options.sheet))]
        sheets = {x: sheet for x in names if (sheet := book.get_sheet_by_name(x)).height}
        if not sheets:
            raise ValueError("The input is empty.")
        name = next((x for x in sheets if _has_columns(sheets[x], options)), next(iter(sheets)))
        rows = sheets[name].to_python(skip_empty_area=False)
    except (calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        raise ValueError(
            f"The file is not a workbook that can be read: {quoted(error)}. "
            "If it is a zip archive, unpack it first."
        ) from error
    if len(sheets) > 1:
        options.note(
            f"Read the sheet {quoted(name)}, of {listed(list(sheets))}. "
            f"For another, pass {option('sheet')}."
        )
    return [list(map(_excel_value, row)) for row in rows]


def _excel_value(value: Any) -> Any:
    # Excel keeps every number as a float.
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return None if value == "" else value


def _find_sheet(names: list[str], wanted: str) -> str:
    matches = [name for name in names if name == wanted]
    matches += [name for name in names if name_key(name) == name_key(wanted)]
    matches += [name for number, name in enumerate(names, 1) if str(number) == wanted]
    if not matches:
        raise ValueError(
            f"There is no sheet {quoted(wanted)}. Pass as {option('sheet')} one of "
            f"{listed(names, 30)}, or its number counting from 1."
        )
    return matches[0]


def _has_columns(sheet: Any, options: Options) -> bool:
    return named_header(list(map(text_row, sheet.to_python(nrows=HEAD_ROWS))), options) is not None


def read_json(data: bytes) -> pd.DataFrame | list[Any]:
    """Return JSON Lines, or a single JSON array, as a frame if it holds objects."""
    data = _COMMENT.sub(b"", data) if _COMMENT.search(data, 0, 1000) else data
    lines = (line for line in io.BytesIO(data) if not line.isspace())
    if data[:1000].lstrip().startswith(b"["):
        try:
            return json.loads(data)
        except (json.JSONDecodeError, RecursionError):
            return _json_values(list(lines), data)
    frames = []
    while batch := list(itertools.islice(lines, _JSON_BATCH)):
        records = _json_values(batch, data)
        if set(map(type, records)) != {dict}:
            raise ValueError("Some lines of the JSON Lines file are objects and some are not.")
        frames.append(pd.DataFrame(records, dtype=object))
    return pd.concat(frames, ignore_index=True)


def _json_values(lines: list[bytes], data: bytes) -> list[Any]:
    try:
        return json.loads(b"[%s]" % b",".join(lines))
    except RecursionError as error:
        raise ValueError("The JSON is nested too deeply.") from error
    except json.JSONDecodeError as error:
        line = next((line for line in lines if not _is_json_value(line)), lines[-1])
        number = list(io.BytesIO(data)).index(line) + 1
        raise ValueError(
            f"Line {number} is not a complete JSON value: {quoted(line.decode().strip())}. "
            f"If the file is not JSON Lines, pass {option('delimiter')}."
        ) from error


def _is_json_value(line: bytes) -> bool:
    try:
        json.loads(line)
    except json.JSONDecodeError:
        return False
    return True


def import_extra(module: str, extra: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} needs the extra {extra!r}: pip install 'rpurn-jax[{extra}]'."
        ) from error
