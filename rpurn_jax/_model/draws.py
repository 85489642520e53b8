"""Draws of the parameters as labelled xarray data, and back as urns."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from rpurn_jax._core.urn import Urn, gamma_and_lam
from rpurn_jax._data.sequences import Sequences

_SCALARS = ("alpha", "beta", "gamma", "lam", "concentration")
_VECTORS = ("p0", "b0", "B0", "p0_mean")


def parameter_dataset(sites: Mapping[str, np.ndarray], data: Sequences) -> xr.Dataset:
    """Name the axes of draws of shape (chain, draw, ...), and add gamma and lam."""
    arrays = {}
    for name, values in sites.items():
        last = ["category"] * (name in _VECTORS)
        middle = ["cluster"] * (values.ndim - 2 - len(last))
        arrays[name] = xr.DataArray(values, dims=["chain", "draw", *middle, *last])
    alpha, beta, total = arrays["alpha"], arrays["beta"], arrays["b0"].sum("category", skipna=False)
    if "cluster" in total.dims and np.allclose(total, total.isel(cluster=[0]), 1e-9, 0):
        total = total.isel(cluster=0)
    arrays["gamma"], arrays["lam"] = gamma_and_lam(alpha, beta.where(beta < 1), total)
    # ArviZ 1.3 mislabels the rows of its summary if the axis "category" comes up before "cluster".
    vectors = sorted((name for name in _VECTORS if name in arrays), key=lambda x: -arrays[x].ndim)
    order = [name for name in _SCALARS if name in arrays] + vectors
    return labelled(xr.Dataset({name: arrays[name] for name in order}), data)


def labelled(dataset: xr.Dataset, data: Sequences) -> xr.Dataset:
    """Give every axis its coordinates."""
    labels: dict[Hashable, Sequence] = {"category": data.categories, "cluster": data.clusters}
    return dataset.assign_coords(
        {
            axis: coordinate(labels[axis]) if axis in labels else np.arange(size)
            for axis, size in dataset.sizes.items()
        }
    )


def coordinate(labels: Sequence[Hashable]) -> np.ndarray:
    """Return the labels as they are if all are of one plain type, and otherwise as text."""
    plain = {type(label) for label in labels} in ({str}, {int}, {float})
    return np.array(labels if plain else [str(label) for label in labels])


def as_urns(dataset: xr.Dataset, num_draws: int | None = None) -> Urn:
    """Return evenly spaced draws as urns, of batch shape (draws, clusters) or (draws, 1)."""
    total = dataset.sizes["chain"] * dataset.sizes["draw"]
    count = min(num_draws or total, total)
    chosen = np.divmod(np.arange(count) * total // count, dataset.sizes["draw"])

    def field(name: str) -> np.ndarray:
        values = dataset[name].to_numpy()[chosen]
        return values if "cluster" in dataset[name].dims else values[:, None]

    B0 = field("B0") if "B0" in dataset else np.zeros((count, 1, dataset.sizes["category"]))
    return Urn(field("alpha"), field("beta"), field("b0"), B0)
