"""How a source is to be read."""

import dataclasses
from typing import Any

from rpurn_jax._data.messages import option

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
    wide: bool = False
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
        for name in ("category", "cluster", "order", "count", "group"):
            value = getattr(self, name)
            if hasattr(value, "__len__") and not isinstance(value, str):
                raise ValueError(f"{name} must name one column, got a {type(value).__name__}.")
            setattr(self, name, None if value is None else str(value))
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
        asked = (self.category, self.cluster, self.order, self.count, self.group)
        return [name for name in asked if name and not name.isdigit()]


def _can_delimit(mark: Any) -> bool:
    return isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'
