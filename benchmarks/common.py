"""What the benchmarks share."""

import multiprocessing
import os
import platform
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from typing import Any

import jax


def in_processes(
    function: Callable[[Any], Any], jobs: Iterable[Any], count: int, chunk: int = 1
) -> Iterator[Any]:
    """Yield `function(job)` in order, from `count` fresh processes with warnings silenced."""
    if count > 1:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count, context, _prepare, (count > 1,)) as pool:
        yield from pool.map(function, jobs, chunksize=chunk)


def _prepare(shares_machine: bool) -> None:
    warnings.simplefilter("ignore")
    if shares_machine:
        # Handing work to a second thread only costs time when every core is busy.
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def print_row(cells: Sequence[Any], heading: bool = False) -> None:
    """Print a row of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    if heading:
        print("|" + "---|" * len(cells))


def machine() -> str:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numpyro"))
    device = jax.devices()[0].device_kind
    return f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores; {device}"
