"""How a source is to be read, and the notes made on the way."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

from rpurn_jax._core.arguments import check_type
from rpurn_jax._data.labels import to_tuple
from rpurn_jax._data.messages import option, quoted
from rpurn_jax._data.sequences import MAX_CATEGORIES

ROLES = ("category", "cluster", "order", "count", "group")
ASK_COLUMNS = f" Check {option('cluster')} and {option('category')}."
_CHOICES: dict[str, tuple[Any, ...]] = {
    "wide": (False, True),
    "reverse": (False, True),
    "header": (None, False, True),
    "decimal": (None, ".", ","),
    "date_order": (None, "dmy", "mdy"),
    "missing": ("drop", "refuse", "keep"),
}


@dataclasses.dataclass
class Options:
    """The caller's choices, as `read` describes them, and what is found out while reading."""

    category: str | None = None
    cluster: str | None = None
    order: str | None = None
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
    semicolons: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if not isinstance(value, str | int | None) or value not in choices:
                raise ValueError(f"{option(name)} must be one of {choices}, got {value!r}.")
        for name in ROLES:
            value = getattr(self, name)
            if hasattr(value, "__len__") and not isinstance(value, str):
                raise ValueError(f"{name} must name one column, got a {type(value).__name__}.")
            setattr(self, name, None if value is None else str(value))
        names = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        names = to_tuple("covariates", () if names is None else names, "the names of columns")
        for name in names:
            check_type("Each name in covariates", name, str | int, "text")
        self.covariates = tuple(dict.fromkeys(map(str, names)))
        if self.covariates and self.wide:
            raise ValueError(
                f"Covariates need a row for each observation, so not {option('wide', True)}."
            )
        for name in ("encoding", "delimiter"):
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
        asked = (*(getattr(self, role) for role in ROLES), *(self.covariates or ()))
        return [name for name in asked if name and not name.isdigit()]

    def note(self, sentence: str) -> None:
        self.notes.append(sentence)

    def quiet(self) -> "Options":
        """Return a copy whose notes go unheard, for a reading that is only a trial."""
        return dataclasses.replace(self, notes=[])


def _can_delimit(mark: str) -> bool:
    return len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'


def check_categories(name: str, distinct: int, observations: int | None = None) -> None:
    """Refuse too many categories, or nearly one for each observation."""
    if distinct > MAX_CATEGORIES:
        problem = f"at least {distinct:,} different values, past the limit of {MAX_CATEGORIES:,}"
    elif observations and distinct >= 100 and distinct > 0.9 * observations:
        problem = f"{distinct:,} different values in only {observations:,} observations"
    else:
        return
    raise ValueError(
        f"{quoted(name)} has {problem}. Are they identifiers or "
        f"measurements? Pass the column of categories as {option('category')}."
    )
