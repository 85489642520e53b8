"""CSV and its relatives, read without keeping a Python string for each cell."""

import contextlib
import csv
import io
import itertools
import re
import sys
from collections import Counter, deque
from collections.abc import Iterator

import pandas as pd

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._read.cells.dates import dotted_dates, iso_times, looks_like_date
from rpurn_jax._read.cells.numerals import number_readings
from rpurn_jax._read.cells.text import encode, is_blank, is_usual_name, name_key
from rpurn_jax._read.options import Options, check_categories
from rpurn_jax._read.table.header import (
    HEAD_ROWS,
    Row,
    check_columns,
    column_names,
    have_one_more,
    locate_table,
    names_found,
    note_row_names,
    text_row,
)

# Commas come last, so that they lose a draw: they also occur in numbers and in prose.
_DELIMITERS = "\t;|,"
_ONE_COLUMN = "\x1f"
_QUOTED_WORDS = re.compile(r'"[^"]*"( ("[^"]*"|[\d.eE+-]+|NA|TRUE|FALSE))+')
_EMPTY_CELLS = re.compile(rb'(?:[,;|] ?(?:"")?)+$')
_LONGEST_TAIL = 200
_SAMPLE_BYTES = 2**18
_CHUNK_CELLS = 2**20
# NumPy's kinds for the columns that are not kept as text.
_KINDS = {"integers": "iu", "floats": "f", "times": "M"}


class Delimited:
    """UTF-8 text with a row on each line."""

    def __init__(self, data: bytes, options: Options) -> None:
        declared = re.match(rb'"?sep=([ -~\t])"?\n', data, re.IGNORECASE)
        data = b"\n" + data[declared.end() :] if declared else data
        self.data = _without_last_blank_lines(data)
        self.options = options
        sample = self.data[:_SAMPLE_BYTES].decode(errors="ignore")
        given = options.delimiter or (declared[1].decode() if declared else None)
        self.delimiter = given or _detect_delimiter(sample, options)
        self.spaced = _is_spaced(sample, self.delimiter)
        if self.delimiter == _ONE_COLUMN:
            self.data = _without_empty_cells(self.data, options)
        options.delimited, options.semicolons = True, self.delimiter == ";"

    def rows(self) -> list[list[str]]:
        """Return every row, each at its own length."""
        rows = [list(map(sys.intern, row)) for row in self._records()]
        self._check_quotes(len(rows))
        return rows

    def table(self) -> pd.DataFrame:
        """Return the rows below the header as text, indexed by their numbers in the file."""
        raw = []
        for row in itertools.islice(self._records(), HEAD_ROWS):
            check_columns(len(row))
            raw.append(row)
        head = list(map(text_row, raw))
        if max(map(len, head), default=0) == 1 and len(head) == HEAD_ROWS:
            head += self._first_label_again(head)
        start, header = locate_table(head, self.options)
        named = 0 if header is None else len(raw[start - 1])
        if header is not None and self._has_row_names(head[start:], raw[start:], named):
            header, named = ["", *header], named + 1
        names = column_names(header, max([1, named, *map(len, raw[start:])]))
        # pandas cuts a long row short if it opens a chunk, so a spare column catches the excess.
        padded = [*names, ""]
        table = self._parse(start, padded, _plan_columns(padded, head[start:], self.options))
        table.index += start + 1
        for position in range(named or len(names), len(padded)):
            _check_unused(table, position, named or len(names), self.options)
        for position in range(named or len(names), len(padded)):
            del table[position]
        self._check_quotes(start + len(table))
        table.columns = names[: table.shape[1]]
        return table

    def _has_row_names(self, rows: list[Row], raw: list[Row], named: int) -> bool:
        """Whether each row starts with its own name, for which R's write.table leaves no cell."""
        if not have_one_more(rows, raw, named):
            return False
        numbered = all(row[0] == str(i) for i, row in enumerate(rows, 1))
        # Commas inside numbers or text also add a cell to each row, but R would write quotes.
        in_doubt = self.delimiter == "," and b'\n"' not in self.data[:_SAMPLE_BYTES]
        if in_doubt and not numbered:
            for left, right in itertools.pairwise(zip(*raw, strict=True)):
                in_number = all(x.lstrip("-").isdigit() for x in (*left, *right))
                if in_number or all(x.startswith(" ") for x in right):
                    return False
        if in_doubt or not numbered:
            note_row_names(self.options)
        return True

    def _records(self, strict: bool = False) -> Iterator[list[str]]:
        lines = io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="\n")
        reader = csv.reader(
            lines, delimiter=self.delimiter, skipinitialspace=self.spaced, strict=strict
        )
        line = 1
        try:
            for row in reader:
                yield row
                line = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"The row that starts on line {line} has an unclosed quote or an overlong cell "
                f"({quoted(error)}). Write a quote inside a quoted cell twice."
            ) from error

    def _check_quotes(self, rows: int) -> None:
        """Refuse a stray quote that has swallowed the rows after it."""
        if b'"' in self.data and rows < self.data.count(b"\n"):
            deque(self._records(strict=True), maxlen=0)

    def _first_label_again(self, head: list[Row]) -> list[Row]:
        """A first line that recurs, however far down, is a label and not a header."""
        first = next(row for row in head if row)
        pattern = rb'(?m)^"?%s"?$' % re.escape(first[0].encode())
        return [first] * len(list(itertools.islice(re.finditer(pattern, self.data), 1, 2)))

    def _parse(self, start: int, names: Row, plan: list[str]) -> pd.DataFrame:
        lines = io.BytesIO(self.data)
        for row in itertools.islice(self._records(), start):
            for _ in range(1 + "".join(row).count("\n")):
                lines.readline()
        # pandas takes the width from the first line, and then holds every row to it.
        ruler = self.delimiter.join("0" * len(names)).encode() + b"\n"

        def parse(body: bytes | memoryview) -> pd.DataFrame:
            stream, forms = io.BytesIO(ruler + body), plan
            while (table := _parse_chunks(stream, names, forms, self)) is None:
                forms = ["text" if form in _KINDS else form for form in forms]
            return table

        with contextlib.suppress(pd.errors.ParserError):
            return parse(memoryview(self.data)[lines.tell() :])
        try:
            return parse(self._cut_to_width(start, len(names) - 1))
        except pd.errors.ParserError as error:
            raise ValueError(f"The table cannot be read: {quoted(error)}.") from error

    def _cut_to_width(self, start: int, width: int) -> bytes:
        """Write the rows again without the empty cells past the last column."""
        lines = io.StringIO()
        writer = csv.writer(lines, delimiter=self.delimiter, lineterminator="\n")
        for number, row in itertools.islice(enumerate(self._records(strict=True), 1), start, None):
            if "".join(row[width:]).strip():
                raise ValueError(_too_long(number, row, width, self.options))
            writer.writerow(row[:width])
        return lines.getvalue().encode()


def _without_last_blank_lines(data: bytes) -> bytes:
    tail = data[-_SAMPLE_BYTES:]
    end = data.find(b"\n", len(data) - len(tail) + len(tail.rstrip(b"\n\t ,;")))
    return data if end < 0 else data[: end + 1]


def _without_empty_cells(data: bytes, options: Options) -> bytes:
    """In one column, take "open,,," for "open": and "open," too, if other lines suggest it."""
    endings = (b",", b";", b"||", b'""')
    if options.separator in (",", ";", "|") or not any(
        ending + b"\n" in data or data.endswith(ending) for ending in endings
    ):
        return data
    lines = data.split(b"\n")
    tails = {x: tail for x in set(lines) if (tail := _EMPTY_CELLS.search(x[-_LONGEST_TAIL:]))}
    stems = {line: line.removesuffix(tail[0]) for line, tail in tails.items()}
    several = any(len(re.findall(rb"[,;|]", tail[0])) > 1 for tail in tails.values())
    bare = set(lines) - {b""}
    padded = {x: y for x, y in stems.items() if y in bare or (several and len(x) > 1)}
    if padded:
        examples = listed(sorted(line.decode() for line in padded), 3)
        options.note(
            f"Left out the empty cells at the end of {examples}. If those marks belong to the "
            f"labels, pass {option('delimiter', 'tab')}."
        )
    return b"\n".join(padded.get(line, line) for line in lines)


def _detect_delimiter(sample: str, options: Options) -> str:
    def score(delimiter: str) -> tuple[int, float, float]:
        lines = sample.split("\n")[:HEAD_ROWS]
        spaced = _is_spaced(sample, delimiter)
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced))
        except csv.Error:
            return 0, 0, 0
        rows = [row for row in rows if row]
        split = [row for row in rows if len(row) > 1]
        num_named = max(names_found(split, options), default=0)
        widths = Counter(map(len, split))
        total = max(len(rows), 1)
        return num_named, len(split) / total, max(widths.values(), default=0) / total

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    # The separator may part the columns too, with quotes around each sequence, if names say so.
    if options.separator in scores and not scores[options.separator][0]:
        del scores[options.separator]
    best = max(scores, key=scores.__getitem__)
    num_named, share, _ = scores[best]
    if num_named or share >= 0.5 or (share and options.wide):
        return best
    # Spaces are common inside labels, so only two names of columns, or quotes, vouch for them.
    quoted_words = any(map(_QUOTED_WORDS.fullmatch, sample.split("\n", 2)[:2]))
    return " " if score(" ")[0] > 1 or quoted_words else _ONE_COLUMN


def _is_spaced(sample: str, delimiter: str) -> bool:
    """Whether spaces follow the delimiter where they would hide a quote or make empty cells."""
    return delimiter == " " or f'{delimiter} "' in sample


def _check_unused(table: pd.DataFrame, position: int, named: int, options: Options) -> None:
    if not (blank := encode(table[position]).where(is_blank)).all():
        row = table.iloc[blank.argmin()]
        raise ValueError(
            _too_long(table.index[blank.argmin()], text_row(row.tolist()), named, options)
        )


def _too_long(number: int, row: Row, width: int, options: Options) -> str:
    ask = options.unless_given("delimiter", f", or pass {option('delimiter')}")
    return (
        f"Row {number} has {len(row)} cells where the table has {width}: {listed(row, 8)}. "
        f"Put cells that hold the delimiter in quotes{ask}."
    )


def _plan_columns(names: Row, head: list[Row], options: Options) -> list[str]:
    """Say how to hold each column, judging by the first rows.

    Only one that gives the order becomes numbers or times: a label such as "01" must stay text.
    """
    category, cluster, group, order = (
        name and name_key(name)
        for name in (options.category, options.cluster, options.group, options.order)
    )
    plan, selecting = [], set(map(name_key, options.where))
    for i, key in enumerate(map(name_key, names)):
        cells = [row[i] if i < len(row) else "" for row in head if row]
        orders = key == order or (is_usual_name(key, "order") and len(names) > 1)
        if key in (category, cluster, group, *selecting):
            is_final = key == category and options.separator is None and not selecting
            plan.append("categories" if is_final else "repeats")
        elif orders and all(map(str.isdigit, cells)):
            plan.append("integers")
        elif orders and _are_plain_decimals(cells) and options.decimal != ",":
            plan.append("floats")
        elif orders and all(map(looks_like_date, cells)):
            plan.append("times")
        else:
            plan.append("repeats" if 2 * len(set(cells)) < len(cells) else "text")
    return plan


def _are_plain_decimals(cells: Row) -> bool:
    return list(number_readings(cells, None)) == ["."] and dotted_dates(cells) is None


def _parse_chunks(
    stream: io.BytesIO, names: Row, plan: list[str], text: Delimited
) -> pd.DataFrame | None:
    """Read the rows below the stream's first line. Return None if some do not fit the plan."""
    parts: list[list[pd.Series]] = [[] for _ in plan]
    stream.seek(0)
    with pd.read_csv(
        stream,
        sep=text.delimiter,
        skipinitialspace=text.spaced,
        header=0,
        names=range(len(plan)),
        dtype={i: object for i, form in enumerate(plan) if form not in ("integers", "floats")},
        na_filter=False,
        skip_blank_lines=False,
        chunksize=max(_CHUNK_CELLS // len(plan), 1000),
        low_memory=False,
    ) as chunks:
        for chunk in chunks:
            if chunk.empty:
                return chunk
            for i, form in enumerate(plan):
                part = iso_times(chunk[i]) if form == "times" else chunk[i]
                if part is None or part.dtype.kind not in _KINDS.get(form, "O"):
                    return None
                if form in ("categories", "repeats"):
                    part = _categorical(part)
                if form == "categories":
                    check_categories(names[i], part.cat.categories, text.options)
                parts[i].append(part)
    table = pd.DataFrame({i: _joined(part) for i, part in enumerate(parts)}, copy=False)
    fits = (table[i].dtype.kind in _KINDS.get(form, "O") for i, form in enumerate(plan))
    return table if all(fits) else None


def _categorical(texts: pd.Series) -> pd.Series:
    # Asking read_csv for a categorical would let it turn "007" into 7.
    codes, labels = pd.factorize(texts.to_numpy())
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object)))


def _joined(parts: list[pd.Series]) -> pd.Series:
    if isinstance(parts[0].dtype, pd.CategoricalDtype):
        return pd.Series(pd.api.types.union_categoricals(parts), copy=False)
    return pd.concat(parts, ignore_index=True)
