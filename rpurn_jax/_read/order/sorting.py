"""Sorting observations by time, and saying where the order is in doubt."""

from decimal import Decimal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.marks import is_negative_sentinel, value_of
from rpurn_jax._read.cells.text import cell_text, encode, places_within
from rpurn_jax._read.cells.times import Times, time_keys
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.options import Options
from rpurn_jax._read.order.midnight import past_midnight
from rpurn_jax._read.order.restarts import find_restarts, may_restart, note_restarts

_ROWS_CHECKED_FOR_ORDER = 20_000
_TIES_SAMPLED = 200
_NEWEST_FIRST_SHARE = 0.9
_NOTABLE_TIE_SHARE = 0.1


def read_times(observations: Observations, options: Options) -> Times | None:
    """Return the time of each observation, dropping those that have none."""
    if observations.order is None:
        return None
    times, known = time_keys(observations.order, observations.names["order"], options)
    observations.handle_empty("order", options, ~known)
    times = times if known.all() else times.take(known)
    _note_sentinel(observations.order, times.keys, observations.names["order"], options)
    for position in reversed(range(len(observations.blocks))):
        times = _within_blocks(observations, position, times, options)
    # The steps of a spell all have the time of its beginning, which is not their own.
    return Times(times.keys, None) if "end" in observations.names else times


def _within_blocks(
    observations: Observations, position: int, times: Times, options: Options
) -> Times:
    """Return keys that sort by one of the blocks first. Only their order has a meaning."""
    column = observations.blocks[position]
    observations.names["block"] = str(column.name)
    (keys, _), known = time_keys(column, str(column.name), options)
    observations.handle_empty("block", options, ~known)
    outer, inner = (np.unique(x[known], return_inverse=True)[1] for x in (keys, times.keys))
    return Times(outer * (inner.max() + 1) + inner, None)


def _note_sentinel(column: pd.Series, keys: np.ndarray, name: str, options: Options) -> None:
    """Point out the likes of -99, if no other time is below zero."""
    if not len(keys) or not is_negative_sentinel(first := cell_text(column.iloc[keys.argmin()])):
        return
    later = np.flatnonzero(keys > keys.min())
    if len(later) and (value_of(cell_text(column.iloc[later[keys[later].argmin()]])) or 0) >= 0:
        options.note(
            f"In {quoted(name)}, {first} was read as the earliest time. If it marks a missing "
            f"value, pass {option('missing_marks', [first])}."
        )


def arrange(
    observations: Observations, clusters: np.ndarray, times: Times | None, options: Options
) -> tuple[NDArray[np.intp], NDArray[np.bool_] | None, np.ndarray | None]:
    """Return the rows by cluster and time, which tie with the one before, and their times."""
    _note_disorder(observations, clusters, options)
    if options.day_start is not None and (observations.order is None or observations.blocks):
        raise ValueError(
            f"{option('day_start')} needs the clock times alone, as {option('order')}."
        )
    if observations.order is None or times is None:
        rows = np.argsort(clusters, kind="stable")
        return (_reversed_within(rows, clusters[rows]) if options.reverse else rows), None, None
    if not observations.expanded:
        return _sorted(observations, observations.order, clusters, times, options)
    # The observations that one row has given stay together, in their own order, and do not tie.
    firsts = np.flatnonzero(np.append(True, np.diff(observations.rows) != 0))
    rows, ties, values = _sorted(
        observations, observations.order.iloc[firsts], clusters[firsts], times.take(firsts), options
    )
    sizes = np.diff(firsts, append=len(clusters))[rows]
    places = places_within(sizes)
    ties = np.repeat(ties, sizes) & (places == 0)
    values = None if values is None else np.repeat(values, sizes)
    return np.repeat(firsts[rows], sizes) + places, ties, values


def _sorted(
    observations: Observations,
    column: pd.Series,
    clusters: np.ndarray,
    given: Times,
    options: Options,
) -> tuple[NDArray[np.intp], NDArray[np.bool_], np.ndarray | None]:
    keys, values = given
    name, rows = observations.names["order"], np.argsort(clusters, kind="stable")
    grouped = clusters[rows]
    inside = grouped[1:] == grouped[:-1]
    times = keys[rows]
    rises, falls = _rises_and_falls(times, inside)
    # Beside a column of days, clock times need no guess at where a day ends.
    is_alone = not observations.blocks
    later = past_midnight(column, name, rows, inside, falls > 0, options) if is_alone else None
    if later is not None:
        keys, times, values = later, later[rows], None
        rises, falls = _rises_and_falls(times, inside)
    block = None
    if rises and falls and is_alone and options.day_start is None and may_restart(given):
        block = find_restarts(observations, column.index[rows], times, inside, options)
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
    if block is not None:
        note_restarts(observations, block, options)
    elif ties.any() and (example := _rounded(column.iloc[rows[ties][:_TIES_SAMPLED]])):
        options.note(
            f"{quoted(name)} has values such as {example}, which a spreadsheet has rounded, so the "
            f"order of {ties.mean():.0%} of observations is lost, and was taken from the rows. "
            "Export the column again, as text."
        )
    elif ties.mean() >= _NOTABLE_TIE_SHARE:
        hint = f" If they belong to different clusters, pass {option('cluster')}."
        options.note(
            f"{ties.mean():.0%} of observations have the same {quoted(name)} as the one before. "
            "Their order is taken from the rows, and the results depend on it."
            f"{hint if observations.cluster is None else ''}"
        )
    return rows, ties, None if values is None else values[rows]


def _rounded(tied: pd.Series) -> str | None:
    """Return one of the values, if they have the 6 digits that Excel shows or the 15 it keeps."""
    if tied.dtype.kind in "mM":
        return None
    try:
        values = [Decimal(text.replace(",", ".")).normalize() for text in encode(tied).used()]
    except ArithmeticError:
        return None
    digits, least = max(len(x.as_tuple().digits) for x in values), min(map(abs, values))
    # A narrow column shows fewer digits, and of smaller numbers.
    is_rounded = least >= (10**9 if digits <= 3 else 10**11 if digits <= 6 else 10**16)
    is_rounded = is_rounded and (digits <= 6 or digits == 15)
    return f"{values[0]:E}" if is_rounded else None


def _note_disorder(observations: Observations, clusters: np.ndarray, options: Options) -> None:
    """Say so if a column that was not asked for shows that the rows are not in time order."""
    if observations.unused_times is None:
        return
    column, name = (
        observations.unused_times.iloc[:_ROWS_CHECKED_FOR_ORDER],
        str(observations.unused_times.name),
    )
    try:
        times, known = time_keys(column, name, options.quiet())
    except ValueError:
        return
    keys, clusters = times.keys[known], clusters[:_ROWS_CHECKED_FOR_ORDER][known]
    rows = np.argsort(clusters, kind="stable")
    inside = np.diff(clusters[rows]) == 0
    rises, falls = _rises_and_falls(keys[rows], inside)
    if falls and observations.cluster is not None and may_restart(times):
        sources, runs_forward = column.index[known][rows], (rises > falls) != options.reverse
        # Sorting by a counter that starts again would only mix its blocks.
        if runs_forward and find_restarts(observations, sources, keys[rows], inside, options):
            return
    if rises if options.reverse else falls:
        hint = f", or {option('cluster')} if there are several sequences"
        options.note(
            f"The rows were not sorted, but {quoted(name)} suggests that they are not in time "
            f"order. Pass {option('order', name)} to sort by it"
            f"{hint if observations.cluster is None else ''}."
        )


def _rises_and_falls(times: np.ndarray, inside: NDArray[np.bool_]) -> tuple[int, int]:
    later, earlier = times[1:], times[:-1]
    return int((inside & (later > earlier)).sum()), int((inside & (later < earlier)).sum())


def _reversed_within(rows: NDArray[np.intp], grouped: np.ndarray) -> NDArray[np.intp]:
    return rows[::-1][np.argsort(grouped[::-1], kind="stable")]
