"""Tables with a row for each cluster."""

from collections import Counter

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import option, quoted
from rpurn_jax._display import counted
from rpurn_jax._read.cells.marks import blanked
from rpurn_jax._read.cells.text import Coded, fold, is_blank, is_total, is_usual_name, label_keys
from rpurn_jax._read.layout.grid import Grid, find_header, to_grid
from rpurn_jax._read.layout.observations import Observations, merge_of, two_groups
from rpurn_jax._read.layout.selection import selected, selecting_columns
from rpurn_jax._read.layout.steps import guess_steps, named_steps, note_other_columns, time_order
from rpurn_jax._read.options import NOT_USED, Options
from rpurn_jax._read.table.header import Row, Rows, column_names, named_columns

_FOR_LONG_TABLES = (
    *("category", "order", "unique", "day_start"),
    *("end", "duration", "step_length", "stops"),
)


def from_wide(header: Row | None, rows: Rows, options: Options) -> Observations:
    for name in _FOR_LONG_TABLES:
        if getattr(options, name) not in (None, ()):
            raise ValueError(
                f"With {option('wide', True)} each row lists its categories in order: "
                f"leave out {option(name)}."
            )
    header, grid = find_header(header, rows, to_grid(rows), options)
    if not grid.filled.any():
        raise ValueError("There are no observations.")
    if (width := int(grid.column[grid.filled].max()) + 1) == 1:
        raise ValueError(
            f"Each row has only one cell. Leave out {option('wide', True)} if the rows are the "
            "observations, or if each cell holds a sequence"
            + options.unless_given("separator", f", which {option('separator')} splits")
            + options.unless_given("delimiter", f". Otherwise pass {option('delimiter')}")
            + "."
        )
    names = column_names(header, width)
    roles = named_columns(names, options)
    covariates = {x: named_steps(names, [x], "covariates") for x in options.covariates or ()}
    if selecting := selecting_columns(names, options):
        filled = np.unique(grid.row[grid.filled])
        kept = selected([grid.by_row(i).take(filled) for i in selecting], options)
        grid = grid._replace(filled=grid.filled & np.isin(grid.row, filled[kept]))
    steps = _step_columns(names, header is not None, grid, roles, covariates, options)

    used = dict.fromkeys(selecting, "where")
    used |= {i: "covariate" for columns in covariates.values() for i in columns}
    used |= dict.fromkeys(steps.tolist(), "step") | {i: role for role, i in roles.items()}
    options.roles = [(name, used.get(i, NOT_USED)) for i, name in enumerate(names)]
    observations = _observations(names, grid, steps, roles, covariates, options)
    observations.blank_marks(options)
    if "cluster" in roles and observations.cluster is not None:
        last = observations.cluster.texts[observations.cluster.codes[-1]]
        if is_total(last) and observations.rows[0] != observations.rows[-1]:
            options.note(f"Skipped the last row, {quoted(last)}.")
            observations.drop(observations.rows == observations.rows[-1])
    return observations


def _step_columns(
    names: Row,
    has_header: bool,
    grid: Grid,
    roles: dict[str, int],
    covariates: dict[str, np.ndarray],
    options: Options,
) -> np.ndarray:
    """Return the columns of the steps in time order. A guessed cluster is added to `roles`."""
    grid = grid.without(options.missing_marks)
    free = np.bincount(grid.column[grid.filled], minlength=len(names)) > 0
    for columns in covariates.values():
        free[columns] = False
    free[selecting_columns(names, options)] = False
    if "group" in roles:
        free[roles["group"]] = False
    if options.steps:
        steps = named_steps(names, options.steps, "steps")
        if taken := [
            i for i in steps if i in roles.values() or any(i in x for x in covariates.values())
        ]:
            raise ValueError(
                f"{quoted(names[taken[0]])} is among {option('steps')}, but has another role."
            )
    elif not free.any():
        raise ValueError("There are no observations.")
    else:
        steps = (
            guess_steps(names, free, grid, roles.get("cluster"))
            if has_header
            else np.flatnonzero(free)
        )
    if (
        "cluster" not in roles
        and (guess := _cluster_column(names, steps, free, grid, options)) is not None
    ):
        roles["cluster"] = guess
    if "cluster" in roles:
        steps, free[roles["cluster"]] = steps[steps != roles["cluster"]], False
    if has_header and not options.steps:
        note_other_columns(names, steps, free, grid, options)
    given = any(":" in x for x in options.steps) or len(options.steps) == len(steps)
    return time_order(names, steps, options, given)


def _observations(
    names: Row,
    grid: Grid,
    steps: np.ndarray,
    roles: dict[str, int],
    covariates: dict[str, np.ndarray],
    options: Options,
) -> Observations:
    row, rows = grid.row, grid.row[-1] + 1
    places = np.full(grid.column.max() + len(names), -1)
    places[steps] = np.arange(len(steps))
    step, last = places[grid.column], np.full(rows, -1)
    observed = grid.without(options.missing_marks).filled
    np.maximum.at(last, row[observed], step[observed])
    # Empty cells after a row's last label only pad it to the width of the table.
    kept = np.flatnonzero((step >= 0) & (step <= last[row]))
    if not len(kept):
        raise ValueError("There are no observations.")
    is_row = np.bincount(row, grid.filled) > 0
    if bare := int(is_row.sum() - (last >= 0).sum()):
        options.note(f"Left out {counted(bare, 'row')} with no observations.")
    kept = kept[np.argsort(row[kept] * len(steps) + step[kept], kind="stable")]

    titles = {"category": "table", "cluster": "row"} | {x: names[i] for x, i in roles.items()}
    group = grid.by_row(roles["group"]) if "group" in roles else None
    cluster = Coded(np.arange(rows), [str(n) for n in np.cumsum(is_row)])
    if "cluster" in roles:
        cluster = grid.by_row(roles["cluster"])
        _check_one_row_each(blanked(cluster, options.missing_marks), group, titles, options)
    levels = [options.levels.get(names[i], []) for i in steps] if options.levels else [[]]
    return Observations(
        pd.Index(row[kept] + 1),
        titles,
        grid.cells.take(kept),
        cluster.take(row[kept]),
        None if group is None else group.take(row[kept]),
        levels=levels[0] if all(x == levels[0] for x in levels) else (),
        covariates={
            name: _covariate(name, names, columns, grid, len(steps), row[kept], step[kept], options)
            for name, columns in covariates.items()
        },
    )


def _covariate(
    name: str,
    names: Row,
    columns: np.ndarray,
    grid: Grid,
    steps: int,
    row: np.ndarray,
    step: np.ndarray,
    options: Options,
) -> pd.Series:
    """Return each observation's value, from a column for its row or from a column for each step."""
    if len(columns) not in (1, steps):
        raise ValueError(
            f"The covariate {quoted(name)} has {len(columns)} columns. It needs one, or one for "
            f"each of the {steps} steps."
        )
    cells = map(grid.by_row, time_order(names, columns, options.quiet()))
    texts = np.stack([np.array(x.texts, object)[x.codes] for x in cells], axis=1)
    values = pd.Series(texts[row, step % len(columns)], dtype=object)
    levels = options.levels.get(names[columns[0]]) if len(columns) == 1 else None
    return (
        values.where(values != "").astype(pd.CategoricalDtype(levels, True)) if levels else values
    )


def _cluster_column(
    names: Row, steps: np.ndarray, free: np.ndarray, grid: Grid, options: Options
) -> int | None:
    """Return the column that seems to name the rows: one before the steps, or the first step."""
    filled = grid.filled & np.append(free, False)[np.minimum(grid.column, len(free))]
    cells, column, first_step = grid.cells.take(filled), grid.column[filled], int(steps.min())
    leading = sorted(range(first_step), key=lambda i: not names[i])
    for position in leading if options.steps else [*leading, first_step]:
        own = cells.codes[column == position]
        repeats = len(np.unique(own)) < len(own)
        # Names that start anew in each group repeat, and must not pass for observations.
        if not len(own) or (repeats and (options.group is None or position in leading)):
            continue
        name = names[position]
        new = np.isin(own, cells.codes[column != position], invert=True).mean()
        likely = position in leading or is_usual_name(name, "cluster")
        if not repeats and (likely or (new > 0.5 and len(own) > 1)):
            options.note(f"Guessed {option('cluster', name)}.")
            return position
        if (likely or new > 0.5) if repeats else (new > 0 or len(own) > 2):
            options.note(
                f"The first column was read as observations. If it names the clusters, pass "
                f"{option('cluster', name)}."
            )
    return None


def _check_one_row_each(
    cluster: Coded, group: Coded | None, roles: dict[str, str], options: Options
) -> None:
    keys = Coded(cluster.codes, label_keys(cluster.texts, options.match_case))
    labels = [text for text in keys.texts if text]
    label, count = Counter(labels).most_common(1)[0] if labels else ("", 0)
    if count <= 1:
        return
    own = keys.where(lambda key: key == label)
    spellings = cluster.take(own).used()
    if group is not None:
        named = {fold(text): text for text in group.take(own & ~group.where(is_blank)).used()}
        if len(named) > 1:
            first, second, *_ = named.values()
            raise two_groups(spellings[0], first, second, roles["group"], merge_of(spellings))
    raise ValueError(
        f"{quoted(roles['cluster'])} has {quoted(spellings[0])} in {count} rows, but with "
        f"{option('wide', True)} each cluster has one row.{merge_of(spellings)}"
    )
