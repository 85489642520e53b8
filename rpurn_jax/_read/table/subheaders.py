"""Rows between the header and the data: a survey's questions, units, or an export's own codes."""

import itertools
import re

from rpurn_jax._data.messages import listed, option
from rpurn_jax._display import counted
from rpurn_jax._read.cells.marks import is_mark
from rpurn_jax._read.cells.text import fold
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import Row, filled_cells, is_value

COLUMNS_WEIGHED = 100
_MOST_ROWS = 3
_SURE = 2


def join_subheaders(header: Row, below: list[Row], options: Options) -> tuple[int, Row]:
    """Return how many rows below the header belong to it, and the names that they complete."""
    count = _count(header, below, options)
    second = below[0] if count and below else []
    names = [(y or x) if _is_unnamed(x) else x for x, y in zip(header, second, strict=False)]
    return count, [*names, *header[len(names) :], *second[len(names) :]]


def _is_unnamed(name: str) -> bool:
    return not name or name.startswith("Unnamed: ")


def _count(header: Row, below: list[Row], options: Options) -> int:
    if options.header_rows is not None:
        return options.header_rows - 1
    # Qualtrics ends its header with a row of its own codes.
    coded = [i for i, row in enumerate(below[:_MOST_ROWS]) if row and '{"ImportId"' in row[-1]]
    count, signs = coded[0] + 1 if coded else 0, 0
    while not coded and count < _MOST_ROWS and len(below) > count + 3:
        if (signs := _signs(header, below[count], below[count + 1 :])) < _SURE:
            break
        count += 1
    if count:
        options.note(
            f"Skipped {counted(count, 'row')} below the names of the columns, as part of the "
            f"header: {listed([x for x in below[0] if x], 3)}. If that is data, pass "
            f"{option('header_rows', 1)}."
        )
    if 0 < signs < _SURE:
        options.note(
            f"The row {listed([x for x in below[count] if x], 3)} was read as data. If it belongs "
            f"to the header, pass {option('header_rows', count + 2)}."
        )
    return count


def _signs(names: Row, row: Row, below: list[Row]) -> int:
    """Count the cells that describe their column. One that could be data outweighs them all."""
    if _lists_choices(names, row, below):
        return _SURE
    names, row = list(map(fold, names)), list(map(fold, row))
    if not any(row) or row == names[: len(row)] or any(map(is_value, row)):
        return 0
    signs, above_values = 0, False
    for position, (name, cell) in enumerate(zip(names, row, strict=False)):
        column = [x for x in map(fold, filled_cells(below, position)) if not is_mark(x)]
        if cell in column:
            return 0
        if not column or not cell or is_mark(cell):
            continue
        # The next rows may belong to the header too.
        values = all(map(is_value, column[_MOST_ROWS - 1 :] or column))
        above_values |= values
        asks = cell.endswith(("?", ":")) and not any(x.endswith(cell[-1]) for x in column)
        words = len(cell.split())
        is_question = words > 1 if asks else words > 3 * max(len(x.split()) for x in column)
        is_name = _letters(cell) in (_letters(name), "response", "openendedresponse")
        signs += is_question or is_name or (values and cell.startswith(("(", "[")))
    # However many there are, words above numbers may be data, such as "absent".
    return signs + above_values


def _lists_choices(names: Row, row: Row, below: list[Row]) -> bool:
    """Whether it is SurveyMonkey's second row, which is empty below the respondent's number."""
    numbers = filled_cells(below, 0)
    if not row or row[0] or len(set(numbers)) < len(below) or not all(map(is_value, numbers)):
        return False
    unnamed = (_is_unnamed(x) and y for x, y in itertools.zip_longest(names, row, fillvalue=""))
    return any(cell.endswith("Response") for cell in row) or any(unnamed)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text)
