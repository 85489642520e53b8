"""The size and power of `rp.memory_test`, beside a permutation test at lag 1.

python -m benchmarks.memory [--replicates 400]
"""

import argparse
import functools

import numpy as np

import rpurn_jax as rp
from benchmarks import worlds
from benchmarks.cells import BLOCK, P4
from benchmarks.common import in_processes, machine, print_row
from benchmarks.conditions import LEVEL

PERMUTATIONS = 199
NONE, SHORT = worlds.stickiness([0] * 4), worlds.stickiness([0.05] * 4)
CELLS = (
    ("none", NONE, 1, 2000),
    ("none; clusters differ in p0", worlds.differing(NONE, 10), 40, 50),
    ("beta 0, 5%", SHORT, 1, 2000),
    ("beta 0, 5%; clusters differ in p0", worlds.differing(SHORT, 10), 40, 50),
    ("beta 0.9, 15%", worlds.memories([0.9], [0.15]), 1, 2000),
    (
        "beta 0.9, 30%; clusters differ in p0",
        worlds.differing(worlds.memories([0.9], [0.3]), 10),
        40,
        50,
    ),
    ("beta 0.99, 50%", worlds.memories([0.99], [0.5]), 1, 2000),
)


@functools.lru_cache(1)
def _block(cell: int, number: int) -> np.ndarray:
    _, world, count, length = CELLS[cell]
    paths = world(np.random.default_rng([cell, number]), np.tile(P4, (BLOCK * count, 1)), length)
    return paths.reshape(BLOCK, count, length)


def _lag_one(paths: np.ndarray, seed: int) -> float:
    """Return the p-value for the number of neighbours that agree, permuting within clusters."""
    orders = np.random.default_rng(seed).permuted(np.tile(paths, (PERMUTATIONS, 1, 1)), axis=2)
    agree = (np.diff([paths, *orders]) == 0).sum((1, 2))
    return (agree >= agree[0]).mean()


def outcomes(job: tuple[int, int]) -> tuple[bool, bool]:
    cell, seed = job
    paths = _block(cell, seed // BLOCK)[seed % BLOCK]
    test = rp.memory_test(paths, num_permutations=PERMUTATIONS, seed=seed)
    return test.pvalue <= LEVEL, _lag_one(paths, seed) <= LEVEL


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()

    print(f"{options.replicates} replicates a cell. {machine()}\n")
    print_row(["memory", "clusters x N", "memory_test", "lag 1"], heading=True)
    jobs = [(cell, seed) for cell in range(len(CELLS)) for seed in range(options.replicates)]
    results = in_processes(outcomes, jobs, options.processes, BLOCK)
    for name, _, count, length in CELLS:
        rates = np.mean([next(results) for _ in range(options.replicates)], axis=0)
        print_row([name, f"{count} x {length:,}", *(f"{100 * x:.1f}" for x in rates)])


if __name__ == "__main__":
    main()
