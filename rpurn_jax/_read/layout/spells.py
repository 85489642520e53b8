"""Rows that each stand for a spell, and expanding them into the state at each step."""

import contextlib

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.dates import looks_like_month
from rpurn_jax._read.cells.marks import is_mark
from rpurn_jax._read.cells.quantities import DAY, Quantities, measure
from rpurn_jax._read.cells.text import encode, fold, is_usual_name
from rpurn_jax._read.layout.events import find_status, stop_times
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.layout.step_length import (
    in_steps,
    may_be_clock_times,
    natural_step,
    one_unit_after,
    packed_dates,
)
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import HEAD_ROWS, is_value

# Times such as 0.3 are not exact multiples of a step of 0.1.
_DECIMALS = 6
_TILING_SHARE = 0.7
# Databases end a spell that still goes on in the year 9999.
_NEVER = 1000 * 365 * DAY


def read_spells(observations: Observations, table: pd.DataFrame, options: Options) -> None:
    """Expand spells into steps where that was asked for, and otherwise point them out."""
    if (status := find_status(observations, options)) is not None:
        stops = status.stops
        if options.step_length is None or observations.end is not None:
            observations.drop(stops)
        else:
            times, kind = _measured(_begins(observations), observations.names["order"], options)
            ends = stop_times(observations, times, status)[~stops]
            observations.drop(stops)
            _expand(observations, times[~stops], ends, kind, options, exact_ends=True)
            return
    if options.duration is not None:
        _expand_durations(observations, options)
    elif options.end is not None:
        # Read as one column, both have their dates read the same way.
        both = pd.concat([_begins(observations), observations.end], ignore_index=True)
        times, kind = _measured(
            both, f"{observations.names['order']} and {observations.names['end']}", options
        )
        _expand(
            observations,
            times[: len(observations.rows)],
            times[len(observations.rows) :],
            kind,
            options,
        )
    elif options.step_length is not None:
        raise ValueError(
            f"{option('step_length')} needs spells: pass {option('end')} or {option('duration')}."
        )
    elif status is None:
        _note_durations(observations, table, options)


def _begins(observations: Observations) -> pd.Series:
    if observations.order is None:
        raise ValueError(f"Pass the column in which each spell begins as {option('order')}.")
    return observations.order


def _measured(column: pd.Series, name: str, options: Options) -> Quantities:
    if (values := measure(column, name, options)) is None:
        texts = map(fold, encode(column).used())
        odd = [x for x in texts if x and not (is_value(x) or is_mark(x) or looks_like_month(x))]
        raise ValueError(
            f"To expand spells, {quoted(name)} must hold only numbers or only times, but has "
            f"{listed(odd) or 'both'}."
        )
    return values


def _expand(
    observations: Observations,
    begins: np.ndarray,
    ends: np.ndarray,
    kind: str,
    options: Options,
    exact_ends: bool = False,
) -> None:
    """Repeat each row once for each multiple of the step that lies within its spell."""
    observations.names.setdefault("end", "stop")
    if kind == "numbers" and (dates := packed_dates(np.append(begins, ends))) is not None:
        options.note(f"The likes of {np.nanmin(begins):.0f} were read as dates.")
        (begins, ends), kind = np.split(dates, 2), "times"
    if kind == "times":
        ends = np.where(ends > _NEVER, np.nan, ends)
    observations.handle_empty("end", options, unknown := np.isnan(begins + ends))
    begins, ends = begins[~unknown], ends[~unknown]
    if kind == "times" and min(begins.min(), ends.min()) >= 0 and begins.max() < DAY:
        # These are clock times, and a spell may run past midnight.
        begins, ends = _unrolled(observations, begins, ends + DAY * (ends < begins))
    if (backward := ends < begins).any():
        raise ValueError(
            f"The spell in row {observations.rows[backward.argmax()]} ends before it begins."
        )
    if kind == "numbers" and may_be_clock_times(begins, ends):
        options.note(
            f"The likes of {ends.max():.0f} were read as plain numbers. If they are hours and "
            "minutes, write them with a colon, or an hour counts as 100 steps."
        )
    unit = natural_step(begins, ends, kind)
    gaps = _gaps(
        observations, *(x if unit is None else in_steps(x, kind, unit) // 1 for x in (begins, ends))
    )
    # Where the next spell begins at this one's end, that moment cannot belong to both.
    inclusive = unit is not None and not exact_ends and (gaps == 0).sum() <= (gaps == 1).sum()
    first, last = (
        np.ceil(in_steps(x, kind, options.step_length or unit).round(_DECIMALS))
        for x in (begins, one_unit_after(ends, unit) if inclusive else ends)
    )
    ending = "with both ends included" if inclusive else "each up to but not including its end"
    _repeat(observations, last - first, ending, options)
    if apart := int((gaps > inclusive).sum()):
        options.note(f"Left out the time between spells, in {counted(apart, 'gap')}.")
    if shared := int((gaps < inclusive).sum()):
        options.note(f"Spells overlap in {counted(shared, 'place')}, and each was counted in full.")


def _unrolled(observations: Observations, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Add a day to the spells that follow one which has run past midnight."""
    clusters = observations.cluster_codes()
    crossed = pd.Series(ends >= DAY)
    days = crossed.groupby(clusters).cumsum() - crossed
    return np.stack([begins, ends]) + DAY * days.to_numpy()


def _gaps(observations: Observations, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the time from each spell's end to the beginning of the next in its cluster."""
    clusters = observations.cluster_codes()
    rows = np.lexsort((begins, clusters))
    return (begins[rows[1:]] - ends[rows[:-1]])[np.diff(clusters[rows]) == 0].round(_DECIMALS)


def _expand_durations(observations: Observations, options: Options) -> None:
    name = observations.names["end"] = observations.names["duration"]
    lengths, kind = _measured(observations.end, name, options)
    observations.handle_empty("end", options, unknown := np.isnan(lengths))
    if ((lengths := lengths[~unknown]) < 0).any():
        raise ValueError(
            f"{quoted(name)} is negative in row {observations.rows[lengths.argmin()]}."
        )
    whole = 1 if kind == "numbers" and not (lengths % 1).any() else None
    steps = in_steps(lengths, kind, options.step_length or whole).round(_DECIMALS)
    rounded = ", to the nearest step" if (steps % 1).any() else ""
    _repeat(observations, np.floor(steps + 0.5), f"by {quoted(name)}{rounded}", options)


def _repeat(observations: Observations, steps: np.ndarray, how: str, options: Options) -> None:
    if not steps.any():
        raise ValueError(f"No spell lasts a step. Pass a shorter {option('step_length')}.")
    observations.repeat(steps)
    spells, expanded = counted(len(steps), "spell"), counted(len(observations.rows), "step")
    note = f"Expanded {spells} into {expanded}, {how}."
    if short := int((steps == 0).sum()):
        note += f" Left out {counted(short, 'spell')} too short to hold a step."
    options.note(note)


def _note_durations(observations: Observations, table: pd.DataFrame, options: Options) -> None:
    """Point out a column that says how long each row's spell lasts."""
    names, order = list(table.columns), observations.names.get("order")
    begins = [x for x in (order, *names) if x and is_usual_name(x.replace(".", " "), "begin")]
    others = [x for x in names if x not in (*observations.names.values(), *begins[:1])]
    named = [
        (role, name)
        for role in (("end", "duration") if begins else ("duration",))
        for name in others
        if is_usual_name(name.replace(".", " "), role) and _is_measured(table[name], options)
    ]
    # A survey has a start and an end too, but its answers repeat, and spells of one state do not.
    if named and order not in begins and not _always_changes(observations):
        named = []
    if not named and order is not None:
        beside = table.iloc[:HEAD_ROWS, names.index(order) :].iloc[:, :2]
        if beside.columns[-1] in others and _tile(beside, options):
            named, begins = [("end", beside.columns[-1])], [order]
    for role, name in named[:1]:
        also = f" and {option('order', begins[0])}" if begins and begins[0] != order else ""
        options.note(
            f"Each row was read as one observation, so the durations that {quoted(name)} gives "
            f"are not used. To count each step of each spell, pass {option(role, name)}{also}."
        )


def _is_measured(column: pd.Series, options: Options) -> bool:
    try:
        return (
            column.ndim == 1 and measure(column.iloc[:HEAD_ROWS], "", options.quiet()) is not None
        )
    except ValueError:
        # It holds numbers or dates, which an option would settle.
        return True


def _always_changes(observations: Observations) -> bool:
    head = slice(HEAD_ROWS)
    inside = (
        True if observations.cluster is None else np.diff(observations.cluster.codes[head]) == 0
    )
    repeats = (np.diff(observations.category.codes[head]) == 0) & inside
    return bool(np.any(inside) and repeats.sum() <= 0.1 * len(repeats))


def _tile(pair: pd.DataFrame, options: Options) -> bool:
    """Whether rows of unequal length mostly begin where the row before them has ended."""
    with contextlib.suppress(ValueError):
        both = pd.concat([pair.iloc[:, 0].astype(object), pair.iloc[:, 1].astype(object)])
        if (times := measure(both, "", options.quiet())) is not None:
            begins, ends = np.split(times.values / (DAY if times.kind == "times" else 1), 2)
            gaps = (begins[1:] - ends[:-1])[begins[1:] > begins[:-1]]
            unequal = (ends >= begins).all() and np.ptp(ends - begins) > 1
            return bool(len(gaps) > 2 and unequal and np.isin(gaps, (0, 1)).mean() >= _TILING_SHARE)
    return False
