"""Running chains side by side."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax

# On Windows, Ctrl-C is noticed only between waits.
_WAIT_SECONDS = 0.1


def in_threads(chain: Callable[[int], Iterator[None]], count: int, in_turn: bool) -> None:
    """Exhaust `chain(0)`, `chain(1)` and so on. After an error or Ctrl-C, each stops at its yield.

    JAX releases the interpreter while it computes, so threads use every core with no change to
    the user's device count. On a mesh the chains must run `in_turn`, since all devices must reach
    their collective operations in one order.
    """
    if in_turn or count == 1:
        for index in range(count):
            for _ in chain(index):
                pass
        return
    stop = threading.Event()
    # A new thread starts from JAX's global settings, and not from its caller's.
    device, x64 = jax.default_device.value, jax.enable_x64.value

    def exhaust(index: int) -> None:
        with jax.default_device(device), jax.enable_x64(x64):
            for _ in () if stop.is_set() else chain(index):
                if stop.is_set():
                    return

    with futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            running = {pool.submit(exhaust, index) for index in range(count)}
            while running:
                done, running = futures.wait(running, _WAIT_SECONDS, futures.FIRST_EXCEPTION)
                for future in done:
                    future.result()
        finally:
            stop.set()


def mapped(function: Callable[[Any], Any], items: Sequence[Any], in_turn: bool) -> list[Any]:
    """Return the function of each item, from threads."""
    results: list[Any] = [None] * len(items)

    def compute(index: int) -> Iterator[None]:
        results[index] = function(items[index])
        yield

    in_threads(compute, len(items), in_turn)
    return results
