"""Rows and columns of totals in a table of counts."""

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._read.columns import is_total, name_key
from rpurn_jax._read.labels import EMPTY_LABEL
from rpurn_jax._read.options import Options

# These may also be the names of real categories or clusters.
_PERHAPS_TOTAL = ("all", "overall", "n", "count", EMPTY_LABEL)


def without_totals(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Leave out totals that are named as such, and point out any other sum of the rest."""
    inner = table.loc[
        [not is_total(label) for label in table.index],
        [not is_total(label) for label in table.columns],
    ]
    rows = _totals(table[inner.columns], "clusters", options)
    columns = _totals(table.loc[inner.index].T, "categories", options)
    table = table.drop(index=rows, columns=columns)
    if EMPTY_LABEL in (*table.index, *table.columns):
        options.notes.append(f"Counts with no label were kept as {EMPTY_LABEL!r}.")
    return table


def _totals(table: pd.DataFrame, kind: str, options: Options) -> list[str]:
    """Return the labels of the rows that are totals."""
    named = np.array([is_total(label) for label in table.index])
    if named.all():
        return []
    counts = table.to_numpy()
    sums = counts[~named].sum(axis=0)
    # A table with a row for each count may give only some of its totals.
    wrong = named & ((counts != sums) & (counts != 0)).any(axis=1)
    if wrong.any():
        raise ValueError(
            f"{quoted(table.index[wrong.argmax()])} is not the sum of the other {kind}. "
            "Correct it or remove it; or if it is not a total, rename it."
        )
    totals = list(table.index[named])
    adds_up = ~named & (2 * counts == sums).all(axis=1) & ((~named).sum() > 2) & sums.any()
    for label in table.index[adds_up]:
        if name_key(label) in _PERHAPS_TOTAL:
            totals.append(label)
        else:
            options.notes.append(
                f"{quoted(label)} equals the sum of the other {kind}, and was kept. "
                "If it is a total, name it 'Total'."
            )
    if totals:
        options.notes.append(f"Left out {listed(totals)}, the sum over {kind}.")
    return totals
