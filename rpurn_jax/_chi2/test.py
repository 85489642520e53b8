"""The chi-squared test for correlated observations."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._chi2 import pvalues, spectrum
from rpurn_jax._chi2.groups import compare_groups
from rpurn_jax._chi2.lam import Source, from_fit, from_number, from_urn
from rpurn_jax._chi2.nulls import Null, check_one_null, choose_null
from rpurn_jax._chi2.processes import Holding, join
from rpurn_jax._chi2.result import Chi2Result, assemble
from rpurn_jax._core.arguments import check_choice, check_probability, whole_number
from rpurn_jax._core.multiscale import AnyUrn
from rpurn_jax._core.processes import failing_together, gathered, spans_processes
from rpurn_jax._core.sharding import check_mesh
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.groups import group_labels
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._data.table import CountsLike, Table, to_frame, to_table
from rpurn_jax._fit.fit import default_model, quick_fit
from rpurn_jax._fit.result import Fit
from rpurn_jax._model.specification import specify
from rpurn_jax._read.tallies import read_tallies
from rpurn_jax._warnings import InputWarning, sentences, warn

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
        benchmark: the label of a cluster that the others are compared with.
        earlier: an earlier period, in the same form, or a frame of counts. Clusters match by label.
        groups: a label for each cluster, in order or as a mapping, to test whether the groups
            differ. The clusters are the independent units, so it needs counts only, and no `lam`.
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
        if (data is None) == (counts is None):
            raise ValueError("Give either data, as sequences, or counts=.")
        level, notes = _coverage(level)
        seed, word = whole_number("seed", seed), lam if isinstance(lam, str) else None
        if word is not None:
            check_choice("lam, as a word,", word, ("spectrum", "fit", "clusters"))
        if finite and not isinstance(lam, AnyUrn | Fit) and word not in ("spectrum", "fit"):
            raise ValueError("finite=True needs an Urn as lam.")
        check_one_null(p0=p0, benchmark=benchmark, earlier=earlier, groups=groups)
        # What is doubtful in arrays is warned of at once, as it may explain a later error.
        warned: tuple[str, ...] = ()
        if data is not None:
            known = 0 if isinstance(p0, str | None) else to_frame("p0", p0).shape[1]
            given, data = data, as_sequences(data, "data", known, groups is not None)
            warned = () if data is given else data.notes
            if earlier is not None and not isinstance(earlier, pd.DataFrame):
                earlier = _earlier_sequences(earlier, data)
            if all(null is None for null in (p0, benchmark, earlier, groups)):
                groups = data.groups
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
            "kind of lam": word or ("a Fit" if isinstance(lam, Fit) else "given"),
            "level": level,
            "seed": seed,
        }
        check_alike(settings, mesh)
        (table, *before), holding = join(own, mesh)

        if groups is None:
            null = choose_null(table, p0, benchmark, before[0] if before else None)
            check_alike({"null": null.words, "p0": null.implied_p0}, mesh, _FOR_ALL)
            if word == "clusters":
                verdict = pvalues.from_clusters(null, level, seed)
            else:
                source = _source(lam, null, periods, holding, finite, seed, mesh)
                verdict = pvalues.averaged(null, source, level, seed)
            result, doubts = assemble(null, verdict, level)
        elif word == "spectrum":
            result, doubts = compare_groups(table, _groups(groups, own[0], holding), level, seed)
        else:
            raise ValueError(
                "A test between groups takes its variance from the clusters, so leave out lam= "
                "(--lam). To test the clusters with that lambda, state a null, such as "
                "p0='common' (--p0 common)."
            )
    doubts = [*map(InputWarning, notes), *doubts]
    warn(doubts)
    return dataclasses.replace(result, warnings=(*warned, *sentences(doubts)))


def _coverage(level: float) -> tuple[float, list[str]]:
    """Nobody wants 5% intervals, or to reject below 0.95: such a level is the other kind."""
    check_probability("level", level)
    if level >= 0.5:
        return level, []
    return 1 - level, [
        f"level={level:g} was taken for the significance level. Here level is the coverage of "
        f"intervals: pass level={1 - level:g}."
    ]


def _earlier_sequences(earlier: Any, data: Sequences) -> Sequences:
    sequences = as_sequences(earlier, "earlier")
    k = data.num_colours
    if sequences is not earlier and (sequences.lengths == k).all() and sequences.num_colours > k:
        raise ValueError(
            "earlier looks like counts. Beside sequences, pass counts as a data frame."
        )
    return sequences


def _groups(groups: Any, own: Table, holding: Holding) -> tuple[Hashable, ...]:
    """Return the group of every process's clusters."""
    labels = group_labels(groups, own.clusters)
    by_label = isinstance(groups, Mapping | pd.Series)
    if holding.first is not None and by_label and len(set(groups.keys())) > len(labels):
        raise ValueError(
            "Each process numbers its clusters from 0, so groups must hold only its own. Or give "
            "the clusters labels."
        )
    return tuple(itertools.chain(*gathered(labels, holding.mesh)))


def _source(
    lam: Any,
    null: Null,
    periods: list[Sequences],
    holding: Holding,
    finite: bool,
    seed: int,
    mesh: Mesh | None,
) -> Source:
    if isinstance(lam, str):
        if not periods:
            raise ValueError(
                f"lam={lam!r} needs the order of the observations, which counts have lost. Pass "
                "the sequences; or as lam a number, an Urn, a Fit or 'clusters'; or groups=."
            )
        if lam == "spectrum":
            return spectrum.from_spectrum(periods, null, holding, seed)
        lam = _quick_fit(periods, null.table.categories, seed, mesh)
    if isinstance(lam, Fit):
        source = from_fit(lam, null, holding)
    elif isinstance(lam, AnyUrn):
        source = from_urn(lam, null.table, finite)
    else:
        source = from_number(lam, null.table)
    check_alike({"lam": source.mean}, mesh, _FOR_ALL)
    # With covariates, the spectrum would take what they do for memory that the fit has missed.
    if not isinstance(lam, Fit) or lam.formula is not None:
        return source
    fitted = source
    if not periods:
        # Counts have no spectrum, so the fit is judged on its own data.
        periods = [lam.data]
        (table,), holding = join([to_table("data", lam.data)], holding.for_fit_of(lam.data).mesh)
        null = choose_null(table, "uniform", None, None)
        fitted = from_fit(lam, null, holding)
    read = spectrum.from_spectrum(periods, null, holding, seed, reuse=True)
    return source.doubting(spectrum.missed_memory(read, fitted))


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
