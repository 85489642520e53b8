"""The body of a delimited file as columns, without keeping a Python string for each cell."""

from typing import Any

import pandas as pd

from rpurn_jax._read.columns import is_usual_name, name_key
from rpurn_jax._read.dates import dotted_dates, iso_times, looks_like_date
from rpurn_jax._read.header import Row
from rpurn_jax._read.limits import check_categories
from rpurn_jax._read.numerals import number_readings
from rpurn_jax._read.options import Options

_CHUNK_CELLS = 2**20
# NumPy's kinds for the columns that are not kept as text.
_KINDS = {"integers": "iu", "floats": "f", "times": "M"}


def plan_columns(names: Row, head: list[Row], options: Options) -> list[str]:
    """Say how to hold each column, judging by the first rows.

    Only one that gives the order becomes numbers or times: a label such as "01" must stay text.
    """
    category, cluster, group, order = (
        name and name_key(name)
        for name in (options.category, options.cluster, options.group, options.order)
    )
    plan = []
    for i, key in enumerate(map(name_key, names)):
        cells = [row[i] if i < len(row) else "" for row in head if row]
        orders = key == order or (is_usual_name(key, "order") and len(names) > 1)
        if key in (category, cluster, group):
            plan.append("categories" if key == category else "repeats")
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


def parse_columns(stream: Any, names: Row, plan: list[str], **dialect: Any) -> pd.DataFrame:
    """Read the rows below the stream's first line, which must be as wide as the table."""
    table = _parse(stream, names, plan, dialect)
    if table is None:
        return parse_columns(stream, names, ["text" if x in _KINDS else x for x in plan], **dialect)
    return table


def _parse(stream: Any, names: Row, plan: list[str], dialect: Any) -> pd.DataFrame | None:
    """Return None if later rows do not fit the plan."""
    parts: list[list[pd.Series]] = [[] for _ in plan]
    stream.seek(0)
    with pd.read_csv(
        stream,
        header=0,
        names=range(len(plan)),
        dtype={i: object for i, form in enumerate(plan) if form not in ("integers", "floats")},
        na_filter=False,
        skip_blank_lines=False,
        chunksize=max(_CHUNK_CELLS // len(plan), 1000),
        low_memory=False,
        **dialect,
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
                    check_categories(names[i], len(part.cat.categories))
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
