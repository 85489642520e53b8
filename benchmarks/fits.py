"""Effective draws a second, against plain NumPyro and Stan. Each run is a new process."""

import importlib
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import formulaic
import jax
import numpy as np
import pandas as pd

import rpurn_jax as rp
from benchmarks.common import in_processes, print_row
from benchmarks.timing import require
from rpurn_jax._sampling.diagnostics import ess_bulk

COMPARED = ("alpha", "beta", "coefficient", "reinforcement", "half_life")
POOLED = ("alpha_mean", "beta_mean", "alpha_spread", "beta_spread")


class Case(NamedTuple):
    """A model of a file. A formula may use the column of its order, and any after the third."""

    path: str
    pooling: str
    memories: int = 1
    formula: str | None = None
    clock: bool = False
    reinforcement: str | None = None
    memory_by_cluster: bool | str = False

    @property
    def options(self) -> dict[str, Any]:
        """The further arguments of `fit` that are not at their defaults."""
        given = self._asdict()
        return {x: given[x] for x, usual in self._field_defaults.items() if given[x] != usual}


class Run(NamedTuple):
    """A fit's speed, and its means of COMPARED with their errors.

    `speed` is the smallest bulk ESS a second, and `memory_speed` that of those alone.
    """

    speed: float
    memory_speed: float
    seconds: float
    means: np.ndarray
    errors: np.ndarray


def compare(
    cases: list[Case], stan: list[str], repeats: int, peer_repeats: int, peer_draws: int
) -> None:
    """Print a row for each case. Stan runs on the files in `stan`."""
    heading = [
        "fit",
        "model",
        "ours, s",
        "ours, ESS/s",
        "x plain NumPyro",
        "x Stan",
        "largest gap, se",
    ]
    print_row(heading, heading=True)
    for case in cases:
        path, data = case.path, load(case.path)
        names = ["ours", "numpyro", *["stan"] * (path in stan and case == Case(path, "complete"))]
        runs: dict[str, list[Run]] = {name: [] for name in names}
        for seed in range(repeats):
            for name in names if seed < peer_repeats else names[:1]:
                (run,) = in_processes(_run, [(name, data, case, peer_draws, seed)], 1)
                runs[name].append(run)
                speeds = f"{run.speed:.3g} ESS/s, {run.memory_speed:.3g} in the shared ones"
                print(f"{name}: {run.seconds:.1f} s, {speeds}", file=sys.stderr)
        ours, worst = runs["ours"][0], 0.0
        for name in names[1:]:
            peer = runs[name][0]
            gaps = abs(peer.means - ours.means) / np.hypot(peer.errors, ours.errors)
            require((worst := max(worst, gaps.max())) < 5, f"posterior means of {name} on {path}")
        speed = {name: np.median([x.speed for x in runs[name]]) for name in names}
        ratios = [
            f"{speed['ours'] / speed[x]:.1f}" if x in speed else "-" for x in ("numpyro", "stan")
        ]
        seconds = np.median([x.seconds for x in runs["ours"]])
        model = ", ".join([case.pooling, *(f"{x}={y}" for x, y in case.options.items())])
        print_row(
            [
                Path(path).name,
                model,
                f"{seconds:.1f}",
                f"{speed['ours']:.1f}",
                *ratios,
                f"{worst:.1f}",
            ]
        )


def load(path: str) -> rp.Sequences:
    """Read a bundled example by name, or a file whose columns are cluster, order and category."""
    if not Path(path).exists():
        return rp.example_data(path)
    cluster, order, category, *others = pd.read_csv(path, nrows=0).columns
    return rp.read(path, category, cluster, order, covariates=[order, *others])


def _plain_fit(data: rp.Sequences, case: Case, arguments: tuple) -> dict[str, np.ndarray]:
    from benchmarks.peers import plain_jax

    formula = case.formula or case.reinforcement
    x = formula and formulaic.model_matrix(formula, data.covariates).to_numpy(float)[:, 1:]
    if not (case.clock or case.reinforcement or case.memory_by_cluster):
        return plain_jax.fit(*arguments, case.memories, x)
    times = data.times - data.times[0] if case.clock else None
    days = times / np.timedelta64(1, "D") if case.clock and times.dtype.kind == "m" else times
    return plain_jax.fit_generalised(*arguments, bool(case.memory_by_cluster), days, x)


def _run(job: tuple[str, rp.Sequences, Case, int, int]) -> Run:
    name, data, case, peer_draws, seed = job
    arrays = data.codes.astype(int), data.lengths, data.num_colours
    jax.config.update("jax_enable_x64", True)
    if name == "stan":
        from benchmarks.peers import stan_model

        draws, seconds = stan_model.fit(*arrays, peer_draws)
    else:
        importlib.import_module("benchmarks.peers.plain_jax")
        if name == "numpyro":
            jax.config.update("jax_num_cpu_devices", 2)
        fit = rp.fit  # imported before the clock starts, as the peer is
        start = time.perf_counter()
        if name == "ours":
            draws = fit(data, case.pooling, seed, **case.options).posterior
        else:
            draws = _plain_fit(data, case, (*arrays, case.pooling, peer_draws, seed))
        seconds = time.perf_counter() - start
    compared = [x for x in (POOLED if case.memory_by_cluster else COMPARED) if x in draws]
    names = [*compared, *(x for x in ("p0", "p0_mean", "concentration") if x in draws)]
    table = np.concatenate(
        [np.reshape(np.asarray(draws[x]), (*draws[x].shape[:2], -1)) for x in names], -1
    )
    count = sum(draws[x][0, 0].size for x in compared)
    sizes, first = ess_bulk(table), table[..., :count]
    errors = first.std((0, 1)) / np.sqrt(sizes[:count])
    return Run(
        sizes.min() / seconds, sizes[:count].min() / seconds, seconds, first.mean((0, 1)), errors
    )
