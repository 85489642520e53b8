"""From a column that names a group on each row to a group for each cluster."""

import dataclasses

import numpy as np

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.text import Coded, is_blank
from rpurn_jax._read.labels.spelling import note_doubtful, to_labels
from rpurn_jax._read.layout.observations import Observations, handle_empty, two_groups
from rpurn_jax._read.options import Options


def fill_groups(found: Observations, options: Options) -> None:
    """Give each row its cluster's group, and drop the clusters that have none."""
    if found.cluster is None or found.group is None:
        return
    handle_empty(found, found.cluster.where(is_blank), "cluster", options)
    # The clusters' labels get their notes later, from the rows that are left.
    quiet = dataclasses.replace(options, notes=[])
    cluster = to_labels(found.cluster, found.names["cluster"], quiet)
    groups = settle_groups(cluster, found.group, found.names["group"], options)
    found.group = groups.take(cluster.codes)
    found.drop(found.group.codes < 0)


def settle_groups(cluster: Coded, cells: Coded, name: str, options: Options) -> Coded:
    """Return the group of each of the cluster labels, with the code -1 if it is to be dropped."""
    filled = ~cells.where(is_blank)
    if not filled.any():
        raise ValueError(f"There are no groups: every cell of {quoted(name)} is empty.")
    labels = to_labels(cells.take(filled), name, options)
    note_doubtful(labels.texts, name, options)
    groups = one_group_each(cluster.take(filled), labels, name)
    blank = cluster.codes[~filled]
    known = groups.codes[blank] >= 0
    if known.any():
        options.notes.append(
            f"{quoted(name)} is empty on only some rows of "
            f"{counted(len(np.unique(blank[known])), 'cluster')}. "
            "Those rows were given the group on their cluster's other rows."
        )
    if not known.all():
        _handle_ungrouped(
            [cluster.texts[i] for i in np.unique(blank[~known])], groups, name, options
        )
    return groups


def one_group_each(cluster: Coded, group: Coded, name: str) -> Coded:
    """Return the group of each of the cluster labels, with the code -1 if no row has it."""
    codes = np.full(len(cluster.texts), -1, group.codes.dtype)
    codes[cluster.codes] = group.codes
    if (differs := codes[cluster.codes] != group.codes).any():
        code = cluster.codes[differs].min()
        first, second, *_ = np.unique(group.codes[cluster.codes == code])
        raise two_groups(cluster.texts[code], group.texts[first], group.texts[second], name)
    return Coded(codes, group.texts)


def _handle_ungrouped(clusters: list[str], groups: Coded, name: str, options: Options) -> None:
    named = groups.codes[groups.codes >= 0]
    summary = (
        f"{quoted(name)} gives no group for {counted(len(clusters), 'cluster')} of "
        f"{len(clusters) + len(named):,} ({listed(clusters)})"
    )
    if options.missing == "refuse":
        raise ValueError(f"{summary}. Fill them in, or pass {option('missing', 'drop')}.")
    if len(clusters) >= len(named) == len(np.unique(named)):
        raise ValueError(
            f"{summary}, and names each group for only one cluster, as merged cells do. "
            "Fill the names down."
        )
    options.notes.append(f"{summary}. Those observations were dropped.")
