"""The designs that the calibration runs, and the data sets of each."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

import rpurn_jax as rp
from benchmarks import worlds

BLOCK = 50
PLANNED_POWER = 0.8
P3, OTHER_P3 = (0.5, 0.3, 0.2), (0.42, 0.3, 0.28)
P4 = (0.4, 0.3, 0.2, 0.1)
SPARSE = (0.4, 0.25, 0.15, 0.1, 0.05, 0.03, 0.015, 0.005)
UNEQUAL = (100, 200, 400, 900)


class Cell(NamedTuple):
    """A design. The world is a name in WORLDS, or an urn's alpha and beta.

    Without `other_p0`, power is measured where knowing lambda would give PLANNED_POWER.
    With `urn_given`, the test is given the true urn in place of its default.
    """

    world: str | tuple[float, float]
    lengths: tuple[int, ...]
    null: str = "given"
    p0: tuple[float, ...] = P4
    other_p0: tuple[float, ...] | None = None
    urn_given: bool = False

    @property
    def draw(self) -> worlds.World:
        return worlds.WORLDS[self.world] if isinstance(self.world, str) else worlds.urn(*self.world)

    @property
    def has_power(self) -> bool:
        return self.null != "groups" and self.p0 != SPARSE

    def describe(self) -> list[Any]:
        name = self.world if isinstance(self.world, str) else "urn ({}, {})".format(*self.world)
        lengths = " to ".join(f"{x:,}" for x in sorted({min(self.lengths), max(self.lengths)}))
        name += ", given to the test" * self.urn_given
        return [name, f"{len(self.lengths)} x {lengths}", len(self.p0), self.null]


class Placebo(NamedTuple):
    """Real units, dealt at random into two arms: as "groups", or "joined" into two clusters."""

    path: Path
    null: str
    urn_given: bool = False
    has_power: bool = False

    def describe(self) -> list[Any]:
        units = _units(self.path)
        lengths = f"{len(units.lengths)} x {units.lengths.min()} to {units.lengths.max()}"
        return [f"placebo: {self.path.name.split('.')[0]}", lengths, units.num_colours, self.null]


def _urn(alpha: float, beta: float, lengths: tuple[int, ...], null: str = "given") -> Cell:
    return Cell((alpha, beta), lengths, null, P3, OTHER_P3)


CELLS = (
    _urn(0, 0.5, (1000,)),
    _urn(1, 0, (1000,)),
    _urn(2, 0.5, (1000,)),
    _urn(0.3, 0.9, (500,)),
    _urn(0.3, 0.9, (2000,)),
    _urn(0.3, 0.9, (500,) * 10),
    _urn(0.3, 0.9, (100,) * 30),
    _urn(1, 0.3, (100,) * 30),
    Cell((0.5, 0.7), UNEQUAL, "uniform", (1 / 3,) * 3, (0.4, 0.33, 0.27)),
    _urn(0.5, 0.7, UNEQUAL, "per cluster"),
    _urn(0.5, 0.7, UNEQUAL, "common"),
    _urn(0.5, 0.7, UNEQUAL, "benchmark"),
    _urn(0.5, 0.7, (150, 700, 600, 200), "earlier"),
    Cell(
        (0.5, 0.7),
        (1500,),
        "given",
        (0.25, 0.2, 0.15, 0.1, 0.1, 0.1, 0.05, 0.05),
        (0.19, 0.2, 0.15, 0.1, 0.1, 0.1, 0.08, 0.08),
    ),
    *(
        Cell(world, *design)
        for world in worlds.WORLDS
        if world not in ("differing clusters", *worlds.HARD_WORLDS)
        for design in (((3000,), "given"), ((600,) * 8, "common"))
        if world != "unequal clusters" or design[1] == "common"
    ),
    *(
        Cell((0.3, 0.8), lengths, "given", SPARSE, urn_given=given)
        for given in (True, False)
        for lengths in ((8,) * 300, (40,) * 50, (60,))
    ),
    *(Cell("differing clusters", (20, 1000) * count, "groups") for count in (5, 15, 100)),
)
PLACEBO_FILES = ("gambling_task.csv.gz", "cracker_brands.csv", "departures.csv.gz")


def trial(cell: Cell | Placebo, seed: int, true_null: bool) -> tuple[rp.Sequences, dict[str, Any]]:
    """Return a data set, and the arguments that state the null.

    Against a given p0, power is that of rejecting another one on the very data that measure size.
    Against an estimated one, every second cluster, or the later period, moves to that other.
    """
    rng = np.random.default_rng(seed)
    if isinstance(cell, Placebo):
        return _dealt(cell, rng)
    count, lengths = len(cell.lengths), np.array(cell.lengths)
    if cell.null == "groups":
        lengths = np.exp(rng.uniform(*np.log([lengths.min(), lengths.max()]), count)).astype(int)
    moves = not true_null and cell.null in ("common", "benchmark", "earlier")
    draws = _block(cell, seed // BLOCK, moves)[seed % BLOCK]
    paths = [path[:length] for path, length in zip(draws, lengths, strict=True)]
    labelled = functools.partial(rp.Sequences.from_arrays, categories=range(len(cell.p0)))
    if cell.null == "earlier":
        return labelled(paths[: count // 2]), {"earlier": labelled(paths[count // 2 :])}
    stated = _by_cluster(cell, cell.p0 if true_null else other_p0(cell))
    nulls = {
        "uniform": {"p0": "uniform" if true_null else stated},
        "common": {"p0": "common"},
        "benchmark": {"benchmark": 2},
        "groups": {"groups": np.arange(count) % 2},
    }
    return labelled(paths), nulls.get(cell.null, {"p0": stated})


@functools.cache
def known_lambda(cell: Cell) -> dict[str, Any]:
    """Return the arguments that give the true lambda: the urn, or its mean over 10,000 paths."""
    if not isinstance(cell.world, str):
        return {"lam": rp.Urn(*cell.world, cell.p0), "finite": True}
    (length,), p0 = set(cell.lengths), np.array(cell.p0)
    paths = cell.draw(np.random.default_rng(0), np.tile(p0, (10_000, 1)), length)
    counts = np.stack([(paths == colour).sum(1) for colour in range(len(p0))], axis=1)
    return {"lam": stats.chisquare(counts, length * p0, axis=1).statistic.mean() / (len(p0) - 1)}


@functools.cache
def other_p0(cell: Cell) -> tuple[float, ...]:
    """Return the cell's alternative, or else move a share from the first colour to the third."""
    if cell.other_p0 is not None:
        return cell.other_p0
    p0, is_given = np.array(cell.p0), cell.null == "given"
    df = (len(cell.lengths) - (not is_given)) * (len(p0) - 1)
    size = sum(cell.lengths) / known_lambda(cell)["lam"] * (1 if is_given else 1 / 4)
    direction = np.eye(len(p0))[2] - np.eye(len(p0))[0]

    def power(share: float) -> float:
        null = p0 + share * direction * (1 if is_given else 1 / 2)
        signal = size * ((share * direction) ** 2 / null).sum()
        return stats.ncx2.sf(stats.chi2.isf(0.05, df), df, signal)

    share = optimize.brentq(lambda x: power(x) - PLANNED_POWER, 1e-4, 0.95 * p0[0])
    return tuple(p0 + share * direction)


def _by_cluster(cell: Cell, p0: tuple[float, ...]) -> np.ndarray:
    turn = cell.null == "per cluster"
    return np.array([np.roll(p0, turn * i) for i in range(len(cell.lengths))])


@functools.lru_cache(2)
def _block(cell: Cell, number: int, moves: bool) -> np.ndarray:
    """Simulate BLOCK data sets at once, since the worlds loop over steps."""
    p0, count = _by_cluster(cell, cell.p0), len(cell.lengths)
    if moves:
        p0[slice(count // 2) if cell.null == "earlier" else slice(1, None, 2)] = other_p0(cell)
    rng = np.random.default_rng([number, 1])
    return cell.draw(rng, np.tile(p0, (BLOCK, 1)), max(cell.lengths)).reshape(BLOCK, count, -1)


@functools.cache
def _units(path: Path) -> rp.Sequences:
    """Read a sorted file of cluster, order and category. The units of departures are LGA's days."""
    frame = pd.read_csv(path)
    cluster, order, category = frame.columns
    if cluster == "airport":
        frame = frame[frame[cluster] == "LGA"].assign(airport=lambda x: x[order].str[:10])
    return rp.read(frame[[cluster, category]], category, cluster)


def _dealt(placebo: Placebo, rng: np.random.Generator) -> tuple[rp.Sequences, dict[str, Any]]:
    units = _units(placebo.path)
    arms = rng.permutation(len(units.lengths)) % 2
    if placebo.null == "groups":
        return units, {"groups": arms}
    joined = [units.codes[arms.repeat(units.lengths) == arm] for arm in (0, 1)]
    return rp.Sequences.from_arrays(joined), {"p0": "common"}
