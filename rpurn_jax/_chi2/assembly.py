"""The figures and tables that go with a verdict."""

import numpy as np
import pandas as pd

from rpurn_jax._chi2.nulls import Departures, Null
from rpurn_jax._chi2.pvalues import Verdict, chi2_tail, holm
from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._data.messages import listed


def assemble(null: Null, verdict: Verdict, level: float) -> Chi2Result:
    table, tested = null.table, null.tested
    labels = pd.Index(table.rows(tested).clusters, name="cluster", tupleize_cols=False)
    categories = pd.Index(table.categories, name="category", tupleize_cols=False)
    sizes = table.sizes / verdict.lam
    pearson, corrected = null.departures(table.sizes), null.departures(sizes)
    columns = {
        "n": table.sizes[tested].astype(np.int64),
        "statistic": pearson.statistics,
        "df": pearson.df,
        "lam": verdict.lam[tested],
        "effective_size": sizes[tested],
        **verdict.columns,
        "holm_pvalue": holm(verdict.columns["pvalue"]),
        "pearson_pvalue": chi2_tail(pearson.statistics, pearson.df),
    }
    intervals = _wilson(null.frequencies[tested], (verdict.critical / table.sizes)[tested, None])
    return Chi2Result(
        statistic=float(pearson.overall),
        df=null.df,
        lam=float(verdict.lam.mean()),
        lam_interval=(float(verdict.interval[0]), float(verdict.interval[1])),
        pvalue=verdict.overall,
        pearson_pvalue=float(chi2_tail(pearson.overall, null.df)),
        effective_size=float(sizes.sum()),
        clusters=pd.DataFrame(columns, labels),
        residuals=pd.DataFrame(_residuals(corrected), labels, categories),
        intervals=pd.DataFrame(intervals, pd.MultiIndex.from_product([labels, categories])),
        null=null.words,
        lam_source=verdict.source.words,
        level=level,
        warnings=(*null.notes, *_doubts(null, corrected, sizes), *verdict.source.doubts),
    )


def _residuals(found: Departures) -> np.ndarray:
    variance = found.shares * (1 - found.shares) / found.weight[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(found.difference == 0, 0, found.difference / np.sqrt(variance))


def _wilson(frequencies: np.ndarray, width: np.ndarray) -> dict[str, np.ndarray]:
    """Solve (frequency - p)^2 = width p (1 - p) for p."""
    half = np.sqrt(width * frequencies * (1 - frequencies) + width**2 / 4)
    lower, upper = (
        np.clip((frequencies + width / 2 + x) / (1 + width), 0, 1) for x in (-half, half)
    )
    return {"frequency": frequencies.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}


def _doubts(null: Null, found: Departures, sizes: np.ndarray) -> list[str]:
    doubts = []
    impossible = ((found.shares == 0) & (found.difference > 0)).any(0)
    if labels := [null.table.categories[i] for i in np.flatnonzero(impossible)]:
        doubts.append(
            f"The null gives probability 0 to {listed(labels)}, which was observed: it is false."
        )
    unseen = ((null.papers_reference == 0) & (found.shares > 0)).any(0)
    if labels := [null.table.categories[i] for i in np.flatnonzero(unseen)]:
        doubts.append(
            f"A reference never shows {listed(labels)}. Its expected share comes from both sides "
            "of the comparison together."
        )
    # Cochran's rule, applied to the effective sizes.
    expected = (null.smaller_side(sizes)[:, None] * found.shares)[found.shares > 0]
    small = (expected < 5).mean()
    if expected.min() < 1 or small > 0.2:
        effect = (
            "small p-values, above all those of single clusters, can be far too small"
            if expected.min() < 1
            else "the p-values are approximate"
        )
        doubts.append(
            f"After dividing by lambda, {small:.0%} of the expected counts are under 5 (the least "
            f"is {expected.min():.2g}), so {effect}. Merging rare categories would help."
        )
    return doubts
