"""The size and power of the default test, beside Pearson's and the paper's.

python -m benchmarks.calibration [--replicates 1000] [--cells 3 5]
"""

import argparse
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

import rpurn_jax as rp
from benchmarks.common import in_processes, machine, print_row
from rpurn_jax._inference.fit import quick_fit

P0, OTHER_P0 = (0.5, 0.3, 0.2), (0.42, 0.3, 0.28)
UNEQUAL = (100, 200, 400, 900)
LEVEL = 0.05


class Cell(NamedTuple):
    alpha: float
    beta: float
    lengths: tuple[int, ...]
    null: str = "given"
    p0: tuple[float, ...] = P0
    other_p0: tuple[float, ...] = OTHER_P0


CELLS = (
    Cell(0, 0.5, (1000,)),
    Cell(1, 0, (1000,)),
    Cell(2, 0.5, (1000,)),
    Cell(0.3, 0.9, (500,)),
    Cell(0.3, 0.9, (2000,)),
    Cell(0.3, 0.9, (500,) * 10),
    Cell(0.3, 0.9, (100,) * 30),
    Cell(1, 0.3, (100,) * 30),
    Cell(0.5, 0.7, UNEQUAL, "uniform", (1 / 3,) * 3, (0.4, 0.33, 0.27)),
    Cell(0.5, 0.7, UNEQUAL, "per cluster"),
    Cell(0.5, 0.7, UNEQUAL, "common"),
    Cell(0.5, 0.7, UNEQUAL, "benchmark"),
    Cell(0.5, 0.7, (150, 700, 600, 200), "earlier"),
    Cell(
        0.5,
        0.7,
        (1500,),
        "given",
        (0.25, 0.2, 0.15, 0.1, 0.1, 0.1, 0.05, 0.05),
        (0.19, 0.2, 0.15, 0.1, 0.1, 0.1, 0.08, 0.08),
    ),
)


def trial(cell: Cell, seed: int, true_null: bool) -> tuple[rp.Sequences, dict[str, Any]]:
    """Simulate a data set, and return it with the arguments that state the null.

    Against a given p0, power is that of rejecting `other_p0` on the very data that measure size.
    Against an estimated one, every second cluster, or the later period, moves to `other_p0`.
    """
    count = len(cell.lengths)
    truth, other = (np.tile(p0, (count, 1)) for p0 in (cell.p0, cell.other_p0))
    if cell.null == "per cluster":
        truth, other = (np.array([np.roll(x[i], i) for i in range(count)]) for x in (truth, other))
    stated = truth if true_null else other
    moved = {
        "common": slice(1, None, 2),
        "benchmark": slice(1, None, 2),
        "earlier": slice(count // 2),
    }
    if not true_null and cell.null in moved:
        truth[moved[cell.null]] = other[moved[cell.null]]

    draws = rp.simulate(
        jax.random.key(seed), rp.Urn(cell.alpha, cell.beta, truth), max(cell.lengths)
    )
    paths = [path[:length] for path, length in zip(np.asarray(draws), cell.lengths, strict=True)]
    labelled = functools.partial(rp.Sequences.from_arrays, categories=range(len(cell.p0)))
    if cell.null == "earlier":
        return labelled(paths[: count // 2]), {"earlier": labelled(paths[count // 2 :])}
    nulls = {
        "uniform": {"p0": "uniform" if true_null else stated},
        "common": {"p0": "common"},
        "benchmark": {"benchmark": 2},
    }
    return labelled(paths), nulls.get(cell.null, {"p0": stated})


def rejections(job: tuple[Cell, int]) -> np.ndarray:
    """Return whether the default, known-lambda, Pearson and paper's tests reject, null by row."""
    cell, seed = job
    rows, fit = [], "fit"
    if cell.null in ("given", "uniform", "per cluster"):
        # lam="fit" does not look at the null, so one fit serves both.
        fit = quick_fit(trial(cell, seed, True)[0], "partial", seed=0)
    for true_null in (True, False):
        if not true_null and isinstance(fit, str) and seed % 2:
            # Here power takes a fit of its own, so half the replicates measure it.
            return np.array([*rows, [np.nan] * 4])
        data, null = trial(cell, seed, true_null)
        default = rp.chi2_test(data, lam=fit, **null)
        known = rp.chi2_test(data, lam=rp.Urn(cell.alpha, cell.beta, cell.p0), finite=True, **null)
        papers = np.nan
        if len(cell.lengths) > 1:
            pvalues = rp.chi2_test(data, lam="clusters", **null).clusters["paper_pvalue"]
            papers = (pvalues < LEVEL).mean()
        rows.append(
            [*np.less([default.pvalue, known.pvalue, default.pearson_pvalue], LEVEL), papers]
        )
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    print(f"{options.replicates} replicates a cell. {machine()}\n")
    heading = "alpha|beta|clusters x N|k|null|size|power|known lambda|power ratio|Pearson|paper"
    print_row(heading.split("|"), heading=True)
    jobs = [(CELLS[i], 100_000 * i + n) for i in options.cells for n in range(options.replicates)]
    results = in_processes(rejections, jobs, options.processes)
    for cell in (CELLS[i] for i in options.cells):
        sizes, powers = (
            np.ma.masked_invalid([next(results) for _ in range(options.replicates)])
            .mean(0)
            .filled(np.nan)
        )
        lengths = " to ".join(map(str, sorted({min(cell.lengths), max(cell.lengths)})))
        pairs = [
            "-" if np.isnan(a) else f"{a:.1%} / {b:.1%}" for a, b in zip(sizes, powers, strict=True)
        ]
        design = cell.alpha, cell.beta, f"{len(cell.lengths)} x {lengths}", len(cell.p0), cell.null
        ours = f"{sizes[0]:.1%}", f"{powers[0]:.1%}"
        print_row([*design, *ours, pairs[1], f"{powers[0] / powers[1]:.2f}", *pairs[2:]])


if __name__ == "__main__":
    main()
