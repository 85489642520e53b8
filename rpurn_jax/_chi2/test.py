"""The chi-squared test for correlated observations."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from rpurn_jax._chi2 import pvalues, sources
from rpurn_jax._chi2.assembly import assemble
from rpurn_jax._chi2.hypotheses import choose_null
from rpurn_jax._chi2.nulls import Null
from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._core.arguments import check_choice, check_probability
from rpurn_jax._core.urn import Urn
from rpurn_jax._data.messages import warn
from rpurn_jax._data.sequences import Sequences, as_sequences
from rpurn_jax._data.table import positions, to_table
from rpurn_jax._inference.fit import quick_fit
from rpurn_jax._inference.result import Fit


def chi2_test(
    data: Any = None,
    p0: Any = None,
    lam: Any = "fit",
    *,
    counts: Any = None,
    benchmark: Hashable | None = None,
    earlier: Any = None,
    finite: bool = False,
    level: float = 0.95,
    seed: int = 0,
) -> Chi2Result:
    """Test long-run frequencies, using that Pearson's statistic tends to lambda * chi2(df).

    With no null given, it is "common" for several clusters and "uniform" for one. Reasons for
    doubt are in the result's `warnings`, and are also emitted as `UserWarning`.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        p0: "uniform"; "common", for one unknown distribution in all clusters; k probabilities,
            in order or as a mapping by label; or such probabilities for each cluster.
        lam: "fit" to infer it from the order of the observations, with partial pooling; a `Fit`;
            an `Urn`; a number, or one for each cluster; or "clusters", the paper's estimator.
        counts: in place of `data`, an array of shape (k,) or (clusters, k), a mapping or a frame.
        benchmark: the label of a cluster that the others are compared with.
        earlier: an earlier period, in the same form, or a frame of counts. Clusters match by label.
        finite: with an `Urn`, use its inflation at the clusters' lengths and not the limit.
            A fitted lambda always does.
        level: the coverage of intervals. The printed verdict rejects below 1 - level.
        seed: for lam="fit".
    """
    if (data is None) == (counts is None):
        raise ValueError("Give either data, as sequences, or counts=.")
    check_probability("level", level)
    if finite and not isinstance(lam, Urn | Fit) and not (isinstance(lam, str) and lam == "fit"):
        raise ValueError("finite=True needs an Urn as lam.")
    if data is not None:
        data = as_sequences(data)
        if earlier is not None and not isinstance(earlier, pd.DataFrame):
            earlier = _earlier_sequences(earlier, data)
    table = to_table("counts", counts if data is None else data)
    null = choose_null(
        table, p0, benchmark, None if earlier is None else to_table("earlier", earlier)
    )

    if isinstance(lam, str):
        check_choice("lam, as a word,", lam, ("fit", "clusters"))
        if lam == "fit":
            lam = quick_fit(_sequences_to_fit(data, earlier, null), "partial", seed)
    if isinstance(lam, str):
        verdict = pvalues.from_clusters(null, level)
    elif isinstance(lam, Fit):
        verdict = pvalues.averaged(null, sources.from_fit(lam, null), level)
    elif isinstance(lam, Urn):
        verdict = pvalues.averaged(null, sources.from_urn(lam, null.table, finite), level)
    else:
        verdict = pvalues.averaged(null, sources.from_number(lam, null.table), level)
    result = assemble(null, verdict, level)
    warn(result.warnings)
    return result


def _earlier_sequences(earlier: Any, data: Sequences) -> Sequences:
    sequences = as_sequences(earlier)
    k = data.num_colours
    if sequences is not earlier and (sequences.lengths == k).all() and sequences.num_colours > k:
        raise ValueError(
            "earlier looks like counts. Beside sequences, pass counts as a data frame."
        )
    return sequences


def _sequences_to_fit(data: Sequences | None, earlier: Any, null: Null) -> Sequences:
    if data is None:
        raise ValueError(
            "lam='fit' needs the order of the observations, which counts have lost. Pass the "
            "sequences, or as lam a number, an Urn, a Fit or 'clusters'."
        )
    periods = [data, earlier] if isinstance(earlier, Sequences) else [data]
    categories = null.table.categories
    codes = [positions(x.categories, categories).astype(np.int16)[x.codes] for x in periods]
    return Sequences(
        np.concatenate(codes), np.concatenate([x.lengths for x in periods]), categories
    )
