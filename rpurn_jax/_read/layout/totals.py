"""The margins of a table of counts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._read.cells.text import is_total, name_key
from rpurn_jax._read.layout.observations import EMPTY_LABEL
from rpurn_jax._read.options import Options

# These may also be the names of real categories or clusters.
_PERHAPS_TOTAL = ("all", "overall", "n", "count", EMPTY_LABEL)


def without_totals(table: pd.DataFrame, options: Options, strict: bool) -> pd.DataFrame:
    """Leave out totals that are named as such, and point out any other sum of the rest.

    A file is read with `strict`, which refuses a total that is wrong. Counts in memory are not,
    since a program may mean them as they are.
    """
    corner, counts = _text(table.index[-1]), table.to_numpy()
    if (
        isinstance(table.columns[-1], str | tuple)
        and corner == _text(table.columns[-1])
        and min(counts.shape) > (1 if name_key(corner) in _PERHAPS_TOTAL else 2)
        and (2 * counts[-1] == counts.sum(0)).all()
        and (2 * counts[:, -1] == counts.sum(1)).all()
    ):
        # Whatever margins are called, they have the same name on both sides.
        options.note(f"Left out {quoted(corner)}, the sum over clusters.")
        options.note(f"Left out {quoted(corner)}, the sum over categories.")
        return table.iloc[:-1, :-1]
    named_rows, named_columns = _named(table.index), _named(table.columns)
    rows = _totals(table.loc[:, ~named_columns], named_rows, "clusters", options, strict)
    columns = _totals(table[~named_rows].T, named_columns, "categories", options, strict)
    return table.loc[~rows, ~columns]


def margin_labels(labels: list[str], totals: np.ndarray) -> np.ndarray:
    """Return which labels are those of margins, going by their names and their totals alone."""
    named = _named(pd.Index(labels))
    perhaps = np.array([name_key(label) in _PERHAPS_TOTAL for label in labels])
    margins = named | (perhaps & (2 * totals == totals[~named].sum()) & ((~named).sum() > 2))
    return margins & ~margins.all()


def _text(label: Hashable) -> str:
    """Under several levels, pandas calls a margin ("All", "")."""
    return "".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _named(labels: pd.Index) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        return np.zeros(len(labels), bool)
    return np.array([is_total(_text(label)) for label in labels])


def _totals(
    table: pd.DataFrame, named: np.ndarray, kind: str, options: Options, strict: bool
) -> np.ndarray:
    """Return which rows are totals."""
    if named.all():
        return ~named
    counts = table.to_numpy()
    sums = counts[~named].sum(axis=0)
    # A table with a row for each count may give only some of its totals.
    wrong = named & ((counts != sums) & ((counts != 0) | (not strict))).any(axis=1)
    if not strict and (~named).sum() < 2:
        return np.zeros_like(named)
    if wrong.any():
        problem = f"{quoted(table.index[wrong.argmax()])} is not the sum of the other {kind}"
        if strict:
            raise ValueError(
                f"{problem}. Correct it or remove it; or if it is not a total, rename it."
            )
        options.note(f"{problem}, and was kept. If it is a total, remove it.")
    totals = named & ~wrong
    adds_up = ~named & (2 * counts == sums).all(axis=1) & ((~named).sum() > 2) & sums.any()
    for row in np.flatnonzero(adds_up):
        # One number is often the sum of others by chance, as in 10, 20, 30.
        is_last, is_telling = row == len(counts) - 1, len(set(counts[row]) - {0}) > 1
        perhaps = name_key(_text(table.index[row])) in _PERHAPS_TOTAL
        if perhaps and (strict or is_telling or (is_last and len(counts) > 3)):
            totals[row] = True
        elif strict or (is_last and (is_telling or perhaps)):
            options.note(
                f"{quoted(table.index[row])} equals the sum of the other {kind}, and was kept. "
                "If it is a total, name it 'Total'."
            )
    if totals.any():
        options.note(f"Left out {listed(list(table.index[totals]))}, the sum over {kind}.")
    return totals
