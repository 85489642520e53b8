"""The size and power of the default test, beside Pearson's, the urn's and the cosine test.

python -m benchmarks.calibration [--replicates 1000] [--fits 100] [--cells 3 5] [--data FOLDER]

The folder holds the real files for the placebos, which are skipped without it.
"""

import argparse
import functools
from pathlib import Path

import numpy as np

import rpurn_jax as rp
from benchmarks.cells import BLOCK, CELLS, PLACEBO_FILES, Cell, Placebo, known_lambda, trial
from benchmarks.common import in_processes, machine, print_row
from benchmarks.peers.cosine_test import cosine_pvalue

LEVEL = 0.05
TESTS = ("default", "known", "Pearson", "any cluster", "cosine", "fit", "warned")


def rejections(job: tuple[Cell | Placebo, int], fits: int = 0) -> np.ndarray:
    """Return whether each of TESTS rejects a true null, and a false one. NaN marks one not run.

    Every second replicate measures power, and the first `fits` of a cell run lam="fit". The sparse
    cells and the placebos run none, since a fit takes many seconds there.
    """
    cell, seed = job
    found = np.full((2, len(TESTS)), np.nan)
    for row in range(1 + (cell.has_power and seed % 2 == 0)):
        data, null = trial(cell, seed, true_null=row == 0)
        test = rp.chi2_test(data, **null, **(known_lambda(cell) if cell.urn_given else {}))
        pvalues = {"default": test.pvalue, "Pearson": test.pearson_pvalue}
        if cell.has_power:
            pvalues["known"] = rp.chi2_test(data, **null, **known_lambda(cell)).pvalue
        if row == 0 and cell.null != "groups":
            paths = [*data.to_arrays(), *(null["earlier"].to_arrays() if "earlier" in null else [])]
            pvalues["any cluster"] = test.clusters["holm_pvalue"].min()
            pvalues["cosine"] = cosine_pvalue(paths, test.statistic, test.df)
            if seed % 100_000 < fits and cell.has_power:
                fitted = rp.chi2_test(data, **null, lam="fit")
                pvalues["fit"] = fitted.pvalue
                found[row, -1] = any("more memory than the urn" in x for x in fitted.warnings)
        for name, pvalue in pvalues.items():
            found[row, TESTS.index(name)] = pvalue < LEVEL
    return found


def _figures(results: list[np.ndarray]) -> list[str]:
    rates = np.ma.masked_invalid(results).mean(0).filled(np.nan)
    size, power = (dict(zip(TESTS, row, strict=True)) for row in rates)
    ratio = power["default"] / power["known"]
    figures = [size["default"], size["any cluster"], power["default"], power["known"]]
    peers = [size[name] for name in ("known", "Pearson", "cosine", "fit", "warned")]
    texts = [
        *(f"{100 * x:.1f}" for x in figures),
        f"{ratio:.2f}",
        *(f"{100 * x:.0f}" for x in peers),
    ]
    return [x.replace("nan", "-") for x in texts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--cells", type=int, nargs="+")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    paths = [options.data / name for name in PLACEBO_FILES] if options.data else []
    cells = [*CELLS, *(Placebo(path, null) for null in ("groups", "joined") for path in paths)]
    chosen = options.cells or range(len(cells))

    print(f"{options.replicates} replicates a cell, {options.fits} with a fit. {machine()}\n")
    heading = "data|clusters x N|k|null|size|any cluster|power|known|ratio|known's size|Pearson"
    print_row([*heading.split("|"), "cosine", "fit", "fit warns"], heading=True)
    jobs = [(cells[i], 100_000 * i + n) for i in chosen for n in range(options.replicates)]
    run = functools.partial(rejections, fits=options.fits)
    results = in_processes(run, jobs, options.processes, BLOCK)
    for i in chosen:
        found = [next(results) for _ in range(options.replicates)]
        print_row([*cells[i].describe(), *_figures(found)])


if __name__ == "__main__":
    main()
