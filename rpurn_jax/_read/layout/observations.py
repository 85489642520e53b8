"""Observations as a layout finds them, and what becomes of those with an empty cell."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.marks import beyond_categories, blanked, blanked_column
from rpurn_jax._read.cells.text import Coded, fold, is_blank, trim
from rpurn_jax._read.options import Options

_MOST_EXPANDED = 100_000_000
EMPTY_LABEL = "(empty)"
ONLY_CLUSTER = "all"
NEEDS_CLUSTER = (
    f"{option('group')} needs {option('cluster')} too: groups are made of clusters, such as the "
    "users in each arm of a test. Pass the column that names each row's cluster."
)


@dataclasses.dataclass
class Observations:
    """Cells as they were written, in the source's order.

    Attributes:
        rows: the number of the row that each observation came from.
        names: the name of the column behind each role.
        end: where each row is a spell, its end or its duration.
        levels: the categories in order, if their column is an ordered categorical.
        expanded: whether a row of a long table may have given several observations.
        unused_times: a column that may hold times but was not asked for.
        covariates: the columns to keep, by the names that they were asked for.
        blocks: the columns to sort by before `order`.
        unused: the columns that have no role, whole, to be indexed by `rows`.
        match_case: the caller's choice, which says which cells name the same cluster.
    """

    rows: pd.Index
    names: dict[str, str]
    category: Coded
    cluster: Coded | None = None
    group: Coded | None = None
    order: pd.Series | None = None
    end: pd.Series | None = None
    levels: Sequence[str] = ()
    expanded: bool = False
    unused_times: pd.Series | None = None
    covariates: dict[str, pd.Series] = dataclasses.field(default_factory=dict)
    blocks: Sequence[pd.Series] = ()
    unused: Sequence[pd.Series] = ()
    match_case: bool | None = None

    def cluster_codes(self) -> np.ndarray:
        """Return a number for each observation's cluster, however that is spelled."""
        if self.cluster is None:
            return np.zeros(len(self.rows), np.intp)
        return self.cluster.folded(self.match_case)

    def drop(self, unwanted: NDArray[np.bool_]) -> None:
        if unwanted.any():
            self._take(~unwanted)

    def repeat(self, times: np.ndarray) -> None:
        """Make each observation so many, in a run."""
        check_expanded(
            times.sum(dtype=float), f" For spells, pass a longer {option('step_length')}."
        )
        self._take(np.repeat(np.arange(len(times)), times.astype(np.intp)))
        self.expanded = True

    def _take(self, kept: np.ndarray) -> None:
        self.rows = self.rows[kept]
        for role in ("category", "cluster", "group", "order", "end", "unused_times"):
            if (cells := getattr(self, role)) is not None:
                setattr(
                    self, role, cells.take(kept) if isinstance(cells, Coded) else cells.iloc[kept]
                )
        self.covariates = {name: x.iloc[kept] for name, x in self.covariates.items()}
        self.blocks = [x.iloc[kept] for x in self.blocks]

    def blank_marks(self, options: Options) -> None:
        """Empty the cells that hold one of the caller's marks for a missing value."""
        self.category = blanked(self.category, options.missing_marks)
        levels = Coded(np.arange(0), list(self.levels))
        self.levels = [x for x in blanked(levels, options.missing_marks).texts if not is_blank(x)]
        marks = beyond_categories(options.missing_marks)
        for role in ("cluster", "group", "order", "end"):
            if (cells := getattr(self, role)) is not None:
                blank: Any = blanked if isinstance(cells, Coded) else blanked_column
                setattr(self, role, blank(cells, marks))
        self.blocks = [blanked_column(column, marks) for column in self.blocks]
        for name, column in self.covariates.items():
            self.covariates[name] = column = blanked_column(column, marks)
            rest = [x for x in options.missing_marks if x not in marks]
            if rest and blanked_column(column, rest).isna().sum() > column.isna().sum():
                options.note(
                    f"The covariate {quoted(name)} holds one of {listed(rest)}, which was kept as "
                    "a number. A mark that is a number from 0 up applies only to the categories."
                )

    def handle_empty(
        self, role: str, options: Options, empty: NDArray[np.bool_] | None = None
    ) -> None:
        """Drop, keep or refuse the observations that lack a role's value, by default the blank."""
        if empty is None and (cells := getattr(self, role)) is not None:
            empty = cells.where(is_blank)
        if empty is None or not empty.any():
            return
        name = quoted(self.names[role])
        if empty.all():
            raise ValueError(f"There are no observations: every cell of {name} is empty.")
        summary = (
            f"{name} has {counted(int(empty.sum()), 'empty cell')} in {len(empty):,} "
            f"(the first in row {self.rows[empty.argmax()]})"
        )
        if role == "category" and options.missing == "keep":
            options.note(f"{summary}, kept as the category {EMPTY_LABEL!r}.")
            return
        merged, hint = "", ""
        if role == "category":
            hint = f" To count them as a category, pass {option('missing', 'keep')}."
        elif role == "cluster" and self.cluster is not None and empty.mean() >= 0.5:
            is_merged = pd.Index(self.cluster.codes[~empty]).is_unique
            merged = "each cluster only once" if is_merged else ""
        note_dropped(summary, options, merged, hint)
        self.drop(empty)


def check_expanded(total: float, advice: str = "") -> None:
    if total > _MOST_EXPANDED:
        raise ValueError(
            f"The rows would become {total:,.0f} observations, past the limit of "
            f"{_MOST_EXPANDED:,}.{advice}"
        )


def merge_of(spellings: Iterable[str]) -> str:
    """Return the sentences that name a merge, for an error that may have come from it."""
    distinct = sorted(set(map(trim, spellings)))
    if len(distinct) < 2:
        return ""
    is_case = len(set(map(fold, distinct))) == 1
    ask = f" To keep them apart, pass {option('match_case', True)}." if is_case else ""
    return f" The spellings {listed(distinct)} were merged as one cluster.{ask}"


def note_dropped(summary: str, options: Options, merged: str, hint: str = "") -> None:
    """Note a loss of observations, or refuse it. `merged` is the sign of merged cells, if any."""
    if options.missing == "refuse":
        raise ValueError(f"{summary}. Fill them in, or pass {option('missing', 'drop')}.")
    if merged:
        raise ValueError(f"{summary}, and names {merged}, as merged cells do. Fill the names down.")
    options.note(f"{summary}. Those observations were dropped.{hint}")


def two_groups(cluster: str, first: str, second: str, name: str, merge: str) -> ValueError:
    return ValueError(
        f"Cluster {quoted(cluster)} is in two groups: {quoted(name)} has both {quoted(first)} and "
        f"{quoted(second)} for it.{merge} A cluster belongs to one group. If clusters are numbered "
        f"anew in each group, give them distinct names, such as "
        f"{quoted(f'{first}-{cluster}')}. "
        "If the label does change within a cluster, it is a condition: use "
        f"{option('condition', name)} in the test, after reading it as one of the covariates."
    )
