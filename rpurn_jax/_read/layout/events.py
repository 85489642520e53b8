"""Logs in which each spell has two rows: one for its start, and one for its stop."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.text import Coded, encode, fold
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import HEAD_ROWS

_START = re.compile(r"(state )?(start(ed)?|begin|onset|on|enter)")
_STOP = re.compile(r"(state )?(stop(ped)?|end(ed)?|offset|off|exit|finish(ed)?|completed?)")
_INSTANT = re.compile(r"(point|instant)( event)?|")
_MOST_STATUSES = 8
# In a column that only happens to hold these words, about half would alternate.
_ALTERNATING_SHARE = 0.95


class Status(NamedTuple):
    """Which rows open a spell, and which close one. The rest are instants."""

    starts: NDArray[np.bool_]
    stops: NDArray[np.bool_]


def find_status(observations: Observations, options: Options) -> Status | None:
    """Return the starts and the stops, if a column marks them and the stops are to be left out."""
    if options.stops == "keep":
        return None
    for column in filter(_may_be_status, observations.unused):
        cells = encode(column.loc[observations.rows])
        starts, all_stops = _saying(_START, cells), _saying(_STOP, cells)
        if not starts.any() or not all_stops.any():
            continue
        name, word = quoted(column.name), cells.texts[cells.codes[all_stops.argmax()]]
        keys = _spell_keys(observations)
        lone = _lone_stops(keys, Status(starts, all_stops))
        stops = all_stops & ~lone
        paired = stops.any() and _alternate(keys[starts | stops], stops[starts | stops])
        # Where few of either have a partner, each row is a task, and this is how far it has come.
        paired = paired and (lone.sum() <= 0.1 * stops.sum() or stops.sum() >= 0.8 * starts.sum())
        # One start and one end for each cluster may as well be a measurement before and after.
        clusters = 1 if observations.cluster is None else len(observations.cluster.used())
        if options.stops is None and not (
            paired and (stops.sum() > clusters or fold(word) == "stop")
        ):
            if paired or fold(word) in ("stop", "end") or "lifecycle" in fold(name):
                options.note(
                    f"{name} marks some rows as {quoted(word)}, and every row was counted. "
                    f"If those only close a spell, pass {option('stops', 'drop')}."
                )
            continue
        kept = f" Kept {counted(int(lone.sum()), 'such row')} with no start." if lone.any() else ""
        options.note(
            f"Left out {counted(int(stops.sum()), 'row')} in which {name} is {quoted(word)}, so "
            "that each spell counts at its start alone. To keep them, pass "
            f"{option('stops', 'keep')}.{kept}"
        )
        if stages := cells.take(~(starts | all_stops | _saying(_INSTANT, cells))).used():
            options.note(
                f"Rows in which {name} is {listed(stages)} were counted too. If those are stages "
                f"of the same spells, pass {option('where', {column.name: word})}."
            )
        options.roles = [(x, "start or stop" if x == column.name else y) for x, y in options.roles]
        return Status(starts, stops)
    if options.stops == "drop":
        raise ValueError(f"{option('stops', 'drop')} needs a column that holds START and STOP.")
    return None


def _may_be_status(column: pd.Series) -> bool:
    texts = {x for x in column.iloc[:HEAD_ROWS].tolist() if isinstance(x, str)}
    return len(texts) <= _MOST_STATUSES and any(
        kind.fullmatch(fold(x)) for x in texts for kind in (_START, _STOP)
    )


def _in_turn(keys: np.ndarray, status: Status) -> NDArray[np.intp]:
    """Return the starts and the stops, key by key, from the oldest."""
    rows = np.flatnonzero(status.starts | status.stops)
    rows = rows[np.argsort(keys[rows], kind="stable")]
    started = rows[np.isin(keys[rows], keys[status.starts])]
    newest_first = status.stops[started[np.append(True, np.diff(keys[started]) != 0)]].mean() > 0.5
    return rows[::-1] if newest_first else rows


def _lone_stops(keys: np.ndarray, status: Status) -> NDArray[np.bool_]:
    """Return the stops that outnumber their starts, each of which is a spell's only row."""
    rows = _in_turn(keys, status)
    balance = pd.Series(np.where(status.stops[rows], 1, -1)).groupby(keys[rows]).cumsum()
    by_key = balance.groupby(keys[rows])
    highest = by_key.cummax().groupby(keys[rows]).shift(fill_value=0).clip(lower=0)
    lone = np.zeros(len(keys), bool)
    lone[rows] = (balance > highest) & (balance <= by_key.transform("last"))
    return lone


def _saying(kind: re.Pattern[str], status: Coded) -> NDArray[np.bool_]:
    return status.where(lambda text: bool(kind.fullmatch(fold(text))))


def _spell_keys(observations: Observations) -> np.ndarray:
    """Return a number that is the same for the rows of one category in one cluster."""
    keys = observations.category.folded(observations.match_case).astype(np.int64)
    return keys + (keys.max() + 1) * observations.cluster_codes()


def _alternate(keys: np.ndarray, stops: NDArray[np.bool_]) -> bool:
    rows = np.argsort(keys, kind="stable")
    inside = np.diff(keys[rows]) == 0
    changes = np.diff(stops[rows])[inside]
    return bool(len(changes) >= 0.9 * stops.sum() and changes.mean() >= _ALTERNATING_SHARE)


def stop_times(observations: Observations, times: np.ndarray, status: Status) -> np.ndarray:
    """Return for each start the time of its stop, or NaN; and for any other row its own."""
    keys = _spell_keys(observations)
    rows = _in_turn(keys, status)
    closed = (np.diff(keys[rows]) == 0) & status.starts[rows[:-1]] & status.stops[rows[1:]]
    ends = np.where(status.starts, np.nan, times)
    ends[rows[:-1][closed]] = times[rows[1:][closed]]
    return ends
