"""Parquet, Excel and JSON."""

import importlib
import io
import itertools
import json
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.bytes import ASK_LESS, check_bytes
from rpurn_jax._read.cells.text import name_key
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import HEAD_ROWS, check_columns, named_header, text_row
from rpurn_jax._read.table.nested import from_records

MAX_PARQUET_CELLS = 1_000_000_000
_JSON_BATCH = 100_000
_JSON_START = re.compile(rb'\s*(\{\s*"|\[\s*["{\[]|\[[-\d.,\s]*(\]\s*)?\Z|\[[-\d., ]*\]\n\[)')
_COMMENT = re.compile(rb"(?m)^(#|//|```).*")
_NOT_SPACE = re.compile(r"\S")
_XML_START = re.compile(rb"\s*<(\?xml|!(?i:doctype)|!--|(?P<root>[A-Za-z_][\w:.-]*)[\s>])")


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


def refuse_xml(data: bytes) -> None:
    """Refuse text that declares itself, or is all one element, but not labels such as "<s>"."""
    if (opening := _XML_START.match(data)) is None:
        return
    root = opening["root"]
    if root and not (b"</%s>" % root in data[-200:] and data.count(b"</%s>" % root) == 1):
        return
    kind, reader = ("HTML", "html") if b"<html" in data[:500].lower() else ("XML", "xml")
    raise ValueError(
        f"This is {kind}, which is not read. Export it as CSV or JSON, or load it with "
        f"pandas.read_{reader} and pass the frame."
    )


def read_json(data: bytes, options: Options) -> pd.DataFrame | list[Any]:
    """Return JSON Lines, or a single array or object, as a frame if it holds objects."""
    data = _COMMENT.sub(b"", data) if _COMMENT.search(data, 0, 1000) else data
    values = _json_values(data)
    head = list(itertools.islice(values, 2))
    if len(head) == 1 and isinstance(head[0], list):
        return head[0]
    if len(head) == 1 and (frame := _by_columns(head[0], options)) is not None:
        return frame
    values = itertools.chain(head, values)
    if isinstance(head[0], list):
        lists = list(values)
        items = [x for line in lists for x in (line if isinstance(line, list) else [None])]
        # Lists of objects are the pages of one table.
        return items if all(isinstance(x, dict) for x in items) else lists
    frames, keys = [], set[str]()
    while records := list(itertools.islice(values, _JSON_BATCH)):
        if set(map(type, records)) != {dict}:
            raise ValueError("Some lines of the JSON Lines file are objects and some are not.")
        frames.append(from_records(records))
        keys.update(frames[-1].columns)
        check_columns(len(keys), ASK_LESS)
    return pd.concat(frames, ignore_index=True)


def _json_values(data: bytes) -> Iterator[Any]:
    """Yield the values that follow one another, quickly for as long as each has its own line."""
    stream, start = io.BytesIO(data), 0
    try:
        while lines := list(itertools.islice(stream, _JSON_BATCH)):
            filled = [line for line in lines if not line.isspace()]
            try:
                yield from json.loads(b"[%s]" % b",".join(filled))
            except json.JSONDecodeError:
                break
            start = stream.tell()
        text, decoder, place = data[start:].decode(), json.JSONDecoder(), 0
        while opening := _NOT_SPACE.search(text, place):
            value, place = decoder.raw_decode(text, opening.start())
            yield value
    except RecursionError as error:
        raise ValueError("The JSON is nested too deeply.") from error
    except json.JSONDecodeError as error:
        assert opening is not None
        above = data.count(b"\n", 0, start)
        first = above + text.count("\n", 0, opening.start()) + 1
        raise ValueError(
            f"Line {first} is not a complete JSON value, nor the start of one: "
            f"{error.msg.removesuffix(' at')} on line {above + error.lineno}. "
            f"If the file is not JSON, pass {option('delimiter')}."
        ) from error


def _by_columns(value: dict[str, Any], options: Options) -> pd.DataFrame | None:
    """Return an object that holds a table by its columns, as pandas and R write them."""
    names, rows = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(rows, list):
        fits = all(isinstance(row, list) and len(row) == len(names) for row in rows)
        return pd.DataFrame(rows, columns=names, dtype=object) if fits else None
    shapes = {
        tuple(x) if isinstance(x, dict) else len(x) if isinstance(x, list) else None
        for x in value.values()
    }
    wanted = set(map(name_key, options.column_names))
    # Unless they are asked for as columns, the keys may as well name clusters.
    is_named = wanted and wanted <= set(map(name_key, value))
    if len(value) < 2 or len(shapes) > 1 or None in shapes or not is_named:
        return None
    columns = {name: list(x.values()) if isinstance(x, dict) else x for name, x in value.items()}
    is_flat = not any(isinstance(cell, dict | list) for x in columns.values() for cell in x[:1])
    return pd.DataFrame(columns, dtype=object) if is_flat else None


def import_extra(module: str, extra: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} needs the extra {extra!r}: pip install 'rpurn-jax[{extra}]'."
        ) from error
