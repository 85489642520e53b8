"""Rows between the header and the data: a survey's questions, units, or an export's own codes."""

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


def count_subheaders(header: Row, below: list[Row], options: Options) -> int:
    """Return how many of the rows below the header belong to it."""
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
    names, row = list(map(fold, names)), list(map(fold, row))
    if not any(row) or row == names[: len(row)] or any(map(is_value, row)):
        return 0
    signs = 0
    for position, (name, cell) in enumerate(zip(names, row, strict=False)):
        column = [x for x in map(fold, filled_cells(below, position)) if not is_mark(x)]
        if cell in column:
            return 0
        if not column or is_mark(cell):
            continue
        # The next rows may belong to the header too.
        values = all(map(is_value, column[_MOST_ROWS - 1 :] or column))
        if not cell:
            # SurveyMonkey's second row is empty below the respondent's number and dates.
            signs += values and "response" in row
            continue
        asks = cell.endswith(("?", ":")) and not any(x.endswith(cell[-1]) for x in column)
        words = len(cell.split())
        is_question = words > 1 if asks else words > 3 * max(len(x.split()) for x in column)
        is_name = _letters(cell) in (_letters(name), "response", "openendedresponse")
        signs += values or is_question or is_name
    return signs


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text)
