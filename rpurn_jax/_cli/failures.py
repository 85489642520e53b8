"""How a command can end badly: the signals that stop it, its message, and its exit status."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

UNEXPECTED, BAD_INPUT, PIPE_CLOSED = 1, 2, 141
EXPECTED = (ValueError, OSError, ImportError, MemoryError)
_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]
STOPPED = {128 + number for number in _SIGNALS}
_ECHO_SECONDS = 1.0
_RETRY_SECONDS = 0.05


class Incomplete(Exception):
    """Part of a command failed, and has said why."""

    def __init__(self, status: int) -> None:
        self.status = status


def exit_status(error: BaseException) -> int:
    if isinstance(error, Incomplete):
        return error.status
    if isinstance(error, KeyboardInterrupt):
        return 128 + _signal_of(error)
    if isinstance(error, BrokenPipeError):
        return PIPE_CLOSED
    return BAD_INPUT if isinstance(error, EXPECTED) else UNEXPECTED


def cause(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory for this."
    if isinstance(error, OSError) and error.strerror:
        opening = f"Cannot open {str(error.filename)!r}: " if error.filename else ""
        return f"{opening}{error.strerror}."
    words = " ".join(str(error).split())
    if words and isinstance(error, EXPECTED):
        return words
    return f"{type(error).__name__}: {words}".removesuffix(": ")


def what_happened(subject: str, error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        number = _signal_of(error)
        name = "Ctrl-C" if number == signal.SIGINT else number.name
        return f"{subject} was interrupted by {name}."
    return f"{subject} failed. {cause(error).removesuffix('.')}."


def _signal_of(error: KeyboardInterrupt) -> signal.Signals:
    return next((x for x in error.args if isinstance(x, signal.Signals)), signal.SIGINT)


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    """Let each signal to stop raise KeyboardInterrupt, so that the command can tidy up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    deaf_until, hook = 0.0, sys.unraisablehook

    def stop(number: int, _: Any) -> None:
        nonlocal deaf_until
        # `timeout` and other launchers deliver one request twice.
        if time.monotonic() >= deaf_until:
            deaf_until = time.monotonic() + _ECHO_SECONDS
            raise KeyboardInterrupt(signal.Signals(number))

    def stop_again(lost: Any) -> None:
        """Python drops an exception inside a callback of its collector, and JAX has one."""
        nonlocal deaf_until
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            hook(lost)
            return
        deaf_until = 0.0
        threading.Timer(_RETRY_SECONDS, signal.raise_signal, [_signal_of(lost.exc_value)]).start()

    # A signal that is ignored, as under nohup, or that the caller handles, stays so.
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    before = {x: signal.signal(x, stop) for x in _SIGNALS if signal.getsignal(x) in defaults}
    sys.unraisablehook = stop_again
    try:
        yield
    finally:
        sys.unraisablehook = hook
        for number, handler in before.items():
            signal.signal(number, handler)
