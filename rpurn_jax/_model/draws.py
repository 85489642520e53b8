"""Draws of the parameters: from the prior, as labelled xarray data, and back as urns."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from rpurn_jax._core.long_run import gamma_and_lam, long_run
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.urn import AnyUrn, MultiscaleUrn, Parameters, Urn
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.deferred import DRAWN_AT_ONCE, DeferredP0, check_size, deferred
from rpurn_jax._model.inflation import Inflation, inflation
from rpurn_jax._model.parameters import PARAMETERS, axes_of, cluster_concentrations, draw_urn
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.sites import GivenSites, RandomSites
from rpurn_jax._model.specification import Specification


def sample_prior(seed: Any, spec: Specification, data: Sequences, num_draws: int) -> xr.Dataset:
    """Return draws from the prior, as one chain. `seed` is any that NumPy takes.

    A parameter with an improper prior is NaN throughout, and so is what depends on it.
    """
    is_plain = spec.has_dirichlet_clusters and spec.shares_totals and spec.design is None
    if not is_plain or num_draws * len(data.lengths) * data.num_colours <= DRAWN_AT_ONCE:
        return parameter_dataset(_prior_draws(seed, spec, len(data.lengths), num_draws), data, spec)
    draws, rng = _prior_draws(seed, spec, 1, num_draws), np.random.default_rng(seed).spawn(1)[0]
    total, prior = draws["b0"].sum((2, 3)), cluster_concentrations(spec, draws)
    total = np.where(np.isclose(total, 1, 1e-12, 0), 1, total)
    own = DeferredP0(data, prior, total, None, int(rng.integers(2**31)))
    return parameter_dataset(draws | own.arrays(), data, spec)


def marginal_prior(spec: Specification, data: Ragged) -> xr.Dataset:
    """Return unlabelled prior draws of the memory and the common p0. One cluster stands for all."""
    # These affect neither, and a user's own would have to be compiled.
    priors = {x: spec.priors[x] for x in spec.priors.keys() - {"concentration", "coefficient"}}
    spec = dataclasses.replace(spec, priors=priors, B0=None)
    count = min(max(1_000_000 // spec.num_colours, 100), 4000)
    common = spec.site("p0_mean" if spec.pooling == "partial" else "p0")
    draws = _named_axes(_prior_draws(0, spec, 1, count), spec, data)
    return draws[[x for x in draws if "category" not in draws[x].dims or x == common]]


def _prior_draws(
    seed: Any, spec: Specification, num_clusters: int, count: int
) -> dict[str, np.ndarray]:
    sites = RandomSites(np.random.default_rng(seed), count)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        # In copies, since JAX may have kept these very arrays in another precision.
        draw_urn(sites, jax.tree.map(np.array, spec), num_clusters)
    # The draws' axis goes before any of clusters.
    return {
        name: np.ascontiguousarray(x.swapaxes(0, -1 - len(axes_of(name, spec.memories))))[None]
        for name, x in sites.values.items()
    }


def log_priors(posterior: xr.Dataset, spec: Specification, num_clusters: int) -> xr.Dataset:
    """Return the log density at each draw of every prior that is the user's to choose.

    That leaves out what partial pooling draws for each cluster: to raise their law to a power would
    change the model, and not its prior.
    """
    posterior = with_scales(posterior)
    if spec.pooling == "partial" and spec.shares_totals:
        posterior, num_clusters = posterior.isel(cluster=[0]), 1
    samples = {name: x.to_numpy() for name, x in posterior.data_vars.items()}
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        # In views and copies, since JAX may have kept these very arrays in another precision.
        views = jax.tree.map(np.ndarray.view, samples)
        densities = _log_priors(views, jax.tree.map(np.array, spec), num_clusters)
    arrays = {name: (posterior[name].dims[: x.ndim], np.array(x)) for name, x in densities.items()}
    dataset = xr.Dataset(arrays)
    return dataset.assign_coords({axis: posterior[axis] for axis in dataset.dims})


@functools.partial(jax.jit, static_argnums=2)
def _log_priors(samples: dict, spec: Specification, num_clusters: int) -> dict[str, jax.Array]:
    def at(sample: dict) -> dict[str, jax.Array]:
        draw_urn(sites := GivenSites(sample), spec, num_clusters)
        pooled = ["alpha_offset", "beta_offset", *[spec.site("p0")] * (spec.pooling == "partial")]
        return {name: x for name, x in sites.log_priors.items() if name not in pooled}

    return jax.vmap(jax.vmap(at))(samples)


def parameter_dataset(sites: Mapping[str, Any], data: Sequences, spec: Specification) -> xr.Dataset:
    """Name and label the axes of draws of shape (chain, draw, ...), and add gamma and lam."""
    return spec.predictors.with_terms(labelled(_named_axes(sites, spec, data), data))


def _named_axes(sites: Mapping[str, Any], spec: Specification, data: Ragged) -> xr.Dataset:
    arrays, renamed = {}, {"reinforcement_term": spec.predictors.reinforcement_axis}
    for name, values in sites.items():
        last = [renamed.get(axis, axis) for axis in axes_of(name, spec.memories)]
        middle = ["cluster"] * (values.ndim - 2 - len(last))
        dims = ["chain", "draw", *middle, *last]
        arrays[name] = (
            values if isinstance(values, xr.DataArray) else xr.DataArray(values, dims=dims)
        )
    alpha, beta, total = arrays["alpha"], arrays["beta"], b0_total(arrays["b0"])
    if spec.predictors.generalise:
        own = [x.sizes["cluster"] for x in (alpha, beta, total) if "cluster" in x.dims]
        by_cluster = len(data.lengths) in own
        values = inflation_of(arrays, spec.predictors, data, by_cluster)
        for name, x in values._asdict().items():
            array = xr.DataArray(x.reshape(*beta.shape[:2], -1), dims=("chain", "draw", "cluster"))
            arrays[name] = array if own else array.isel(cluster=0)
    elif spec.memories == 1:
        arrays["gamma"], arrays["lam"] = gamma_and_lam(alpha, beta.where(beta < 1), total)
    else:
        arrays["gamma"], arrays["lam"] = _multiscale_gamma_and_lam(alpha / total, beta)
    # ArviZ 1.3 mislabels the rows of its summary if the axis "category" comes up before "cluster".
    listed = [name for name in PARAMETERS if name in arrays]
    order = sorted(listed, key=lambda x: ("category" in arrays[x].dims) * (10 - arrays[x].ndim))
    return xr.Dataset({name: arrays[name] for name in order})


def inflation_of(
    draws: Mapping[Any, xr.DataArray], predictors: Predictors, data: Ragged, by_cluster: bool
) -> Inflation:
    """Return lambda and gamma under a clock or a reinforcement, with a row for each draw."""

    def flat(array: xr.DataArray, *axes: str) -> np.ndarray:
        array = array.expand_dims([x for x in axes if x not in array.dims])
        values = array.transpose("chain", "draw", *axes, ...).to_numpy()
        return values.reshape(-1, *values.shape[2:])

    memory = draws["alpha"] / b0_total(draws["b0"]), draws["beta"]
    values = {x: flat(draws[x]) for x in ("reinforcement", "half_life") if x in draws}
    ratio, beta = (flat(x, "cluster", "memory") for x in memory)
    return inflation(ratio, beta, values, predictors, data, by_cluster)


def _multiscale_gamma_and_lam(ratio: xr.DataArray, beta: xr.DataArray) -> tuple:
    def of_arrays(ratio: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio, beta = np.broadcast_arrays(ratio, np.where(beta < 1, beta, np.nan))
        law = long_run(ratio, beta, np.ones(ratio.shape[:-1]))
        return law.gamma + 0 * law.lam, law.lam

    axes: list[list] = [["memory"], ["memory"]]
    return xr.apply_ufunc(of_arrays, ratio, beta, input_core_dims=axes, output_core_dims=[[], []])


def with_scales(dataset: xr.Dataset) -> xr.Dataset:
    """Add the parameters that only some models sample, and that older saved fits lack."""
    total = b0_total(dataset["b0"])
    scales = {"b0_total": total, "alpha_ratio": _shared_if_alike(dataset["alpha"] / total)}
    if "p0_mean" in dataset and "cluster" not in total.dims:
        scales["b0_mean"] = dataset["p0_mean"] * total
    return dataset.assign({name: x for name, x in scales.items() if name not in dataset})


def b0_total(b0: xr.DataArray) -> xr.DataArray:
    """Return |b0|, with no cluster axis if the clusters share it."""
    if source := deferred(b0):
        total = xr.DataArray(source.total, dims=("chain", "draw"))
        return total.isel(chain=b0["chain"], draw=b0["draw"])
    # A product is several times as fast as a sum over so short an axis.
    ones = np.ones(b0.sizes["category"])
    return _shared_if_alike(xr.apply_ufunc(lambda x: x @ ones, b0, input_core_dims=[["category"]]))


def _shared_if_alike(array: xr.DataArray) -> xr.DataArray:
    if "cluster" not in array.dims:
        return array
    lowest, highest = array.min("cluster", skipna=False), array.max("cluster", skipna=False)
    alike = np.allclose(lowest, highest, 1e-9, 0)
    return array.isel(cluster=0, drop=True).copy() if alike else array


def labelled(dataset: xr.Dataset, data: Sequences) -> xr.Dataset:
    """Give every axis its coordinates, but for the terms, which the data does not know."""
    labels: dict[Hashable, Sequence] = {"category": data.categories, "cluster": data.clusters}
    return dataset.assign_coords(
        {
            axis: coordinate(labels[axis]) if axis in labels else np.arange(size)
            for axis, size in dataset.sizes.items()
            if not str(axis).endswith("term")
        }
    )


def coordinate(labels: Sequence[Hashable]) -> np.ndarray:
    """Return the labels as they are if all are of one plain type, and otherwise as text."""
    if {type(label) for label in labels} not in ({str}, {int}, {float}):
        labels = [str(label) for label in labels]
    array = np.array(labels)
    if list(map(repr, array.tolist())) == [*map(repr, labels)]:
        return array
    # NumPy drops a NUL from the end of a text, and rounds a mix of huge and negative integers.
    # Among objects, older xarray cannot take a lone surrogate, so that is spelled out.
    spelled = (
        x.encode(errors="backslashreplace").decode() if isinstance(x, str) else x for x in labels
    )
    return np.fromiter(spelled, object)


def evenly_spaced(dataset: xr.Dataset, num_draws: int | None) -> dict[Hashable, np.ndarray]:
    """Return up to so many draws, from all chains, along one first axis."""
    chains, draws = spaced_places(dataset, num_draws)
    for array in dataset.data_vars.values():
        check_size(len(chains) * array[0, 0].size if deferred(array) else 0)
    own = [(chain, draws[chains == chain]) for chain in np.unique(chains)]
    return {
        name: np.concatenate([array.variable[x].to_numpy() for x in own])
        for name, array in dataset.data_vars.items()
    }


def spaced_places(dataset: xr.Dataset, num_draws: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the chain of each of those draws, and its place there."""
    total = dataset.sizes["chain"] * dataset.sizes["draw"]
    count = min(num_draws or total, total)
    return np.divmod(np.arange(count) * total // count, dataset.sizes["draw"])


def as_urns(dataset: xr.Dataset, num_draws: int | None = None) -> AnyUrn:
    """Return evenly spaced draws as urns, of batch shape (draws, clusters) or (draws, 1)."""
    fields = dataset[[name for name in Parameters._fields if name in dataset]]
    alpha, beta, b0, *B0 = (
        values if "cluster" in fields[name].dims else values[:, None]
        for name, values in evenly_spaced(fields, num_draws).items()
    )
    if "memory" in dataset.dims:
        return MultiscaleUrn(alpha, beta, b0)
    return Urn(alpha, beta, b0, B0[0] if B0 else np.zeros_like(b0[:, :1]))
