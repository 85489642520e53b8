"""Which of the future covariates and times belong to which cluster and step."""

from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._data.covariates import CovariatesLike, Origin, Units, as_columns
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._data.times import in_words, plain_times
from rpurn_jax._display import counted
from rpurn_jax._errors import ArgumentTypeError
from rpurn_jax._model.clock import Clock, elapsed
from rpurn_jax._model.new_covariates import column_named, label_positions
from rpurn_jax._read.cells.numerals import is_number
from rpurn_jax._read.cells.text import encode, is_usual_name
from rpurn_jax._read.cells.times import time_keys
from rpurn_jax._read.options import Options
from rpurn_jax._warnings import InputWarning, warn

Columns = dict[str, pd.Series]


def future_columns(covariates: CovariatesLike) -> Columns:
    """Return the columns, with an index that holds data among them, as in `read`."""
    columns = as_columns(covariates)
    if isinstance(covariates, pd.DataFrame):
        index = covariates.index
        if any(index.names) or index.dtype.kind not in "iu":
            levels = (index.get_level_values(i) for i in range(index.nlevels))
            return {str(x.name or "index"): pd.Series(x) for x in levels} | columns
    return columns


def rows_in_words(data: Sequences, horizon: int) -> str:
    rows, count = f"a row for each of the horizon={horizon} steps ahead", len(data.lengths)
    return rows if count == 1 else f"{rows}, or {count * horizon:,} rows, as many for each cluster"


def future_rows(columns: Columns, data: Sequences, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows, by cluster and then by step or the same for all, and the clusters."""
    size, clusters = max(map(len, columns.values()), default=0), np.arange(len(data.lengths))
    if (named := _named_clusters(columns, data, horizon, size)) is not None:
        name, owners = named
        clusters, counts = np.unique(owners, return_counts=True)
        if (wrong := counts != horizon).any():
            label, count = data.clusters[clusters[wrong.argmax()]], counts[wrong.argmax()]
            raise ValueError(
                f"In covariates, {quoted(name)} gives the cluster {quoted(label)} "
                f"{counted(count, 'row')}, and each needs horizon={horizon}. If the column does "
                "not name the clusters, leave it out."
            )
        rows = np.argsort(owners, kind="stable")
    elif size in (horizon, len(clusters) * horizon):
        rows = np.arange(size)
    else:
        raise ValueError(f"covariates must have {rows_in_words(data, horizon)}, got {size:,}.")
    return _in_time_order(rows.reshape(-1, horizon), clusters, columns, data).ravel(), clusters


def future_gaps(
    times: Any, clock: Clock, data: Sequences, clusters: np.ndarray, horizon: int
) -> np.ndarray:
    """Return the time before each future observation, shape (clusters, horizon)."""
    shape = len(clusters), horizon
    if times is None:
        durations = ", or durations from each cluster's last observation" * clock.is_dated
        raise ValueError(
            "The fit has a clock, so the forecast depends on when the observations will come. Pass "
            f"times=, of shape {shape[1:]} or {shape}{durations}."
        )
    if (given := np.atleast_1d(np.asarray(times))).shape not in (shape[1:], shape):
        raise ValueError(f"times must have the shape {shape[1:]} or {shape}, got {given.shape}.")
    index = pd.Index(given.ravel())
    new = np.broadcast_to(plain_times(index).reshape(given.shape), shape)
    if new.dtype.kind not in "iufM":
        raise ArgumentTypeError("times must be numbers or dates. For text, use pandas.to_datetime.")
    if not np.isfinite(new).all():
        raise ValueError("times has a value that is missing or infinite.")
    last = np.asarray(data.times)[(data.starts + data.lengths - 1)[clusters], None]
    if not (clock.is_dated and index.dtype.kind == "m"):
        clock.check_kind(new)
        # Unsigned times would wrap round where they go back.
        new = np.where(new < last, -1, elapsed(last, new))
    gaps = np.diff(new, prepend=0)
    if (back := (gaps < 0).any(1)).any():
        row = back.argmax()
        raise ValueError(
            f"times goes back for the cluster {quoted(data.clusters[clusters[row]])}, whose last "
            f"observation was at {in_words(last[row, 0])}."
        )
    return gaps


def _named_clusters(
    columns: Columns, data: Sequences, horizon: int, size: int
) -> tuple[str, np.ndarray] | None:
    """Return the column that names the clusters, if one does, and each row's cluster."""
    name = column_named(Origin.of(data.covariates).cluster, columns)
    name = name or _likely_column(columns, data, horizon, size)
    if name is None or not size:
        return None
    cells = encode(columns[name])
    owners = label_positions(cells, data.clusters)
    if not (unknown := cells.take(owners < 0).used()):
        return name, owners
    problem = (
        f"In covariates, {quoted(name)} holds {listed(unknown)}, not among the fit's clusters, "
        f"{listed(data.clusters)}."
    )
    # Such as next year's rows, where the clusters are years.
    if size == horizon and (owners < 0).all():
        if column_named(name, _fitted(data)) is None:
            warn([InputWarning(f"{problem} So the rows were used for each of those.")])
        return None
    raise ValueError(f"{problem} For new clusters, use fit.model.")


def _likely_column(columns: Columns, data: Sequences, horizon: int, size: int) -> str | None:
    """Find the clusters by their labels, where the fit's own column is not known or not there."""
    if len(data.clusters) == 1:
        return None
    order, fitted = column_named(Origin.of(data.covariates).order, columns), _fitted(data)
    in_turn = np.repeat(np.arange(len(data.clusters)), horizon)
    are_numbers = all(is_number(str(label)) for label in data.clusters)
    found, unsure = {}, set()
    for name, column in columns.items():
        if name == order or not pd.api.types.is_scalar(next(iter(column), [])):
            continue
        if (kept := column_named(name, fitted)) is not None:
            own = label_positions(encode(fitted[kept]), data.clusters)
            if (own != np.repeat(np.arange(len(data.lengths)), data.lengths)).any():
                continue
        owners = label_positions(encode(column), data.clusters)
        if are_numbers and kept is None and not is_usual_name(name, "cluster"):
            # Any count may hold such numbers, so they must be just those that are needed.
            if size != len(in_turn) or (np.sort(owners) != in_turn).any():
                continue
            unsure |= {name} if (owners != in_turn).any() else set()
        if 2 * (owners >= 0).sum() >= size:
            found[name] = owners.tobytes()
    found = {x: y for x, y in found.items() if x not in unsure} or found
    if len(set(found.values())) > 1:
        raise ValueError(
            f"In covariates, each of {listed(list(found))} may name the clusters. Keep only the "
            "one that does."
        )
    if (chosen := next(iter(found), None)) in unsure:
        doubt = (
            f"The rows of covariates were matched with the clusters by {quoted(chosen)}. If that "
            "column does not name the clusters, leave it out."
        )
        warn([InputWarning(doubt)])
    return chosen


def _in_time_order(
    rows: np.ndarray, clusters: np.ndarray, columns: Columns, data: Sequences
) -> np.ndarray:
    """Sort each cluster's rows by the column that ordered the past, if the future has it too."""
    origin = Origin.of(data.covariates)
    if (name := column_named(origin.order, columns)) is None:
        return rows
    kept = column_named(name, origin.units)
    units = Units() if kept is None else origin.units[kept]
    options = Options(decimal=units.decimal, date_order=units.date_order)
    try:
        (keys, values), known = time_keys(columns[name], name, options)
    except ValueError:
        return rows
    if not known.all() or (keys[rows[:, 1:]] >= keys[rows[:, :-1]]).all():
        return rows
    # A clock may have started again, and so has a count that falls short of the past.
    may_wrap = values is None
    if values is not None and data.times is not None:
        last = data.times[(data.starts + data.lengths - 1)[clusters], None]
        may_wrap = "M" not in (values.dtype.kind, last.dtype.kind) and (values[rows] < last).any()
    if may_wrap:
        doubt = f"In covariates, {quoted(name)} goes back. The rows were taken as they came."
        warn([InputWarning(doubt)])
        return rows
    return np.take_along_axis(rows, np.argsort(keys[rows], axis=1, kind="stable"), axis=1)


def _fitted(data: Sequences) -> pd.DataFrame:
    assert data.covariates is not None
    return data.covariates
