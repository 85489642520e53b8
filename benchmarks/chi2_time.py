"""The time of the default tests, and how time and memory grow with the data.

python -m benchmarks.chi2_time [--runs 5]
"""

import argparse
import functools
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np

import rpurn_jax as rp
from benchmarks.common import machine, print_row

OBSERVATIONS = 100_000
TESTS = ("uniform", "common", "benchmark", "earlier", "groups", "conditions", "changes")
# The observations, the least and greatest length of a cluster, and the categories.
SHAPES = (
    *(
        (OBSERVATIONS, *lengths, k)
        for k in (4, 10)
        for lengths in ((OBSERVATIONS,) * 2, (1, 900), (3, 39), (3, 3), (1, 1))
    ),
    (300_000, 30, 30, 5000),
)


def _data(size: int, shortest: int, longest: int, k: int, seed: int) -> rp.Sequences:
    """Return Markov chains that repeat with chance 0.5, with shares that follow Zipf's law."""
    rng, p0 = np.random.default_rng(seed), 1 / np.arange(1, k + 1)
    lengths = rng.integers(shortest, longest + 1, 2 * size // (shortest + longest))
    is_fresh = rng.random(lengths.sum()) < 0.5
    is_fresh[lengths.cumsum() - lengths] = True
    codes = rng.choice(k, is_fresh.sum(), p=p0 / p0.sum())[is_fresh.cumsum() - 1]
    return rp.Sequences(codes, lengths, range(k))


def _calls(size: int, shortest: int, longest: int, k: int) -> dict[str, Callable]:
    """Return those of TESTS that data of this shape allows."""
    data, earlier = (_data(size, shortest, longest, k, seed) for seed in (0, 1))
    nulls = {"uniform": {"p0": "uniform"}, "earlier": {"earlier": earlier}}
    if (count := len(data.lengths)) > 1:
        nulls["common"], nulls["benchmark"] = {"p0": "common"}, {"benchmark": 0}
        nulls["groups"] = {"groups": np.arange(count) % 2}
    if longest > 1:
        steps = np.arange(len(data.codes)) - data.starts.repeat(data.lengths)
        nulls["conditions"] = {"condition": 2 * steps // data.lengths.repeat(data.lengths)}
    calls = {name: functools.partial(rp.chi2_test, data, **x) for name, x in nulls.items()}
    return calls | ({"changes": functools.partial(rp.changes, data)} if longest >= 10 else {})


def _seconds(call: Callable, runs: int) -> str:
    return f"{np.median(timeit.repeat(call, timer=time.process_time, repeat=runs, number=1)):.2f}"


def _megabytes(call: Callable) -> str:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore")
    print(f"Processor seconds, as the median of {runs} runs. {machine()}\n")
    print_row(["clusters x N", "k", *TESTS], heading=True)
    for size, shortest, longest, k in SHAPES:
        calls, count = _calls(size, shortest, longest, k), 2 * size // (shortest + longest)
        times = (_seconds(calls[x], runs) if x in calls else "-" for x in TESTS)
        print_row([f"{count:,} x {shortest:,} to {longest:,}", f"{k:,}", *times])

    print("\nSeconds, and the most megabytes that a call allocates at once, with k = 4.\n")
    print_row(["clusters x N", "conditions, s", "MB", "changes, s", "MB"], heading=True)
    sizes = (OBSERVATIONS // 10, OBSERVATIONS, 10 * OBSERVATIONS)
    for size, length in (*zip(sizes, sizes, strict=True), *((x, 100) for x in sizes)):
        calls = [_calls(size, length, length, 4)[x] for x in TESTS[-2:]]
        figures = (y for x in calls for y in (_seconds(x, runs), _megabytes(x)))
        print_row([f"{size // length:,} x {length:,}", *figures])


if __name__ == "__main__":
    main()
