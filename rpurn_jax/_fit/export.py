"""Handing a fit to ArviZ, of either generation."""

import warnings
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr

from rpurn_jax._core.arguments import check_choice
from rpurn_jax._core.likelihood import log_probabilities
from rpurn_jax._core.urn import each_urn
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.draws import as_urns, coordinate

_MAX_VALUES = 500_000_000


def observed_dataset(data: Sequences) -> xr.Dataset:
    """Return the codes along the axis "observation", with each one's cluster and step."""
    cluster = np.repeat(np.arange(len(data.lengths)), data.lengths)
    return xr.Dataset(
        {"draws": ("observation", data.codes)},
        coords={
            "observation": np.arange(len(cluster)),
            "observation_cluster": (
                "observation",
                coordinate(data.clusters).astype(object)[cluster],
            ),
            "observation_step": ("observation", np.arange(len(cluster)) - data.starts[cluster]),
        },
    )


def log_likelihood_dataset(posterior: xr.Dataset, data: Sequences, unit: str) -> xr.Dataset:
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
    with jax.enable_x64(True):
        rows = log_probabilities(each_urn(as_urns(posterior)), data)
        for index, row in zip(np.ndindex(shape[:2]), rows, strict=True):
            values[index] = np.add.reduceat(row, data.starts) if unit == "cluster" else row
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], unit: labels}
    return xr.Dataset({"draws": (("chain", "draw", unit), values)}, coords)


def for_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """Return a DataTree, or the InferenceData that ArviZ wants before version 1."""
    tree = xr.DataTree.from_dict(groups)
    if not metadata.version("arviz").startswith("0."):
        return tree
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # a daily notice about version 1
        import arviz

    return arviz.from_datatree(tree)
