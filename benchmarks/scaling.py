"""How time and memory grow with the data."""

import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rpurn_jax as rp
from benchmarks.common import GB_A_UNIT, in_processes, print_row, write
from benchmarks.kernels import our_gradient
from benchmarks.timing import race
from rpurn_jax._fit.density import Posterior
from rpurn_jax._model.specification import specify

URN = rp.Urn(0.3, 0.9, [0.5, 0.3, 0.2])
CLUSTERS = 1000


def growth() -> None:
    heading = ["work", "1 million, s", "10 million, s", "ratio", "peak GB at each"]
    print_row(heading, heading=True)
    with tempfile.TemporaryDirectory() as folder:
        for work in ("simulate", "read", "likelihood", "fit", "generalised"):
            jobs = [(work, steps, Path(folder, f"{steps}.csv")) for steps in (1000, 10_000)]
            if work == "read":
                list(in_processes(_write_draws, jobs, 1))
            (small, low), (large, high) = (next(in_processes(_measure, [x], 1)) for x in jobs)
            print_row(
                [
                    work,
                    f"{small:.3g}",
                    f"{large:.3g}",
                    f"{large / small:.1f}",
                    f"{low:.2f}, {high:.2f}",
                ]
            )


def _draws(steps: int) -> jax.Array:
    return rp.simulate(jax.random.key(0), URN, steps, CLUSTERS)


def _write_draws(job: tuple[str, int, Path]) -> None:
    _, steps, path = job
    write(path, np.asarray(_draws(steps)), np.full(CLUSTERS, steps))


def _median_seconds(run: Callable[[], Any]) -> float:
    return race({"only": run}, rounds=5)[0]["only"]


def _generalised_gradient(steps: int) -> Callable[[], Any]:
    """Return one evaluation of what a fit with a clock and a reinforcement samples."""
    rng, size = np.random.default_rng(0), steps * CLUSTERS
    columns = {"times": rng.random(size).cumsum(), "covariates": {"x": rng.integers(2, size=size)}}
    data = rp.Sequences(np.ravel(_draws(steps)), [steps] * CLUSTERS, range(3), **columns)
    density = Posterior(specify(data, "complete", clock=True, reinforcement="x"), data).joint()
    gradient = jax.jit(jax.grad(lambda position, density: density(position).shared))
    return lambda: gradient(np.zeros(density.dimension), density)


def _measure(job: tuple[str, int, Path]) -> tuple[float, float]:
    """Return the seconds taken, and this process's peak memory in GB."""
    work, steps, path = job
    if work == "simulate":
        seconds = _median_seconds(lambda: _draws(steps))
    elif work == "read":
        seconds = _median_seconds(lambda: rp.read(path, "category", "cluster", "step").counts)
    elif work == "generalised":
        jax.config.update("jax_enable_x64", True)
        seconds = _median_seconds(_generalised_gradient(steps))
    else:
        data = rp.Sequences(np.ravel(_draws(steps)), [steps] * CLUSTERS, range(3))
        jax.config.update("jax_enable_x64", True)
        fit, start = rp.fit, time.perf_counter()
        if work == "fit":
            fit(data)
            seconds = time.perf_counter() - start
        else:
            seconds = _median_seconds(our_gradient(data))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * GB_A_UNIT
