"""Tables of counts: which cells are labels, and which are counts."""

import itertools

import numpy as np

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.cells.numerals import is_number
from rpurn_jax._read.cells.text import (
    Coded,
    encode,
    fold,
    is_blank,
    is_usual_name,
    name_key,
    objects,
)
from rpurn_jax._read.options import Options
from rpurn_jax._read.table.header import (
    HEAD_ROWS,
    Row,
    Rows,
    check_columns,
    column_names,
    named_columns,
    note_header,
    note_skipped,
    table_start,
    text_row,
)


def split_header(header: Row | None, rows: Rows, options: Options) -> tuple[Row, list[Coded]]:
    """Return the names and the cells of the columns, without blank rows and blank columns."""
    check_columns(max(map(len, rows), default=0), "Give each count a row of its own.")
    body = list(map(text_row, rows))
    if header is None:
        start, has_header = table_start(body[:HEAD_ROWS], options)
        note_skipped(body[:start], options)
        body = body[start:]
        if has_header or (has_header is None and _guess_header(body[0], options)):
            header, body = body[0], body[1:]
    body = [row for row in body if row]
    if not body:
        raise ValueError("There are no counts below the header.")
    names = column_names(header, max(map(len, body)))
    columns = [
        (name, encode(objects(cells)))
        for name, *cells in itertools.zip_longest(names, *body, fillvalue="")
        if any(cells) or (name and header is not None)
    ]
    return [name for name, _ in columns], [column for _, column in columns]


def _guess_header(first: Row, options: Options) -> bool:
    if not any(map(is_number, first)) or not first[0]:
        return True
    numbers = [int(cell) for cell in first if cell.isdecimal()]
    steps = np.diff(numbers)
    has_words = not all(map(is_number, first[1:]))
    if len(first) == 3 and len(numbers) == 1 and first[-1].isdecimal():
        is_header = False
    elif len(steps) and (steps == 1).all() and (len(steps) > 1 or numbers[0] <= 1):
        is_header = True
    elif has_words or (len(steps) and (steps > 0).all()):
        raise ValueError(
            f"The first row ({listed(first)}) may hold names or counts. "
            f"Pass {option('header', True)} or {option('header', False)}."
        )
    else:
        is_header = False
    note_header(first, is_header, options)
    return is_header


def count_columns(
    names: Row, columns: list[Coded], options: Options
) -> tuple[dict[str, int], list[int]]:
    """Return the columns of labels by their roles, and the columns of counts."""
    roles = named_columns(names, options)
    given = set(roles)
    ask_count = f"Pass the column of counts as {option('count')}, one of {listed(names, 30)}."
    free = [i for i in range(len(names)) if i not in roles.values()]
    numeric = [i for i in free if _holds_numbers(columns[i])]
    if len(free) > 1 and 0 in numeric and "cluster" not in roles and _labels_rows(names, columns):
        numeric.remove(0)
    usual = [i for i in numeric if is_usual_name(names[i], "count")]
    # Beside other counts, "n" is their total or the answer no.
    usual = [i for i in usual if name_key(names[i]) != "n" or len(numeric) == 1]
    if "count" not in roles and len(usual or numeric) == 1 and len(names) > 1:
        roles["count"] = (usual or numeric)[0]
    if "count" in roles:
        _choose_labels(names, columns, roles, numeric)
        counting = [roles["count"]]
        if not (given or usual) and len(roles) < len(names):
            raise ValueError(f"Only {quoted(names[counting[0]])} holds numbers. {ask_count}")
    elif "category" in roles:
        raise ValueError(ask_count)
    else:
        if "cluster" not in roles and 0 not in numeric and len(names) > 1:
            roles["cluster"] = 0
        # Further right, only a text that differs on every row is surely a name, not a remark.
        words = [i for i in free if i not in numeric]
        if "cluster" not in roles and len(words) == 1 and _names_each_row(columns[words[0]]):
            roles["cluster"] = words[0]
        counting = [i for i in range(len(names)) if i not in roles.values()]
    if len(counting) < 2 and "category" not in roles:
        raise ValueError(
            f"Expected a column of counts for each category, or a column of categories beside "
            f"one of counts. The columns are {listed(names, 30)}."
        )
    _note_guesses(names, columns, roles, given, options)
    return roles, counting


def _holds_numbers(column: Coded) -> bool:
    """Whether most cells are numbers: one slip does not turn counts into labels."""
    filled = ~column.where(is_blank)
    return bool(2 * column.where(lambda text: is_number(fold(text))).sum() >= filled.sum())


def _names_each_row(column: Coded) -> bool:
    return 1 < len(column.codes) == len(column.texts) and not any(
        is_blank(text) or is_number(fold(text)) for text in column.texts
    )


def _labels_rows(names: Row, columns: list[Coded]) -> bool:
    """Whether a first column of numbers holds labels, such as years or ratings."""
    name = name_key(names[0])
    if name in ("", "id", "index", "year") or any(
        is_usual_name(name, role) for role in ("cluster", "category")
    ):
        return True
    texts = [columns[0].texts[code] for code in columns[0].codes]
    steps = np.diff([int(text) for text in texts if text.isdecimal()])
    return not is_usual_name(name, "count") and len(steps) > 1 and bool((steps == 1).all())


def _choose_labels(
    names: Row, columns: list[Coded], roles: dict[str, int], numeric: list[int]
) -> None:
    free = [i for i in range(len(names)) if i not in roles.values()]
    if "category" not in roles and free:
        free.sort(
            key=lambda i: (
                is_usual_name(names[i], "category"),
                not is_usual_name(names[i], "cluster"),
                i not in numeric,
                i < roles["count"],
            )
        )
        roles["category"] = free.pop()
    if "category" not in roles or "cluster" in roles or not free:
        return
    if len(columns[roles["category"]].texts) < len(columns[0].codes):
        words = [i for i in free if i not in numeric] or free
        if len(words) > 1:
            raise ValueError(
                f"Categories repeat. Pass as {option('cluster')} one of "
                f"{listed([names[i] for i in words])}."
            )
        roles["cluster"] = words[0]


def _note_guesses(
    names: Row, columns: list[Coded], roles: dict[str, int], given: set[str], options: Options
) -> None:
    if "count" in roles:
        certain = {"count", "category"} if len(names) == 2 else set()
    elif "cluster" in roles:
        certain = set() if _holds_numbers(columns[0]) else {"cluster"}
    else:
        if len(columns[0].codes) > 1:
            options.note(
                "Every column was read as a category. If the first names the clusters, pass "
                f"{option('cluster', names[0])}."
            )
        return
    guesses = [
        option(role, names[i])
        for role, i in sorted(roles.items())
        if role not in given | certain and not is_usual_name(names[i], role)
    ]
    if guesses:
        options.note(f"Guessed {', '.join(guesses)}.")
    if "count" in roles and (unused := [x for i, x in enumerate(names) if i not in roles.values()]):
        options.note(f"Not used: {listed(unused)}.")
