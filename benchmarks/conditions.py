"""The size and power of the test between conditions, beside Pearson's and the paired t-test.

python -m benchmarks.conditions [--replicates 1000] [--cells 3 5] [--data FOLDER]

The folder holds departures.csv.gz for the placebos, which are skipped without it.
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

import rpurn_jax as rp
from benchmarks import worlds
from benchmarks.cells import BLOCK, P4, PLANNED_POWER
from benchmarks.common import in_processes, machine, print_row

LEVEL = 0.05
FIGURES = ("size", "silent", "Pearson", "power", "peer", "coverage")
MAIN_WORLDS = ("urn", "two scales", "regimes", "stickiness")
OTHER_WORLDS = ("alternation", "season", "three scales", "unequal clusters", "echo", "spells")


class Long(NamedTuple):
    """Clusters of one length from a world. The peer is the statistic's true critical value."""

    world: str
    design: str
    count: int
    length: int

    def describe(self) -> list[str]:
        return [self.world, self.design, f"{self.count} x {self.length:,}", "4"]

    def trial(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return codes and conditions, shape (clusters, steps)."""
        codes, conditions = _block(self, seed // BLOCK, BLOCK)
        return codes[seed % BLOCK], conditions[seed % BLOCK]


@functools.lru_cache(1)
def _block(cell: Long, number: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    rng, paths = np.random.default_rng([number, 1]), size * cell.count
    codes = worlds.WORLDS[cell.world](rng, np.tile(P4, (paths, 1)), cell.length)
    if cell.design == "halves":
        conditions = np.tile(2 * np.arange(cell.length) // cell.length, (paths, 1))
    elif cell.design == "random blocks":
        conditions = rng.integers(2, size=(paths, cell.length // 50)).repeat(50, 1)
    else:
        conditions = worlds.WORLDS["urn"](rng, np.full((paths, 2), 0.5), cell.length)
    return codes.reshape(size, cell.count, -1), conditions.reshape(size, cell.count, -1)


def _statistic(codes: np.ndarray, conditions: np.ndarray) -> float:
    centred = (conditions - conditions.mean(1, keepdims=True)).ravel()
    sums, shares = np.bincount(codes.ravel(), centred), np.bincount(codes.ravel()) / codes.size
    return (sums**2 / shares).sum() / (centred @ centred)


@functools.cache
def _known(cell: Long) -> tuple[float, float]:
    """Return the true critical value, and the shift that knowing lambda should find."""
    codes, conditions = _block(cell, 10**9, 2000)
    statistics = np.array(list(map(_statistic, codes, conditions)))
    size = conditions.var(2).mean() * codes[0].size / (statistics.mean() / 3)

    def power(shift: float) -> float:
        signal = size * shift**2 * (1 / (P4[0] - shift / 2) + 1 / (P4[2] + shift / 2))
        return stats.ncx2.sf(stats.chi2.isf(LEVEL, 3), 3, signal) - PLANNED_POWER

    return np.quantile(statistics, 1 - LEVEL), optimize.brentq(power, 1e-4, P4[0])


class Short(NamedTuple):
    """Clusters of 20 to 60 that differ in p0. The peer is the paired t-test.

    A cluster's share of the later condition rises from 15% to 85% with its share of the first
    category, so the pooled counts differ though the condition does nothing.
    """

    count: int
    k: int

    def describe(self) -> list[str]:
        return ["differing clusters", "unequal parts", f"{self.count} x 20 to 60", str(self.k)]

    def trial(self, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        rng, p0 = np.random.default_rng(seed), np.array(P4 if self.k == 4 else (0.4, 0.6))
        own = rng.dirichlet(10 * p0, self.count)
        paths = worlds.memories([0.8], [0.6])(rng, own, 60)
        later, lengths = (
            0.15 + 0.7 * stats.beta.cdf(own[:, 0], 4, 6),
            rng.integers(20, 61, len(own)),
        )
        conditions = [
            1 * (np.arange(n) >= (1 - x) * n) for x, n in zip(later, lengths, strict=True)
        ]
        return [path[:n] for path, n in zip(paths, lengths, strict=True)], conditions


class Switchback(NamedTuple):
    """Four weeks of departures, with each hour or day assigned at random to an arm."""

    path: Path
    unit: str
    airports: tuple[str, ...]

    def describe(self) -> list[str]:
        name = f"placebo: departures, {', '.join(self.airports)}"
        return [name, f"random {self.unit}s", f"{len(self.airports)} x 28 days", "4"]

    def trial(self, seed: int) -> tuple[rp.Sequences, np.ndarray]:
        rng, frame = np.random.default_rng(seed), _departures(self.path, self.airports)
        start = pd.Timestamp("2013-01-01") + pd.Timedelta(days=rng.integers(365 - 27))
        frame = frame[frame["scheduled"].between(start, start + pd.Timedelta(days=28))]
        data = rp.read(frame, "status", "airport", "scheduled")
        units = (data.times - start.to_numpy()) // pd.Timedelta(1, self.unit).to_numpy()
        return data, rng.integers(2, size=units.max() + 1)[units]


@functools.cache
def _departures(path: Path, airports: tuple[str, ...]) -> pd.DataFrame:
    frame = pd.read_csv(path, parse_dates=["scheduled"])
    return frame[frame["airport"].isin(airports)]


DESIGNS = ("halves", "random blocks", "an independent urn")
CELLS = (
    *(Short(count, k) for k in (2, 4) for count in (6, 30, 200)),
    *(
        Long(world, design, *size)
        for size in ((8, 600), (1, 3000))
        for world in (*MAIN_WORLDS, *OTHER_WORLDS)
        for design in DESIGNS
        if world != "unequal clusters" or size[0] > 1
    ),
    *(Long(world, "halves", 3, 1000) for world in (*MAIN_WORLDS, "unequal clusters")),
)


def outcomes(job: tuple[Long | Short | Switchback, int]) -> list[float]:
    """Return FIGURES for one data set, or NaN. Every second one also gets an effect."""
    cell, seed = job
    codes, conditions = cell.trial(seed)
    data = codes if isinstance(codes, rp.Sequences) else rp.Sequences.from_arrays(codes)
    later, test = np.hstack(conditions) == 1, rp.chi2_test(data, condition=conditions)
    pearson = stats.chi2_contingency(pd.crosstab(later, data.codes), correction=False).pvalue
    warned = any("may be the memory's work" in x for x in test.warnings)
    sizes = [test.pvalue < LEVEL, test.pvalue < LEVEL and not warned, pearson < LEVEL]
    if isinstance(cell, Switchback) or (seed % 2 and isinstance(cell, Long)):
        return [*sizes, np.nan, np.nan, np.nan]

    shift = _known(cell)[1] if isinstance(cell, Long) else min(0.65 / np.sqrt(cell.count), 0.25)
    rng, k = np.random.default_rng([seed, 2]), data.num_colours
    moved = worlds.shifted(rng, data.codes, later, shift / P4[0], min(k - 1, 2))
    data = rp.Sequences(moved, data.lengths, data.categories)
    test = rp.chi2_test(data, condition=conditions)
    if isinstance(cell, Long):
        peer = _statistic(moved.reshape(codes.shape), conditions) > _known(cell)[0]
        lower, upper = test.differences.iloc[0][["lower", "upper"]]
        return [*sizes, test.pvalue < LEVEL, peer, lower <= -shift <= upper]
    pairs = zip(data.to_arrays(), conditions, strict=True)
    shares = np.array([[x[y == side].mean() for side in (0, 1)] for x, y in pairs])
    peer = stats.ttest_rel(*shares.T).pvalue < LEVEL if k == 2 else np.nan
    return [*sizes, test.pvalue < LEVEL, peer, np.nan]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--cells", type=int, nargs="+")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    cells = list(CELLS)
    for airports in (("LGA",), ("EWR", "JFK", "LGA")) if options.data else ():
        cells += [
            Switchback(options.data / "departures.csv.gz", x, airports) for x in ("hour", "day")
        ]
    chosen = options.cells or range(len(cells))

    print(f"{options.replicates} replicates a cell. {machine()}\n")
    print_row(["data", "condition", "clusters x N", "k", *FIGURES, "ratio"], heading=True)
    jobs = [(cells[i], 100_000 * i + n) for i in chosen for n in range(options.replicates)]
    results = in_processes(outcomes, jobs, options.processes, BLOCK)
    for i in chosen:
        found = np.array([next(results) for _ in range(options.replicates)], float)
        rates = dict(zip(FIGURES, np.ma.masked_invalid(found).mean(0).filled(np.nan), strict=True))
        texts = [
            *(f"{100 * x:.1f}" for x in rates.values()),
            f"{rates['power'] / rates['peer']:.2f}",
        ]
        print_row([*cells[i].describe(), *(x.replace("nan", "-") for x in texts)])


if __name__ == "__main__":
    main()
