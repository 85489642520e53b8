"""Logs in which each spell has two rows: one for its start, and one for its stop."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.text import Coded, encode, fold
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.options import Options

_START = re.compile(r"(state )?(start|begin|onset)")
_STOP = re.compile(r"(state )?(stop|end|offset|complete)")
_INSTANT = re.compile(r"(state )?point|")
_ROWS_SAMPLED = 50
# In a column that only happens to hold these words, about half would alternate.
_ALTERNATING_SHARE = 0.95


def find_stops(
    found: Observations, unused: list[pd.Series], options: Options
) -> NDArray[np.bool_] | None:
    """Return the rows that only close a spell, if a column says that there are such."""
    if options.stops == "keep":
        return None
    for column in filter(_may_be_status, unused):
        status = encode(column.loc[found.rows])
        starts, stops, instants = (_saying(kind, status) for kind in (_START, _STOP, _INSTANT))
        if not (starts | stops | instants).all() or not stops.any():
            continue
        name, word = quoted(column.name), quoted(status.texts[status.codes[stops.argmax()]])
        if options.stops is None and not _alternate(
            _spell_keys(found)[~instants], stops[~instants]
        ):
            options.note(
                f"{name} marks some rows as {word}, but they do not pair with starts, so every row "
                f"was counted. To leave those out, pass {option('stops', 'drop')}."
            )
            return None
        options.note(
            f"Left out {counted(int(stops.sum()), 'row')} in which {name} is {word}, so that each "
            f"spell counts at its start alone. To keep them, pass {option('stops', 'keep')}."
        )
        options.roles = [(x, "start or stop" if x == column.name else y) for x, y in options.roles]
        return stops
    if options.stops == "drop":
        raise ValueError(f"{option('stops', 'drop')} needs a column that holds START and STOP.")
    return None


def _may_be_status(column: pd.Series) -> bool:
    texts = [x for x in column.iloc[:_ROWS_SAMPLED].tolist() if isinstance(x, str) and x]
    kinds = _START, _STOP, _INSTANT
    return bool(texts) and all(any(x.fullmatch(fold(text)) for x in kinds) for text in texts)


def _saying(kind: re.Pattern[str], status: Coded) -> NDArray[np.bool_]:
    return status.where(lambda text: bool(kind.fullmatch(fold(text))))


def _spell_keys(found: Observations) -> np.ndarray:
    """Return a number that is the same for the rows of one category in one cluster."""
    keys = found.category.folded().astype(np.int64)
    return keys if found.cluster is None else keys + (keys.max() + 1) * found.cluster.folded()


def _alternate(keys: np.ndarray, stops: NDArray[np.bool_]) -> bool:
    rows = np.argsort(keys, kind="stable")
    inside = np.diff(keys[rows]) == 0
    changes = np.diff(stops[rows])[inside]
    return bool(len(changes) >= 0.9 * stops.sum() and changes.mean() >= _ALTERNATING_SHARE)


def stop_times(found: Observations, times: np.ndarray, stops: NDArray[np.bool_]) -> np.ndarray:
    """Return for each row the time of the stop that closes it, or else its own."""
    keys = _spell_keys(found)
    rows = np.lexsort((times, keys))
    closed = (np.diff(keys[rows]) == 0) & stops[rows[1:]]
    ends = times.copy()
    ends[rows[:-1][closed]] = times[rows[1:][closed]]
    return ends
