"""The rows that the caller has chosen: by their values, and one of each set of copies."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.bytes import check_decoded
from rpurn_jax._read.cells.formulas import unprotected
from rpurn_jax._read.cells.text import Coded, encode, is_blank, label_keys
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import find_column

_TRUTHS = {"true": "1", "false": "0"}
_ZEROS = re.compile(r"^(-?\d+)\.0*$|^(-?\d+\.\d*?[1-9])0+$")


def selecting_columns(names: Sequence[str], options: Options) -> list[int]:
    return [find_column(names, name, "where", options) for name in options.where]


def selected(columns: Sequence[Coded], options: Options) -> NDArray[np.bool_]:
    """Return the rows that meet `where`, given the columns that it names."""
    kept = np.ones(len(columns[0].codes), bool)
    for (name, values), cells in zip(options.where.items(), columns, strict=True):
        check_decoded(cells.used(), name, options)
        texts = label_keys([*unprotected(cells.texts), *values], options.match_case)
        keys = np.array([_TRUTHS.get(x.lower()) or _ZEROS.sub(r"\1\2", x) for x in texts], object)
        held, wanted = np.split(keys, [len(cells.texts)])
        seen = set(held[pd.unique(cells.codes)])
        if absent := [x for x, key in zip(values, wanted, strict=True) if key not in seen]:
            problem = f"No row has {listed(absent)} in {quoted(name)}, for {option('where')}."
            if len(absent) == len(values):
                raise ValueError(f"{problem} It holds {listed(cells.used(), 12)}.")
            options.note(problem)
        kept &= pd.Index(held).isin(wanted)[cells.codes]
    rule = " and ".join(f"{quoted(x)} is {listed(y)}" for x, y in options.where.items())
    if not kept.any():
        raise ValueError(f"There are no observations: no row in which {rule}.")
    options.note(f"Read only the {counted(int(kept.sum()), 'row')} in which {rule}.")
    return kept


def copies(table: pd.DataFrame, clusters: np.ndarray, options: Options) -> NDArray[np.bool_]:
    """Return the rows that agree in `unique` with an earlier row of their cluster."""
    columns = [
        encode(table.iloc[:, find_column(table.columns, name, "unique", options)])
        for name in options.unique
    ]
    for name, cells in zip(options.unique, columns, strict=True):
        check_decoded(cells.used(), name, options)
    keys = pd.DataFrame(dict(enumerate([clusters, *(cells.codes for cells in columns)])))
    # Rows that lack an identifier are not thereby the same.
    is_copy = keys.duplicated().to_numpy() & ~np.all([x.where(is_blank) for x in columns], axis=0)
    if is_copy.any():
        options.note(
            f"Left out {counted(int(is_copy.sum()), 'row')} with the same "
            f"{listed(options.unique)} as an earlier row of the cluster."
        )
    return is_copy
