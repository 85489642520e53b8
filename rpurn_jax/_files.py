"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    check_writable(path)
    try:
        with contextlib.nullcontext(Path(path)) if is_stream(path) else _beside(path) as temporary:
            yield temporary
    except OSError as error:
        if error.strerror is None:
            raise
        # The system's message names no file, or the temporary one.
        named = type(error)(f"Cannot write {os.fspath(path)!r}: {error.strerror}.")
        named.errno = error.errno
        raise named from error


def is_stream(path: str | os.PathLike[str]) -> bool:
    """A pipe or a device, such as /dev/null, must be written to and not replaced."""
    return Path(path).exists() and not Path(path).is_file()


@contextlib.contextmanager
def _beside(path: str | os.PathLike[str]) -> Iterator[Path]:
    target = Path(path).resolve()
    temporary = target.with_name(f".rpurn-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail now, and not after the work, if `path` cannot be written."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {str(target)!r}: it is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {str(target)!r}: its folder does not exist.")
    needed = [target] if is_stream(target) else [target, target.resolve().parent]
    if not all(os.access(x, os.W_OK) for x in needed if x.exists()):
        raise PermissionError(f"Cannot write {str(target)!r}: permission is denied.")
