"""How soon the command answers, and what many categories or clusters cost, from an empty cache.

python -m benchmarks.answers [--data FOLDER] [--before CHECKOUT] [--jobs 0 1]

The folder holds respiratory.csv, which is skipped without it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import rpurn_jax as rp
from benchmarks.common import GB_A_UNIT, in_processes, machine, print_row, write

_COLUMNS = ["--cluster", "cluster", "--order", "step", "--category", "category"]
_TRIAL = ["--cluster", "patient", "--order", "visit", "--category", "outcome", "--group", "treat"]
_FIT = """
import json, sys, time, rpurn_jax as rp
data, fit = rp.read(sys.argv[1], "category", "cluster", "step"), rp.fit
start = time.perf_counter()
table = fit(data, "partial").summary().loc[["alpha", "beta", "concentration"]]
print(json.dumps([time.perf_counter() - start, table["ess_bulk"].min()]))
"""


class Job(NamedTuple):
    """`longest` is the length of all the clusters, or with `shortest` the most."""

    work: str
    clusters: int
    longest: int
    k: int
    shortest: int = 0


JOBS = (
    *(Job("fit", 100, 500, k) for k in (5, 50, 2000)),
    Job("analyze", 100, 500, 50),
    Job("analyze", 10_000, 39, 10, shortest=3),
    Job("test", 10_000, 30, 5000),
)


class Run(NamedTuple):
    first: float
    seconds: float
    gigabytes: float
    output: str


def run(arguments: list[str], checkout: Path) -> Run:
    """Time Python in a checkout, from which it imports first, to its first line and to its end."""
    with tempfile.TemporaryDirectory() as cache:
        environment, start = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}, time.perf_counter()
        command = [sys.executable, *arguments]
        process = subprocess.Popen(command, cwd=checkout, env=environment, stdout=subprocess.PIPE)
        assert process.stdout
        output, first = process.stdout.readline(), time.perf_counter() - start
        output += process.stdout.read()
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise SystemExit(f"The job failed in {checkout}.")
    return Run(first, time.perf_counter() - start, usage.ru_maxrss * GB_A_UNIT, output.decode())


def simulate(task: tuple[Job, Path]) -> None:
    """Draw from the urn (0.3, 0.8). The clusters differ, around shares that fall as 1 / rank."""
    (_, count, longest, k, shortest), path = task
    rng, mean = np.random.default_rng(0), 1 / np.arange(1, k + 1)
    urns = rp.Urn(0.3, 0.8, rng.dirichlet(30 * mean / mean.sum(), count))
    draws = np.asarray(rp.simulate(jax.random.key(0), urns, longest))
    write(path, draws, rng.integers(shortest or longest, longest + 1, count))


def figures(work: str, arguments: list[str], before: Path | None) -> list[str]:
    here = Path(rp.__file__).parents[1]
    if work == "fit":
        ours = run(["-c", _FIT, arguments[0]], here)
        seconds, ess = json.loads(ours.output)
        return [f"{seconds:.1f}", f"{ours.gigabytes:.2f}", f"{ess:,.0f}", "-", "-", "-"]
    test = run(["-m", "rpurn_jax", "test", *arguments], here)
    if work == "test":
        return [f"{test.seconds:.1f}", f"{test.gigabytes:.2f}", "-", "-", "-", "-"]
    command = ["-m", "rpurn_jax", "analyze", *arguments]
    ours, theirs = run(command, here), f"{run(command, before).seconds:.1f}" if before else "-"
    times = f"{ours.first:.1f}", f"{test.seconds:.1f}", theirs
    return [f"{ours.seconds:.1f}", f"{ours.gigabytes:.2f}", "-", *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--before", type=Path, help="an earlier checkout, to time analyze in too")
    parser.add_argument("--jobs", type=int, nargs="*", default=range(len(JOBS)))
    options = parser.parse_args()
    print(f"{machine()}\n")
    heading = "work|data|seconds|peak GB|ESS|to the answer|rpurn test|before"
    print_row(heading.split("|"), heading=True)
    if options.data:
        arguments = [str(options.data.resolve() / "respiratory.csv"), *_TRIAL]
        print_row(["analyze", "respiratory.csv", *figures("analyze", arguments, options.before)])
    for job in (JOBS[i] for i in options.jobs):
        with tempfile.TemporaryDirectory() as folder:
            # A new process counts its parent's memory in its own peak, so another one simulates.
            list(in_processes(simulate, [(job, path := Path(folder, "data.csv"))], 1))
            # Earlier releases take many minutes over so many categories, or fail.
            found = figures(
                job.work, [str(path), *_COLUMNS], options.before if job.k < 50 else None
            )
        lengths = f"{job.shortest} to {job.longest}" if job.shortest else job.longest
        print_row([job.work, f"{job.clusters:,} x {lengths}, k = {job.k:,}", *found])


if __name__ == "__main__":
    main()
