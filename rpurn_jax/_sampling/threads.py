"""Running chains side by side."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax

# On Windows, Ctrl-C is noticed only between waits.
_WAIT_SECONDS = 0.1
_NAME = "rpurn-worker"


def in_threads(chain: Callable[[int], Iterator[None]], count: int, in_turn: bool) -> None:
    """Exhaust `chain(0)`, `chain(1)` and so on. After an error or Ctrl-C, each stops at its yield.

    JAX releases the interpreter while it computes, so threads use every core with no change to
    the user's device count. On a mesh the chains must run `in_turn`, since all devices must reach
    their collective operations in one order.
    """
    # A worker that waited for other workers could leave none to do the work.
    if in_turn or count == 1 or threading.current_thread().name.startswith(_NAME):
        for index in range(count):
            for _ in chain(index):
                pass
        return
    stop = threading.Event()
    # A thread starts from JAX's global settings, and not from its caller's. Where the two differ,
    # as after `set_mesh(None)`, JAX compiles twice.
    device, x64 = jax.default_device.value, jax.enable_x64.value

    def exhaust(index: int) -> None:
        with jax.default_device(device), jax.enable_x64(x64), jax.set_mesh(None):
            for _ in () if stop.is_set() else chain(index):
                if stop.is_set():
                    return

    running = {_pool(os.getpid()).submit(exhaust, index) for index in range(count)}
    try:
        while running:
            done, running = futures.wait(running, _WAIT_SECONDS, futures.FIRST_EXCEPTION)
            for future in done:
                future.result()
    finally:
        stop.set()
        for future in running:
            if not future.cancel():
                future.exception()


@functools.cache
def _pool(process: int) -> futures.ThreadPoolExecutor:
    """Return lasting threads: with new ones for each call, the allocator keeps hundreds of MB.

    A forked process has none of its parent's threads, so it gets its own.
    """
    return futures.ThreadPoolExecutor(max(os.cpu_count() or 1, 2), _NAME)


def mapped(function: Callable[[Any], Any], items: Sequence[Any], in_turn: bool) -> list[Any]:
    """Return the function of each item, from threads."""
    results: list[Any] = [None] * len(items)

    def compute(index: int) -> Iterator[None]:
        results[index] = function(items[index])
        yield

    in_threads(compute, len(items), in_turn)
    return results
