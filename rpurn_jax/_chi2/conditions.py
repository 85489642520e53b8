"""The test of whether the shares differ between conditions, which change within a cluster.

`contrasts.py` has the mathematics. Here the arguments become cells, and the estimates tables.
"""

import datetime
import itertools
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpurn_jax._chi2 import contrasts
from rpurn_jax._chi2.contrasts import Estimand, Inference, Spread, Within
from rpurn_jax._chi2.groups import (
    cluster_table,
    compared_pairs,
    difference_intervals,
    share_intervals,
    share_table,
)
from rpurn_jax._chi2.lam import Source
from rpurn_jax._chi2.result import Chi2Result, labels, small_counts_doubt
from rpurn_jax._chi2.small_counts import chi2_tail
from rpurn_jax._core.ragged import Ragged, clusters_and_steps
from rpurn_jax._data.arrays import end_to_end
from rpurn_jax._data.labels import chosen_positions, plain_label, positions, sorted_labels
from rpurn_jax._data.limits import MAX_COUNTS
from rpurn_jax._data.matrices import row_sums, tally
from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._data.times import in_words
from rpurn_jax._display import counted
from rpurn_jax._warnings import InputWarning, MisfitWarning, RpurnWarning, SmallSampleWarning

_MOST_CELLS = 60
_NOTABLE_SHOCKS = 2.5


class Conditions(NamedTuple):
    """Each observation's condition.

    Attributes:
        codes: its position in `names`, or -1 if it is missing.
        words: how they are set apart, to follow "the same" in a sentence.
        notes: doubts about the argument.
    """

    codes: np.ndarray
    names: tuple[Hashable, ...]
    words: str
    notes: tuple[str, ...] = ()


def since_time(data: Sequences, since: Any) -> Conditions:
    if data.times is None:
        raise ValueError(
            f"{option('since')} needs the observations' times, which the data lacks. Read it with "
            f"{option('order')}, and with {option('date_order')} if its dates can be read in two "
            f"ways. Or label the two periods, as {option('condition')}."
        )
    dated = data.times.dtype.kind == "M"
    time = _as_date(since) if dated else _as_number(since)
    first, last = in_words(data.times.min()), in_words(data.times.max())
    if time is None:
        kind = "a date with the year first" if dated else "a number"
        raise ValueError(
            f"{option('since')} must be {kind}, like the data's {first}, got {quoted(since)}."
        )
    later = np.asarray(pd.Index(data.times) >= time)
    if later.all() or not later.any():
        raise ValueError(
            f"{option('since')} must have observations on both sides, but is {in_words(time)}, and "
            f"the times run from {first} to {last}."
        )
    return Conditions(later.astype(int), ("before", "since"), f"before and since {in_words(time)}")


def _as_date(value: Any) -> pd.Timestamp | None:
    if not isinstance(value, str | datetime.date | np.datetime64):
        return None
    time = pd.to_datetime(value, format="ISO8601", utc=True, errors="coerce")
    return None if pd.isna(time) else time.tz_convert(None)


def _as_number(value: Any) -> float | None:
    number = pd.to_numeric(value, errors="coerce") if isinstance(value, str) else value
    return number if isinstance(number, numbers.Real) and not pd.isna(number) else None  # type: ignore[return-value]


def by_label(data: Sequences, condition: Any) -> Conditions:
    """Accept a covariate's name, or labels: end to end, by cluster, or as other `Sequences`."""
    notes = []
    if isinstance(condition, str):
        column = _covariate(data, condition)
        values = column.array if column.dtype == "category" else column.to_numpy()
    elif isinstance(condition, Sequences):
        if condition.clusters != data.clusters and len(data.clusters) > 1:
            raise ValueError("As Sequences, condition must have the data's clusters, in order.")
        _check_lengths(condition.lengths, data)
        values = pd.Categorical.from_codes(condition.codes, labels(condition.categories, ""))
    else:
        joined = end_to_end("condition", condition, True)
        if (
            joined.keys is not None
            and (positions(data.clusters, joined.keys) != np.arange(len(data.clusters))).any()
        ):
            raise ValueError("condition must map the data's clusters, in their order, to labels.")
        _check_lengths(np.array(joined.lengths), data)
        values = pd.Categorical(joined.values, joined.levels) if joined.levels else joined.values
        kept = () if data.covariates is None else data.covariates.columns
        if data._rows_moved and isinstance(condition, pd.Series) and condition.name not in kept:
            notes.append(
                "Reading changed the order of the rows, and condition was matched by position with "
                "the observations as they are now. If it is a column of the source, the result is "
                "wrong: keep it by read(..., covariates=[NAME]), and pass condition=NAME."
            )
    codes, found = pd.factorize(values, sort=isinstance(values, pd.Categorical))
    names = tuple(map(_plain, found))
    if not isinstance(values, pd.Categorical):
        names, unsorted = sorted_labels(names), names
        codes = np.append(positions(unsorted, names), -1)[codes]
    if len(names) < 2:
        raise ValueError(f"A test between conditions needs at least 2, got {listed(names) or 0}.")
    if missing := int((codes < 0).sum()):
        notes.append(f"Left out {counted(missing, 'observation')} with no condition.")
    words = f"under all {len(names):,} conditions"
    if len(names) == 2:
        words = f"under the conditions {quoted(names[0])} and {quoted(names[1])}"
    return Conditions(codes, names, words, tuple(notes))


def _covariate(data: Sequences, name: str) -> pd.Series:
    if data.covariates is None or name not in data.covariates:
        known = "none" if data.covariates is None else listed(list(data.covariates))
        raise ValueError(
            f"condition names the covariate {quoted(name)}, but the data has {known}. Keep that "
            f"column when reading: read(..., covariates=[{name!r}])."
        )
    return data.covariates[name]


def _check_lengths(lengths: np.ndarray, data: Sequences) -> None:
    if lengths.sum() != len(data.codes):
        advice = (
            " For one for each cluster, use groups=." if lengths.sum() == len(data.lengths) else ""
        )
        raise ValueError(
            f"condition has {counted(lengths.sum(), 'label')} for "
            f"{counted(len(data.codes), 'observation')}.{advice}"
        )
    if len(lengths) > 1 and not np.array_equal(lengths, data.lengths):
        raise ValueError("The sequences in condition must be as long as the data's clusters.")


def _plain(value: Any) -> Hashable:
    """Covariates keep numbers as floats, and visit 2 should not become visit 2.0."""
    label = plain_label("condition", value)
    return int(label) if isinstance(label, float) and label.is_integer() else label


class Comparison(NamedTuple):
    """The observations that can tell conditions apart, in their cells.

    Attributes:
        data, cells: those of the clusters that have two conditions or more, and the cell of each.
        dates: their times, if those are dates. Numbers may count each cluster's own trials.
        rows: which of all the clusters those are.
        membership: the group of each of them.
        groups: the groups' labels, or one None.
        benchmarks: the position of the benchmark among the groups and the conditions, or None.
    """

    source: Sequences
    conditions: Conditions
    data: Ragged
    cells: np.ndarray
    dates: np.ndarray | None
    rows: np.ndarray
    membership: np.ndarray
    groups: tuple[Hashable, ...]
    benchmarks: tuple[int | None, int | None]
    within: Within

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The cells' labels."""
        if len(self.groups) == 1:
            return self.conditions.names
        return tuple(f"{x}, {y}" for x in self.groups for y in self.conditions.names)


def arrange(
    data: Sequences,
    conditions: Conditions,
    groups: tuple[Hashable, ...] | None,
    benchmark: Hashable | None,
) -> Comparison:
    """Sort the observations into cells, and refuse conditions that cannot be compared."""
    names, count, k = conditions.names, len(conditions.names), data.num_colours
    group_names = (None,) if groups is None else sorted_labels(dict.fromkeys(groups))
    if groups is not None and len(group_names) < 2:
        raise ValueError(
            f"Every cluster is in the group {listed(group_names)}. Leave out the groups."
        )
    width = len(group_names) * count
    if width > _MOST_CELLS or len(data.lengths) * width**2 > MAX_COUNTS:
        raise ValueError(
            f"There are too many conditions: {width:,}, counting each group's apart. The limit is "
            f"{_MOST_CELLS}, and less with very many clusters. Merge some. For a time, use "
            f"{option('since')}, and for a measurement, the {option('formula')} of a fit."
        )
    clusters, known = clusters_and_steps(data)[0], conditions.codes >= 0
    present = np.zeros((len(data.lengths), count), bool)
    present[clusters[known], conditions.codes[known]] = True
    changes = present.sum(1) > 1
    if not changes.any():
        raise ValueError(
            "The condition never changes within a cluster, so it is a group of clusters. To "
            "compare groups, use groups= (--group)."
        )
    rows, kept = np.flatnonzero(changes), known & changes[clusters]
    if alone := [data.clusters[i] for i in np.flatnonzero(~changes)]:
        note = (
            f"Left out {counted(len(alone), 'cluster')} of {len(changes):,}, in which the "
            f"condition never changes: {listed(alone)}."
        )
        conditions = conditions._replace(notes=(*conditions.notes, note))
    membership = (
        np.zeros(len(rows), int) if groups is None else positions(groups, group_names)[rows]
    )
    for group, label in enumerate(group_names):
        _check_linked(present[rows[membership == group]], names, label)

    clusters = (changes.cumsum() - 1)[clusters[kept]]
    cells = membership[clusters] * count + conditions.codes[kept]
    ragged = Ragged(data.codes[kept], np.bincount(clusters), k)
    between_groups = np.diff(np.eye(len(group_names)), axis=0) if groups is not None else 1
    hypothesis = np.kron(between_groups, np.diff(np.eye(count), axis=0))
    within = Within(
        tally(clusters * width + cells, ragged.codes, (len(rows) * width, k)), hypothesis
    )
    if (row_sums(within.frequencies > 0) < 2).all():
        raise ValueError("Each cluster keeps to one category, so there is nothing to test.")
    benchmarks: tuple[int | None, int | None] = None, None
    if benchmark is not None:
        among = (*names, *(() if groups is None else group_names))
        (place,) = chosen_positions("benchmark", [benchmark], among)
        benchmarks = (None, place) if place < count else (place - count, None)
    dates = data.times[kept] if data.times is not None and data.times.dtype.kind == "M" else None
    return Comparison(
        data, conditions, ragged, cells, dates, rows, membership, group_names, benchmarks, within
    )


def _check_linked(present: np.ndarray, names: tuple[Hashable, ...], group: Hashable) -> None:
    """Each condition must meet the first in a cluster, or meet one that does, and so on."""
    meets, linked = present.T.astype(float) @ present > 0, np.arange(len(names)) == 0
    for _ in names:
        linked = linked | meets[linked].any(0)
    if not linked.all():
        where = "" if group is None else f" of the group {quoted(group)}"
        one, other = (
            [x for x, y in zip(names, linked, strict=True) if y == side] for side in (1, 0)
        )
        raise ValueError(
            f"No cluster{where} has both {listed(one)} and {listed(other)}, so those conditions "
            "cannot be told from differences between clusters. Leave some of them out."
        )


def compare_conditions(
    comparison: Comparison, lam: Any, level: float, seed: int
) -> tuple[Chi2Result, list[RpurnWarning]]:
    """Test that the conditions have the same shares, or that they move each group's alike."""
    within, data = comparison.within, comparison.source
    inference = _infer(comparison, lam, level, seed)
    index, categories = labels(comparison.names, "group"), labels(data.categories, "category")
    count, sizes = len(comparison.conditions.names), within.sizes.sum(0)

    # A cell's share is its group's, moved by its effect: as if all cells had the same clusters.
    group = np.arange(len(index)) // count
    members = comparison.membership == group[:, None]
    means = members / (members @ within.lengths)[:, None]
    moves = np.eye(len(index)) - means @ within.sizes
    effects, variances, _ = estimate(within, inference, moves)
    _, share_variances, df = estimate(within, inference, moves, means)
    shares = np.clip(means * within.lengths @ within.frequencies + effects, 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals = np.where(abs(effects) < 1e-12, 0, effects / np.sqrt(variances))

    rows, cells = within.sizes.nonzero()
    counts = within.counts[np.flatnonzero(within.sizes)]
    clusters, left_out = cluster_table(index[cells], counts, data.categories)
    totals = {"num_clusters": (within.sizes > 0).sum(0), "n": sizes.astype(np.int64)}
    null = f"the long-run distribution is the same {comparison.conditions.words}"
    if has_groups := len(comparison.groups) > 1:
        null = f"the shares {comparison.conditions.words} differ alike in every group"
    result = Chi2Result(
        statistic=within.statistic,
        df=within.df,
        lam=inference.lam,
        lam_interval=inference.lam_interval,
        pvalue=inference.pvalue,
        pearson_pvalue=float(chi2_tail(within.statistic, within.df)),
        effective_size=float(sizes.sum() / inference.lam),
        clusters=clusters.set_axis(labels(data.clusters, "cluster")[comparison.rows[rows]]),
        residuals=pd.DataFrame(residuals, index, categories),
        intervals=share_intervals(
            pd.DataFrame(shares, index, categories),
            sizes,
            share_variances,
            df,
            inference.lam,
            level,
        ),
        null=null,
        lam_source=inference.lam_source,
        method=inference.method,
        level=level,
        groups=share_table(totals, shares, data.categories).set_axis(index),
        differences=_differences(comparison, inference, level, categories),
        reference="the other conditions",
        between="changes" if has_groups else "conditions",
    )
    expected = np.outer(sizes / inference.lam, within.pooled[within.pooled > 0])
    notes = map(InputWarning, comparison.conditions.notes)
    return result, [*notes, *inference.doubts, *small_counts_doubt([expected]), *left_out]


def _infer(comparison: Comparison, lam: Any, level: float, seed: int) -> Inference:
    within = comparison.within
    if isinstance(lam, str) and lam == "spectrum":
        observations, dates = (within, comparison.data, comparison.cells), comparison.dates
        shocks = 1 if dates is None else contrasts.shared_shocks(*observations, dates)
        if not (spread := Spread(within)).suffices:
            inference = contrasts.from_spectrum(*observations, shocks, level, seed)
            if len(comparison.groups) == 1:
                return inference
            doubt = (
                "Too few clusters have each group and condition to show how their changes vary. So "
                "the test compares these very clusters, and a difference may be theirs and not "
                "their groups'. Collect more clusters."
            )
            return inference._replace(doubts=(*inference.doubts, SmallSampleWarning(doubt)))
        inference = spread.infer(level)
        if shocks < _NOTABLE_SHOCKS:
            return inference
        doubt = (
            "The clusters rise and fall together over time, apart from the condition. A difference "
            "may then be the work of whatever they share, such as the weather or the news. To "
            "weigh it against such swings, read the data without cluster= (--cluster)."
        )
        return inference._replace(doubts=(*inference.doubts, MisfitWarning(doubt)))
    if not isinstance(lam, numbers.Real) or not 0 < float(lam) < np.inf:
        raise ValueError(
            "Between conditions, lambda depends on how often they switch, so leave out "
            f"{option('lam')}, or give one positive number: the inflation of this very statistic."
        )
    return contrasts.from_source(within, Source(np.full((1, 1), float(lam)), "given"), level, seed)


def estimate(
    within: Within, inference: Inference, weights: np.ndarray, means: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return contrasts of the cells' effects, their variances and their degrees of freedom."""
    rotated = weights @ within.basis
    each = itertools.repeat(np.zeros(len(within.lengths))) if means is None else means
    variances, df = zip(*map(inference.variance, map(Estimand, rotated, each)), strict=True)
    return rotated @ within.estimates, np.array(variances), np.array(df)


def _differences(
    comparison: Comparison, inference: Inference, level: float, categories: pd.Index
) -> pd.DataFrame:
    """Compare conditions; or with groups, their changes from the first condition or benchmark."""
    within, names, (group, condition) = comparison.within, comparison.names, comparison.benchmarks
    count, cells = len(comparison.conditions.names), np.eye(len(names))
    if len(comparison.groups) == 1:
        pairs = compared_pairs(count, condition)
        estimates = estimate(within, inference, cells[pairs[1]] - cells[pairs[0]])
        return difference_intervals(pairs, *estimates, level, labels(names, "group"), categories)
    start, later = compared_pairs(count, condition or 0)
    firsts = count * compared_pairs(len(comparison.groups), group)[..., None]
    before, pairs = ((firsts + x).reshape(2, -1) for x in (start, later))
    changes = cells[pairs] - cells[before]
    estimates = estimate(within, inference, changes[1] - changes[0])
    if count == 2:
        pairs, names = pairs // 2, comparison.groups
    return difference_intervals(pairs, *estimates, level, labels(names, "group"), categories, 2)
