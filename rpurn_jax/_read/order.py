"""Stage 4, order: each observation's time, and sorting by it within clusters."""

import numpy as np
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.times import time_keys
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.options import Options

_ROWS_CHECKED_FOR_ORDER = 20_000
_NEWEST_FIRST_SHARE = 0.9
_NOTABLE_TIE_SHARE = 0.1


def read_times(found: Observations, options: Options) -> np.ndarray | None:
    """Return a sort key for each observation, dropping those that have none."""
    if found.order is None:
        return None
    keys, known = time_keys(found.order, found.names["order"], options)
    found.handle_empty("order", options, ~known)
    return keys if known.all() else keys[known]


def arrange(
    found: Observations, clusters: np.ndarray, keys: np.ndarray | None, options: Options
) -> tuple[NDArray[np.intp], NDArray[np.bool_] | None]:
    """Return the rows by cluster and time, and which of them tie with the one before."""
    _note_disorder(found, clusters, options)
    rows = np.argsort(clusters, kind="stable")
    grouped = clusters[rows]
    inside = grouped[1:] == grouped[:-1]
    if keys is None:
        return (_reversed_within(rows, grouped) if options.reverse else rows), None
    name, times = found.names["order"], keys[rows]
    rises, falls = _rises_and_falls(times, inside)
    newest_first = falls > 0 and falls >= _NEWEST_FIRST_SHARE * (rises + falls)
    if newest_first and not options.reverse:
        options.note(
            f"By {quoted(name)} the rows run newest first, so they were read from the bottom up, "
            "tied rows too."
        )
    if newest_first or options.reverse:
        rows, falls = _reversed_within(rows, grouped), rises
        times = keys[rows]
    if falls:
        by_time = np.lexsort((times, grouped))
        rows, times = rows[by_time], times[by_time]
    ties = np.append(False, inside & (times[1:] == times[:-1]))
    if ties.mean() >= _NOTABLE_TIE_SHARE:
        hint = f" If they belong to different clusters, pass {option('cluster')}."
        options.note(
            f"{ties.mean():.0%} of observations have the same {quoted(name)} as the one before. "
            "Their order is taken from the rows, and the results depend on it."
            f"{hint * (found.cluster is None)}"
        )
    return rows, ties


def _note_disorder(found: Observations, clusters: np.ndarray, options: Options) -> None:
    """Say so if a column that was not asked for shows that the rows are not in time order."""
    if found.unused_times is None:
        return
    column, name = found.unused_times.iloc[:_ROWS_CHECKED_FOR_ORDER], str(found.unused_times.name)
    try:
        keys, known = time_keys(column, name, options.quiet())
    except ValueError:
        return
    keys, clusters = keys[known], clusters[:_ROWS_CHECKED_FOR_ORDER][known]
    rows = np.argsort(clusters, kind="stable")
    rises, falls = _rises_and_falls(keys[rows], np.diff(clusters[rows]) == 0)
    if rises if options.reverse else falls:
        hint = f", or {option('cluster')} if there are several sequences"
        options.note(
            f"The rows were not sorted, but {quoted(name)} suggests that they are not in time "
            f"order. Pass {option('order', name)} to sort by it"
            f"{hint * (found.cluster is None)}."
        )


def _rises_and_falls(times: np.ndarray, inside: NDArray[np.bool_]) -> tuple[int, int]:
    later, earlier = times[1:], times[:-1]
    return int((inside & (later > earlier)).sum()), int((inside & (later < earlier)).sum())


def _reversed_within(rows: NDArray[np.intp], grouped: np.ndarray) -> NDArray[np.intp]:
    return rows[::-1][np.argsort(grouped[::-1], kind="stable")]
