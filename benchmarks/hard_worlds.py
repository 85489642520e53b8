"""How often the default test rejects a true null with no warning, where the memory is very long.

python -m benchmarks.hard_worlds [--replicates 1000]
"""

import argparse

import numpy as np

import rpurn_jax as rp
from benchmarks.calibration import LEVEL
from benchmarks.cells import BLOCK, Cell, trial
from benchmarks.common import in_processes, machine, print_row
from benchmarks.worlds import HARD_WORLDS

DESIGNS = (((4000,), "given"), ((900,) * 6, "common"), ((300,) * 3, "common"))
CELLS = tuple(Cell(world, *design) for world in HARD_WORLDS for design in DESIGNS)


def outcomes(job: tuple[Cell, int]) -> tuple[bool, bool]:
    """Return whether the test rejects, and whether it does so with no warning of long memory."""
    data, null = trial(*job, true_null=True)
    if job[0].null == "common" and np.count_nonzero(data.counts.sum(0)) == 1:
        return False, False
    test = rp.chi2_test(data, **null)
    warned = any("may be the memory's work" in x for x in test.warnings)
    return test.pvalue < LEVEL, test.pvalue < LEVEL and not warned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()

    print(f"{options.replicates} replicates a cell. {machine()}\n")
    print_row(["data", "clusters x N", "k", "null", "size", "silent"], heading=True)
    jobs = [(x, 100_000 * i + n) for i, x in enumerate(CELLS) for n in range(options.replicates)]
    results = in_processes(outcomes, jobs, options.processes, BLOCK)
    for cell in CELLS:
        rates = np.mean([next(results) for _ in range(options.replicates)], axis=0)
        print_row([*cell.describe(), *(f"{100 * x:.1f}" for x in rates)])


if __name__ == "__main__":
    main()
