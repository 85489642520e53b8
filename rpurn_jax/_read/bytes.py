"""Stage 1, bytes: from a path or a stream to decompressed bytes, and from those to UTF-8."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._errors import ArgumentTypeError
from rpurn_jax._read.options import Options

MAX_BYTES = 2**31
ASK_LESS = "Keep only the columns needed, or pass a data frame."
_BLOCK = 2**24
_MOST_HELD = 2**28
_REPLACED = "\ufffd"
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ASK_ENCODING = (
    f"Save it as UTF-8, or pass its encoding, such as {option('encoding', 'cp1252')} for "
    "Western European, 'cp1251' for Cyrillic, 'gbk' for Chinese or 'cp932' for Japanese."
)
_ASK_ANOTHER = "The file is damaged, or has another encoding. Save it again as UTF-8."


def read_bytes(source: Any) -> bytes:
    """Return the decompressed contents of a path, a file object or "-"."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise ValueError("Standard input is closed.")
        data = _drain(getattr(sys.stdin, "buffer", sys.stdin))
    elif isinstance(source, str | os.PathLike):
        with Path(os.path.expanduser(os.fsdecode(source))).open("rb") as file:
            check_bytes(os.fstat(file.fileno()).st_size)
            data = file.read() if os.path.isfile(file.name) else _drain(file)
    else:
        try:
            data = _drain(source)
        except TypeError as error:
            raise ArgumentTypeError(f"source does not read as a file does: {error}.") from error
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, data):
            try:
                return _drain(module.open(io.BytesIO(data)))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"The compressed file is damaged or cut short: {error}") from error
    return data


def _drain(stream: Any) -> bytes:
    # A stream's size is known only at its end, and one past the limit must not fill the memory.
    with tempfile.SpooledTemporaryFile(_MOST_HELD) as contents:
        while block := stream.read(_BLOCK):
            if isinstance(block, str):
                # Text is decoded already: the mark keeps `encoding` from applying a second time.
                block = block.encode("utf-8" if contents.tell() else "utf-8-sig", "surrogatepass")
            check_bytes(contents.tell() + len(block))
            contents.write(block)
        contents.seek(0)
        return contents.read()


def to_utf8(data: bytes, options: Options) -> bytes:
    """Return UTF-8 with no byte-order mark, no NUL and one kind of line ending."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding := marked or options.encoding or _unmarked_utf16(data):
        data = _recode(data, encoding, options, _ASK_ANOTHER)
    elif len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:1000])) > min(len(data), 1000) / 50:
        raise ValueError(
            "The input is not text, Parquet or an Excel workbook, nor a file of Stata or SPSS."
        )
    elif not data.isascii():
        data = _guess_encoding(data, options)
    if not data.isascii():
        # Files joined end to end have marks in the middle too.
        data = data.replace(codecs.BOM_UTF8, b"")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:1000:2].count(0), data[1:1000:2].count(0)
    if abs(even - odd) <= min(len(data), 1000) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _recode(data: bytes, encoding: str, options: Options, ask: str) -> bytes:
    """Bytes that cannot be decoded are replaced, and are an error only in a cell that is used."""
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        # A codec may have taken a byte-order mark off the bytes that it reports on.
        start = error.start + len(data) - len(error.object)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{option('encoding')} is not a known encoding: {encoding!r}.") from error
    line = data[:start].decode(encoding, "replace").count("\n") + 1
    kind = f"valid {encoding}" if options.encoding else encoding.upper()
    problem = f"Line {line} is not {kind}, at {data[start : start + 12]!r}"
    options.bad_bytes = f"{problem}. {ask}"
    options.note(f"{problem}, but no cell that was used holds such bytes.")
    return data.decode(encoding, "replace").encode()


def _guess_encoding(data: bytes, options: Options) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        # Western text has its accents among ASCII letters; other scripts have long runs of them.
        # A file that is partly UTF-8 would get two spellings of one label.
        if re.search(rb"[\x80-\xff]{4}|[\xc2-\xef][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", data):
            return _recode(data, "utf-8", options, _ASK_ENCODING)
        line = data.count(b"\n", 0, error.start) + 1
        options.note(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252. "
            f"If labels look wrong, pass {option('encoding')}."
        )
        return data.decode("cp1252").encode()
    return data


def check_decoded(texts: Iterable[str], name: str, options: Options) -> None:
    """Refuse cells with bytes that could not be decoded, since different ones now look alike."""
    if options.bad_bytes and (bad := next((x for x in texts if _REPLACED in x), None)):
        raise ValueError(f"{quoted(name)} holds {quoted(bad)}. {options.bad_bytes}")


@contextlib.contextmanager
def blaming_bad_bytes(options: Options) -> Iterator[None]:
    """Add the cause to an error that shows bytes which could not be decoded."""
    try:
        yield
    except ValueError as error:
        if _REPLACED in str(error) and options.bad_bytes not in str(error):
            raise ValueError(f"{error} {options.bad_bytes}") from error
        raise


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The input is past the limit of {MAX_BYTES:,} bytes, once decompressed. {ASK_LESS}"
        )
