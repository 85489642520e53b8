"""Whether the data can tell each term's coefficients."""

import numpy as np
import pandas as pd
from scipy import linalg

from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.covariates import MOST_TERMS, Design
from rpurn_jax._model.formula import levels_in
from rpurn_jax._warnings import IdentifiabilityWarning, RpurnWarning

_COLLINEAR, _NEARLY_COLLINEAR = 1e-7, 0.02
_FAR_FROM_ZERO = 2


def check_rank(design: Design, data: Sequences, by_cluster: bool) -> None:
    """Refuse a term that p0 and the terms before it already account for."""
    x, where = design.values, ""
    if by_cluster:
        clusters = np.repeat(np.arange(len(data.lengths)), data.lengths)
        frame, where = pd.DataFrame(x[design.rows]), " within each cluster"
        x = (frame - frame.groupby(clusters).transform("first")).to_numpy()
    else:
        x = x - x[:1]
    advice = " Leave it out" + ", or pool the clusters." * by_cluster + "." * (not by_cluster)
    sizes = np.linalg.norm(x, axis=0)
    if (constant := sizes <= 1e-12 * abs(design.values).max(0) * np.sqrt(len(x))).any():
        name = quoted(design.terms[constant.argmax()])
        raise ValueError(f"The term {name} is constant{where}, so p0 holds its effect.{advice}")
    if found := _collinear(design, x, _COLLINEAR):
        if found[0].startswith(("cc(", "cr(")):
            advice = " Give the spline constraints='center'."
        raise ValueError(
            f"The term {quoted(found[0])} is collinear with {listed(found[1:])}{where}, so "
            f"their effects cannot be told apart.{advice}"
        )


def prior_doubts(design: Design, default_prior: bool, centred: bool) -> list[RpurnWarning]:
    """Say where a prior that looks weak holds a coefficient near 0."""
    x, doubts = design.values - design.values.mean(0), []
    if default_prior and (found := _collinear(design, x, _NEARLY_COLLINEAR)):
        doubts.append(
            f"The term {quoted(found[0])} is nearly collinear with {listed(found[1:])}, so the "
            "prior, and not the data, sets how they share an effect. Use center() or poly()."
        )
    far = abs(design.values.mean(0)) > _FAR_FROM_ZERO * design.units
    if not centred and far.any():
        doubts.append(
            f"The prior on p0 or b0 holds where {quoted(design.terms[far.argmax()])} is 0, far "
            "from the data, and so holds that coefficient near 0. Put the term in center()."
        )
    return list(map(IdentifiabilityWarning, doubts))


def _collinear(design: Design, x: np.ndarray, tolerance: float) -> list[str]:
    """Return the first term that those before it explain, followed by those that do."""
    columns = np.pad(x / np.linalg.norm(x, axis=0), ((0, x.shape[1]), (0, 0)))
    triangle = np.linalg.qr(columns).R
    for j in np.flatnonzero(abs(triangle.diagonal()) < tolerance):
        weights = abs(linalg.solve_triangular(triangle[:j, :j], triangle[:j, j]))
        return [design.terms[i] for i in (j, *np.flatnonzero(weights > 1e-3 * weights.max()))]
    return []


def empty_cells(design: Design, data: Sequences, consequence: str) -> list[RpurnWarning]:
    """Say which levels never show a category. The likelihood then has no maximum."""
    assert data.covariates is not None
    doubts: list[RpurnWarning] = []
    for name in levels_in(design.formula, data.covariates):
        codes, levels = pd.factorize(data.covariates[name], sort=True)
        counts = np.zeros((len(levels), data.num_colours), int)
        np.add.at(counts, (codes, data.codes), 1)
        if len(levels) <= MOST_TERMS and len(cells := np.argwhere((counts == 0) & counts.any(0))):
            level, category = levels.tolist()[cells[0, 0]], data.categories[cells[0, 1]]
            level = f"{level:g}" if isinstance(level, float) else level
            more = f" (and {len(cells) - 1:,} more such pairs)" * (len(cells) > 1)
            doubts.append(
                IdentifiabilityWarning(
                    f"Where {quoted(name)} is {quoted(level)}, the category {quoted(category)} "
                    f"never occurs{more}. {consequence}"
                )
            )
    return doubts
