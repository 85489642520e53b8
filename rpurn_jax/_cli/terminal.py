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
    text = "".join(x if x.isprintable() or x == "\n" else ascii(x)[1:-1] for x in text)
    for ours, plain in (("Pólya", "Polya"), ("…", "~")):
        if ours.encode(encoding, "ignore").decode(encoding) != ours:
            text = text.replace(ours, plain)
    with closed_pipes():
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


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
    print(line, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print("\r" + " " * len(line), end="\r", file=sys.stderr, flush=True)


def discard_output() -> None:
    """Keep Python from complaining, as it exits, that it cannot flush into a closed pipe."""
    with contextlib.suppress(io.UnsupportedOperation), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
