"""One of two processes, each holding its own clusters. Run by test_processes.py."""

import dataclasses
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import rpurn_jax as rp


def part(data, rows, named=True):
    paths, labels = data.to_arrays(), [data.clusters[i] for i in rows] if named else None
    codes = np.concatenate([paths[i] for i in rows])
    return rp.Sequences(codes, data.lengths[rows], data.categories, labels)


def cases(fit, rows):
    """The arguments of each test, for a process that holds these of the fit's four clusters."""
    own, numbered = part(fit.data, rows), part(fit.data, rows, named=False)
    before = fit.data._with_codes(fit.data.codes[::-1])
    by_cluster = fit.posterior.copy()
    for name in ("beta", "gamma", "lam"):
        by_cluster[name] = by_cluster[name] * (0 * by_cluster["p0"][0, 0, :, 0] + [1, 0.9, 0.5, 0])

    def own_fit(posterior, data):
        return dataclasses.replace(fit, posterior=posterior.isel(cluster=rows), data=data)

    # The first process holds only "north". Its earlier period may be that of the other's "west".
    crossed = {(0,): [3], (1, 2, 3): [1, 0]}.get(tuple(rows), [3, 1, 0])
    no_north = {(0,): [3], (1, 2, 3): [1]}.get(tuple(rows), [3, 1])
    started = fit.posterior.thin(draw=100)
    started["B0"] = 0 * started["p0_mean"] + [20, 0, 5]
    return {
        "spectrum": {"data": own},
        "numbered": {"data": numbered, "benchmark": 2},
        "given": {"data": own, "p0": [0.5, 0.3, 0.2], "lam": [2, 3, 4, 5]},
        "uniform": {"counts": own.counts, "p0": "uniform", "lam": "clusters"},
        "urn": {"data": own, "lam": rp.Urn(0.6, 0.7, [0.5, 0.3, 0.2]), "finite": True},
        "earlier": {"data": numbered, "earlier": part(before, rows, named=False)},
        "earlier elsewhere": {"data": own, "earlier": part(before, crossed)},
        "earlier counts": {"counts": own.counts, "earlier": before.counts[rows], "lam": 3},
        "groups": {"counts": own.counts, "groups": ["abab"[i] for i in rows]},
        "own fit": {"data": own, "lam": own_fit(fit.posterior, own)},
        "own fit and counts": {"counts": own.counts, "lam": own_fit(fit.posterior, numbered)},
        "own memories": {"data": numbered, "lam": own_fit(by_cluster, numbered)},
        "own start": {
            "data": own,
            "p0": [[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]] * 2,
            "lam": own_fit(started, own),
        },
        "nothing to pair": {
            "data": own,
            "earlier": part(before, no_north),
            "lam": own_fit(by_cluster, own),
        },
        "whole fit": {"data": own, "lam": dataclasses.replace(fit, posterior=by_cluster)},
    }


def mistakes(fit, rows, number):
    own = part(fit.data, rows)
    apart = fit.posterior.isel(cluster=rows, draw=slice(number, None, 2))
    return {
        "categories": {"counts": {"a": 5, "bc"[number]: 7}, "lam": 1},
        "clusters": {"data": fit.data},
        "early": {"counts": [5, 1 - 2 * number], "lam": 1},
        "late": {"data": own, "lam": 1 - 2 * number},
        "seed": {"data": own, "seed": number},
        "lam": {"data": own, "lam": 2 + number},
        "p0": {"data": own, "p0": np.roll([0.5, 0.3, 0.2], number)},
        "fits": {"data": own, "lam": dataclasses.replace(fit, posterior=apart, data=own)},
        "groups": {"counts": own.counts, "groups": dict(enumerate("abab"))},
    }


def outcome(arguments, mesh):
    try:
        return rp.chi2_test(**arguments, mesh=mesh)
    except ValueError as error:
        return str(error)


if __name__ == "__main__":
    address, number, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=number,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    warnings.simplefilter("ignore", rp.RpurnWarning)
    mesh = jax.make_mesh((4,), ("clusters",))
    fit, rows = pickle.loads((folder / "fit").read_bytes()), [[0], [1, 2, 3]][number]
    # The mistakes come first, to show that they leave the processes in step.
    calls = {f"wrong {name}": x for name, x in mistakes(fit, rows, number).items()}
    calls |= cases(fit, rows)
    calls["quick fit"] = {"data": part(fit.data, rows), "lam": "fit"}
    outcomes = {name: outcome(arguments, mesh) for name, arguments in calls.items()}
    (folder / str(number)).write_bytes(pickle.dumps(outcomes))
