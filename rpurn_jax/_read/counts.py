"""Reading a table of counts."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from rpurn_jax._data.limits import check_counts
from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.bytes import blaming_bad_bytes
from rpurn_jax._read.cells.numerals import number_readings
from rpurn_jax._read.cells.text import Coded, encode, fold, is_blank, is_total, objects
from rpurn_jax._read.labels.groups import settle_groups
from rpurn_jax._read.labels.rare import join_rare
from rpurn_jax._read.labels.spelling import to_labels
from rpurn_jax._read.layout.counts import count_columns, split_header
from rpurn_jax._read.layout.observations import EMPTY_LABEL, NEEDS_CLUSTER, ONLY_CLUSTER
from rpurn_jax._read.layout.selection import selected, selecting_columns
from rpurn_jax._read.layout.totals import margin_labels, without_totals
from rpurn_jax._read.options import ASK_COLUMNS, NOT_USED, Options, check_categories
from rpurn_jax._read.table.header import Row, named_columns
from rpurn_jax._read.table.sources import Source, load_rows

_MAX_COUNT = 10**12


def read_counts(source: Source, options: Options) -> pd.DataFrame:
    """Read counts, with a row for each cluster and a column for each category.

    The source has that shape already, or else a row for each count, with columns for its
    category and perhaps its cluster. Naming `category` or `count` selects the second form.
    Totals are checked and left out.

    Returns:
        Integer counts, with clusters sorted and categories in the source's order. Notes are in
        `attrs["notes"]`. `attrs["groups"]` has each row's group, or is None without
        `group`. A cluster that has no group is left out.
    """
    with blaming_bad_bytes(options):
        return _read(source, options)


def _read(source: Source, options: Options) -> pd.DataFrame:
    if isinstance(source, Mapping) and not any(map(pd.api.types.is_list_like, source.values())):
        source = [source]
    names, columns = split_header(*load_rows(source, options), options)
    if options.where:
        names, columns = _selected(names, columns, options)
    grouping = None
    if options.group is not None:
        # Set aside, it can be taken neither for the clusters nor for counts.
        position = named_columns(names, options)["group"]
        grouping = names.pop(position), columns.pop(position)
    roles, counting = count_columns(names, columns, dataclasses.replace(options, group=None))
    used = dict.fromkeys(counting, "count") | {i: role for role, i in roles.items()}
    options.roles = [(name, used.get(i, NOT_USED)) for i, name in enumerate(names)]
    options.roles += [] if grouping is None else [(grouping[0], "group")]
    if grouping is not None and "category" in roles and "cluster" not in roles:
        category = quoted(names[roles["category"]])
        raise ValueError(f"{NEEDS_CLUSTER} {category} was read as the categories.")
    values = np.stack([_whole_numbers(columns[i], names[i], options) for i in counting], axis=1)
    if empty := sum(int(columns[i].where(is_blank).sum()) for i in counting):
        options.note(f"Read {counted(empty, 'empty count')} as 0.")

    rows = np.repeat(np.arange(len(values)), len(counting))
    if "category" in roles:
        labels = columns[roles["category"]]
        clusters = Coded(np.zeros_like(rows), [ONLY_CLUSTER])
    else:
        labels = Coded(np.tile(counting, len(values)), names)
        numbers = [str(row + 1) for row in range(len(values))]
        clusters = Coded(rows, numbers if len(values) > 1 else [ONLY_CLUSTER])
    if "cluster" in roles:
        clusters = columns[roles["cluster"]].take(rows)
    if grouping is not None:
        clusters = _with_totals(clusters, grouping[1].take(rows), numbered="cluster" not in roles)
    spellings, clusters = clusters, to_labels(clusters, "cluster", options)
    check_categories("category", labels.used(), options)
    labels, wanted = to_labels(labels, "category", options), options.categories
    _note_repeats(clusters, labels, options)
    if options.max_categories is not None:
        labels, wanted = _fewer(values.ravel(), clusters, labels, options)
    table = _tabulate(values.ravel(), clusters, labels, options)
    if wanted is not None:
        table = _arranged(table, wanted, options)
    if not table.to_numpy().any():
        raise ValueError("There are no observations: every count is 0.")
    if unseen := list(table.index[table.sum(axis=1) == 0]):
        options.note(f"Left out clusters with no observations: {listed(unseen)}.")
    table, groups = table.drop(index=unseen), None
    if grouping is not None:
        name, cells = grouping
        table, groups = _grouped(table, clusters, spellings, cells.take(rows), name, options)
    table = table.rename_axis(index="cluster", columns="category")
    table.attrs.update(groups=groups, notes=tuple(options.notes))
    return table


def _selected(names: Row, columns: list[Coded], options: Options) -> tuple[Row, list[Coded]]:
    """Return the rows that meet `where`, without the columns that serve only to choose them."""
    selecting = selecting_columns(names, options)
    rows = selected([columns[i] for i in selecting], options)
    spent = set(selecting) - set(named_columns(names, options).values())
    kept = [i for i in range(len(names)) if i not in spent]
    cells = (np.array(columns[i].texts, object)[columns[i].codes[rows]] for i in kept)
    return [names[i] for i in kept], [encode(objects(column)) for column in cells]


def _with_totals(clusters: Coded, groups: Coded, numbered: bool) -> Coded:
    """Name as a total each row that says so in the column of groups, and names no cluster."""
    totals = groups.where(is_total) & (numbered | clusters.where(is_blank))
    codes = np.where(totals, groups.codes.astype(np.intp) + len(clusters.texts), clusters.codes)
    return Coded(codes, [*clusters.texts, *groups.texts])


def _grouped(
    table: pd.DataFrame,
    clusters: Coded,
    spellings: Coded,
    cells: Coded,
    name: str,
    options: Options,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return the clusters that have a group, and their groups."""
    # Totals have left the table, and need no group.
    places = table.index.get_indexer(pd.Index(clusters.texts))[clusters.codes]
    kept = places >= 0
    remaining = Coded(places[kept], list(table.index))
    codes, labels = settle_groups(remaining, spellings.take(kept), cells.take(kept), name, options)
    return table[codes >= 0], tuple(labels[code] for code in codes[codes >= 0])


def _whole_numbers(column: Coded, name: str, options: Options) -> np.ndarray:
    return np.array([_whole_number(x, name, options) for x in column.texts], np.int64)[column.codes]


def _whole_number(text: str, name: str, options: Options) -> int:
    readings = number_readings([fold(text) or "0"], options.decimal).values()
    values = {value for (value,) in readings}
    if len(values) > 1 and ("." in text or options.semicolons or min(values) % 1 == 0):
        # Only 1,234 is safe: a point may well belong to an expected count or a percentage.
        raise ValueError(
            f"In {quoted(name)}, {quoted(text)} may be {min(values):g} or {max(values):g}. "
            f"Pass {option('decimal', '.')} or {option('decimal', ',')}."
        )
    if not values or not 0 <= max(values) <= _MAX_COUNT or max(values) % 1:
        ask = f" If only one column holds counts, pass it as {option('count')}."
        raise ValueError(
            f"{quoted(name)} has {quoted(text)}, but a count is a whole number from 0 to "
            f"{_MAX_COUNT:,}.{options.unless_given('count', ask)}"
        )
    return int(max(values))


def _note_repeats(clusters: Coded, labels: Coded, options: Options) -> None:
    cells = clusters.codes.astype(np.int64) * len(labels.texts) + labels.codes
    if repeats := len(cells) - len(pd.unique(cells)):
        options.note(
            f"Added {counted(repeats, 'count')} to others of the same cluster and category."
        )


def _fewer(
    values: np.ndarray, clusters: Coded, labels: Coded, options: Options
) -> tuple[Coded, list[str]]:
    """Join the rare categories, before a table is made of them all. Return their order too."""
    values = np.where(clusters.where(is_total), 0, values)
    margins = margin_labels(labels.texts, np.bincount(labels.codes, values))[labels.codes]
    seen = labels.take(~margins)
    seen = to_labels(seen, "category", options, options.categories, seen.used())
    fewer = join_rare(seen, "category", options, values[~margins])
    codes = labels.codes.astype(np.intp) + len(fewer.texts)
    codes[~margins] = fewer.codes
    used, codes = np.unique(codes, return_inverse=True)
    texts = [*fewer.texts, *labels.texts]
    return Coded(codes, [texts[code] for code in used]), fewer.texts


def _tabulate(values: np.ndarray, clusters: Coded, labels: Coded, options: Options) -> pd.DataFrame:
    shape = len(clusters.texts), len(labels.texts)
    check_counts(*shape, ASK_COLUMNS)
    cells = np.ravel_multi_index((clusters.codes, labels.codes), shape)
    counts = np.zeros(shape, np.int64)
    np.add.at(counts.ravel(), cells, values)
    table = pd.DataFrame(counts, clusters.texts, labels.texts)
    table = without_totals(table.iloc[:, pd.unique(labels.codes)], options, strict=True)
    if EMPTY_LABEL in (*table.index, *table.columns):
        options.note(f"Counts with no label were kept as {EMPTY_LABEL!r}.")
    return table


def _arranged(
    table: pd.DataFrame, categories: Iterable[Hashable], options: Options
) -> pd.DataFrame:
    seen = encode(objects(table.columns))
    codes, labels = to_labels(seen, "category", options, categories)
    check_counts(len(table), len(labels), ASK_COLUMNS)
    counts = np.zeros((len(labels), len(table)), np.int64)
    np.add.at(counts, codes, table.to_numpy().T)
    return pd.DataFrame(counts.T, table.index, labels)
