"""Signs that a row is not one observation, but an alternative, a count or a copy.

Each is sought in the first rows before any others, so a clean file pays next to nothing.
"""

import re
from functools import cached_property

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
_ROWS_TRIED = 1000
_FEWEST_SETS = 4
_FEWEST_ROWS = 6
_CHOOSING_SHARE = 0.75


class _Sample:
    """The rows of the first clusters, wherever they stand in the source."""

    def __init__(self, observations: Observations) -> None:
        self.observations = observations

    @cached_property
    def places(self) -> NDArray[np.intp]:
        if (cluster := self.observations.cluster) is None:
            return np.arange(min(len(self.observations.rows), _ROWS_SAMPLED))
        return np.flatnonzero(np.isin(cluster.codes, cluster.codes[:HEAD_ROWS]))[:_ROWS_SAMPLED]

    @cached_property
    def clusters(self) -> np.ndarray:
        return _clusters(self.observations, self.places)

    @cached_property
    def categories(self) -> Coded:
        return self.observations.category.take(self.places)

    @cached_property
    def partitions(self) -> list[tuple[str, np.ndarray]]:
        """The ways to part clusters into sets of several rows: a column, and each row's set."""
        ways = [("", self.clusters)]
        for column in _columns(self.observations):
            codes = _codes(_at(self.observations, column, self.places))
            ways.append((str(column.name), _pairs(self.clusters, codes)))
        # With no such column, the categories may yet come round in turn.
        labels = self.categories.codes
        if (size := len(np.unique(labels))) > 1 and (labels[size:] == labels[:-size]).all():
            ways.append(("", np.arange(len(labels)) // size))
        return [(name, sets) for name, sets in ways if 3 * (sets.max() + 1) <= 2 * len(sets)]

    @cached_property
    def listings(self) -> list[tuple[str, np.ndarray]]:
        """The partitions in which no set has a category twice."""
        return [(x, sets) for x, sets in self.partitions if _distinct(sets, self.categories.codes)]

    def cells(self, column: pd.Series) -> Coded:
        return _encoded(_at(self.observations, column, self.places))


def note_alternatives_and_counts(observations: Observations, options: Options) -> None:
    """Point out a column that marks the rows that were chosen, or says how many each stands for."""
    sample, columns = _Sample(observations), observations.unused[:_MOST_WEIGHED]
    heads = list(map(_first_texts, columns))
    for column, texts in zip(columns, heads, strict=True):
        if advice := _flagging(sample, column, texts) or _naming(sample, column, texts):
            options.note(
                f"Each row was read as one observation, but {quoted(column.name)} seems to say "
                f"which of several alternatives was chosen. To read the choices, pass {advice}."
            )
            return
    for column, texts in zip(columns, heads, strict=True):
        if options.duration is None and _is_count(sample, column, texts):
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
    cells = np.asarray(column.array[:HEAD_ROWS], object)
    return {x.strip().lower() for x in set(map(str, np.where(pd.isna(cells), "", cells)))}


def _flagging(sample: _Sample, column: pd.Series, texts: set[str]) -> str | None:
    """Return the option that reads only the choices, if the column flags one in each set."""
    if not (texts & _YES and texts & _NO and texts <= _YES | _NO):
        return None
    name, cells = str(column.name), sample.cells(column)
    marked = cells.where(lambda text: fold(text) in _YES)
    listings = sample.listings if _varies(sample.clusters, marked) else []
    if _CHOSEN.fullmatch(words_of(name)) or any(_one_in_each(marked, x) for _, x in listings):
        return option("where", {name: cells.texts[cells.codes[marked.argmax()]]})
    return None


def _naming(sample: _Sample, column: pd.Series, texts: set[str]) -> str | None:
    """The same, if of this column and the categories one lists a set and one repeats its choice."""
    if len(texts) < 2 or not texts <= {
        x.lower() for x in sample.observations.category.texts[:HEAD_ROWS]
    }:
        return None
    own, other = sample.categories, sample.cells(column)
    marked = np.equal(*(np.array(x.texts, object)[x.codes] for x in (own, other)))
    for key, sets in sample.partitions:
        if not key or not _one_in_each(marked, sets):
            continue
        if _distinct(sets, other.codes) and not _varies(sets, own.codes):
            return option("unique", key)
        if _distinct(sets, own.codes) and not _varies(sets, other.codes):
            return f"{option('category', str(column.name))} and {option('unique', key)}"
    return None


def _one_in_each(marked: NDArray[np.bool_], sets: np.ndarray) -> bool:
    chosen = np.bincount(sets, marked)
    is_one = chosen.max() == 1 and chosen.mean() >= _CHOOSING_SHARE
    return bool(is_one and len(chosen) >= _FEWEST_SETS)


def _is_count(sample: _Sample, column: pd.Series, texts: set[str]) -> bool:
    """Whether its name says so, or it holds whole numbers beside categories that never recur."""
    name, observations = words_of(str(column.name)), sample.observations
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
    if is_named:
        return any(key != column.name for key, _ in sample.listings)
    first = observations.category.codes[:HEAD_ROWS]
    if not _distinct(_clusters(observations, slice(HEAD_ROWS)), first):
        return False
    clusters, cells = sample.clusters, sample.cells(column)
    is_table = len(clusters) >= _FEWEST_ROWS and clusters.any() and _varies(clusters, cells.codes)
    if not is_table or not _distinct(clusters, sample.categories.codes):
        return False
    # Ranks are no larger than their cluster, and steps and times rise within it.
    values = pd.to_numeric(np.array(cells.texts, object), errors="coerce")[cells.codes]
    steps = np.diff(values)[np.diff(clusters) == 0]
    is_rank = not (values > np.bincount(clusters).max()).any()
    return not is_rank and not (len(steps) and steps.min() >= 0)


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
    columns = _columns(observations)
    # An event that is sent again keeps its identifier, but its other cells may change.
    candidates: list[tuple[pd.Series, list[pd.Series]]]
    candidates = [(x, []) for x in columns if _IDENTIFIER.fullmatch(words_of(str(x.name)))]
    if may_tie and not any(_always_rises(observations, column) for column in columns):
        candidates += [(column, columns) for column in columns]
    for column, others in candidates:
        if _copies(observations, column, others, _ROWS_TRIED) is None:
            continue
        size, name = len(observations.rows), str(column.name)
        count = _copies(observations, column, others, size) or 0
        # A trait of the clusters, such as a user's id, is the same on most of their rows.
        if count and size - count >= max(
            _FEWEST_ROWS, 2 * (_clusters(observations, slice(None)).max() + 1)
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
    if column.hasnans:
        return False
    values = pd.DatetimeIndex(column).asi8 if column.dtype.kind == "M" else column.to_numpy()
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
    clusters = _clusters(observations, slice(size))
    cells = _at(observations, column, slice(size))
    keys = _pairs(clusters, _codes(cells))
    repeats = np.flatnonzero(keys[1:] <= np.maximum.accumulate(keys)[:-1]) + 1
    if not len(repeats):
        return 0
    if 4 * (len(keys) - len(repeats)) < len(keys):
        return None
    repeats = repeats[~_encoded(cells.iloc[repeats]).where(is_blank)]
    firsts = np.unique(keys, return_index=True)[1][keys[repeats]]
    if (observations.category.codes[repeats] != observations.category.codes[firsts]).any():
        return None
    for other in others:
        again, first = np.split(_codes(_at(observations, other, np.append(repeats, firsts))), 2)
        if (again != first).any():
            return None
    return len(repeats)


def _columns(observations: Observations) -> list[pd.Series]:
    """Return the columns that may tell a cluster's rows apart."""
    order = [] if observations.order is None else [observations.order]
    return [*observations.unused[:_MOST_WEIGHED], *order]


def _at(observations: Observations, column: pd.Series, places: np.ndarray | slice) -> pd.Series:
    """Return the cells of some observations. An unused column still has any rows dropped."""
    is_aligned = len(column) == len(observations.rows)
    return column.iloc[places] if is_aligned else column.loc[observations.rows[places]]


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
