"""A shift from an earlier period that the clusters share.

The paper's test adds up each cluster's own statistic. That finds scattered changes, but throws
away their common direction. So the periods are also compared as two conditions, and Simes's rule
joins the two p-values.
"""

import dataclasses

import numpy as np

from rpurn_jax._chi2 import contrasts
from rpurn_jax._chi2.conditions import estimate
from rpurn_jax._chi2.contrasts import Estimand, Spread, Within
from rpurn_jax._chi2.groups import difference_intervals
from rpurn_jax._chi2.lam import Source
from rpurn_jax._chi2.nulls import Paired
from rpurn_jax._chi2.result import Chi2Result, labels, pvalue_in_words
from rpurn_jax._warnings import IdentifiabilityWarning, RpurnWarning


def with_shared_shift(
    result: Chi2Result, doubts: list[RpurnWarning], null: Paired, source: Source, seed: int
) -> tuple[Chi2Result, list[RpurnWarning]]:
    """Add the shift to the paper's result, whose lambda came from `source`."""
    assert result.pvalue is not None
    rows, level = np.column_stack([null.references, null.tested]), result.level
    within = Within(null.table.counts[rows.ravel()], np.array([[-1.0, 1.0]]))
    if (spread := Spread(within)).suffices:
        inference = spread.infer(level)
    else:
        # The periods are taken as independent, which is cautious where one follows the other.
        weights = within.squared_weights(Estimand(within.tested[0], np.zeros(len(rows))))
        weights = (weights * np.maximum(within.scales, 1e-12)[:, None]).ravel()
        effects = source.design_effects
        lam = (source.draws * effects.by_row)[:, rows.ravel()] @ weights / weights.sum()
        own = source._replace(draws=lam[:, None])
        inference = contrasts.from_source(within, own, level, seed, effects.of_categories)
    shift, variances, df = estimate(within, inference, within.hypothesis)
    variances *= 1 if spread.suffices else source.design_effects.by_category
    categories = labels(null.table.categories, "category")
    periods, pair = labels(("earlier", "now"), "group"), np.array([[0], [1]])
    differences = difference_intervals(pair, shift, variances, df, level, periods, categories)
    result = dataclasses.replace(result, differences=differences)
    if len(rows) == 1:
        return result, doubts

    scattered, shared = result.pvalue, inference.pvalue
    assert scattered is not None
    pvalue = min(2 * min(scattered, shared), max(scattered, shared))
    method = (
        f"Simes's rule, on a shift that the clusters share ({pvalue_in_words(shared)}, with lambda "
        f"{inference.lam:.3g} {inference.lam_source}) and on their own changes "
        f"({pvalue_in_words(scattered)}, by {result.method})"
    )
    if spread.suffices and 2 * shared < 1 - level <= result.clusters["holm_pvalue"].min():
        # Nothing that is rejected then rests on the spectrum.
        doubts = [x for x in doubts if not isinstance(x, IdentifiabilityWarning)]
    return dataclasses.replace(result, pvalue=pvalue, method=method), doubts
