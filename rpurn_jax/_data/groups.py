"""The group that each cluster belongs to, such as its arm of an A/B test."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from rpurn_jax._data.labels import (
    has_labels,
    is_sequence,
    plain_label,
    required_positions,
    to_array,
)
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._display import counted

GroupsLike: TypeAlias = Iterable[Hashable] | Mapping[Any, Hashable]


def group_labels(groups: Any, clusters: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """Return a plain Python label for each cluster.

    Args:
        groups: labels in the clusters' order, or a mapping or labelled series by cluster label,
            which may hold other clusters too.
        clusters: the cluster labels.
    """
    if isinstance(groups, str | bytes):
        raise ValueError(
            f"groups must give a label for each cluster, got the text {groups!r}. "
            f"If that names a column, pass it when reading: read(..., group={groups!r})."
        )
    if hasattr(groups, "coords") and getattr(groups, "ndim", None) == 1:
        groups = groups.to_pandas()
    if isinstance(groups, Mapping) or (
        isinstance(groups, pd.Series) and has_labels(groups.index, clusters)
    ):
        labels = _by_cluster(groups, clusters)
    else:
        labels = _in_order(groups, clusters)
    if missing := [x for x, label in zip(clusters, labels, strict=True) if label is None]:
        raise ValueError(
            f"groups has a missing label (None or NaN) for {listed(missing)}. "
            "Give each cluster a group, or leave those clusters out."
        )
    return tuple(labels)


def _in_order(groups: Any, clusters: Sequence[Hashable]) -> list[Hashable]:
    if not is_sequence(groups) or hasattr(groups, "columns"):
        raise ValueError(
            "groups must be a sequence in the clusters' order, or a mapping from cluster to "
            f"group, got {type(groups).__name__}."
        )
    # Stepping through a JAX array would dispatch once for each label.
    labels = list(to_array("groups", groups) if hasattr(groups, "devices") else groups)
    if len(labels) != len(clusters):
        message = (
            f"groups has {counted(len(labels), 'label')} for {counted(len(clusters), 'cluster')}."
        )
        if len(labels) >= 2 * len(clusters):
            message += (
                " It takes one for each cluster, not for each observation. "
                "For a column of the data, use read(..., group=...). "
                "For a label that changes within a cluster, use condition=."
            )
        raise ValueError(message)
    return list(map(_label, labels))


def _by_cluster(groups: Any, clusters: Sequence[Hashable]) -> list[Hashable]:
    pairs = [(plain_label("groups", cluster), label) for cluster, label in groups.items()]
    if not pairs:
        raise ValueError(f"groups is empty. It needs a group for each of {listed(clusters)}.")
    last = dict(pairs)
    keys = list(last)
    chosen = [keys[i] for i in required_positions(clusters, keys, "groups")]
    labels = {key: _label(last[key]) for key in chosen}
    # A series may repeat a cluster, as a column with a row for each observation does.
    for key, label in pairs if len(pairs) > len(keys) else ():
        if key in labels and _label(label) != labels[key]:
            raise ValueError(
                f"groups puts cluster {quoted(key)} in both {quoted(label)} and "
                f"{quoted(labels[key])}. For a label that changes within a cluster, use condition=."
            )
    return [labels[key] for key in chosen]


def _label(value: Any) -> Hashable:
    """Return the plain label, or None if it is missing."""
    label = plain_label("groups", value)
    return None if pd.isna(label) is True else label
