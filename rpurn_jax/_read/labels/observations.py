"""Each observation's category and cluster."""

import re

import numpy as np

from rpurn_jax._data.limits import check_counts
from rpurn_jax._data.messages import quoted, unseen_levels
from rpurn_jax._read.cells.text import Coded
from rpurn_jax._read.labels.rare import join_rare
from rpurn_jax._read.labels.spelling import note_doubtful, to_labels
from rpurn_jax._read.layout.observations import ONLY_CLUSTER, Observations
from rpurn_jax._read.options import ASK_COLUMNS, Options, check_categories

_ROUNDED = re.compile(r"\d([.,]\d{1,5})?[eE]\+[12]\d")


def label_observations(observations: Observations, options: Options) -> tuple[Coded, Coded]:
    """Return each observation's category and its cluster."""
    name = observations.names["category"]
    category = to_labels(
        observations.category, name, options, options.categories, observations.levels
    )
    if options.categories is None:
        seen = category.used() if observations.levels else category.texts
        check_categories(name, seen, options, len(observations.rows))
        note_doubtful(seen, name, options, sentinels=True)
    category = join_rare(category, name, options)
    has_levels = options.categories is None and observations.levels
    if has_levels and (unseen := sorted(set(category.texts) - set(category.used()))):
        options.note(unseen_levels(quoted(name), unseen))
    cluster = Coded(np.zeros(len(observations.rows), np.int8), [ONLY_CLUSTER])
    if observations.cluster is not None:
        cluster = to_labels(observations.cluster, observations.names["cluster"], options)
        note_doubtful(cluster.texts, observations.names["cluster"], options)
        _note_rounded(observations.cluster, observations.names["cluster"], options)
    check_counts(len(cluster.texts), len(category.texts), ASK_COLUMNS)
    return category, cluster


def _note_rounded(clusters: Coded, name: str, options: Options) -> None:
    if rounded := next(filter(_ROUNDED.fullmatch, clusters.texts), None):
        options.note(
            f"{quoted(name)} has names such as {quoted(rounded)}, which a spreadsheet has rounded, "
            "so different clusters may have become one. Export the column as text."
        )
