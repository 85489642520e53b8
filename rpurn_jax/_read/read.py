"""Reading labelled observations from files and data frames."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._read.options import Options
from rpurn_jax._read.stages import read_observations
from rpurn_jax._read.table.sources import Source
from rpurn_jax._warnings import InputWarning, warn


def read(
    source: Source,
    category: str | None = None,
    cluster: str | None = None,
    order: str | list[str] | None = None,
    *,
    wide: bool = False,
    categories: Iterable[Hashable] | None = None,
    missing: Literal["drop", "refuse", "keep"] = "drop",
    reverse: bool = False,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "my"] | None = None,
    group: str | None = None,
    covariates: Iterable[str] | None = None,
    steps: str | Iterable[str] | None = None,
    missing_marks: str | float | Iterable[str | float] | None = None,
    header_rows: int | None = None,
    separator: str | None = None,
    stops: Literal["drop", "keep"] | None = None,
    end: str | None = None,
    duration: str | None = None,
    step_length: float | str | None = None,
    day_start: str | None = None,
    where: Mapping[str, Any] | None = None,
    unique: str | Iterable[str] | None = None,
    match_case: bool | None = None,
    max_categories: int | None = None,
) -> Sequences:
    """Read observations, and put each cluster's in time order.

    Labels are text. Whatever was guessed, merged or dropped is told in the result's `notes`, and
    as an `InputWarning`. Options left at None are detected.

    Args:
        source: a path, "-" for standard input, or a file object, holding CSV, TSV, JSON,
            FASTA, Parquet, Excel, Stata or SPSS, compressed or not; a pandas or Polars frame; or
            a list of labels.
        category: the column of categories. Without it, obvious columns are guessed.
        cluster: the column that says which sequence a row belongs to. Without it, there is one.
        order: the column of numbers or dates to sort by, which is kept as `times`. Without it,
            rows keep their order. Several, such as ["block", "trial"], sort by each in turn.
        wide: whether each row is a whole cluster, with its observations from left to right.
        categories: the labels in the order wanted, which may include some never observed.
        missing: "drop" observations with an empty cell, "refuse" them, or "keep" an empty
            category as "(empty)".
        reverse: whether the newest observation comes first. With `order`, this is detected.
        header: whether a file's table starts with names. If not, columns are "1", "2" and so on.
        sheet: a workbook's sheet, by name or by number counting from 1.
        encoding: the encoding of a text file that has no byte-order mark, such as "cp1251".
        delimiter: the character between cells.
        decimal: the decimal mark.
        date_order: whether 01/02/2024 has the day or the month first; "my" if Nov-23 is a month
            and a year.
        group: the column that names each cluster's group, such as its arm of an A/B test.
            It is never guessed.
        covariates: columns of numbers, dates or levels to keep with the observations, for the
            `formula` of a fit. Dates become days since 1970 began.
        steps: the columns of a wide table that hold the observations: names, a range such as
            "t1:t12", a pattern such as "week*", or the stem "crop" of "crop1" and "crop2". It
            implies `wide`.
        missing_marks: what stands for a missing value, such as ["*", -99]. Those cells are empty.
        header_rows: how many rows the header has. The first names the columns.
        separator: what parts the labels where a cell holds a whole sequence, such as ">". With ""
            each character is a label.
        stops: whether to "drop" or "keep" the rows that a column marks as STOP.
        end: the column in which each spell ends, to expand spells into steps. `order` holds their
            beginnings.
        duration: in place of `end`, the column of the spells' lengths.
        step_length: the length of one step of a spell, as a number, or as a time such as "15min"
            or "month". By default 1 for whole numbers, and a day or a month for dates.
        day_start: where `order` holds clock times, when a day begins, such as "18:00".
        where: the rows to read, as the value or values that each of some columns must hold, such
            as {"chosen": 1}.
        unique: the column or columns that identify an observation. Of a cluster's rows that agree
            in them, only the first is read.
        match_case: whether labels that differ only in case stay apart. By default only keys such
            as "7Hq2Zk" do.
        max_categories: if there are more categories than this, the commonest are kept, and the
            rest are joined as "(other)", which makes this many. So are any that `categories` omits.

    Returns:
        The observations, with clusters sorted by their labels.

    Raises:
        ValueError: if the data is malformed, ambiguous or past a limit.
        OSError: if the file cannot be opened.
        ImportError: if the format needs an extra that is not installed.

    Example:
        >>> visits = {"shop": ["b", "a", "a"], "day": [1, 1, 2], "paid": ["cash", "cash", "card"]}
        >>> data = rp.read(visits, category="paid", cluster="shop", order="day")
        >>> data.clusters, data.categories
        (('a', 'b'), ('card', 'cash'))
        >>> [codes.tolist() for codes in data.to_arrays()]
        [[1, 0], [1]]
    """
    options = Options(
        category=category,
        cluster=cluster,
        order=order,
        wide=wide,
        categories=categories,
        missing=missing,
        reverse=reverse,
        header=header,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        group=group,
        covariates=covariates,
        steps=steps,
        missing_marks=missing_marks,
        header_rows=header_rows,
        separator=separator,
        stops=stops,
        end=end,
        duration=duration,
        step_length=step_length,
        day_start=day_start,
        where=where,
        unique=unique,
        match_case=match_case,
        max_categories=max_categories,
    )
    reading = read_observations(source, options)._asdict()
    rows_moved = reading.pop("rows_moved")
    data = Sequences(**reading)
    object.__setattr__(data, "_rows_moved", rows_moved)
    warn(map(InputWarning, data.notes))
    return data
