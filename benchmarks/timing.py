"""Timing rivals fairly."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def race(runners: dict[str, Callable[[], Any]], rounds: int) -> tuple[dict[str, float], dict]:
    """Return each runner's median seconds, after one run to compile, and its answer.

    They take turns, so that a slow spell of the machine falls on all of them. An untimed run
    opens each turn, or a runner would pay for freeing the memory of the one before it.
    """
    answers = {name: jax.block_until_ready(run()) for name, run in runners.items()}
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            jax.block_until_ready(run())
            start = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(x)) for name, x in seconds.items()}, answers


def require(agree: bool, what: str) -> None:
    if not agree:
        raise SystemExit(f"The answers disagree, so the timings mean nothing: {what}.")
