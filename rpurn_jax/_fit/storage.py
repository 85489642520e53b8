"""The netCDF file of a fit. docs/fitting.md describes the format."""

import datetime
import json
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._files import replacing

FORMAT_VERSION = 1
GROUPS = ("posterior", "sample_stats", "prior")
_DATES: dict[str, Any] = {
    "timestamp": pd.Timestamp,
    "datetime": datetime.datetime,
    "date": datetime.date,
}


def write(
    path: str | os.PathLike[str], groups: dict[str, xr.Dataset], data: Sequences, about: dict
) -> None:
    columns = {"draws": ("observation", data.codes), "lengths": ("cluster", data.lengths)}
    if data.ties is not None:
        columns["ties"] = ("observation", data.ties.astype(np.int8))
    groups = {**groups, "observed_data": xr.Dataset(columns)}
    labels = {"categories": data.categories, "clusters": data.clusters}
    about = {**about, "notes": data.notes, **{name: _encoded(x) for name, x in labels.items()}}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"rpurn_format_version": FORMAT_VERSION, "rpurn_fit": json.dumps(about)}
    if data.groups is not None:
        # Apart from rpurn_fit, where releases that know no groups would refuse another key.
        tree.attrs["rpurn_groups"] = json.dumps(_encoded(data.groups))
    # A checksum on every array turns silent damage into an error.
    encoding = {
        f"/{name}": {variable: {"fletcher32": True} for variable in group.data_vars}
        for name, group in groups.items()
    }
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, xr.Dataset], Sequences, dict]:
    """Return what `write` was given."""
    name = repr(os.fspath(path))
    # Opening it here keeps a URL from being fetched, and reports a missing file as such.
    with open(path, "rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf") as opened:
                tree = opened.load()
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
        )
        groups = {group: tree[group].to_dataset().drop_encoding() for group in GROUPS}
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{name} is a saved fit, but part of it is missing: {error}.") from error
    return groups, data, about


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
