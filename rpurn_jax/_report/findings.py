"""Everything that a command has found, before it takes any format."""

import dataclasses
from typing import TYPE_CHECKING

from rpurn_jax._data.table import Table
from rpurn_jax._display import counted, printable

if TYPE_CHECKING:
    from rpurn_jax import Changes, Chi2Result, Fit, MemoryTest, ModelCheck

_MOST_CATEGORIES_NAMED = 6


@dataclasses.dataclass(frozen=True)
class Findings:
    """The data and the results. A result that the command does not make is None.

    Attributes:
        name: what to call the data.
        table: its counts.
        level: the coverage of intervals.
        notes: what was guessed, merged or dropped on the way, in sentences.
        about: a description of the data, with its credit.
        urn_test: the same null as `test`, with the fit's lambda.
        has_earlier: whether the test compares the data with an earlier period.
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

    @property
    def test_doubts(self) -> tuple[str, ...]:
        answer = self.test or self.changes
        return () if answer is None else answer.warnings

    @property
    def urn_doubts(self) -> list[str]:
        """The other results' warnings, once each: a test repeats those of its fit."""
        results = [x for x in (self.check, self.urn_test, self.fit) if x is not None]
        doubts = dict.fromkeys(x for result in results for x in result.warnings)
        return [x for x in doubts if x not in self.test_doubts]

    def describe_data(self) -> list[str]:
        sizes, totals = self.table.sizes.astype(int), self.table.counts.sum(0)
        shape = counted(sizes.sum(), "observation")
        if len(sizes) > 1:
            lengths = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
            shape += f" in {len(sizes):,} clusters of {lengths}"
        named = self.commonest(_MOST_CATEGORIES_NAMED)
        shares = [
            f"{printable(self.table.categories[i], 24)} ({totals[i] / totals.sum():.1%})"
            for i in named
        ]
        rest = f" and {len(totals) - len(named):,} more" if len(named) < len(totals) else ""
        return [
            f"Data: {printable(self.name, 48)}, {shape}.",
            f"Categories: {', '.join(shares)}{rest}.",
            *([self.about] if self.about else []),
        ]

    def commonest(self, most: int) -> list[int]:
        """Return the positions of the commonest categories, in their own order."""
        return sorted((-self.table.counts.sum(0)).argsort(kind="stable")[:most].tolist())
