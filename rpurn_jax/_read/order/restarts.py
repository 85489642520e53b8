"""Counters that start again, as trials do in each block, so that sorting by them mixes blocks."""

import contextlib
import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._read.cells.text import words_of
from rpurn_jax._read.cells.times import Times, time_keys
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.options import Options

_BLOCK = re.compile(
    r"(.* )?(block|session|run|round|phase|part|wave|game|episode|day|date|week|month|year|season)"
    r"( ?(id|n|no|nr|num|number|index))?"
)
_MOST_WEIGHED = 50
# Larger numbers are times since 1970, or dates.
_LARGEST_COUNTER = 10**7


def may_restart(times: Times) -> bool:
    values = times.values
    return values is None or (values.dtype.kind != "M" and values.min() < _LARGEST_COUNTER)


def find_restarts(
    observations: Observations,
    sources: pd.Index,
    keys: np.ndarray,
    inside: NDArray[np.bool_],
    options: Options,
) -> str | None:
    """Return the column at which the keys start again, "" if there is none, or None if they do not.

    `keys` are by cluster and otherwise in the source's order, `sources` are their rows there, and
    `inside` says which follow one of their cluster.
    """
    falls, rises = inside & (keys[1:] < keys[:-1]), inside & (keys[1:] > keys[:-1])
    if falls.sum() > rises.sum():
        sources, keys, inside, falls, rises = (
            x[::-1] for x in (sources, keys, inside, rises, falls)
        )
    if not falls.any():
        return None
    clusters = np.append(0, np.cumsum(~inside))
    firsts = keys[np.append(True, ~inside)][clusters]
    returns = (keys[1:] == firsts[1:])[falls].mean() >= 0.75
    # Shuffled rows fall about as often as they rise.
    if not returns and rises.sum() < 2 * falls.sum():
        return None
    repeats = pd.DataFrame({"cluster": clusters, "key": keys}).duplicated().sum() >= falls.sum()
    for column in observations.unused[:_MOST_WEIGHED]:
        if not repeats and not _BLOCK.fullmatch(words_of(str(column.name))):
            continue
        # Cells that hold lists cannot be compared.
        with contextlib.suppress(TypeError):
            cells = column.loc[sources]
            if _changes_at(cells, falls, inside) and (repeats or _advances(cells, falls, options)):
                return str(column.name)
    return "" if returns and repeats else None


def _changes_at(cells: pd.Series, falls: NDArray[np.bool_], inside: NDArray[np.bool_]) -> bool:
    changes = inside & (np.diff(pd.factorize(cells)[0]) != 0)
    return bool(changes[falls].all() and changes.sum() <= 2 * falls.sum())


def _advances(cells: pd.Series, falls: NDArray[np.bool_], options: Options) -> bool:
    """Whether the blocks follow one another, and are not just listed out of turn."""
    keys = _keys(cells, options)
    return keys is None or bool((keys[1:] > keys[:-1])[falls].all())


def _keys(cells: pd.Series, options: Options) -> np.ndarray | None:
    try:
        return time_keys(cells, "", options.quiet())[0].keys
    except ValueError:
        return None


def note_restarts(observations: Observations, block: str, options: Options) -> None:
    name = observations.names["order"]
    ways = [f"To keep the rows' order, leave out {option('order')}."]
    column = next((x for x in observations.unused if block and x.name == block), None)
    if column is not None and _keys(column, options) is not None:
        ways.append(f"To sort by both, pass {option('order', [block, name])}.")
    if observations.cluster is None:
        ways.append(f"If they are different sequences, pass {option('cluster', block or None)}.")
    options.note(
        f"{quoted(name)} starts again{f' with each {quoted(block)}' if block else ''}, so sorting "
        f"by it has mixed rows of different blocks. {' '.join(ways)}"
    )
