"""Reading labelled observations from files and data frames."""

from collections.abc import Hashable, Iterable
from typing import Literal

import numpy as np
import pandas as pd

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._read.labels.covariates import read_covariate
from rpurn_jax._read.labels.groups import fill_groups, groups_of
from rpurn_jax._read.labels.spelling import label_observations
from rpurn_jax._read.layout.long import from_long
from rpurn_jax._read.layout.wide import from_wide
from rpurn_jax._read.options import Options, check_categories
from rpurn_jax._read.order import arrange, read_times
from rpurn_jax._read.table.sources import Source, load_rows, load_table
from rpurn_jax._warnings import InputWarning, warn


def read(
    source: Source,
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
    covariates: Iterable[str] | None = None,
) -> Sequences:
    """Read observations, and put each cluster's in time order.

    Labels are text. Whatever was guessed, merged or dropped is told in the result's `notes`, and
    as an `InputWarning`. Options left at None are detected.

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
        covariates: columns of numbers, dates or levels to keep with the observations, for the
            `formula` of a fit. Dates become days since 1970 began.

    Returns:
        The observations, with clusters sorted by their labels.

    Raises:
        ValueError: if the data is malformed, ambiguous or past a limit.
        OSError: if the file cannot be opened.
        ImportError: if the format needs an extra that is not installed.

    Example:
        >>> visits = {"shop": ["b", "a", "a"], "day": [1, 1, 2], "paid": ["cash", "cash", "card"]}
        >>> data = rp.read(visits, category="paid", cluster="shop", order="day")
        >>> data.clusters, data.categories
        (('a', 'b'), ('card', 'cash'))
        >>> [codes.tolist() for codes in data.to_arrays()]
        [[1, 0], [1]]
    """
    options = Options(
        category=category,
        cluster=cluster,
        order=order,
        wide=wide,
        categories=categories,
        missing=missing,
        reverse=reverse,
        header=header,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        group=group,
        covariates=covariates,
    )
    # Bytes, table and layout.
    if wide:
        found = from_wide(*load_rows(source, options), options)
    else:
        found = from_long(load_table(source, options), options)
    check_categories(found.names["category"], len(pd.unique(found.category.codes)))
    # Groups are settled early, as the one row that names a cluster's group may be dropped next.
    fill_groups(found, options)
    found.handle_empty("category", options)
    found.handle_empty("cluster", options)

    # Order and labels. Sorting waits for the labels, since two spellings may name one cluster.
    times = read_times(found, options)
    labels, clusters = label_observations(found, options)
    rows, ties = arrange(found, clusters.codes, times, options)
    kept = {x: read_covariate(x, y, options).iloc[rows] for x, y in found.covariates.items()}

    data = Sequences(
        labels.codes[rows],
        np.bincount(clusters.codes),
        labels.texts,
        clusters.texts,
        groups=groups_of(found, clusters),
        notes=options.notes,
        ties=ties,
        covariates=kept or None,
    )
    warn(map(InputWarning, data.notes))
    return data
