"""What the benchmarks share."""

import multiprocessing
import os
import platform
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

GB_A_UNIT = (1 if sys.platform == "darwin" else 1024) / 1e9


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


def write(path: Path, draws: np.ndarray, lengths: np.ndarray) -> None:
    cluster, step = np.nonzero(np.arange(draws.shape[1]) < lengths[:, None])
    table = {"cluster": cluster, "step": step, "category": draws[cluster, step]}
    pd.DataFrame(table).to_csv(path, index=False)
