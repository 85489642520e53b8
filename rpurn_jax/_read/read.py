"""Reading labelled observations from files and data frames."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._read.cells.text import Coded, is_blank
from rpurn_jax._read.cells.times import time_keys
from rpurn_jax._read.labels.groups import fill_groups, one_group_each
from rpurn_jax._read.labels.spelling import note_doubtful, to_labels
from rpurn_jax._read.layout.long import from_long
from rpurn_jax._read.layout.observations import ONLY_CLUSTER, Observations, handle_empty
from rpurn_jax._read.layout.wide import from_wide
from rpurn_jax._read.options import Options, check_categories, check_counts
from rpurn_jax._read.order import ROWS_CHECKED_FOR_ORDER, arrange, note_disorder
from rpurn_jax._read.table.sources import load_rows, load_table
from rpurn_jax._warnings import InputWarning, warn


def read(
    source: Any,
    category: str | None = None,
    cluster: str | None = None,
    order: str | None = None,
    *,
    wide: bool = False,
    categories: Iterable[Hashable] | None = None,
    missing: Literal["drop", "refuse", "keep"] = "drop",
    reverse: bool = False,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    group: str | None = None,
) -> Sequences:
    """Read observations, and put each cluster's in time order.

    Labels are text. Whatever was guessed, merged or dropped is told in the result's `notes`, and
    as a `UserWarning`. Options left at None are detected.

    Args:
        source: a path, "-" for standard input, or a file object, holding CSV, TSV, JSON Lines,
            Parquet or Excel, compressed or not; a pandas or Polars frame; or a list of labels.
        category: the column of categories. Without it, obvious columns are guessed.
        cluster: the column that says which sequence a row belongs to. Without it, there is one.
        order: the column of numbers or dates to sort by. Without it, rows keep their order.
        wide: whether each row is a whole cluster, with its observations from left to right.
        categories: the labels in the order wanted, which may include some never observed.
        missing: "drop" observations with an empty cell, "refuse" them, or "keep" an empty
            category as "(empty)".
        reverse: whether the newest observation comes first. With `order`, this is detected.
        header: whether a file's table starts with names. If not, columns are "1", "2" and so on.
        sheet: a workbook's sheet, by name or by number counting from 1.
        encoding: the encoding of a text file that has no byte-order mark, such as "cp1251".
        delimiter: the character between cells.
        decimal: the decimal mark.
        date_order: whether 01/02/2024 has the day or the month first.
        group: the column that names each cluster's group, such as its arm of an A/B test.
            It is never guessed.

    Raises:
        ValueError: if the data is malformed, ambiguous or past a limit.
        OSError: if the file cannot be opened.
        ImportError: if the format needs an extra that is not installed.
    """
    options = Options(
        category=category,
        cluster=cluster,
        order=order,
        wide=wide,
        missing=missing,
        reverse=reverse,
        header=header,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        group=group,
    )
    if wide:
        found = from_wide(*load_rows(source, options), options)
    else:
        found = from_long(load_table(source, options), options)
    data = to_sequences(found, categories, options)
    warn(map(InputWarning, data.notes))
    return data


def to_sequences(found: Observations, categories: Any, options: Options) -> Sequences:
    """Deal with empty cells, settle the labels and sort."""
    check_categories(found.names["category"], len(pd.unique(found.category.codes)))
    # Groups come first, as the one row that names a cluster's group may be dropped below.
    fill_groups(found, options)
    handle_empty(found, found.category.where(is_blank), "category", options)
    if found.cluster is not None:
        handle_empty(found, found.cluster.where(is_blank), "cluster", options)
    keys = None
    if found.order is not None:
        keys, known = time_keys(found.order, found.names["order"], options)
        handle_empty(found, ~known, "order", options)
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
    first = slice(ROWS_CHECKED_FOR_ORDER)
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
