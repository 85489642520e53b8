"""Joining the rare categories as one."""

from collections.abc import Mapping

import numpy as np

from rpurn_jax._data.labels import is_rest_label, rest_label
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.text import Coded
from rpurn_jax._read.labels.spelling import given_labels
from rpurn_jax._read.options import Options


def join_rare(
    category: Coded, name: str, options: Options, counts: np.ndarray | None = None
) -> Coded:
    """Return at most `max_categories` categories. With `counts`, each row stands for so many."""
    if options.max_categories is None:
        return category
    sizes = np.bincount(category.codes, counts, len(category.texts)).astype(np.int64)
    options.totals = dict(zip(category.texts, sizes.tolist(), strict=True))
    if (labels := fewer_labels(options.totals, options)) is None:
        return category
    places = {label: place for place, label in enumerate(labels)}
    recoded = np.array([places.get(x, len(labels) - 1) for x in category.texts], np.int16)
    if rare := [x for x in category.texts if x not in places]:
        rare.sort(key=lambda label: -options.totals[label])
        share = sum(map(options.totals.__getitem__, rare)) / max(int(sizes.sum()), 1)
        options.note(
            f"In {quoted(name)}, {quoted(labels[-1])} stands for "
            f"{counted(len(rare), 'category', 'categories')}, with {100 * share:.3g}% of the "
            f"observations: {listed(rare)}."
        )
    return Coded(recoded[category.codes], labels)


def fewer_labels(totals: Mapping[str, int], options: Options) -> list[str] | None:
    """Return the labels to keep, in order, and then one for the rest; or None if all can stay."""
    most = options.max_categories
    assert most is not None
    candidates = list(totals) if options.categories is None else given_labels(options.categories)
    if options.categories is not None and len(candidates) <= most and is_rest_label(candidates[-1]):
        # These are the categories of an earlier reading.
        return candidates
    if len(candidates) == len(totals) <= most:
        return None
    # Equally common labels are settled by their text, so that the order of rows cannot matter.
    kept = set(sorted(candidates, key=lambda label: (-totals[label], label))[: most - 1])
    return [*(label for label in candidates if label in kept), rest_label(totals)]
