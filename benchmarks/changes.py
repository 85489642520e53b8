"""The size, power and intervals of `rp.changes`, beside the ruptures package.

python -m benchmarks.changes [--replicates 1000] [--cells 3 5]
"""

import argparse
import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import rpurn_jax as rp
from benchmarks import worlds
from benchmarks.cells import BLOCK, P4, PLANNED_POWER
from benchmarks.common import in_processes, machine, print_row
from benchmarks.conditions import LEVEL, MAIN_WORLDS, OTHER_WORLDS
from benchmarks.peers.ruptures_changes import ruptures_changes

FIGURES = ("size", "silent", "ruptures", "power", "best", "coverage", "three")
# For the three changes, the first category loses three quarters of its share.
LARGE = 0.75


class Cell(NamedTuple):
    """Clusters of one length from a world. Power is measured where there is only one."""

    world: str
    count: int
    length: int


CELLS = (
    *(Cell(x, 1, 3000) for x in (*MAIN_WORLDS, *OTHER_WORLDS) if x != "unequal clusters"),
    *(Cell(x, 8, 600) for x in (*MAIN_WORLDS, "unequal clusters")),
    *(Cell(x, 100, 100) for x in ("stickiness", "unequal clusters", "differing clusters")),
)


@functools.lru_cache(1)
def _block(cell: Cell, number: int, size: int) -> np.ndarray:
    p0, rng = np.tile(P4, (size * cell.count, 1)), np.random.default_rng([number, 1])
    return worlds.WORLDS[cell.world](rng, p0, cell.length).reshape(size, cell.count, -1)


def _largest_ratio(codes: np.ndarray) -> float:
    """Return the largest likelihood ratio of the splits from 5% to 95%."""

    def fit(counts: np.ndarray) -> np.ndarray:
        return special.xlogy(counts, counts / counts.sum(-1, keepdims=True)).sum(-1)

    running, margin = np.eye(len(P4))[codes].cumsum(0), len(codes) // 20
    before = running[margin - 1 : -margin]
    return 2 * (fit(before) + fit(running[-1] - before) - fit(running[-1])).max()


def _changed(codes: np.ndarray, seed: int, chance: float) -> tuple[np.ndarray, int]:
    rng = np.random.default_rng([seed, 2])
    step = int(rng.uniform(0.25, 0.75) * len(codes))
    return worlds.shifted(rng, codes, np.arange(len(codes)) >= step, chance), step


@functools.cache
def _best(cell: Cell) -> tuple[float, float]:
    """Return that ratio's true critical value, and the change that it finds as often as planned."""
    paths = _block(cell, 10**9, 2000)[:, 0]
    critical = np.quantile(list(map(_largest_ratio, paths)), 1 - LEVEL)

    def power(chance: float) -> float:
        changed = (_changed(x, seed, chance)[0] for seed, x in enumerate(paths[:300]))
        return np.mean([_largest_ratio(x) > critical for x in changed]) - PLANNED_POWER

    return critical, optimize.brentq(power, 0, 1, xtol=0.002)


def outcomes(job: tuple[Cell, int]) -> dict[str, bool]:
    """Return some of FIGURES. One data set in 2 also gets a change, and one in 10 three."""
    cell, seed = job
    paths = _block(cell, seed // BLOCK, BLOCK)[seed % BLOCK]
    result = rp.changes(paths)
    warned = any("may be the memory's work" in x for x in result.warnings)
    found = {"size": result.pvalue < LEVEL, "silent": result.pvalue < LEVEL and not warned}
    if seed % 5 == 0:
        found["ruptures"] = any(map(ruptures_changes, paths))
    if cell.count == 1 and seed % 2 == 0:
        critical, chance = _best(cell)
        codes, step = _changed(paths[0], seed, chance)
        table = rp.changes(codes).table
        found |= {"power": len(table) > 0, "best": _largest_ratio(codes) > critical}
        if len(table):
            found["coverage"] = ((table["lower"] <= step) & (step <= table["upper"])).any()
    if cell.count == 1 and seed % 10 == 1:
        where = 4 * np.arange(cell.length) // cell.length % 2 == 1
        codes = worlds.shifted(np.random.default_rng([seed, 2]), paths[0], where, LARGE)
        found["three"] = len(rp.changes(codes).table) == 3
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()

    print(f"{options.replicates} replicates a cell. {machine()}\n")
    print_row(["data", "clusters x N", *FIGURES, "ratio"], heading=True)
    jobs = [(CELLS[i], 100_000 * i + n) for i in options.cells for n in range(options.replicates)]
    results = in_processes(outcomes, jobs, options.processes, BLOCK)
    for world, count, length in (CELLS[i] for i in options.cells):
        found = [next(results) for _ in range(options.replicates)]
        rates = {x: np.mean([y[x] for y in found if x in y] or np.nan) for x in FIGURES}
        texts = [
            *(f"{100 * x:.1f}" for x in rates.values()),
            f"{rates['power'] / rates['best']:.2f}",
        ]
        print_row([world, f"{count} x {length:,}", *(x.replace("nan", "-") for x in texts)])


if __name__ == "__main__":
    main()
