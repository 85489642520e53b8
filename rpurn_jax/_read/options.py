"""How a source is to be read, and the notes made on the way."""

import dataclasses
import datetime
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

from pandas.api.types import is_list_like

from rpurn_jax._data.labels import to_tuple
from rpurn_jax._data.limits import MAX_CATEGORIES
from rpurn_jax._data.messages import option, quoted
from rpurn_jax._errors import ArgumentTypeError, check_type
from rpurn_jax._read.cells.separators import ask_separator, likely_separator
from rpurn_jax._read.cells.text import cell_text

ROLES = ("category", "cluster", "order", "count", "group", "end", "duration")
NOT_USED = "not used"
ASK_FEWER = f"To join the rare categories as one, pass {option('max_categories')}."
ASK_COLUMNS = f" Check {option('cluster')} and {option('category')}. {ASK_FEWER}"
_CHOICES: dict[str, tuple[Any, ...]] = {
    "wide": (False, True),
    "reverse": (False, True),
    "header": (None, False, True),
    "match_case": (None, False, True),
    "decimal": (None, ".", ","),
    "date_order": (None, "dmy", "mdy", "my"),
    "stops": (None, "drop", "keep"),
    "missing": ("drop", "refuse", "keep"),
}


@dataclasses.dataclass
class Options:
    """The caller's choices, as `read` describes them, and what is found out while reading.

    Attributes:
        blocks: where `order` named several columns, all but the last.
        delimited: whether the source is CSV or the like.
        semicolons: whether they part the cells, which suggests that commas are decimal marks.
        bad_bytes: if some bytes could not be decoded, the error for a cell that holds one.
        totals: under `max_categories`, the observations of each category before any were joined.
        levels: the labels of each of a frame's columns that is an ordered categorical.
        roles: each column's name, and what it was used for.
    """

    category: str | None = None
    cluster: str | None = None
    order: Any = None
    count: str | None = None
    group: str | None = None
    covariates: Iterable[str] | None = None
    wide: bool = False
    categories: Iterable[Hashable] | None = None
    reverse: bool = False
    missing: str = "drop"
    header: bool | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    steps: Any = None
    missing_marks: Any = None
    separator: str | None = None
    header_rows: int | None = None
    end: str | None = None
    duration: str | None = None
    step_length: float | str | None = None
    stops: str | None = None
    day_start: str | None = None
    where: Any = None
    unique: Any = None
    match_case: bool | None = None
    max_categories: int | None = None
    blocks: tuple[str, ...] = ()
    delimited: bool = False
    semicolons: bool = False
    bad_bytes: str = ""
    totals: dict[str, int] = dataclasses.field(default_factory=dict)
    levels: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    roles: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if not isinstance(value, str | int | None) or value not in choices:
                raise ValueError(f"{option(name)} must be one of {choices}, got {value!r}.")
        if isinstance(self.order, list | tuple) and self.order:
            self.sort_by(_texts("order", self.order))
        for name in ROLES:
            value = getattr(self, name)
            if hasattr(value, "__len__") and not isinstance(value, str):
                raise ValueError(f"{name} must name one column, got a {type(value).__name__}.")
            setattr(self, name, None if value is None else str(value))
        for name in ("covariates", "steps", "missing_marks", "unique"):
            setattr(self, name, _texts(name, getattr(self, name)))
        self.where = _conditions(self.where)
        most = self.max_categories
        if most is not None and not (
            isinstance(most, numbers.Integral) and 2 <= most <= MAX_CATEGORIES
        ):
            raise ValueError(
                f"{option('max_categories')} must be a whole number from 2 to "
                f"{MAX_CATEGORIES:,}, got {most!r}."
            )
        self.wide = self.wide or bool(self.steps)
        if isinstance(self.step_length, datetime.timedelta):
            self.step_length = f"{self.step_length.total_seconds()}s"
        if isinstance(self.day_start, int | datetime.time):
            self.day_start = str(self.day_start)
        check_type(option("step_length"), self.step_length, numbers.Real | str | None, "a length")
        if self.step_length in (0, ""):
            raise ValueError(f"{option('step_length')} must be above 0.")
        rows = self.header_rows
        if rows is not None and (not isinstance(rows, numbers.Integral) or rows < 1):
            raise ValueError(f"{option('header_rows')} must be 1 or more, got {rows!r}.")
        if rows is not None and self.header is not None and not self.header:
            raise ValueError(f"{option('header_rows')} contradicts {option('header', False)}.")
        self.header = self.header if rows is None else True
        if self.end is not None and self.duration is not None:
            raise ValueError(f"Pass either {option('end')} or {option('duration')}, not both.")
        for name in ("encoding", "delimiter", "separator", "day_start"):
            check_type(option(name), getattr(self, name), str | None, "text")
        if self.delimiter in ("tab", r"\t"):
            self.delimiter = "\t"
        if self.delimiter is not None and not _can_delimit(self.delimiter):
            raise ValueError(
                f"{option('delimiter')} must be one ASCII character or 'tab', "
                f"got {self.delimiter!r}."
            )

    @property
    def column_names(self) -> list[str]:
        """The columns asked for by name. A number may be a position, so it marks no header."""
        ends = (end for step in self.steps for end in step.split(":"))
        asked = (*(getattr(self, role) for role in ROLES), *(self.covariates or ()), *ends)
        asked += (*self.blocks, *self.where, *self.unique)
        return [name for name in asked if name and not name.isdigit()]

    def sort_by(self, columns: Iterable[str]) -> None:
        *blocks, self.order = columns
        self.blocks = tuple(blocks)

    def unless_given(self, name: str, advice: str) -> str:
        """Return advice to pass an option, or nothing if the caller has passed it."""
        return advice if getattr(self, name) is None else ""

    def note(self, sentence: str) -> None:
        self.notes.append(sentence)

    def quiet(self) -> "Options":
        """Return a copy whose notes go unheard, for a reading that is only a trial."""
        return dataclasses.replace(self, notes=[])


def _can_delimit(mark: str) -> bool:
    return len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'


def _texts(name: str, given: Any) -> tuple[str, ...]:
    """Return one text or number, or a list of them, as distinct texts."""
    given = [given] if isinstance(given, str | numbers.Real) else () if given is None else given
    items = to_tuple(name, given, "texts")
    for item in items:
        check_type(f"Each item of {name}", item, str | numbers.Real, "text")
    return tuple(dict.fromkeys(map(str, items)))


def _conditions(where: Any) -> dict[str, tuple[str, ...]]:
    """Return the texts that each column may hold. None stands for an empty cell."""
    if not isinstance(where, Mapping | None):
        raise ArgumentTypeError(
            f"where must map columns to values, as {{'chosen': 1}} does, got {quoted(where)}."
        )
    return {
        str(name): tuple(map(cell_text, x if is_list_like(x) else [x]))
        for name, x in (where or {}).items()
    }


def check_categories(
    name: str, labels: Collection[str], options: Options, observations: int | None = None
) -> None:
    """Refuse too many categories, or nearly one for each observation, unless they are joined."""
    if options.max_categories is not None:
        return
    distinct = len(labels)
    if distinct > MAX_CATEGORIES:
        problem = f"at least {distinct:,} different values, past the limit of {MAX_CATEGORIES:,}"
    elif observations and distinct >= 100 and distinct > 0.9 * observations:
        problem = f"{distinct:,} different values in only {observations:,} observations"
    else:
        return
    separator = likely_separator(labels, distinct)
    if separator is not None and separator != options.separator:
        raise ValueError(f"{quoted(name)} has {problem}. {ask_separator(separator)}")
    ask = options.unless_given("category", f" If so, name another column as {option('category')}.")
    raise ValueError(
        f"{quoted(name)} has {problem}. Are they identifiers or measurements?{ask} {ASK_FEWER}"
    )
