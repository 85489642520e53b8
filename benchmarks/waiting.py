"""The time and memory of whole jobs, each in a new process with an empty compilation cache."""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import rpurn_jax as rp
from benchmarks.answers import run
from benchmarks.common import print_row, write
from benchmarks.timing import require

# It prints what `rpurn analyze --json` does of a fit, and its own seconds.
_LARGE_FIT = """
import json, time, jax, numpy as np, rpurn_jax as rp
draws = rp.simulate(jax.random.key(0), rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2]), 10_000, 1000)
data, fit = rp.Sequences(np.ravel(draws), [10_000] * 1000, range(3)), rp.fit
start = time.perf_counter()
found = fit(data)
seconds = time.perf_counter() - start
print(json.dumps({"seconds": seconds, "parameters": found.summary().to_dict("index")}))
"""


class Run(NamedTuple):
    """`means` are the posterior's of alpha and beta, and `errors` their Monte Carlo errors."""

    seconds: float
    gigabytes: float
    means: np.ndarray
    errors: np.ndarray


def waiting(jobs: list[str], before: str | None, repeats: int) -> None:
    """Time each job in this checkout, and in turns in the one `before`.

    A job is a file for `rpurn analyze`; a number of short clusters to simulate for it; or "fit",
    for complete pooling on ten million observations.
    """
    checkouts = [Path(rp.__file__).parents[1], *([Path(before).resolve()] if before else [])]
    print_row(["job", "seconds", "peak GB", "before, seconds", "ratio", "gap, se"], heading=True)
    for job in jobs:
        with tempfile.TemporaryDirectory() as folder:
            arguments = ["-c", _LARGE_FIT] if job == "fit" else _analysis(job, Path(folder))
            turns = [[_run(arguments, x) for x in checkouts] for _ in range(repeats)]
        ours, *others = zip(*turns, strict=True)
        cells = [_median_and_range(ours), f"{max(x.gigabytes for x in ours):.2f}"]
        for theirs in others:
            errors = np.hypot(ours[0].errors, theirs[0].errors)
            gap = (abs(ours[0].means - theirs[0].means) / errors).max()
            require(gap < 5, f"posterior means on {job}")
            now, then = (np.median([x.seconds for x in runs]) for runs in (ours, theirs))
            cells += [_median_and_range(theirs), f"{then / now:.1f}", f"{gap:.1f}"]
        print_row([Path(job).name, *cells, *["-"] * 3 * (not others)])


def _analysis(job: str, folder: Path) -> list[str]:
    path = Path(job).resolve()
    if job.isdigit():
        rng, path = np.random.default_rng(0), folder / "ratings.csv"
        urns = rp.Urn(0.3, 0.8, rng.dirichlet(np.linspace(0.5, 4, 10), int(job)))
        draws = np.asarray(rp.simulate(jax.random.key(0), urns, 40))
        write(path, draws, rng.integers(3, 40, len(draws)))
    # The first columns are the cluster, if there are several, the order and the category.
    *cluster, order, category = pd.read_csv(path, nrows=0).columns[:3]
    flags = [
        "--category",
        category,
        "--order",
        order,
        "--json",
        *(f"--cluster={x}" for x in cluster),
    ]
    return ["-m", "rpurn_jax", "analyze", str(path), *flags]


def _run(arguments: list[str], checkout: Path) -> Run:
    whole = run(arguments, checkout)
    printed = json.loads(whole.output)
    table = pd.DataFrame([printed["parameters"][x] for x in ("alpha", "beta")])
    errors = (table["sd"] / np.sqrt(table["ess_bulk"])).to_numpy()
    return Run(
        printed.get("seconds", whole.seconds), whole.gigabytes, table["mean"].to_numpy(), errors
    )


def _median_and_range(runs: tuple[Run, ...]) -> str:
    low, middle, high = np.quantile([x.seconds for x in runs], [0, 0.5, 1])
    return f"{middle:.1f}" + f" ({low:.1f} to {high:.1f})" * (len(runs) > 1)
