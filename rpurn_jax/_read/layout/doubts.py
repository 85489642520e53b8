"""Signs that a row is not one observation, but an alternative, a count or a copy.

Each is sought in the first rows before any others, so a clean file pays next to nothing.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.text import Coded, encode, fold, is_blank, is_usual_name, words_of
from rpurn_jax._read.layout.observations import Observations
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import HEAD_ROWS

_YES = frozenset({"1", "1.0", "true", "t", "yes", "y", "x", "chosen", "selected"})
_NO = frozenset({"0", "0.0", "false", "f", "no", "n", "", "na", "not chosen", "not selected"})
_CHOSEN = re.compile(r"(is |was )?(chosen|selected|picked)")
_COUNT = re.compile(
    r"(.* )?(counts?|cnt|freq|frequency|qty|quantity|tally|totals?|occurrences)( .*)?"
    r"|(n|num|nb|no of|number of) .*"
)
_IDENTIFIER = re.compile(
    r"(.* )?((event|message|msg|insert|row|record|request|response|transaction) ?id|[ug]uid)|id"
)
_MOST_WEIGHED = 50
_ROWS_SAMPLED = 5000
_FEWEST_SETS = 4
_FEWEST_ROWS = 6
_CHOOSING_SHARE = 0.75


class _Sample(NamedTuple):
    """The rows of the first clusters, wherever they stand in the source."""

    observations: Observations
    places: NDArray[np.intp]

    @classmethod
    def of(cls, observations: Observations) -> "_Sample":
        if observations.cluster is None:
            return cls(observations, np.arange(min(len(observations.rows), _ROWS_SAMPLED)))
        codes = observations.cluster.codes
        return cls(observations, np.flatnonzero(np.isin(codes, codes[:HEAD_ROWS]))[:_ROWS_SAMPLED])

    def cells(self, column: pd.Series) -> Coded:
        rows = self.observations.rows
        is_whole = len(column) == len(rows)
        return _encoded(column.iloc[self.places] if is_whole else column.loc[rows[self.places]])

    def sets(self, labels: np.ndarray, keyed: bool = True) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each way to part a cluster's rows into sets of several, where no label recurs.

        A way is the name of the column that tells the sets apart, if one does, and each row's set.
        """
        clusters = _clusters(self.observations, self.places)
        order = [] if self.observations.order is None else [self.observations.order]
        for column in [None, *order, *(self.observations.unused[:_MOST_WEIGHED] if keyed else ())]:
            sets = clusters if column is None else _pairs(clusters, self.cells(column).codes)
            if 3 * (sets.max() + 1) <= 2 * len(sets) and _distinct(sets, labels):
                yield "" if column is None else str(column.name), sets
        # With no such column, the labels may yet come round in turn.
        size = len(np.unique(labels))
        if keyed and size > 1 and (labels[size:] == labels[:-size]).all():
            yield "", np.arange(len(labels)) // size

    @property
    def categories(self) -> Coded:
        return self.observations.category.take(self.places)


def note_alternatives_and_counts(observations: Observations, options: Options) -> None:
    """Point out a column that marks the rows that were chosen, or says how many each stands for."""
    columns = observations.unused[:_MOST_WEIGHED]
    heads = list(map(_first_texts, columns))
    for column, texts in zip(columns, heads, strict=True):
        if advice := _choosing(observations, column, texts):
            options.note(
                f"Each row was read as one observation, but {quoted(column.name)} seems to say "
                f"which of several alternatives was chosen. To read the choices, pass {advice}."
            )
            return
    for column, texts in zip(columns, heads, strict=True):
        if options.duration is None and _is_count(observations, column, texts):
            name = str(column.name)
            options.note(
                f"Each row was read as one observation, whatever its {quoted(name)}. A table of "
                f"counts goes to chi2_test(counts=...) (rpurn test --count {quoted(name)}). For "
                "runs in time order, or a test between groups, "
                f"{option('duration', name)} repeats each row so many times."
            )
            return


def _first_texts(column: pd.Series) -> set[str]:
    if column.dtype.kind in "mM":
        return {"a time"}
    head = column.array[:HEAD_ROWS]
    cells = np.asarray(head, object)
    return {x.strip().lower() for x in set(map(str, np.where(pd.isna(cells), "", cells)))}


def _choosing(observations: Observations, column: pd.Series, texts: set[str]) -> str | None:
    """Return the options that read only the choices, if the column flags them or names them."""
    name = str(column.name)
    if texts & _YES and texts & _NO and texts <= _YES | _NO:
        sample = _Sample.of(observations)
        cells = sample.cells(column)
        marked = cells.where(lambda text: fold(text) in _YES)
        clusters = _clusters(observations, sample.places)
        ways = sample.sets(sample.categories.codes) if _varies(clusters, marked) else ()
        if _CHOSEN.fullmatch(words_of(name)) or any(_one_in_each(marked, x) for _, x in ways):
            return option("where", {name: cells.texts[cells.codes[marked.argmax()]]})
    elif texts <= set(map(fold, observations.category.texts[:HEAD_ROWS])):
        # One of the two columns lists the alternatives, and the other repeats the choice.
        sample = _Sample.of(observations)
        own, other = sample.categories, sample.cells(column)
        marked = np.equal(*(np.array(x.texts, object)[x.codes] for x in (own, other)))
        for listing, choice, title in (own, other, name), (other, own, ""):
            for key, sets in sample.sets(listing.codes):
                if key and not _varies(sets, choice.codes) and _one_in_each(marked, sets):
                    ask = f"{option('category', title)} and " if title else ""
                    return ask + option("unique", key)
    return None


def _one_in_each(marked: NDArray[np.bool_], sets: np.ndarray) -> bool:
    chosen = np.bincount(sets, marked)
    is_one = chosen.max() == 1 and chosen.mean() >= _CHOOSING_SHARE
    return bool(is_one and len(chosen) >= _FEWEST_SETS)


def _is_count(observations: Observations, column: pd.Series, texts: set[str]) -> bool:
    """Whether its name says so, or it holds whole numbers beside categories that never recur."""
    name = words_of(str(column.name))
    if is_usual_name(name, "count"):
        return True
    digits = {text.removesuffix(".0").replace(",", "") for text in texts - {""}}
    if not all(map(str.isdecimal, digits)) or digits <= {"0", "1"} or is_usual_name(name, "order"):
        return False
    is_named = bool(_COUNT.fullmatch(name))
    subject = words_of(observations.names["category"]).partition(" ")[0]
    if is_named and {subject, f"{subject}s"} & set(name.split()):
        return True
    # pandas calls the column of `groupby(...).size()` "size", or 0.
    is_named = is_named or (name in ("size", "0") and observations.order is None)
    first = observations.category.codes[:HEAD_ROWS]
    if not is_named and not _distinct(_clusters(observations, slice(HEAD_ROWS)), first):
        return False
    sample = _Sample.of(observations)
    for key, sets in sample.sets(sample.categories.codes, keyed=is_named):
        if is_named and key != column.name:
            return True
        # Steps, ranks and times rise within a set, or are no larger than it.
        cells = sample.cells(column)
        values = pd.to_numeric(np.array(cells.texts, object), errors="coerce")[cells.codes]
        steps = np.diff(values)[np.diff(sets) == 0]
        is_step = np.nanmax(values) <= np.bincount(sets).max() or (len(steps) and steps.min() >= 0)
        if len(sets) >= _FEWEST_ROWS and sets.max() and not is_step and _varies(sets, cells.codes):
            return True
    return False


def _varies(sets: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the codes differ within some set."""
    return bool(_pairs(sets, codes).max() > sets.max())


def _distinct(sets: np.ndarray, codes: np.ndarray) -> bool:
    """Whether no code recurs within a set."""
    return bool(_pairs(sets, codes).max() + 1 == len(sets))


def note_copies(observations: Observations, may_tie: bool, options: Options) -> None:
    """Point out copies of rows, if some column tells all the other rows of a cluster apart.

    Without such a column, equal rows are only what chance brings. `may_tie` is whether two rows of
    a cluster may have the same time, as whole copies would.
    """
    if options.unique or observations.expanded:
        return
    order = [] if observations.order is None else [observations.order]
    columns = [*observations.unused[:_MOST_WEIGHED], *order]
    # An event that is sent again keeps its identifier, but its other cells may change.
    candidates: list[tuple[pd.Series, list[pd.Series]]]
    candidates = [(x, []) for x in columns if _IDENTIFIER.fullmatch(words_of(str(x.name)))]
    if may_tie and not any(_always_rises(observations, column) for column in columns):
        candidates += [(column, columns) for column in columns]
    for column, others in candidates:
        if _copies(observations, column, others, HEAD_ROWS) is None:
            continue
        size, name = len(observations.rows), str(column.name)
        count = _copies(observations, column, others, size) or 0
        # A trait of the clusters, such as a user's id, is the same on most of their rows.
        if count and size - count >= max(
            _FEWEST_ROWS, size / 4, 2 * (_clusters(observations, slice(None)).max() + 1)
        ):
            options.note(
                f"{counted(count, 'row')} may be {'duplicates' if count > 1 else 'a duplicate'}, "
                f"with the same {quoted(name)} and {'other cells' if others else 'category'} as "
                "an earlier row. Copies look like memory. To leave them out, pass "
                f"{option('unique', name)}."
            )
            return


def _always_rises(observations: Observations, column: pd.Series) -> bool:
    """Whether numbers or times rise through each cluster, which rules out copies at a glance."""
    if column.dtype.kind not in "iufM" or len(column) != len(observations.rows):
        return False
    if not isinstance(values := column.values, np.ndarray):
        return False
    rises = values[1:] > values[:-1]
    if observations.cluster is None:
        return bool(rises.all())
    codes = observations.cluster.codes
    ends = codes[1:] != codes[:-1]
    return bool((rises | ends).all() and len(pd.unique(codes[np.append(ends, True)])) > ends.sum())


def _copies(
    observations: Observations, column: pd.Series, others: list[pd.Series], size: int
) -> int | None:
    """Count the first rows that repeat a column's cell, or return None if one is not a copy."""
    rows, clusters = observations.rows[:size], _clusters(observations, slice(size))
    cells = column.iloc[:size] if len(column) == len(observations.rows) else column.loc[rows]
    keys = _pairs(clusters, _codes(cells))
    repeats = np.flatnonzero(keys[1:] <= np.maximum.accumulate(keys)[:-1]) + 1
    if not len(repeats):
        return 0
    blank = _encoded(cells.iloc[repeats]).where(is_blank)
    if 2 * blank.sum() > len(keys):
        return None
    repeats = repeats[~blank]
    firsts = np.unique(keys, return_index=True)[1][keys[repeats]]
    if (observations.category.codes[repeats] != observations.category.codes[firsts]).any():
        return None
    for other in others:
        again, first = np.split(_codes(other.loc[rows[np.append(repeats, firsts)]]), 2)
        if (again != first).any():
            return None
    return len(repeats)


def _encoded(column: pd.Series) -> Coded:
    """Encode any column: one that is not used may hold lists."""
    try:
        return encode(column)
    except ValueError:
        return encode(column.map(str))


def _codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column)[0] + 1
    except TypeError:
        return _encoded(column).codes


def _clusters(observations: Observations, places: np.ndarray | slice) -> np.ndarray:
    if observations.cluster is None:
        return np.zeros_like(observations.category.codes[places], np.intp)
    return pd.factorize(observations.cluster.codes[places])[0]


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of codes from 0, as they appear."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]
