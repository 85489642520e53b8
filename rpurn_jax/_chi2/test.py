"""The chi-squared test for correlated observations, from its arguments to its result.

`prepare_test` counts the observations and states the null. `PreparedTest.run` then finds lambda,
and from it the p-values. Groups and conditions have tests of their own, in `groups.py` and
`conditions.py`.
"""

import dataclasses
import datetime
import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._chi2 import conditions, pvalues, spectrum
from rpurn_jax._chi2.conditions import Comparison
from rpurn_jax._chi2.earlier import with_shared_shift
from rpurn_jax._chi2.groups import compare_groups
from rpurn_jax._chi2.lam import Source, from_fit, from_number, from_urn
from rpurn_jax._chi2.nulls import Null, Paired, choose_null
from rpurn_jax._chi2.processes import LocalShard, join
from rpurn_jax._chi2.result import Chi2Result, assemble
from rpurn_jax._core.arguments import check_choice, coverage, whole_number
from rpurn_jax._core.devices import check_mesh, failing_together, gathered, spans_processes
from rpurn_jax._core.urn import AnyUrn
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.groups import group_labels
from rpurn_jax._data.labels import plain_label, positions
from rpurn_jax._data.messages import quoted
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._data.table import CountsLike, Table, to_frame, to_table
from rpurn_jax._fit.fit import default_model, quick_fit
from rpurn_jax._fit.result import Fit
from rpurn_jax._model.specification import specify
from rpurn_jax._read.tallies import read_tallies
from rpurn_jax._warnings import InputWarning, RpurnWarning, sentences, warn

_FOR_ALL = " The null and lam describe the clusters of all the processes together."


def chi2_test(
    data: SequencesLike | None = None,
    p0: str | CountsLike | None = None,
    lam: str | Fit | AnyUrn | ArrayLike | Mapping[Hashable, float] = "spectrum",
    *,
    counts: CountsLike | None = None,
    benchmark: Hashable | None = None,
    earlier: SequencesLike | CountsLike | None = None,
    groups: Sequence[Hashable] | Mapping[Hashable, Hashable] | ArrayLike | None = None,
    condition: str | SequencesLike | None = None,
    since: str | float | datetime.date | np.datetime64 | None = None,
    finite: bool = False,
    level: float = 0.95,
    seed: int = 0,
    mesh: Mesh | None = None,
) -> Chi2Result:
    """Test long-run frequencies, using that Pearson's statistic tends to lambda * chi2(df).

    With no null given, data that has groups is tested for a difference between them. Otherwise
    the null is "common" for several clusters and "uniform" for one. Where expected counts are
    small, p-values come from simulation.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        p0: "uniform"; "common", for one unknown distribution in all clusters; k probabilities,
            in order or as a mapping by label; or such probabilities for each cluster.
        lam: "spectrum" to read it from the data, whatever the shape of its memory; "fit" to infer
            it from an urn with partial pooling; a `Fit`; an `Urn` or a `MultiscaleUrn`; a number,
            or one for each cluster; or "clusters", the paper's estimator.
        counts: in place of `data`, an array of shape (k,) or (clusters, k), a mapping or a frame,
            or the series that `groupby([cluster, category]).size()` gives. Margins are left out.
        benchmark: the label of a cluster that the others are compared with, or of the control
            among groups or conditions.
        earlier: an earlier period, in the same form, or a frame of counts. Clusters match by label.
            With the default `lam`, a shift that they share is tested too, and its size given.
        groups: a label for each cluster, in order or as a mapping, to test whether the groups
            differ. The clusters are the independent units, so it needs counts only, and no `lam`.
        condition: a label that changes within clusters, to test whether the shares follow it: a
            covariate's name, or a label for each observation, in the order of `data.codes`. With
            groups, the test is of whether the change differs between them.
        since: a date or a number among `data.times`, for the conditions "before" and "since".
        finite: with an `Urn`, use its inflation at the clusters' lengths and not the limit.
            A lambda from the data always does.
        level: the coverage of intervals. The printed verdict rejects below 1 - level. A value
            under 0.5 is taken for the significance level, with a warning.
        seed: the same seed gives the same result.
        mesh: where it spans processes, each passes its own clusters as `data` or `counts`, with
            their `groups` or `earlier`, and all get the result for all the clusters.

    Returns:
        Both p-values, lambda, and tables by cluster and category. Reasons for doubt are in its
        `warnings`, and are also emitted, each as its kind of `RpurnWarning`.

    Example:
        >>> test = rp.chi2_test(rp.example_data("seattle_rain"), p0="uniform", lam=4.6)
        >>> print(f"Pearson's p = {test.pearson_pvalue:.0e}, corrected p = {test.pvalue:.2f}")
        Pearson's p = 9e-08, corrected p = 0.08
    """
    check_mesh(mesh)
    with failing_together(mesh):
        _check_lam(lam, finite)
    test = prepare_test(
        data,
        p0,
        counts=counts,
        benchmark=benchmark,
        earlier=earlier,
        groups=groups,
        condition=condition,
        since=since,
        level=level,
        seed=seed,
        mesh=mesh,
    )
    return test.run(lam, finite)


class Groups(NamedTuple):
    """Each cluster's group, and the label of the one that the others are compared with."""

    labels: tuple[Hashable, ...]
    benchmark: Hashable | None


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedTest:
    """All of a test but its lambda. Run with several, it reads the spectrum only once.

    Attributes:
        table: the counts of every process's clusters.
        hypothesis: the null, the conditions to compare, or the groups.
        periods: this process's sequences, of the data and of any earlier period. Counts have none.
        shard: which of the clusters those are.
        notes: doubts about the arguments, to emit with each result.
        warned: those that have been emitted already.
    """

    table: Table
    hypothesis: Null | Comparison | Groups
    periods: list[Sequences]
    shard: LocalShard
    level: float
    seed: int
    mesh: Mesh | None
    notes: tuple[str, ...]
    warned: tuple[str, ...]

    def run(self, lam: Any = "spectrum", finite: bool = False) -> Chi2Result:
        """Return the result for these arguments of `chi2_test`, and emit its warnings."""
        word, hypothesis = lam if isinstance(lam, str) else None, self.hypothesis
        with failing_together(self.mesh):
            kind = word or ("a Fit" if isinstance(lam, Fit) else "given")
            check_alike({"kind of lam": kind}, self.mesh)
            if isinstance(hypothesis, Null):
                if word == "clusters":
                    verdict = pvalues.from_clusters(hypothesis, self.level, self.seed)
                else:
                    source = self._source(lam, finite, hypothesis)
                    verdict = pvalues.averaged(hypothesis, source, self.level, self.seed)
                result, doubts = assemble(hypothesis, verdict, self.level)
                if type(hypothesis) is Paired and word == "spectrum":
                    result, doubts = with_shared_shift(
                        result, doubts, hypothesis, verdict.source, self.seed
                    )
            elif isinstance(hypothesis, Comparison):
                result, doubts = conditions.compare_conditions(
                    hypothesis, lam, self.level, self.seed
                )
            elif word == "spectrum":
                result, doubts = compare_groups(self.table, *hypothesis, self.level, self.seed)
            else:
                raise ValueError(
                    "A test between groups takes its variance from the clusters, so leave out lam= "
                    "(--lam). To test the clusters with that lambda, state a null, such as "
                    "p0='common' (--p0 common)."
                )
        doubts = [*map(InputWarning, self.notes), *doubts]
        warn(doubts)
        return dataclasses.replace(result, warnings=(*self.warned, *sentences(doubts)))

    def _source(self, lam: Any, finite: bool, null: Null) -> Source:
        if isinstance(lam, str):
            if not self.periods:
                raise ValueError(
                    f"lam={lam!r} needs the order of the observations, which counts have lost. "
                    "Pass the sequences; or as lam a number, an Urn, a Fit or 'clusters'; or "
                    "groups=."
                )
            if lam == "spectrum":
                return self._spectrum
            lam = _quick_fit(self.periods, null.table.categories, self.seed, self.mesh)
        if isinstance(lam, Fit):
            source = from_fit(lam, null, self.shard)
        elif isinstance(lam, AnyUrn):
            source = from_urn(lam, null.table, finite)
        else:
            source = from_number(lam, null.table)
        check_alike({"lam": source.mean}, self.mesh, _FOR_ALL)
        # With covariates, the spectrum would take what they do for memory that the fit has missed.
        if isinstance(lam, Fit) and lam.formula is None:
            return source.doubting(self._missed_memory(lam, source))
        return source

    @functools.cached_property
    def _spectrum(self) -> Source:
        assert isinstance(self.hypothesis, Null)
        return spectrum.from_spectrum(self.periods, self.hypothesis, self.shard, self.seed)

    def _missed_memory(self, fit: Fit, fitted: Source) -> tuple[RpurnWarning, ...]:
        if self.periods:
            return spectrum.missed_memory(self._spectrum, fitted)
        # Counts have no spectrum, so the fit is judged on its own data.
        (table,), shard = join([to_table("data", fit.data)], self.shard.for_fit_of(fit.data).mesh)
        null = choose_null(table, "uniform", None, None)
        fitted = from_fit(fit, null, shard)
        return spectrum.missed_memory(
            spectrum.from_spectrum([fit.data], null, shard, self.seed), fitted
        )


def prepare_test(
    data: SequencesLike | None,
    p0: str | CountsLike | None = None,
    *,
    counts: CountsLike | None = None,
    benchmark: Hashable | None = None,
    earlier: SequencesLike | CountsLike | None = None,
    groups: Any = None,
    condition: Any = None,
    since: Any = None,
    level: float,
    seed: int,
    mesh: Mesh | None = None,
) -> PreparedTest:
    """Check these arguments of `chi2_test`, count the observations and state the null."""
    with failing_together(mesh):
        if (data is None) == (counts is None):
            raise ValueError("Give either data, as sequences, or counts=.")
        (level, notes), seed = coverage(level), whole_number("seed", seed)
        stated = _stated(
            p0=p0,
            benchmark=benchmark,
            earlier=earlier,
            groups=groups,
            condition=condition,
            since=since,
        )
        if (by_condition := bool(stated & {"condition", "since"})) and data is None:
            raise ValueError(
                "Conditions need the sequences, and not counts. For counts of two periods, use "
                "earlier= (--earlier)."
            )
        if by_condition and spans_processes(mesh):
            raise ValueError("A test between conditions cannot span processes. Gather the data.")
        # What is doubtful in arrays is warned of at once, as it may explain a later error.
        warned: tuple[str, ...] = ()
        if data is not None:
            known = 0 if isinstance(p0, str | None) else to_frame("p0", p0).shape[1]
            given, data = data, as_sequences(data, "data", known, groups is not None)
            warned = () if data is given else data.notes
            if earlier is not None and not isinstance(earlier, pd.DataFrame):
                earlier = _earlier_sequences(earlier, data)
            if groups is None and not stated & {"p0", "earlier"}:
                groups, doubt = _own_groups(data, None if by_condition else benchmark, mesh)
                notes += doubt
        periods = [x for x in (data, earlier) if data is not None and isinstance(x, Sequences)]
        own = []
        for name, tallies in (("counts", counts if data is None else data), ("earlier", earlier)):
            if tallies is not None:
                table, done = read_tallies(name, tallies, p0)
                own.append(table)
                notes += done
        settings = {
            "number of periods": len(own),
            "number of periods given as sequences": len(periods),
            "choice of a test between groups": groups is not None,
            "level": level,
            "seed": seed,
        }
        check_alike(settings, mesh)
        (table, *before), shard = join(own, mesh)

        hypothesis: Null | Comparison | Groups
        if by_condition:
            (data,) = periods
            found = (
                conditions.by_label(data, condition)
                if since is None
                else conditions.since_time(data, since)
            )
            groups = None if groups is None else group_labels(groups, data.clusters)
            hypothesis = conditions.arrange(data, found, groups, benchmark)
        elif groups is None:
            hypothesis = choose_null(table, p0, benchmark, before[0] if before else None)
            check_alike({"null": hypothesis.words, "p0": hypothesis.implied_p0}, mesh, _FOR_ALL)
        else:
            hypothesis = Groups(_groups(groups, own[0], shard), benchmark)
    return PreparedTest(table, hypothesis, periods, shard, level, seed, mesh, tuple(notes), warned)


def _stated(**nulls: Any) -> set[str]:
    """Return the names of those that were given, unless they contradict one another."""
    stated = [name for name, value in nulls.items() if value is not None]
    together = ({"benchmark", "groups", "condition"}, {"benchmark", "groups", "since"})
    if len(stated) > 1 and not any(set(stated) <= allowed for allowed in together):
        raise ValueError(f"{' and '.join(stated)} are different null hypotheses: give one.")
    return set(stated)


def _own_groups(
    data: Sequences, benchmark: Hashable | None, mesh: Mesh | None
) -> tuple[tuple[Hashable, ...] | None, list[str]]:
    """Return the data's groups unless the benchmark is a cluster, and a note if it may be both."""
    if benchmark is None:
        return data.groups, []
    label = [plain_label("benchmark", benchmark)]
    found = [positions(label, among)[0] >= 0 for among in (data.clusters, data.groups or ())]
    is_cluster, is_group = np.any(gathered(found, mesh), axis=0)
    if is_group and not is_cluster:
        return data.groups, []
    note = (
        f"The benchmark {quoted(benchmark)} is both a cluster and a group, and was taken for the "
        "cluster. For the group, also pass groups=data.groups, or rename it."
    )
    return None, [note] if is_group else []


def _check_lam(lam: Any, finite: bool) -> None:
    word = lam if isinstance(lam, str) else None
    if word is not None:
        check_choice("lam, as a word,", word, ("spectrum", "fit", "clusters"))
    if finite and not isinstance(lam, AnyUrn | Fit) and word not in ("spectrum", "fit"):
        raise ValueError("finite=True needs an Urn as lam.")


def _earlier_sequences(earlier: Any, data: Sequences) -> Sequences:
    sequences = as_sequences(earlier, "earlier")
    k = data.num_colours
    if sequences is not earlier and (sequences.lengths == k).all() and sequences.num_colours > k:
        raise ValueError(
            "earlier looks like counts. Beside sequences, pass counts as a data frame."
        )
    return sequences


def _groups(groups: Any, own: Table, shard: LocalShard) -> tuple[Hashable, ...]:
    """Return the group of every process's clusters."""
    labels = group_labels(groups, own.clusters)
    by_label = isinstance(groups, Mapping | pd.Series)
    if shard.first is not None and by_label and len(set(groups.keys())) > len(labels):
        raise ValueError(
            "Each process numbers its clusters from 0, so groups must hold only its own. Or give "
            "the clusters labels."
        )
    return tuple(itertools.chain(*gathered(labels, shard.mesh)))


def _quick_fit(
    periods: list[Sequences], categories: Sequence[Hashable], seed: int, mesh: Mesh | None
) -> Fit:
    """Fit the clusters of both periods together."""
    parts = [spectrum.selected(x, np.arange(len(x.lengths)), categories) for x in periods]
    codes, lengths = map(np.concatenate, zip(*((x.codes, x.lengths) for x in parts), strict=True))
    both = Sequences(codes, lengths, categories)
    # A process's only cluster still has those of the others to pool with.
    spec = specify(both, "partial") if spans_processes(mesh) else default_model(both, "partial")
    return quick_fit(both, spec, seed, mesh)
