"""The netCDF file of a fit. docs/fitting.md describes the format."""

import datetime
import io
import json
import os
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rpurn_jax._data.covariates import Origin, Units
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._errors import check_type
from rpurn_jax._files import replacing
from rpurn_jax._model.clock import clock_of
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.deferred import DeferredP0, deferred
from rpurn_jax._model.draws import labelled
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._warnings import RpurnWarning

FORMAT_VERSION = 5
GROUPS = ("posterior", "sample_stats", "prior")
_ABOUT = ("pooling", "sampler", "priors", "scale", "warnings", "seed", "version")
FIELDS = (*GROUPS, *_ABOUT, "data", "_warning_classes", "_default_memory_prior", "_predictors")
# How a file without the attribute rpurn_details records the default priors of beta and alpha.
_RECORDED_DEFAULTS = ("beta ~ Uniform(0, 1)", "r / (|b0| + r) ~ Uniform(0, 1)")
_DESIGN_AXES = {"values": ("row", "term"), "rows": "observation", "centre": "term", "units": "term"}
_DATES: dict[str, Any] = {
    "timestamp": pd.Timestamp,
    "datetime": datetime.datetime,
    "date": datetime.date,
}


def write(path: str | os.PathLike[str], fit: dict[str, Any]) -> None:
    """Save a fit's FIELDS."""
    check_type("path", path, str | os.PathLike, "a path")
    data, about = fit["data"], {name: fit[name] for name in _ABOUT}
    columns: dict[str, tuple] = {
        "draws": ("observation", data.codes),
        "lengths": ("cluster", data.lengths),
    }
    if data.ties is not None:
        columns["ties"] = ("observation", data.ties.astype(np.int8))
    if data.times is not None:
        # As whole numbers, dates keep their resolution, which xarray's own encoding may change.
        numbers = data.times.view(np.int64) if data.times.dtype.kind == "M" else data.times
        columns["times"] = ("observation", numbers, {"numpy_type": str(data.times.dtype)})
    groups = {name: _storable(fit[name]) for name in GROUPS} | {
        "observed_data": xr.Dataset(columns)
    }
    for name in ("posterior", "prior"):
        if source := deferred(fit[name]["p0"]):
            groups[f"deferred_{name}"] = _deferred_dataset(source, fit[name])
            groups[name] = groups[name].drop_vars(["p0", "b0"])
    labels = {"categories": data.categories, "clusters": data.clusters}
    about = {**about, "notes": data.notes, **{name: _encoded(x) for name, x in labels.items()}}
    if data.covariates is not None:
        groups["covariates"] = _covariate_dataset(data.covariates)
    for name in ("design", "reinforcement"):
        if (design := getattr(fit["_predictors"], name)) is not None:
            groups[name] = _design_dataset(design)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"rpurn_format_version": FORMAT_VERSION, "rpurn_fit": json.dumps(about)}
    classes = {text: kind.__name__ for text, kind in fit["_warning_classes"].items()}
    details = {"default_memory_prior": fit["_default_memory_prior"], "warning_classes": classes}
    tree.attrs["rpurn_details"] = json.dumps(details)
    if data.groups is not None:
        tree.attrs["rpurn_groups"] = json.dumps(_encoded(data.groups))
    # A checksum on every array turns silent damage into an error.
    encoding = {
        f"/{name}": {variable: {"fletcher32": True} for variable in group.data_vars}
        for name, group in groups.items()
    }
    with replacing(path) as temporary:
        # HDF5 crashes the process when a write of its own fails, so it writes to memory.
        tree.to_netcdf(image := io.BytesIO(), engine="h5netcdf", encoding=encoding)
        temporary.write_bytes(image.getvalue())


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return what `write` was given."""
    check_type("path", path, str | bytes | os.PathLike, "a path")
    name = repr(os.fspath(path))
    # Opening it here keeps a URL from being fetched, and reports a missing file as such.
    with open(path, "rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf") as tree:
                # Older xarray's `DataTree.load` skips a variable that is named like a group.
                for variable in (x for node in tree.subtree for x in node.variables.values()):
                    variable.load()
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(f"{name} is not a saved fit, or is truncated or damaged.") from error
    version = tree.attrs.get("rpurn_format_version")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{name} is a netCDF file, but not a fit saved by rpurn_jax.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade rpurn_jax."
        )
    try:
        about, observed = json.loads(tree.attrs["rpurn_fit"]), tree["observed_data"].to_dataset()
        data = Sequences(
            observed["draws"].to_numpy(),
            observed["lengths"].to_numpy(),
            _decoded(about.pop("categories")),
            _decoded(about.pop("clusters")),
            groups=_decoded(json.loads(tree.attrs.get("rpurn_groups", "null"))),
            notes=about.pop("notes"),
            ties=observed.get("ties"),
            covariates=_covariates(tree["covariates"]) if "covariates" in tree else None,
            times=_times(observed["times"]) if "times" in observed else None,
        )
        predictors = _predictors(tree, data, about["priors"])
        fit: dict[str, Any] = {"_predictors": predictors}
        for group in GROUPS:
            dataset = tree[group].to_dataset().drop_encoding()
            if f"deferred_{group}" in tree:
                stored = tree[f"deferred_{group}"].to_dataset()
                dataset = _with_deferred(dataset, stored, data, group == "posterior")
            if group != "sample_stats":
                _check_whole(group, dataset, about, predictors)
            fit[group] = predictors.with_terms(labelled(dataset, data))
        fit |= {x: tuple(about[x]) if isinstance(about[x], list) else about[x] for x in _ABOUT}
        return fit | {"data": data} | _details(tree.attrs, about["priors"])
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{name} is a saved fit, but part of it is missing: {error}.") from error


def _predictors(tree: xr.DataTree, data: Sequences, priors: list[str]) -> Predictors:
    """Take any trace of one as its sign, so that a file that has lost the rest does not open."""
    design, reinforcement = (
        _design(tree[group], data) if group in tree or parameter in tree["posterior"] else None
        for group, parameter in (("design", "coefficient"), ("reinforcement", "reinforcement"))
    )
    has_clock = any(x.startswith(("half_life ", "h / (1 + h) ")) for x in priors)
    return Predictors(design, reinforcement, clock_of(data) if has_clock else None)


def _check_whole(
    group: str, draws: xr.Dataset, about: dict[str, Any], predictors: Predictors
) -> None:
    """Without some of these, a fit would open as another model."""
    priors, is_partial = about["priors"], about["pooling"] == "partial"
    needed: dict[tuple[str, ...], bool] = {
        ("alpha", "beta", "gamma", "lam", "p0", "b0"): True,
        ("concentration", "p0_mean"): is_partial,
        ("B0",): any(x.startswith("B0 = ") and x != "B0 = 0" for x in priors),
        ("coefficient",): predictors.design is not None,
        ("reinforcement",): predictors.reinforcement is not None,
        ("half_life",): predictors.clock is not None,
        **{
            (f"{x}_mean", f"{x}_spread", f"{x}_offset"): any(f"{x}_mean" in y for y in priors[:2])
            for x in ("alpha", "beta")
        },
        ("p0_centred",): any(x.endswith("at the covariates' means") for x in priors),
    }
    if absent := [x for names, holds in needed.items() if holds for x in names if x not in draws]:
        raise ValueError(f"{listed(absent)} in its {group}")


def _deferred_dataset(source: DeferredP0, draws: xr.Dataset) -> xr.Dataset:
    """Keep what the clusters' p0 are drawn from. A partially pooled fit has their law already."""
    own = np.ix_(draws["chain"].data, draws["draw"].data)
    arrays: dict[str, tuple] = {"total": (("chain", "draw"), source.total[own])}
    if source.from_b0 is not None:
        counts = [[source.from_b0[i, j] for j in own[1].flat] for i in own[0].flat]
        arrays["from_b0"] = ("chain", "draw", "cell"), np.array(counts)
    if "p0_mean" not in draws:
        arrays["concentrations"] = "category", source.prior[0, 0]
    return xr.Dataset(arrays, attrs={"seed": str(source.seed)})


def _with_deferred(
    draws: xr.Dataset, stored: xr.Dataset, data: Sequences, is_posterior: bool
) -> xr.Dataset:
    total = stored["total"].to_numpy()
    from_b0 = stored["from_b0"].to_numpy() if is_posterior else None
    prior = (
        stored["concentrations"]
        if "category" in stored.dims
        else draws["concentration"] * draws["p0_mean"]
    )
    weights = np.broadcast_to(prior, (*total.shape, data.num_colours))
    source = DeferredP0(data, weights, total, from_b0, int(stored.attrs["seed"]))
    # They come before the other arrays by category, as they do in a new fit.
    own = source.arrays()
    return xr.Dataset(
        {**{x: y for x, y in draws.items() if "category" not in y.dims}, **own, **draws}
    )


def _times(stored: xr.DataArray) -> np.ndarray:
    return stored.to_numpy().astype(stored.attrs["numpy_type"])


def _covariate_dataset(covariates: pd.DataFrame) -> xr.Dataset:
    """Number the columns, since netCDF cannot take every name. Levels are stored as their codes."""
    levels = {
        x: list(y.cat.categories) if y.dtype == "category" else None for x, y in covariates.items()
    }
    columns = [x.cat.codes if x.dtype == "category" else x for _, x in covariates.items()]
    arrays = {f"column_{i}": ("observation", x.to_numpy()) for i, x in enumerate(columns)}
    attrs = {"levels": json.dumps(levels), "origin": Origin.of(covariates).to_json()}
    return xr.Dataset(arrays, attrs=attrs)


def _covariates(group: Any) -> pd.DataFrame:
    columns, unknown = {}, {}
    for i, (name, levels) in enumerate(json.loads(group.attrs["levels"]).items()):
        values = group[f"column_{i}"].to_numpy()
        columns[name] = values if levels is None else pd.Categorical.from_codes(values, levels)
        if levels is None:
            unknown[name] = Units("unknown")
    origin = Origin.from_json(group.attrs["origin"]) if "origin" in group.attrs else Origin(unknown)
    return origin.attached_to(pd.DataFrame(columns))


def _design_dataset(design: Design) -> xr.Dataset:
    """Keep the evaluated terms, so that opening the file need not evaluate the formula."""
    arrays = {name: (axes, getattr(design, name)) for name, axes in _DESIGN_AXES.items()}
    return xr.Dataset(arrays, attrs={"formula": json.dumps([design.formula, design.terms])})


def _design(group: Any, data: Sequences) -> Design:
    formula, terms = json.loads(group.attrs["formula"])
    design = Design(formula, tuple(terms), *(group[name].to_numpy() for name in _DESIGN_AXES))
    if design.rows.shape != data.codes.shape or data.covariates is None:
        raise ValueError("the covariates of its formula")
    return design


def _details(attrs: dict, priors: list[str]) -> dict[str, Any]:
    details = json.loads(attrs.get("rpurn_details", "{}"))
    recorded = all(map(str.startswith, priors, _RECORDED_DEFAULTS))
    kinds = {kind.__name__: kind for kind in RpurnWarning.__subclasses__()}
    classes = details.get("warning_classes", {})
    return {
        "_default_memory_prior": details.get("default_memory_prior", recorded),
        "_warning_classes": {text: kinds[x] for text, x in classes.items() if x in kinds},
    }


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Spell out the labels that netCDF cannot hold. The attributes keep them as they are."""
    for axis in {"category", "cluster", "term", "reinforcement_term"} & dataset.sizes.keys():
        labels = dataset[axis].to_numpy()
        if labels.dtype.kind in "OU":
            text = [
                re.sub("[\0\ud800-\udfff]", lambda x: ascii(x[0])[1:-1], str(y)) for y in labels
            ]
            dataset = dataset.assign_coords({axis: text})
    return dataset


def _encoded(label: Hashable) -> Any:
    if isinstance(label, tuple):
        return [_encoded(part) for part in label]
    for kind, cls in _DATES.items():
        if isinstance(label, cls):
            return {kind: label.isoformat()}
    return label if isinstance(label, str | int | float | None) else str(label)


def _decoded(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(_decoded, stored))
    if isinstance(stored, dict):
        ((kind, text),) = stored.items()
        return pd.Timestamp(text) if kind == "timestamp" else _DATES[kind].fromisoformat(text)
    return stored
