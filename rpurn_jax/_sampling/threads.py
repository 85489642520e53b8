"""Running chains side by side."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor


def in_threads(chain: Callable[[int], Iterator[None]], count: int, in_turn: bool) -> None:
    """Exhaust `chain(0)`, `chain(1)` and so on. After an error or Ctrl-C, each stops at its yield.

    JAX releases the interpreter while it computes, so threads use every core with no change to
    the user's device count. On a mesh the chains must run `in_turn`, since all devices must reach
    their collective operations in one order.
    """
    stop = threading.Event()

    def exhaust(index: int) -> None:
        for _ in chain(index):
            if stop.is_set():
                return

    if in_turn or count == 1:
        for index in range(count):
            exhaust(index)
        return
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            list(pool.map(exhaust, range(count)))
        finally:
            stop.set()
