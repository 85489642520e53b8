"""The covariates as a matrix, what they do to p0, and whether the data can tell their effects."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import linalg

from rpurn_jax._core.step import Inputs
from rpurn_jax._data.covariates import in_days
from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.formula import coded_columns, columns_of, evaluate, levels_in
from rpurn_jax._warnings import FILTERS_LOCK, IdentifiabilityWarning, RpurnWarning

MOST_TERMS = 500
_COLLINEAR, _NEARLY_COLLINEAR = 1e-7, 0.02
_FAR_FROM_ZERO = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A formula's terms, evaluated. An observation has p0 in proportion to p0 exp(x @ coefficient).

    Attributes:
        values: (distinct rows, terms), the different values of x.
        rows: each observation's row in `values`.
        centre: (terms,), the x at which p0 is sampled, and from which `factors` measures.
        units: (terms,), a large change in each: its range if it has two values, or else two
            standard deviations, without the part that a few outliers add.
    """

    formula: str = dataclasses.field(metadata={"static": True})
    terms: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: Any
    rows: Any
    centre: Any
    units: Any

    def factors(self, coefficient: Any) -> Any:
        """Return the factor on each category's share, shape (distinct rows, k)."""
        return _exponentials((self.values - self.centre[None]) @ coefficient)

    def at_zero(self, p0: Any, coefficient: Any) -> Any:
        """Move p0 from the centre to x = 0. It may have a cluster axis that coefficient lacks."""
        xp = coefficient.__array_namespace__()
        centre = self.centre.reshape((1,) * (coefficient.ndim - 2) + (-1, 1))
        shift = (centre * coefficient).sum(-2, keepdims=p0.ndim == coefficient.ndim)
        # In logarithms, since x = 0 may be far outside the data.
        moved = _exponentials(xp.log(xp.maximum(p0, xp.finfo(p0.dtype).tiny)) - shift)
        return moved / moved.sum(-1, keepdims=True)

    def take(self, observations: np.ndarray) -> "Design":
        return dataclasses.replace(self, rows=self.rows[observations])

    def on(self, new: pd.DataFrame | None, fitted: pd.DataFrame) -> "Design":
        """Return the same terms on other covariates."""
        new = pd.DataFrame() if new is None else new
        names = _checked_columns(self.formula, new, "The new covariates")
        levels = coded_columns(self.formula)
        with FILTERS_LOCK:
            new = pd.DataFrame({x: _like(new[x], fitted[x], x in levels) for x in names})
            matrix = _finite(evaluate(self.formula, fitted, new))
        return dataclasses.replace(self, values=matrix.to_numpy(), rows=np.arange(len(matrix)))


def input_names(design: Design | None) -> frozenset[str]:
    """Return the names of the inputs by step that `input_table` gives."""
    return frozenset(() if design is None else ("factors",))


def input_table(design: Design | None, coefficient: Any) -> Inputs:
    """Return the urn's inputs by step, with a row for each of the design's distinct rows."""
    return Inputs() if design is None else Inputs(factors=design.factors(coefficient))


def design_of(data: Sequences, formula: str) -> Design:
    """Evaluate a formula on the data's covariates, or name the column that is in the way."""
    covariates = pd.DataFrame() if data.covariates is None else data.covariates
    names = _checked_columns(formula, covariates, "The data's covariates")
    for name in names:
        if (count := covariates[name].nunique()) == 1:
            raise ValueError(f"{quoted(name)} is constant, so it can have no effect. Leave it out.")
        if count > MOST_TERMS and covariates[name].dtype == "category":
            raise ValueError(
                f"{quoted(name)} has {count:,} levels, past the limit of {MOST_TERMS}."
            )
    matrix = _finite(evaluate(formula, covariates))
    if not 0 < matrix.shape[1] <= MOST_TERMS:
        raise ValueError(
            f"The formula {quoted(formula)} has {matrix.shape[1]:,} terms, and may have from 1 to "
            f"{MOST_TERMS}."
        )
    rows = matrix.groupby(list(matrix.columns), sort=False).ngroup().to_numpy()
    values = matrix.to_numpy()[np.unique(rows, return_index=True)[1]]
    two_valued = np.array([len(np.unique(column)) <= 2 for column in values.T])
    units = np.where(two_valued, np.ptp(values, axis=0), 2 * _spread(matrix.to_numpy()))
    return Design(formula, tuple(matrix.columns), values, rows, matrix.mean().to_numpy(), units)


def _spread(x: np.ndarray) -> np.ndarray:
    tamed = 2 * np.clip(x, *np.quantile(x, [0.01, 0.99], axis=0)).std(0)
    return np.where(tamed > 0, np.minimum(x.std(0), tamed), x.std(0))


def _exponentials(logs: Any) -> Any:
    return logs.__array_namespace__().exp(logs - logs.max(-1, keepdims=True))


def _checked_columns(formula: str, covariates: pd.DataFrame, owner: str) -> list[str]:
    names = columns_of(formula)
    if unknown := [name for name in names if name not in covariates]:
        held = f"are {listed(list(covariates), 20)}" if covariates.shape[1] else "are none"
        raise ValueError(
            f"The formula uses {listed(unknown)}. {owner} {held}. To keep a column with the "
            f"observations, name it in {option('covariates')} of read."
        )
    for name in names:
        if (missing := covariates[name].isna().to_numpy()).any():
            raise ValueError(
                f"{quoted(name)} lacks a value in {missing.sum():,} of {len(missing):,} rows of "
                f"the covariates (the first is row {missing.argmax()}). Fill them in: dropping "
                "their observations would change the memory of later ones."
            )
    return names


def _like(new: pd.Series, fitted: pd.Series, is_coded: bool) -> pd.Series:
    """Give new values the kind of the fitted ones, and refuse a level that those lack."""
    if fitted.dtype != "category" and new.dtype == "category":
        try:
            new = in_days(pd.to_datetime(new.astype(object), format="ISO8601"))
        except ValueError:
            message = "must hold numbers, or dates such as 2024-01-31, as it did in the fit."
            raise ValueError(f"{quoted(new.name)} {message}") from None
    if fitted.dtype != "category" and not is_coded:
        return new
    texts, known = (x if x.dtype == "category" else x.map("{:.15g}".format) for x in (new, fitted))
    if unknown := sorted(set(texts) - set(known)):
        raise ValueError(
            f"{quoted(new.name)} holds {listed(unknown)}, which the fit never saw. Its levels are "
            f"{listed(sorted(set(known)), 20)}."
        )
    return texts.astype(object).astype(fitted.dtype) if fitted.dtype == "category" else new


def _finite(matrix: pd.DataFrame) -> pd.DataFrame:
    for name, column in matrix.items():
        if (bad := ~np.isfinite(column.to_numpy())).any():
            raise ValueError(
                f"The term {quoted(name)} is {column.iloc[bad.argmax()]} in {bad.sum():,} of "
                f"{len(bad):,} rows. Change the formula, so that it is always a number."
            )
    return matrix


def check_rank(design: Design, data: Sequences, by_cluster: bool) -> None:
    """Refuse a term that p0 and the terms before it already account for."""
    x, where = design.values, ""
    if by_cluster:
        clusters = np.repeat(np.arange(len(data.lengths)), data.lengths)
        frame, where = pd.DataFrame(x[design.rows]), " within each cluster"
        x = (frame - frame.groupby(clusters).transform("first")).to_numpy()
    else:
        x = x - x[:1]
    advice = " Leave it out, or pool the clusters." if by_cluster else " Leave it out."
    sizes = np.linalg.norm(x, axis=0)
    if (constant := sizes <= 1e-12 * abs(design.values).max(0) * np.sqrt(len(x))).any():
        name = quoted(design.terms[constant.argmax()])
        raise ValueError(f"The term {name} is constant{where}, so p0 holds its effect.{advice}")
    if terms := _collinear(design, x, _COLLINEAR):
        if terms[0].startswith(("cc(", "cr(")):
            advice = " Give the spline constraints='center'."
        raise ValueError(
            f"The term {quoted(terms[0])} is collinear with {listed(terms[1:])}{where}, so "
            f"their effects cannot be told apart.{advice}"
        )


def prior_doubts(design: Design, default_prior: bool, centred: bool) -> list[RpurnWarning]:
    """Say where a prior that looks weak holds a coefficient near 0."""
    x, doubts = design.values - design.values.mean(0), []
    if default_prior and (terms := _collinear(design, x, _NEARLY_COLLINEAR)):
        doubts.append(
            f"The term {quoted(terms[0])} is nearly collinear with {listed(terms[1:])}, so the "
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
            more = f" (and {len(cells) - 1:,} more such pairs)" if len(cells) > 1 else ""
            doubts.append(
                IdentifiabilityWarning(
                    f"Where {quoted(name)} is {quoted(level)}, the category {quoted(category)} "
                    f"never occurs{more}. {consequence}"
                )
            )
    return doubts
