"""Handing a fit to ArviZ, of either generation."""

import re
import warnings
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr

from rpurn_jax._core.arguments import check_choice, whole_number
from rpurn_jax._core.ragged import clusters_and_steps
from rpurn_jax._core.randomness import seeded_key
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.draws import coordinate
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.replicates import check_size, is_improper, replicates
from rpurn_jax._model.single_draws import log_probabilities, single_draws
from rpurn_jax._warnings import FILTERS_LOCK

_MAX_VALUES = 500_000_000
_PREDICTIVE_SETS, _PREDICTIVE_OBSERVATIONS = 100, 20_000_000


def observed_dataset(data: Sequences) -> xr.Dataset:
    """Return the codes along the axis "observation", with each one's cluster and step."""
    cluster, step = clusters_and_steps(data)
    coords = {
        "observation": np.arange(len(cluster)),
        "observation_cluster": ("observation", coordinate(data.clusters).astype(object)[cluster]),
        "observation_step": ("observation", step),
    }
    return xr.Dataset({"draws": ("observation", data.codes)}, coords)


def constant_dataset(data: Sequences, predictors: Predictors) -> xr.Dataset:
    """Return the covariates if a formula uses any, and the times if a clock does."""
    columns = {}
    if (predictors.design or predictors.reinforcement) and data.covariates is not None:
        columns = {
            re.sub("/|(?<=^observation)$", "_", str(name)): ("observation", np.asarray(x))
            for name, x in data.covariates.items()
        }
    if predictors.clock is not None:
        columns["observation_time"] = "observation", np.asarray(data.times)
    return xr.Dataset(columns, {"observation": np.arange(len(data.codes))})


def predictive_datasets(
    groups: dict[str, xr.Dataset],
    data: Sequences,
    predictors: Predictors,
    per_chain: int | None,
    seed: int,
) -> dict[str, xr.Dataset]:
    """Simulate data from evenly spaced draws of the posterior and the prior, under their labels.

    ArviZ weighs replicates by the log-likelihood, draw for draw. So beside one by observation,
    every draw has a replicate, whose observations are each given the same past as their term.
    """
    one_step = "observation" in groups.get("log_likelihood", xr.Dataset()).dims
    sizes = groups["posterior"].sizes
    if per_chain is None:
        cost = max(len(data.codes), groups["posterior"]["p0"][0, 0].size)
        total = min(_PREDICTIVE_SETS, _PREDICTIVE_OBSERVATIONS // cost)
        total = sizes["chain"] * max(-(-total // sizes["chain"]), 1)
        totals = {
            "posterior": sizes["chain"] * sizes["draw"] if one_step else total,
            "prior": total,
        }
    else:
        total = sizes["chain"] * whole_number("predictive_draws", per_chain)
        check_size("predictive_draws", 2 * total, data)
        totals = {"posterior": total, "prior": total}
    simulated = {}
    for (name, total), key in zip(totals.items(), jax.random.split(seeded_key(seed)), strict=True):
        chains, draws = (groups[name].sizes[axis] for axis in ("chain", "draw"))
        count = min(total // chains, draws)
        if count and not is_improper(single_draws(groups[name], 1)[0]):
            chosen = groups[name].isel(draw=np.arange(count) * draws // count)
            sets = replicates(
                key, single_draws(chosen), data, predictors, one_step and name == "posterior"
            )
            codes = np.array([x.codes for x in sets])
            simulated[f"{name}_predictive"] = xr.Dataset(
                {"draws": (("chain", "draw", "observation"), codes.reshape(chains, count, -1))},
                {
                    "chain": chosen["chain"],
                    "draw": chosen["draw"],
                    **groups["observed_data"].coords,
                },
            )
    return simulated


def log_likelihood_dataset(
    posterior: xr.Dataset, data: Sequences, predictors: Predictors, unit: str
) -> xr.Dataset:
    """Return the log-likelihood of each `unit` at each draw, working on one draw at a time."""
    check_choice("log_likelihood", unit, ("cluster", "observation"))
    labels = coordinate(data.clusters) if unit == "cluster" else np.arange(len(data.codes))
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(labels))
    if np.prod(shape) > _MAX_VALUES:
        raise ValueError(
            f"The log-likelihood by {unit} would hold {np.prod(shape):,} numbers, past the limit "
            f"of {_MAX_VALUES:,}. Ask for it by cluster, or fit with fewer draws."
        )
    values = np.empty(shape)
    rows = log_probabilities(single_draws(posterior), data, predictors)
    for index, row in zip(np.ndindex(shape[:2]), rows, strict=True):
        values[index] = np.add.reduceat(row, data.starts) if unit == "cluster" else row
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], unit: labels}
    return xr.Dataset({"draws": (("chain", "draw", unit), values)}, coords)


def for_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """Return a DataTree, or the InferenceData that ArviZ wants before version 1."""
    tree = xr.DataTree.from_dict(groups)
    if not metadata.version("arviz").startswith("0."):
        return tree
    with FILTERS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # a daily notice about version 1
        import arviz

    return arviz.from_datatree(tree)
