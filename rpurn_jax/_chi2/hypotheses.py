"""From the arguments of `chi2_test` to a null hypothesis."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._chi2.nulls import Benchmark, Common, Given, Null, Paired
from rpurn_jax._core.arguments import check_choice, check_non_negative
from rpurn_jax._data.labels import chosen_positions, has_labels, positions, required_positions
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._data.table import Table, to_frame


def check_one_null(**given: Any) -> None:
    if len(names := [name for name, value in given.items() if value is not None]) > 1:
        raise ValueError(f"{' and '.join(names)} are different null hypotheses: give one.")


def choose_null(table: Table, p0: Any, benchmark: Hashable | None, earlier: Table | None) -> Null:
    if earlier is not None:
        null: Null = _unchanged(table, earlier)
    elif benchmark is not None:
        null = _like_benchmark(table, benchmark)
    elif p0 is None or isinstance(p0, str):
        null = _named(
            table, ("common" if len(table.counts) > 1 else "uniform") if p0 is None else p0
        )
    else:
        null = _given(table, p0)
    if null.df == 0:
        raise ValueError(
            "Only one category is possible under this null, so there is nothing to test. "
            "If others could have occurred, list them in categories= or in p0."
        )
    return null


def _named(table: Table, name: str) -> Null:
    check_choice("p0, as a word,", name, ("uniform", "common"))
    rows, k = np.arange(len(table.counts)), len(table.categories)
    if name == "uniform":
        words = f"all {k} categories are equally frequent in the long run{_in_each(table)}"
        return Given(table, rows, words, (), np.full(table.counts.shape, 1 / k))
    if len(rows) < 2:
        raise ValueError("p0='common' compares clusters, but there is only one.")
    return Common(table, rows, f"all {len(rows):,} clusters share one long-run distribution", ())


def _given(table: Table, p0: Any) -> Given:
    frame, notes = to_frame("p0", p0), []
    names_clusters, names_categories = _labelled_axes(p0, frame, table)
    if names_categories:
        known = len(table.categories)
        required_positions(table.categories, list(frame.columns), "p0")
        table = table.widened(list(frame.columns))
        frame = frame.iloc[:, positions(table.categories, list(frame.columns))]
        if unseen := table.categories[known:]:
            notes.append(f"p0 has {listed(unseen)}, which the data lacks: it is counted 0 times.")
    if names_clusters:
        frame = frame.iloc[required_positions(table.clusters, list(frame.index), "p0")]
    values = frame.to_numpy()
    if values.shape not in (table.counts.shape, (1, len(table.categories))):
        raise ValueError(
            f"p0 must have one value for each of {listed(table.categories, 12)}, and one row or "
            f"{len(table.counts)}, but has shape {values.shape}."
        )
    check_non_negative("p0", values.squeeze())
    sums = values.sum(1, keepdims=True)
    if (off := abs(sums - 1) > 0.0101).any():
        raise ValueError(f"p0 must sum to 1, but sums to {sums[off][0]:g}.")
    values = values / sums
    if len(values) > 1:
        words = "each cluster has its given long-run frequencies"
    else:
        pairs = [f"{label} {x:.3g}" for label, x in zip(table.categories, values[0], strict=True)]
        shown = ", ".join(pairs[:8] + ["..."] * (len(pairs) > 8))
        words = f"the long-run frequencies are {shown}{_in_each(table)}"
    rows = np.arange(len(table.counts))
    return Given(table, rows, words, tuple(notes), np.broadcast_to(values, table.counts.shape))


def _labelled_axes(p0: Any, frame: pd.DataFrame, table: Table) -> tuple[bool, bool]:
    """Return whether the rows and the columns of p0 go by label, and not by position."""
    if isinstance(p0, Mapping):
        nested = all(map(pd.api.types.is_list_like, p0.values()))
        return nested, not nested or any(isinstance(x, Mapping | pd.Series) for x in p0.values())
    if not any(hasattr(p0, name) for name in ("columns", "axes", "coords")):
        return False, False
    by_cluster = np.ndim(p0) > 1 and has_labels(frame.index, table.clusters)
    return by_cluster, has_labels(frame.columns, table.categories)


def _like_benchmark(table: Table, benchmark: Hashable) -> Benchmark:
    (row,) = chosen_positions("benchmark", [benchmark], table.clusters)
    others = np.delete(np.arange(len(table.counts)), row)
    if not len(others):
        raise ValueError("A benchmark is compared with other clusters, but there are none.")
    words = f"every cluster has the long-run distribution of {quoted(table.clusters[row])}"
    return Benchmark(table, others, words, (), np.full(len(others), row))


def _unchanged(table: Table, earlier: Table) -> Paired:
    match = positions(table.clusters, earlier.clusters)
    if len(table.counts) == len(earlier.counts) == 1:
        match[0] = 0
    if (match < 0).all():
        raise ValueError(
            f"earlier has none of the data's clusters: it has {listed(earlier.clusters)}, and the "
            f"data has {listed(table.clusters)}."
        )
    if (positions(table.categories, earlier.categories) < 0).all():
        raise ValueError(
            f"earlier has none of the data's categories: it has {listed(earlier.categories)}, and "
            f"the data has {listed(table.categories)}."
        )
    gone = np.setdiff1d(np.arange(len(earlier.counts)), match)
    alone = table.rows(np.flatnonzero(match < 0)).clusters + earlier.rows(gone).clusters
    notes = [f"Left out, since they occur in one period only: the clusters {listed(alone)}."]

    table = table.rows(np.flatnonzero(match >= 0)).widened(earlier.categories)
    earlier = earlier.rows(match[match >= 0]).widened(table.categories)
    before = earlier.counts[:, positions(table.categories, earlier.categories)]
    both = Table(np.concatenate([table.counts, before]), table.clusters * 2, table.categories)
    rows = np.arange(len(table.counts))
    words = f"the long-run distribution is that of the earlier period{_in_each(table)}"
    return Paired(both, rows, words, tuple(notes if alone else ()), rows + len(rows))


def _in_each(table: Table) -> str:
    return ", in every cluster" if len(table.counts) > 1 else ""
