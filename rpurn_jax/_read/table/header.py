"""Where a table starts among rows of cells, whether it has a header, and its columns by name."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.dates import looks_like_date
from rpurn_jax._read.cells.numerals import is_number
from rpurn_jax._read.cells.text import cell_text, fold, is_usual_name, name_key, trim
from rpurn_jax._read.options import ROLES, Options

Rows = list[list[Any]]
MAX_COLUMNS = 20_000
HEAD_ROWS = 200
Row = list[str]
_ASK_WIDE = f"If each row is a cluster, pass {option('wide', True)}."


def text_row(cells: Sequence[Any]) -> Row:
    """Return the cells as trimmed text, up to the last that is filled."""
    row = [trim(cell_text(cell)) for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def names_found(rows: Sequence[Sequence[str]], options: Options) -> list[int]:
    """Return how many of the columns asked for each row names."""
    wanted = set(map(name_key, [*options.column_names, *order_parts(options)]))
    keys = {cell: name_key(cell) for cell in set().union(*rows)}
    return [len(wanted.intersection(map(keys.get, row))) for row in rows]


def order_parts(options: Options) -> list[str]:
    """Return the columns that an order such as "block,trial" lists, if it is not one's name."""
    parts = [part.strip() for part in (options.order or "").split(",")]
    return parts if len(parts) > 1 else []


def named_header(head: list[Row], options: Options) -> int | None:
    """Return the row that holds most of the columns asked for, if any does."""
    if options.header is False or not options.column_names or not head:
        return None
    # A title may repeat a column's name, but is shorter than the header.
    scores = list(zip(names_found(head, options), map(len, head), strict=True))
    return scores.index(max(scores)) if max(scores)[0] else None


def _first_table_row(head: list[Row]) -> int:
    """Return the first row that is not a title, a comment or a detail of the export."""
    filled = [i for i, row in enumerate(head) if row and not row[0].startswith(("# ", "```"))]
    if not filled:
        raise ValueError("The input is empty.")
    widths = Counter(len(head[i]) for i in filled)
    width = max(widths, key=lambda width: (widths[width], width))
    full = [i for i in filled if len(head[i]) >= width and 2 * sum(map(bool, head[i])) >= width]
    full = full or filled
    for i in full[1:10]:
        # Details of the export may be as wide as the table, but a blank row sets them apart.
        if not head[i - 1] and _opens_table(head[: i + 1], head[i + 1 :]):
            return i
    return full[0]


def _opens_table(above: list[Row], below: list[Row]) -> bool:
    if len(above[-1]) > 1:
        return _names_values(above[-1], below)
    labels = filled_cells(below, 0)
    return 2 * len(set(labels)) < len(labels) and set(labels).isdisjoint(filled_cells(above, 0))


def table_start(head: list[Row], options: Options) -> tuple[int, bool | None]:
    """Return the table's first row, and whether it is a header: None if its cells must tell."""
    if (start := named_header(head, options)) is not None:
        return start, True
    implied = options.header is None and options.column_names
    return _first_table_row(head), True if implied else options.header


def locate_table(head: list[Row], options: Options) -> tuple[int, Row | None]:
    """Return the first row of data, and the header if there is one."""
    start, has_header = table_start(head, options)
    if has_header is None:
        has_header = _guess_header(head[start], head[start + 1 :], options)
    note_skipped(head[:start], options)
    return (start + 1, head[start]) if has_header else (start, None)


def note_skipped(rows: list[Row], options: Options) -> None:
    if titles := [" ".join(row).strip() for row in rows if row]:
        options.note(f"Skipped {counted(len(titles), 'row')} above the table: {listed(titles, 2)}.")


def note_header(first: Row, is_header: bool, options: Options) -> None:
    taken, other = ("a header", "data") if is_header else ("data", "a header")
    options.note(
        f"The first row ({listed(first, 3)}) was read as {taken}. "
        f"If it is {other}, pass {option('header', not is_header)}."
    )


def have_one_more(rows: list[Row], raw: Rows, named: int) -> bool:
    """Whether every row has a cell more than the header has, and starts differently."""
    return (
        len(rows) > 1
        and all(len(cells) == named + 1 and row for row, cells in zip(rows, raw, strict=True))
        and any(len(row) > named for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def note_row_names(options: Options) -> None:
    options.note(
        "Every row has one cell more than the header, so the first was read as the row's name, as "
        "R writes it. If the last cell is the odd one, give it a name in the header."
    )


def _guess_header(first: Row, below: list[Row], options: Options) -> bool:
    recurs = [
        fold(cell) in map(fold, filled_cells(below, i)) for i, cell in enumerate(first) if cell
    ]
    is_path = bool(options.separator) and any(str(options.separator) in cell for cell in first)
    if any(recurs) or is_path or not any(below):
        return False
    if _names_values(first, below) and len(first) > 1:
        return True
    # pandas names a bare column 0, which is also a likely label.
    is_header = not any(map(is_value, first)) and any(
        len(set(column := filled_cells(below, i))) < len(column) for i in range(len(first))
    )
    is_header = is_header or _names_values(first, below) or all(map(is_role, first))
    is_header = is_header or (first == ["0"] and not any(map(is_value, filled_cells(below, 0))))
    if not all(map(is_role, first)):
        note_header(first, is_header, options)
    return is_header


def is_role(name: str) -> bool:
    return any(is_usual_name(name, role) for role in ("category", "cluster", "order"))


def _names_values(row: Row, below: list[Row]) -> bool:
    """Whether a row holds only words, and one stands above numbers or dates."""
    return not any(map(is_value, row)) and any(
        cell and (column := filled_cells(below, i)) and all(map(is_value, column))
        for i, cell in enumerate(row)
    )


def is_value(text: str) -> bool:
    return is_number(text) or looks_like_date(text)


def filled_cells(rows: list[Row], position: int) -> Row:
    return [row[position] for row in rows if position < len(row) and row[position]]


def column_names(header: Row | None, width: int) -> Row:
    """Number the columns from 1 if there is no header."""
    if header is None:
        return [str(position + 1) for position in range(width)]
    return header + [""] * (width - len(header))


def find_column(
    names: Sequence[str], wanted: str, role: str, options: Options | None = None
) -> int:
    matches = [i for i, name in enumerate(names) if name == wanted]
    matches = matches or [i for i, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} columns are named {quoted(wanted)}. Rename all but one.")
    if not matches:
        hint = ""
        if len(names) == 1 and options is not None and options.delimited:
            given = options.delimiter
            ask = f"they are not parted by {given!r}" if given else f"pass {option('delimiter')}"
            hint = f" If those are several, {ask}."
        raise ValueError(
            f"There is no column {quoted(wanted)} for {option(role)}. "
            f"The columns are {listed(names, 30)}.{hint}"
        )
    return matches[0]


def named_columns(names: Sequence[str], options: Options) -> dict[str, int]:
    """Return the position of each column that the caller named, by its role."""
    asked = {role: getattr(options, role) for role in ROLES}
    by_role = {
        role: find_column(names, x, role, options) for role, x in asked.items() if x is not None
    }
    if len(set(by_role.values())) < len(by_role):
        roles = " and ".join(option(role) for role in by_role)
        raise ValueError(f"{roles} must name different columns.")
    return by_role


def check_columns(columns: int, advice: str = _ASK_WIDE) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {columns:,} columns, past the limit of {MAX_COLUMNS:,}. {advice}"
        )
