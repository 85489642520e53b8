"""`estimate` under `vmap` against a loop of `fit_mle`.

python -m benchmarks.studies [--agreement CLUSTERS STEPS]
"""

import argparse
import functools
import itertools
import time
import warnings

import jax
import numpy as np

import rpurn_jax as rp
from benchmarks.common import machine, print_row
from benchmarks.timing import race, require

DATA_SETS, STEPS, P0 = 1000, 1000, [0.5, 0.3, 0.2]
# The loop takes most of a minute, so it is timed on this many data sets, evenly spaced.
LOOPED = 25


def studies(rounds: int = 3) -> None:
    """Time a study of one urn, and of a grid that includes the boundaries."""
    print(f"{DATA_SETS:,} data sets of {STEPS:,} draws. The loop's time is scaled from {LOOPED}.\n")
    heading = ["study", "precision", "compiling, s", "ours, s", "loop of fit_mle, s", "x loop"]
    print_row(heading, heading=True)
    grid = list(itertools.product([0, 0.03, 0.1, 0.3, 1], [0, 0.5, 0.9, 0.99, 1]))
    cases = {"one urn": [(0.3, 0.9)], f"{len(grid)} urns": grid}
    data_sets = {name: _simulated(urns) for name, urns in cases.items()}
    compiled = {x: _compiled(x, data_sets["one urn"]) for x in ("float32", "float64")}
    looped = slice(None, None, DATA_SETS // LOOPED)
    for name, draws in data_sets.items():
        runners = {x: functools.partial(_ours, x, compiled[x][0], draws) for x in compiled}
        runners["loop"] = functools.partial(_loop, np.asarray(draws)[looped])
        seconds, answers = race(runners, rounds)
        loop = seconds["loop"] * DATA_SETS / LOOPED
        for precision, (_, compiling) in compiled.items():
            for index, mle in zip(range(DATA_SETS)[looped], answers["loop"], strict=True):
                _compare(jax.tree.map(lambda x, i=index: x[i], answers[precision]), mle)
            ours = seconds[precision]
            cells = f"{compiling:.1f}", f"{ours:.2f}", f"{loop:.0f}", f"{loop / ours:.0f}"
            print_row([name, precision, *cells])


def agreement(num_clusters: int, num_steps: int) -> None:
    """Compare the answers near every boundary, and for two memories, which give two peaks."""
    grid = itertools.product([0, 0.02, 0.3, 2, 15], [0, 0.4, 0.9, 0.99, 1], [P0, [0.9, 0.09, 0.01]])
    urns = [rp.Urn(*x) for x in grid] * 5
    urns += [rp.MultiscaleUrn([0.3, 0.02], [0, 0.99], P0)] * 50
    keys = jax.random.split(jax.random.key(0), len(urns))
    draws = np.stack(
        [rp.simulate(*x, num_steps, num_clusters) for x in zip(keys, urns, strict=True)]
    )
    mles = _loop(draws)
    maxima, converged = np.array([(x.log_likelihood, x.converged) for x in mles]).T
    values, errors = (np.array([_flat(getattr(x, y)) for x in mles]) for y in ("urn", "stderr"))
    heading = [
        "precision",
        "data sets",
        "same",
        "others: our maximum less fit_mle's",
        "flags differ",
    ]
    print_row(heading, heading=True)
    for precision in ("float32", "float64"):
        ours = _ours(precision, _compiled(precision, draws.copy())[0], draws.copy())
        same = _same(_flat(ours.urn), _flat(ours.stderr), values, errors) | (converged == 0)
        gaps = ", ".join(f"{x:.1g}" for x in np.sort((ours.log_likelihood - maxima)[~same]))
        print_row([precision, len(urns), same.sum(), gaps, (ours.converged != converged).sum()])


def _simulated(urns: list[tuple]) -> jax.Array:
    alpha, beta = np.repeat(urns, DATA_SETS // len(urns), 0).T
    return rp.simulate(jax.random.key(0), rp.Urn(alpha, beta, P0), STEPS)[:, None]


def _compiled(precision: str, draws: jax.Array) -> tuple[jax.stages.Compiled, float]:
    study = jax.jit(jax.vmap(functools.partial(rp.estimate, num_colours=len(P0))))
    with jax.enable_x64(precision == "float64"):
        start = time.perf_counter()
        return study.lower(draws).compile(), time.perf_counter() - start


def _ours(precision: str, study: jax.stages.Compiled, draws: jax.Array) -> rp.Estimate:
    with jax.enable_x64(precision == "float64"):
        return jax.device_get(study(draws))


def _loop(data_sets: np.ndarray) -> list[rp.MLE]:
    with warnings.catch_warnings(action="ignore", category=rp.RpurnWarning):
        return [rp.fit_mle(rp.Sequences.from_arrays(x, range(len(P0)))) for x in data_sets]


def _compare(ours: rp.Estimate, mle: rp.MLE) -> None:
    require(abs(ours.log_likelihood - mle.log_likelihood) < 0.01, "maxima")
    require(ours.converged == mle.converged, "convergence")
    require(_same(*map(_flat, (ours.urn, ours.stderr, mle.urn, mle.stderr))), "estimates")


def _same(values: np.ndarray, errors: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return whether estimates are within 1% of a standard error, and the errors within 2%."""
    near = abs(values - others[0]) <= 0.01 * np.nan_to_num(others[1]) + 1e-6
    return (near & np.isclose(errors, others[1], rtol=0.02, equal_nan=True)).all(-1)


def _flat(urn: rp.Urn) -> np.ndarray:
    return np.concatenate([np.stack([urn.alpha, urn.beta], -1), urn.b0], -1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agreement", nargs=2, type=int, metavar=("CLUSTERS", "STEPS"))
    shape = parser.parse_args().agreement
    print(machine())
    agreement(*shape) if shape else studies()
