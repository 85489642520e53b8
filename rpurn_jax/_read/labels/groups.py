"""From a column that names a group on each row to a group for each cluster."""

import numpy as np

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.text import Coded, is_blank
from rpurn_jax._read.labels.spelling import note_doubtful, to_labels
from rpurn_jax._read.layout.observations import Observations, merge_of, note_dropped, two_groups
from rpurn_jax._read.options import Options


def fill_groups(observations: Observations, options: Options) -> None:
    """Give each row its cluster's group, and drop the clusters that have none."""
    if observations.cluster is None or observations.group is None:
        return
    observations.handle_empty("cluster", options)
    # The clusters' labels get their notes later, from the rows that are left.
    cluster = to_labels(observations.cluster, observations.names["cluster"], options.quiet())
    name = observations.names["group"]
    groups = settle_groups(cluster, observations.cluster, observations.group, name, options)
    observations.group = groups.take(cluster.codes)
    observations.drop(observations.group.codes < 0)


def groups_of(observations: Observations, cluster: Coded) -> list[str] | None:
    """Return the group of each of the final cluster labels."""
    if observations.group is None:
        return None
    codes, labels = _one_group_each(
        cluster, observations.cluster or cluster, observations.group, observations.names["group"]
    )
    return [labels[code] for code in codes]


def settle_groups(
    cluster: Coded, spellings: Coded, cells: Coded, name: str, options: Options
) -> Coded:
    """Return the group of each of the cluster labels, with the code -1 if it is to be dropped.

    `spellings` has each row's cluster as it was written.
    """
    filled = ~cells.where(is_blank)
    if not filled.any():
        raise ValueError(f"There are no groups: every cell of {quoted(name)} is empty.")
    labels = to_labels(cells.take(filled), name, options)
    note_doubtful(labels.texts, name, options)
    groups = _one_group_each(cluster.take(filled), spellings.take(filled), labels, name)
    blank = cluster.codes[~filled]
    known = groups.codes[blank] >= 0
    if known.any():
        options.note(
            f"{quoted(name)} is empty on only some rows of "
            f"{counted(len(np.unique(blank[known])), 'cluster')}. "
            "Those rows were given the group on their cluster's other rows."
        )
    if lacking := [cluster.texts[i] for i in np.unique(blank[~known])]:
        named = groups.codes[groups.codes >= 0]
        summary = (
            f"{quoted(name)} gives no group for {counted(len(lacking), 'cluster')} of "
            f"{len(lacking) + len(named):,} ({listed(lacking)})"
        )
        is_merged = len(lacking) >= len(named) == len(np.unique(named))
        note_dropped(summary, options, "each group for only one cluster" if is_merged else "")
    return groups


def _one_group_each(cluster: Coded, spellings: Coded, group: Coded, name: str) -> Coded:
    """Return the group of each of the cluster labels, with the code -1 if no row has it."""
    codes = np.full(len(cluster.texts), -1, group.codes.dtype)
    codes[cluster.codes] = group.codes
    if (differs := codes[cluster.codes] != group.codes).any():
        code = cluster.codes[differs].min()
        first, second, *_ = np.unique(group.codes[cluster.codes == code])
        merge = merge_of(spellings.take(cluster.codes == code).used())
        raise two_groups(cluster.texts[code], group.texts[first], group.texts[second], name, merge)
    return Coded(codes, group.texts)
