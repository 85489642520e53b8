"""Writing to a terminal or a pipe."""

import contextlib
import errno
import io
import os
import sys
from collections.abc import Iterator
from typing import Any


def show(text: str, stream: Any = None) -> None:
    """Print text, spelling out control codes and whatever the stream cannot encode."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if not text.replace("\n", "").isprintable():
        text = "".join(x if x.isprintable() or x == "\n" else ascii(x)[1:-1] for x in text)
    for ours, plain in (("Pólya", "Polya"), ("…", "~")):
        if ours.encode(encoding, "ignore").decode(encoding) != ours:
            text = text.replace(ours, plain)
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    try:
        with closed_pipes():
            print(text, file=stream, flush=True)
    except OSError:
        discard_output(stream)
        raise


def tell(text: str) -> None:
    """Print to standard error. If that is closed or full, the results must still go out."""
    if sys.stderr:
        with contextlib.suppress(OSError):
            show(text, sys.stderr)


@contextlib.contextmanager
def closed_pipes() -> Iterator[None]:
    """Raise BrokenPipeError where Windows reports a write to a closed pipe as EINVAL."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


@contextlib.contextmanager
def status(doing: str) -> Iterator[None]:
    """On a terminal, say what is going on until it is done."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    line = f"{doing}..."
    _overwrite(line)
    try:
        yield
    finally:
        _overwrite("\r" + " " * len(line))


def _overwrite(line: str) -> None:
    # After SIGHUP the terminal is gone.
    with contextlib.suppress(OSError):
        print(line, end="\r", file=sys.stderr, flush=True)


def discard_output(stream: Any) -> None:
    """Keep Python from complaining, as it exits, that it cannot flush a stream that has failed."""
    with contextlib.suppress(io.UnsupportedOperation), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
