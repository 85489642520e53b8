"""The figures and tables that go with a verdict."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from rpurn_jax._chi2.nulls import Departures, Null
from rpurn_jax._chi2.pvalues import Verdict, holm
from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._chi2.small_counts import chi2_tail
from rpurn_jax._data.messages import listed
from rpurn_jax._warnings import InputWarning, MisfitWarning, RpurnWarning, SmallSampleWarning


def assemble(null: Null, verdict: Verdict, level: float) -> tuple[Chi2Result, list[RpurnWarning]]:
    """Return the result, and the doubts that it is to carry."""
    table, tested = null.table, null.tested
    clusters = labels(table.rows(tested).clusters, "cluster")
    categories = labels(table.categories, "category")
    mean, uneven = verdict.source.mean, verdict.source.unevenness
    lam = mean * uneven.by_row
    sizes = table.sizes / lam
    pearson, corrected = null.departures(table.sizes), null.departures(sizes)
    columns = {
        "n": table.sizes[tested].astype(np.int64),
        "statistic": pearson.statistics,
        "df": pearson.df,
        "lam": lam[tested],
        "effective_size": sizes[tested],
        **verdict.columns,
        "holm_pvalue": holm(verdict.columns["pvalue"]),
        "pearson_pvalue": _pearson_pvalues(pearson),
    }
    widths = verdict.critical * uneven.by_category / sizes[tested, None]
    intervals = wilson(null.frequencies[tested], widths)
    residuals = _residuals(corrected) / np.sqrt(uneven.by_category)
    reference, expected = null.compared_with()
    result = Chi2Result(
        statistic=float(pearson.overall),
        df=null.df,
        lam=float(mean.mean()),
        lam_interval=(float(verdict.interval[0]), float(verdict.interval[1])),
        pvalue=verdict.overall,
        pearson_pvalue=float(chi2_tail(pearson.overall, null.df)),
        effective_size=float((table.sizes / mean).sum()),
        clusters=pd.DataFrame(columns, clusters),
        residuals=pd.DataFrame(residuals, clusters, categories),
        intervals=pd.DataFrame(intervals, pd.MultiIndex.from_product([clusters, categories])),
        null=null.words,
        lam_source=verdict.source.words,
        method=verdict.method,
        level=level,
        expected=pd.DataFrame(expected, clusters, categories),
        reference=reference,
    )
    notes = map(InputWarning, null.notes)
    return result, [*notes, *verdict.source.doubts, *_doubts(null, corrected, sizes)]


def labels(values: Sequence[Hashable], name: str) -> pd.Index:
    return pd.Index(values, name=name, tupleize_cols=False)


def _pearson_pvalues(found: Departures) -> np.ndarray:
    # Short clusters have few distinct statistics, and the tail is slow for small ones.
    statistics, df = found.statistics, found.df
    which = pd.factorize(pd.factorize(statistics)[0] * (df.max() + 1) + df)[0]
    first = np.unique(which, return_index=True)[1]
    return chi2_tail(statistics[first], df[first])[which]


def _residuals(found: Departures) -> np.ndarray:
    variance = found.shares * (1 - found.shares) / found.weight[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(found.difference == 0, 0, found.difference / np.sqrt(variance))


def wilson(frequencies: np.ndarray, width: np.ndarray) -> dict[str, np.ndarray]:
    """Solve (frequency - p)^2 = width p (1 - p) for p."""
    half = np.sqrt(width * frequencies * (1 - frequencies) + width**2 / 4)
    lower, upper = (
        np.clip((frequencies + width / 2 + x) / (1 + width), 0, 1) for x in (-half, half)
    )
    return {"frequency": frequencies.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}


def _doubts(null: Null, found: Departures, sizes: np.ndarray) -> list[RpurnWarning]:
    doubts: list[RpurnWarning] = []
    impossible = ((found.shares == 0) & (found.difference > 0)).any(0)
    if named := [null.table.categories[i] for i in np.flatnonzero(impossible)]:
        doubt = (
            f"The null gives probability 0 to {listed(named)}, which was observed: it is false. "
            "Check the labels of p0."
        )
        doubts.append(MisfitWarning(doubt))
    unseen = ((null.papers_reference == 0) & (found.shares > 0)).any(0)
    if named := [null.table.categories[i] for i in np.flatnonzero(unseen)]:
        doubt = (
            f"A reference never shows {listed(named)}. Its expected share comes from both sides "
            "of the comparison together. Merging rare categories would help."
        )
        doubts.append(SmallSampleWarning(doubt))
    expected = np.minimum(*null.sides(sizes))[:, None] * found.shares
    return [*doubts, *small_counts_doubt(expected[found.shares > 0])]


def small_counts_doubt(expected: np.ndarray) -> list[RpurnWarning]:
    """Apply Cochran's rule to expected counts that have been divided by lambda."""
    if expected.min() >= 1 and (expected < 5).mean() <= 0.2:
        return []
    doubt = (
        "After dividing by lambda, too many expected counts are under 5, so the intervals and "
        "residuals are rough. The p-values allow for it, at a cost in power. Merging rare "
        "categories would help."
    )
    return [SmallSampleWarning(doubt)]
