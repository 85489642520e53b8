"""Timing rivals fairly."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def race(
    runners: dict[str, Callable[[], Any]], rounds: int, turn_seconds: float = 0.5
) -> tuple[dict[str, float], dict]:
    """Return each runner's median seconds, after one run to compile, and its answer.

    They take turns, so that a slow spell of the machine falls on all of them. A turn holds many
    runs and counts as their median, since its first few pay for freeing the last runner's memory.
    """
    answers = {name: jax.block_until_ready(run()) for name, run in runners.items()}
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            seconds[name].append(_turn(run, turn_seconds))
    return {name: float(np.median(x)) for name, x in seconds.items()}, answers


def _turn(run: Callable[[], Any], seconds: float) -> float:
    jax.block_until_ready(run())
    marks = [time.perf_counter()]
    while marks[-1] - marks[0] < seconds:
        jax.block_until_ready(run())
        marks.append(time.perf_counter())
    return float(np.median(np.diff(marks)))


def require(agree: bool, what: str) -> None:
    if not agree:
        raise SystemExit(f"The answers disagree, so the timings mean nothing: {what}.")
