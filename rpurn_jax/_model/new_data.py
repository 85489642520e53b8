"""Matching the categories and the clusters of new data with those that were fitted.

Labels are compared as text, since a file gives "2012" where a program may give 2012.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences


def in_categories_of(fitted: Sequences, data: SequencesLike, observed: bool) -> Sequences:
    """Return the data with the fitted categories. Bare codes are positions among those."""
    if data is fitted:
        return fitted
    new = as_sequences(data, known=fitted.num_colours)
    codes = new.codes if observed else np.zeros_like(new.codes)
    if observed and isinstance(data, Sequences):
        codes = _positions(new.categories, fitted.categories)[codes]
    if (unknown := (codes < 0) | (codes >= fitted.num_colours)).any():
        labels = [new.categories[i] for i in np.unique(new.codes[unknown])]
        raise ValueError(
            f"data holds {listed(labels)}, which the fit never saw. Its categories are "
            f"{listed(fitted.categories, 20)}."
        )
    columns: dict[str, Any] = {"covariates": new.covariates, "times": new.times}
    return Sequences(codes, new.lengths, fitted.categories, new.clusters, **columns)


def cluster_rows(data: Sequences, fitted: Sequences) -> np.ndarray:
    """Return each cluster's position among the fitted ones. Those that are new follow them."""
    rows, count = _positions(data.clusters, fitted.clusters), len(fitted.clusters)
    is_new = rows < 0
    if is_new.any() and _is_unlabelled(data) and not _is_unlabelled(fitted):
        if len(rows) != count:
            raise ValueError(
                f"The fit has {count:,} labelled clusters, and data has {len(rows):,} without "
                f"labels. Label each as one of {listed(fitted.clusters)}, or as a new one."
            )
        return np.arange(count)
    return np.where(is_new, count + is_new.cumsum() - 1, rows)


def _is_unlabelled(data: Sequences) -> bool:
    return data.clusters == tuple(range(len(data.clusters)))


def _positions(labels: Sequence[Hashable], known: Sequence[Hashable]) -> np.ndarray:
    """Return -1 for a label that is not known."""
    exact, as_text = ({key(x): i for i, x in enumerate(known)} for key in (lambda x: x, str))
    return np.array([exact.get(x, as_text.get(str(x), -1)) for x in labels])
