"""Observations as a layout finds them, and what becomes of those with an empty cell."""

import dataclasses

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.text import Coded, is_blank
from rpurn_jax._read.options import Options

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
        unused_times: a column that may hold times but was not asked for.
        covariates: the columns to keep, by the names that they were asked for.
    """

    rows: pd.Index
    names: dict[str, str]
    category: Coded
    cluster: Coded | None = None
    group: Coded | None = None
    order: pd.Series | None = None
    unused_times: pd.Series | None = None
    covariates: dict[str, pd.Series] = dataclasses.field(default_factory=dict)

    def drop(self, unwanted: NDArray[np.bool_]) -> None:
        if unwanted.any():
            kept = ~unwanted
            self.rows, self.category = self.rows[kept], self.category.take(kept)
            self.cluster = None if self.cluster is None else self.cluster.take(kept)
            self.group = None if self.group is None else self.group.take(kept)
            self.order = None if self.order is None else self.order[kept]
            self.unused_times = None if self.unused_times is None else self.unused_times[kept]
            self.covariates = {name: x[kept] for name, x in self.covariates.items()}

    def handle_empty(
        self, role: str, options: Options, empty: NDArray[np.bool_] | None = None
    ) -> None:
        """Drop, keep or refuse the observations that lack a role's value, by default the blank."""
        cells = getattr(self, role)
        if empty is None and cells is not None:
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
        elif role == "cluster" and empty.mean() >= 0.5 and pd.Index(cells.codes[~empty]).is_unique:
            merged = "each cluster only once"
        note_dropped(summary, options, merged, hint)
        self.drop(empty)


def note_dropped(summary: str, options: Options, merged: str, hint: str = "") -> None:
    """Note a loss of observations, or refuse it. `merged` is the sign of merged cells, if any."""
    if options.missing == "refuse":
        raise ValueError(f"{summary}. Fill them in, or pass {option('missing', 'drop')}.")
    if merged:
        raise ValueError(f"{summary}, and names {merged}, as merged cells do. Fill the names down.")
    options.note(f"{summary}. Those observations were dropped.{hint}")


def two_groups(cluster: str, first: str, second: str, name: str) -> ValueError:
    return ValueError(
        f"Cluster {quoted(cluster)} is in two groups: {quoted(name)} has both {quoted(first)} and "
        f"{quoted(second)} for it. A cluster belongs to one group. If clusters are numbered anew "
        f"in each group, give them distinct names, such as {quoted(f'{first}-{cluster}')}."
    )
