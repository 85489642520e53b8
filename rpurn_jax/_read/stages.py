"""Taking a source through the stages. Nothing here loads JAX, so `rpurn inspect` is quick."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._read.bytes import blaming_bad_bytes
from rpurn_jax._read.labels.covariates import read_covariate
from rpurn_jax._read.labels.groups import fill_groups, groups_of
from rpurn_jax._read.labels.observations import label_observations
from rpurn_jax._read.layout.doubts import note_copies
from rpurn_jax._read.layout.long import from_long
from rpurn_jax._read.layout.paths import split_cells
from rpurn_jax._read.layout.wide import from_wide
from rpurn_jax._read.options import Options, check_categories
from rpurn_jax._read.order.sorting import arrange, read_times
from rpurn_jax._read.table.sources import Source, load_rows, load_table


class Reading(NamedTuple):
    """The arguments of `Sequences`, and whether they are in another order than the rows."""

    codes: np.ndarray
    lengths: np.ndarray
    categories: list[str]
    clusters: list[str]
    groups: list[str] | None
    notes: list[str]
    ties: NDArray[np.bool_] | None
    covariates: dict[str, pd.Series] | None
    times: np.ndarray | None
    rows_moved: bool


def read_observations(source: Source, options: Options) -> Reading:
    with blaming_bad_bytes(options):
        return _through_stages(source, options)


def _through_stages(source: Source, options: Options) -> Reading:
    # Bytes, table and layout.
    if options.wide:
        observations = from_wide(*load_rows(source, options), options)
    else:
        observations = from_long(load_table(source, options), options)
    split_cells(observations, options)
    check_categories(observations.names["category"], observations.category.used(), options)
    # Groups are settled early, as the one row that names a cluster's group may be dropped next.
    fill_groups(observations, options)
    observations.handle_empty("category", options)
    observations.handle_empty("cluster", options)

    # Order and labels. Sorting waits for the labels, since two spellings may name one cluster.
    times = read_times(observations, options)
    labels, clusters = label_observations(observations, options)
    rows, ties, ordered_times = arrange(observations, clusters.codes, times, options)
    note_copies(observations, ties is None or bool(ties.any()), options)
    kept = {x: read_covariate(x, y, options).iloc[rows] for x, y in observations.covariates.items()}
    return Reading(
        labels.codes[rows],
        np.bincount(clusters.codes),
        labels.texts,
        clusters.texts,
        groups_of(observations, clusters),
        options.notes,
        ties,
        kept or None,
        ordered_times,
        bool((np.diff(rows) < 0).any()),
    )
