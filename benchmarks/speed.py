"""Run this library and its peers, check that their answers agree, and print the ratios.

    python -m benchmarks.speed [--complete FILE ...] [--partial FILE ...] [--stan FILE ...]

A FILE is a CSV whose columns are cluster, order and category, or the name of a bundled example.
"""

import argparse

from benchmarks import fits, kernels, precision, routes, scaling, studies, waiting
from benchmarks.common import machine

PARTS = ("sampler", "likelihood", "routes", "memories", "fits", "growth", "command", "studies")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=(*PARTS, "precision"), default=PARTS)
    parser.add_argument("--complete", nargs="*", default=["daily_flights"], metavar="FILE")
    parser.add_argument("--partial", nargs="*", default=["daily_flights"], metavar="FILE")
    parser.add_argument("--stan", nargs="*", default=["daily_flights"], metavar="FILE")
    parser.add_argument("--memories", nargs="*", default=[], metavar="FILE", help="fit two")
    parser.add_argument("--formula", nargs=2, action="append", default=[], metavar=("FILE", "TEXT"))
    parser.add_argument("--clock", nargs="*", default=[], metavar="FILE")
    parser.add_argument(
        "--reinforcement", nargs=2, action="append", default=[], metavar=("FILE", "TEXT")
    )
    parser.add_argument("--pooled-memory", nargs="*", default=[], metavar="FILE")
    jobs = 'a FILE to analyse, a number of short clusters, or "fit" for ten million observations'
    parser.add_argument("--analyze", nargs="*", default=["10000", "fit"], metavar="JOB", help=jobs)
    parser.add_argument(
        "--dtype", choices=("float64", "float32"), default="float64", help="of routes"
    )
    parser.add_argument("--before", metavar="FOLDER", help="an earlier checkout, to time beside")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each fit or job")
    parser.add_argument("--peer-repeats", type=int, default=3, help="fewer, for slow peers")
    parser.add_argument("--peer-draws", type=int, default=1000, help="in each of two chains")
    options = parser.parse_args()
    cases = [fits.Case(x, y) for y in ("complete", "partial") for x in vars(options)[y]]
    cases += [fits.Case(x, "complete", 2) for x in options.memories]
    cases += [fits.Case(x, "complete", 1, formula) for x, formula in options.formula]
    cases += [fits.Case(x, "complete", clock=True) for x in options.clock]
    cases += [fits.Case(x, "complete", reinforcement=y) for x, y in options.reinforcement]
    cases += [fits.Case(x, "partial", memory_by_cluster="partial") for x in options.pooled_memory]
    parts = {
        "sampler": kernels.sampler,
        "likelihood": kernels.likelihood,
        "routes": lambda: routes.compare(options.dtype),
        "memories": kernels.memories,
        "fits": lambda: fits.compare(
            cases, options.stan, options.repeats, options.peer_repeats, options.peer_draws
        ),
        "growth": scaling.growth,
        "command": lambda: waiting.waiting(options.analyze, options.before, options.repeats),
        "studies": studies.studies,
        "precision": precision.precision,
    }
    print(machine())
    # A new process counts its parent's memory in its own peak, so those parts go first.
    for part in sorted(options.parts, key=lambda part: part not in ("growth", "command")):
        print()
        parts[part]()


if __name__ == "__main__":
    main()
