"""Everything that a command has found, before it takes any format."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

from rpurn_jax._data.table import Table
from rpurn_jax._display import counted, printable

if TYPE_CHECKING:
    from rpurn_jax import Changes, Chi2Result, Fit, MemoryTest, ModelCheck

_MOST_CATEGORIES_NAMED = 6
_MANY_CATEGORIES = 20
_RESULTS = ("changes", "test", "fit", "urn_test", "check")


class Failure(NamedTuple):
    """A step that did not finish, and why, in sentences."""

    step: str
    message: str


@dataclasses.dataclass(frozen=True)
class Findings:
    """The data and the results. A result that has not been made is None.

    Attributes:
        name: what to call the data.
        table: its counts.
        level: the coverage of intervals.
        notes: what was guessed, merged or dropped on the way, in sentences.
        about: a description of the data, with its credit.
        urn_test: the same null as `test`, with the fit's lambda.
        has_earlier: whether the test compares the data with an earlier period.
        failures: the steps after the test that failed or were interrupted.
    """

    name: str
    table: Table
    level: float
    notes: tuple[str, ...] = ()
    about: str = ""
    fit: "Fit | None" = None
    test: "Chi2Result | None" = None
    urn_test: "Chi2Result | None" = None
    check: "ModelCheck | None" = None
    has_earlier: bool = False
    memory: "MemoryTest | None" = None
    changes: "Changes | None" = None
    failures: tuple[Failure, ...] = ()

    @property
    def results(self) -> list[str]:
        """The names of those that there are, in the order in which they are made."""
        return [name for name in _RESULTS if getattr(self, name) is not None]

    def doubts(self, *results: str) -> list[str]:
        """Return the warnings that these results are the first to give: some repeat others'."""
        first: dict[str, str] = {}
        for name in self.results:
            for sentence in getattr(self, name).warnings:
                first.setdefault(sentence, name)
        return [sentence for sentence, name in first.items() if name in results]

    def describe_data(self) -> list[str]:
        sizes, totals = self.table.sizes.astype(int), self.table.counts.sum(0)
        shape = counted(sizes.sum(), "observation")
        if len(sizes) > 1:
            lengths = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
            shape += f" in {len(sizes):,} clusters of {lengths}"
        shown = self.commonest(_MOST_CATEGORIES_NAMED)
        shares = [
            f"{printable(self.table.categories[i], 24)} ({totals[i] / totals.sum():.1%})"
            for i in shown
        ]
        rest = ""
        if len(shown) < len(totals):
            share = 1 - totals[shown].sum() / totals.sum()
            rest = f" and {len(totals) - len(shown):,} more ({share:.1%})"
        return [
            f"Data: {printable(self.name, 48)}, {shape}.",
            f"Categories: {', '.join(shares)}{rest}.",
            *([self._leading()] if len(totals) > _MANY_CATEGORIES else []),
            *([self.about] if self.about else []),
        ]

    def _leading(self) -> str:
        advised = any("--max-categories" in x for x in (*self.notes, *self.doubts(*self.results)))
        advice = "" if advised else " To merge the rarer ones, pass --max-categories N."
        return f"Only the leading categories are shown.{advice}"

    def commonest(self, most: int) -> list[int]:
        """Return the positions of the commonest categories, in their own order."""
        return sorted((-self.table.counts.sum(0)).argsort(kind="stable")[:most].tolist())
