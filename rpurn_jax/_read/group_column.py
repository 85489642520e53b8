"""From a column that names a group on each row to a group for each cluster."""

import numpy as np

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells import Coded, is_blank
from rpurn_jax._read.labels import note_doubtful, to_labels
from rpurn_jax._read.options import Options

NEEDS_CLUSTER = (
    f"{option('group')} needs {option('cluster')} too: groups are made of clusters, such as the "
    "users in each arm of a test. Pass the column that names each row's cluster."
)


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


def two_groups(cluster: str, first: str, second: str, name: str) -> ValueError:
    return ValueError(
        f"Cluster {quoted(cluster)} is in two groups: {quoted(name)} has both {quoted(first)} and "
        f"{quoted(second)} for it. A cluster belongs to one group. If clusters are numbered anew "
        f"in each group, give them distinct names, such as {quoted(f'{first}-{cluster}')}."
    )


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
