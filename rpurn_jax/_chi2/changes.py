"""Whether and when each cluster's shares changed. `segments.py` has the search."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._checks.sorting import sorting_warnings
from rpurn_jax._chi2 import spectrum
from rpurn_jax._chi2.result import labels, verdict_in_words
from rpurn_jax._chi2.segments import MOST_CHANGES, SHORTEST, Found, Segments, search
from rpurn_jax._core.arguments import coverage, whole_number
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._data.times import in_words
from rpurn_jax._display import Block, Displayed, counted, number, printable, warning_blocks
from rpurn_jax._warnings import (
    IdentifiabilityWarning,
    InputWarning,
    MisfitWarning,
    RpurnWarning,
    SmallSampleWarning,
    sentences,
    warn,
)

_MOST_CATEGORIES = 12
_MOST_SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Changes(Displayed):
    """The times at which the shares changed.

    Attributes:
        pvalue: for the hypothesis that no cluster ever changed. It is under 1 - level exactly when
            `table` has a row.
        table: a row for each change. `step` counts the cluster's observations before it, and
            `lower` and `upper` are its interval. `time`, `lower_time` and `upper_time` are the
            times of the observations that come next, or NaN if the data has none. `pvalue` allows
            for all times and clusters, and takes the other changes as real. `before[category]` and
            `after[category]` are the shares as far as the neighbouring changes.
        clusters: a row for each cluster that was searched, with n, num_changes and pvalue.
        lam: the inflation that memory causes once the changes are taken out, as a mean over the
            clusters and the posterior.
        level: the coverage of the intervals.
        warnings: reasons for doubt, in sentences.
        data: the observations.
    """

    pvalue: float
    table: pd.DataFrame
    clusters: pd.DataFrame
    lam: float
    level: float
    warnings: tuple[str, ...]
    data: Sequences

    def _blocks(self) -> list[Block]:
        return [*describe_changes(self), *warning_blocks(self.warnings)]


def changes(data: SequencesLike, *, level: float = 0.95, seed: int = 0) -> Changes:
    """Find whether and when each cluster's shares changed, allowing for memory.

    If nothing changed, the chance of reporting any change, at any time in any cluster, is about
    1 - level. To test a time that is known beforehand, use `chi2_test` with `since`.

    Args:
        data: `Sequences`, or codes of shape (steps,) or (clusters, steps).
        level: the coverage of the intervals. A change is reported if its p-value is under
            1 - level.
        seed: the same seed gives the same result.

    Returns:
        The p-value, and a table of the changes. Reasons for doubt are in its `warnings`, and are
        also emitted.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> wet = rng.random(1000) < np.repeat([0.2, 0.7], [600, 400])
        >>> rp.changes(wet.astype(int)).table["step"].round(-2).tolist()
        [600]
    """
    (level, notes), seed = coverage(level), whole_number("seed", seed)
    given, data = data, as_sequences(data)
    rows, searched, doubts = _searched(data)
    segments = Segments(searched)
    found = search(segments, 1 - level, seed)
    owners = segments.clusters[found.cuts]
    clusters = pd.DataFrame(
        {
            "n": searched.lengths,
            "num_changes": np.bincount(owners, minlength=len(rows)),
            "pvalue": found.by_cluster,
        },
        labels(data.clusters, "cluster")[rows],
    )
    lam = found.memory.mean_lam
    doubts = [*map(InputWarning, notes), *doubts, *_doubts(found, clusters, lam)]
    doubts += map(MisfitWarning, sorting_warnings(data))
    warn(doubts)
    warnings = (*(() if data is given else data.notes), *sentences(doubts))
    table = _table(data, rows, segments, found, level)
    return Changes(float(found.by_cluster.min()), table, clusters, lam, level, warnings, data)


def _searched(data: Sequences) -> tuple[np.ndarray, Ragged, list[RpurnWarning]]:
    """Return the clusters that can show a change, with the rarer of many categories merged."""
    totals, doubts = data.counts.sum(0), list[RpurnWarning]()
    ranks = np.argsort(np.argsort(-totals, kind="stable"))
    k = min(int(np.count_nonzero(totals)), _MOST_CATEGORIES)
    merged = Ragged(np.minimum(ranks, k - 1).astype(np.int8)[data.codes], data.lengths, k)
    if (rest := np.count_nonzero(totals) - k + 1) > 1:
        doubt = (
            f"The search follows the {k - 1} commonest categories, and the other {rest:,} as one. "
            "It cannot see a change among those."
        )
        doubts.append(InputWarning(doubt))
    usable = (data.lengths >= 2 * SHORTEST) & ((merged.counts > 0).sum(1) > 1)
    if not usable.any():
        raise ValueError(
            f"To show a change, a cluster needs {2 * SHORTEST} observations and two categories, "
            "and none has both. To test many short clusters at a known time, use since= (--since)."
        )
    if (short := data.lengths < 2 * SHORTEST).any():
        doubt = (
            f"Left out {counted(int(short.sum()), 'cluster')} with under {2 * SHORTEST} "
            f"observations: {listed([data.clusters[i] for i in np.flatnonzero(short)])}."
        )
        doubts.append(SmallSampleWarning(doubt))
    searched = Ragged(merged.codes[usable.repeat(data.lengths)], data.lengths[usable], k)
    return np.flatnonzero(usable), searched, doubts


def _table(
    data: Sequences, rows: np.ndarray, segments: Segments, found: Found, level: float
) -> pd.DataFrame:
    cuts, owners = found.cuts, segments.clusters[found.cuts]
    starts = data.starts[rows[owners]]
    places = (
        [cuts, *found.memory.interval(cuts, level), *segments.sides(cuts)]
        if len(cuts)
        else [cuts] * 5
    )
    step, lower, upper, first, last = places - segments.data.starts[owners]

    def time(steps: np.ndarray) -> Any:
        return np.full(len(steps), np.nan) if data.times is None else data.times[starts + steps]

    columns = {
        "cluster": labels(data.clusters, "cluster")[rows[owners]],
        "step": step,
        "time": time(step),
        "lower": lower,
        "upper": upper,
        "lower_time": time(lower),
        "upper_time": time(upper),
        "pvalue": found.pvalues,
    }
    k = data.num_colours
    shares = [
        np.bincount(data.codes[start:end], minlength=k) / (end - start)
        for bounds in zip(starts + first, starts + step, starts + last, strict=True)
        for start, end in (bounds[:2], bounds[1:])
    ]
    names = [f"{side}[{label}]" for side in ("before", "after") for label in data.categories]
    sides = pd.DataFrame(np.reshape(shares, (len(cuts), 2 * k)), columns=names)
    return pd.concat([pd.DataFrame(columns), sides], axis=1)


def _doubts(found: Found, clusters: pd.DataFrame, lam: float) -> list[RpurnWarning]:
    doubts: list[RpurnWarning] = []
    data, any_found = found.memory.segments.data, bool(len(found.cuts))
    runs = 1 + np.count_nonzero(np.diff(data.codes)) / len(clusters)
    size = min(float(clusters["n"].median()) / lam, runs)
    is_narrow = any_found and not (found.is_clear and size >= spectrum.SHORT)
    if spectrum.is_unsettled(found.memory.chance_of_slow, is_narrow, size):
        outcome = (
            "a change found here may be the memory's work, or a gradual drift"
            if any_found
            else "real changes may have been taken for memory"
        )
        doubt = (
            "The shares may wander slowly of themselves, and so slow a memory cannot be told from "
            f"a change: {outcome}. A longer record would settle it, or independent clusters that "
            "all change at a known time, tested with since= (--since)."
        )
        doubts.append(IdentifiabilityWarning(doubt))
    if full := list(clusters.index[clusters["num_changes"] == MOST_CHANGES]):
        doubt = (
            f"The search stops at {MOST_CHANGES} changes in a cluster, so there may be more in "
            f"{listed(full)}. Search shorter stretches."
        )
        doubts.append(MisfitWarning(doubt))
    return doubts


def largest_moves(result: Changes) -> pd.DataFrame:
    """Return for each change the category that moved the most, by Pearson's measure.

    Of two categories that is the second, as in the plots.
    """
    k = result.data.num_colours
    before, after = np.split(result.table.iloc[:, -2 * k :].to_numpy(), 2, axis=1)
    rows, surprise = np.arange(len(before)), (after - before) ** 2 / (before + after + 1e-300)
    colours = surprise.argmax(1) if k > 2 else np.ones(len(rows), int)
    names = labels(result.data.categories, "category")[colours]
    return pd.DataFrame(
        {"category": names, "before": before[rows, colours], "after": after[rows, colours]}
    )


def when(result: Changes) -> pd.DataFrame:
    """Return each change's time and the ends of its interval as text, or else its steps."""
    if result.data.times is None:
        return result.table[["step", "lower", "upper"]].map("{:,}".format)
    times = result.table[["time", "lower_time", "upper_time"]].map(in_words)
    return times.set_axis(["time", "lower", "upper"], axis=1)


def describe_changes(result: Changes, most: int = _MOST_SHOWN) -> list[Block]:
    """Return the result's paragraphs and table, without its warnings."""
    table, several = result.table, len(result.data.clusters) > 1
    blocks: list[Block] = [
        f"Null: the shares never change{', in any cluster' if several else ''}; "
        f"{verdict_in_words(result.pvalue, result.level)}.",
        f"Lambda: {number(result.lam)}, read from the spectrum of what the changes leave.",
    ]
    if table.empty:
        return blocks
    heading = counted(len(table), "change")
    if several:
        heading += f" in {table['cluster'].nunique():,} of {len(result.data.clusters):,} clusters"
    moves = largest_moves(result)
    moves["category"] = [printable(x, 12) for x in moves["category"]]
    shown = pd.concat([when(result), moves.round(4)], axis=1)
    names = [printable(x, 12) for x in table["cluster"]] if several else range(1, len(table) + 1)
    clearest = np.sort(table["pvalue"].to_numpy().argsort(kind="stable")[:most])
    heading += f", with {100 * result.level:g}% intervals and the share that moved the most"
    heading += f". The {most} clearest:" if len(table) > most else ":"
    return [*blocks, heading, shown.set_axis(names).iloc[clearest]]
