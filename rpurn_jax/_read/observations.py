"""Observations on their way from a table to `Sequences`."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._display import counted
from rpurn_jax._read.cells import Coded, is_blank
from rpurn_jax._read.group_column import one_group_each, settle_groups
from rpurn_jax._read.labels import EMPTY_LABEL, note_doubtful, to_labels
from rpurn_jax._read.limits import check_categories, check_counts
from rpurn_jax._read.options import Options
from rpurn_jax._read.ordering import arrange, note_disorder
from rpurn_jax._read.times import time_keys

ONLY_CLUSTER = "all"
_ROWS_CHECKED_FOR_ORDER = 20_000


@dataclasses.dataclass
class Observations:
    """Cells as they were written, in the source's order.

    Attributes:
        rows: the number of the row that each observation came from.
        names: the name of the column behind each role.
        unused_times: columns that may hold times but were not asked for.
    """

    rows: pd.Index
    names: dict[str, str]
    category: Coded
    cluster: Coded | None = None
    group: Coded | None = None
    order: pd.Series | None = None
    unused_times: list[pd.Series] = dataclasses.field(default_factory=list)

    def drop(self, unwanted: NDArray[np.bool_]) -> None:
        if unwanted.any():
            kept = ~unwanted
            self.rows, self.category = self.rows[kept], self.category.take(kept)
            self.cluster = None if self.cluster is None else self.cluster.take(kept)
            self.group = None if self.group is None else self.group.take(kept)
            self.order = None if self.order is None else self.order[kept]
            self.unused_times = [column[kept] for column in self.unused_times]


def to_sequences(found: Observations, categories: Any, options: Options) -> Sequences:
    """Deal with empty cells, settle the labels and sort."""
    check_categories(found.names["category"], len(pd.unique(found.category.codes)))
    # Groups come first, as the one row that names a cluster's group may be dropped below.
    _fill_groups(found, options)
    _handle_empty(found, found.category.where(is_blank), "category", options)
    if found.cluster is not None:
        _handle_empty(found, found.cluster.where(is_blank), "cluster", options)
    keys = None
    if found.order is not None:
        keys, known = time_keys(found.order, found.names["order"], options)
        _handle_empty(found, ~known, "order", options)
        keys = keys if known.all() else keys[known]
    category = to_labels(found.category, found.names["category"], options, categories)
    if categories is None:
        check_categories(found.names["category"], len(category.texts), len(found.rows))
        note_doubtful(category.texts, found.names["category"], options)
    cluster = Coded(np.zeros(len(found.rows), np.int8), [ONLY_CLUSTER])
    if found.cluster is not None:
        cluster = to_labels(found.cluster, found.names["cluster"], options)
        note_doubtful(cluster.texts, found.names["cluster"], options)
    check_counts(len(cluster.texts), len(category.texts))
    first = slice(_ROWS_CHECKED_FOR_ORDER)
    for column in found.unused_times:
        note_disorder(column.iloc[first], cluster.codes[first], str(column.name), options)
    rows, ties = arrange(cluster.codes, keys, found.names.get("order", ""), options)
    lengths = np.bincount(cluster.codes)
    groups = None
    if found.group is not None:
        codes, labels = one_group_each(cluster, found.group, found.names["group"])
        groups = [labels[code] for code in codes]
    return Sequences(
        category.codes[rows],
        lengths,
        category.texts,
        cluster.texts,
        groups=groups,
        notes=options.notes,
        ties=ties,
    )


def _fill_groups(found: Observations, options: Options) -> None:
    """Give each row its cluster's group, and drop the clusters that have none."""
    if found.cluster is None or found.group is None:
        return
    _handle_empty(found, found.cluster.where(is_blank), "cluster", options)
    # The clusters' labels get their notes later, from the rows that are left.
    quiet = dataclasses.replace(options, notes=[])
    cluster = to_labels(found.cluster, found.names["cluster"], quiet)
    groups = settle_groups(cluster, found.group, found.names["group"], options)
    found.group = groups.take(cluster.codes)
    found.drop(found.group.codes < 0)


def _handle_empty(
    found: Observations, empty: NDArray[np.bool_], role: str, options: Options
) -> None:
    if not empty.any():
        return
    name = quoted(found.names[role])
    if empty.all():
        raise ValueError(f"There are no observations: every cell of {name} is empty.")
    summary = (
        f"{name} has {counted(int(empty.sum()), 'empty cell')} in {len(empty):,} "
        f"(the first in row {found.rows[empty.argmax()]})"
    )
    if options.missing == "refuse":
        raise ValueError(f"{summary}. Fill them in, or pass {option('missing', 'drop')}.")
    if role == "category" and options.missing == "keep":
        options.notes.append(f"{summary}, kept as the category {EMPTY_LABEL!r}.")
        return
    if found.cluster is not None and role == "cluster" and empty.mean() >= 0.5:
        named = found.cluster.codes[~empty]
        if len(np.unique(named)) == len(named):
            raise ValueError(
                f"{summary}, and names each cluster only once, as merged cells do. "
                "Fill the names down."
            )
    hint = f" To count them as a category, pass {option('missing', 'keep')}." * (role == "category")
    options.notes.append(f"{summary}. Those observations were dropped.{hint}")
    found.drop(empty)
