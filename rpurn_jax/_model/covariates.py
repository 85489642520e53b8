"""The covariates as a matrix, what they do to p0, and whether the data can tell their effects."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import linalg

from rpurn_jax._data.messages import listed, option, quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.formula import (
    MOST_TERMS,
    Terms,
    check_count,
    coded_columns,
    columns_of,
    distinct_rows,
    evaluate,
    guessed_periods,
    levels_in,
)
from rpurn_jax._model.new_covariates import column_named, read_like
from rpurn_jax._model.separation import separating_terms, threshold
from rpurn_jax._warnings import FILTERS_LOCK, IdentifiabilityWarning, InputWarning, RpurnWarning

_COLLINEAR, _NEARLY_COLLINEAR = 1e-7, 0.02
_FAR_FROM_ZERO, _TOO_FAR_FROM_ZERO = 2, 10
# How many times further out than the rest a value lies, to be pointed out and to be refused.
_STRAY, _WILD = 15, 10_000
_BLOCK, _MOST_NAMED = 10_000, 3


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

    def on(
        self, new: pd.DataFrame | Mapping[str, pd.Series] | None, fitted: pd.DataFrame
    ) -> "Design":
        """Return the same terms on other covariates, which are read as the fitted ones were."""
        new, coded = {} if new is None else new, coded_columns(self.formula)
        names = {x: column_named(x, new) for x in columns_of(self.formula)}
        if absent := [name for name, found in names.items() if found is None]:
            raise ValueError(
                f"The formula uses {listed(absent)}. The new covariates are "
                f"{listed(list(new), 20) or 'none'}."
            )
        with FILTERS_LOCK:
            read = pd.DataFrame(
                {x: read_like(x, new[str(y)], fitted, x in coded) for x, y in names.items()}
            )
            _check_filled(read, "Fill them in.")
            matrix, rows, _ = _finite(evaluate(self.formula, fitted, read))
        return dataclasses.replace(self, values=matrix.to_numpy(), rows=rows)


def design_of(data: Sequences, formula: str) -> Design:
    """Evaluate a formula on the data's covariates, or name the column that is in the way."""
    covariates = pd.DataFrame() if data.covariates is None else data.covariates
    names = columns_of(formula)
    if unknown := [name for name in names if name not in covariates]:
        raise ValueError(
            f"The formula uses {listed(unknown)}. The data's covariates are "
            f"{listed(list(covariates), 20) or 'none'}. To keep a column with the observations, "
            f"name it in {option('covariates')} of read."
        )
    advice = "Fill them in: dropping their observations would change the memory of later ones."
    _check_filled(covariates[names], advice)
    coded = coded_columns(formula)
    for name in names:
        if (count := covariates[name].nunique()) == 1:
            raise ValueError(f"{quoted(name)} is constant, so it can have no effect. Leave it out.")
        if count > MOST_TERMS + 1 and (covariates[name].dtype == "category" or name in coded):
            raise ValueError(
                f"{quoted(name)} has {count:,} levels, past the limit of {MOST_TERMS} terms."
            )
    matrix, rows, _ = _finite(evaluate(formula, covariates))
    check_count(formula, matrix.shape[1])
    if matrix.empty:
        raise ValueError(f"The formula {quoted(formula)} has no term that varies.")
    first, merged = distinct_rows(matrix)
    values, rows = matrix.iloc[first].to_numpy(), merged[rows]
    centre = np.bincount(rows) @ values / len(rows)
    units = np.array([_unit(column, rows) for column in values.T])
    design = Design(formula, tuple(matrix.columns), values, rows, centre, units)
    for outlier in _outliers(design, covariates):
        if outlier.is_wild:
            raise ValueError(outlier.message)
    return design


def _unit(values: np.ndarray, rows: np.ndarray) -> float:
    if len(np.unique(values)) <= 2:
        return np.ptp(values)
    x = values[rows]
    tamed = 2 * np.clip(x, *np.quantile(x, [0.01, 0.99])).std()
    return 2 * min(x.std(), tamed or np.inf)


class _Outlier(NamedTuple):
    message: str
    is_wild: bool


def _outliers(design: Design, covariates: pd.DataFrame) -> Iterator[_Outlier]:
    """Name values that stand apart, and lie so far out in some term that they decide its effect."""
    coded = coded_columns(design.formula)
    for name in columns_of(design.formula):
        if name in coded or covariates[name].dtype == "category":
            continue
        x = covariates[name].to_numpy()
        distinct = np.unique(x)
        middle = distinct[len(distinct) // 2]
        distances = np.sort(abs(distinct - middle))[max(len(distinct) // 2, 1) :]
        if not (gaps := distances[1:] > _STRAY * distances[:-1]).any():
            continue
        is_out, furthest = abs(x - middle) > distances[gaps.argmax()], abs(x - middle).argmax()
        rest, far = design.values[np.unique(design.rows[~is_out])], design.rows[furthest]
        reach = np.ptp(rest, axis=0) / 2
        varies = reach > 1e-12 * abs(rest).max(0)
        ratio = (abs(design.values[far] - rest.min(0) - reach)[varies] / reach[varies]).max(
            initial=0
        )
        # Many rows at one far value, such as the largest of some doses, are seldom a slip.
        is_rare = is_out.mean() < 0.1
        if ratio > (_STRAY if is_rare else _WILD):
            yield _Outlier(
                f"{quoted(name)} is {x[furthest]:.15g} in {(x == x[furthest]).sum():,} of "
                f"{len(x):,} rows, and mostly lies between {x[~is_out].min():.15g} and "
                f"{x[~is_out].max():.15g}. A value so far out decides the coefficient. If it "
                "marks a missing value, fill it in. If it is real, tame it with log() or clip().",
                is_rare and ratio > _WILD,
            )


def _exponentials(logs: Any) -> Any:
    return logs.__array_namespace__().exp(logs - logs.max(-1, keepdims=True))


def _check_filled(covariates: pd.DataFrame, advice: str) -> None:
    for name, column in covariates.items():
        if (missing := column.isna().to_numpy()).any():
            raise ValueError(
                f"{quoted(name)} lacks a value in {missing.sum():,} of {len(missing):,} rows of "
                f"the covariates (the first is row {missing.argmax()}). {advice}"
            )


def _finite(terms: Terms) -> Terms:
    for name, column in terms.matrix.items():
        if (bad := ~np.isfinite(column.to_numpy())).any():
            raise ValueError(
                f"The term {quoted(name)} is {column.iloc[bad.argmax()]} in "
                f"{bad[terms.rows].sum():,} of {len(terms.rows):,} rows. Change the formula, so "
                "that it is always a number."
            )
    return terms


def check_rank(design: Design, data: Sequences, by_cluster: bool, moved: str = "p0") -> None:
    """Refuse a term that the terms before it, and what they have `moved`, already account for."""
    values, where = design.values, " within each cluster" if by_cluster else ""
    # Each distinct step from the first row of a pool, which has one p0, to another of its rows.
    first = np.repeat(design.rows[data.starts], data.lengths) if by_cluster else design.rows[0]
    steps = np.unique(first * len(values) + design.rows)
    blocks = np.split(steps, range(_BLOCK, len(steps), _BLOCK))
    x = _shortened(values[i % len(values)] - values[i // len(values)] for i in blocks)
    advice = " Leave it out, or pool the clusters." if by_cluster else " Leave it out."
    sizes = np.linalg.norm(x, axis=0)
    if (constant := sizes <= 1e-12 * abs(values).max(0) * np.sqrt(len(steps))).any():
        name = quoted(design.terms[constant.argmax()])
        raise ValueError(
            f"The term {name} is constant{where}, so {moved} holds its effect.{advice}"
        )
    if terms := _collinear(design, x, _COLLINEAR):
        if terms[0].startswith(("cc(", "cr(")):
            advice = " Give the spline constraints='center'."
        raise ValueError(
            f"The term {quoted(terms[0])} is collinear with {listed(terms[1:])}{where}, so "
            f"their effects cannot be told apart.{advice}"
        )


def check_near_zero(reinforcement: Design) -> None:
    """Refuse terms so far from 0 that alpha, which holds there, could leave a float's range."""
    if (far := abs(reinforcement.centre) > _TOO_FAR_FROM_ZERO * reinforcement.units).any():
        term, mean = reinforcement.terms[far.argmax()], reinforcement.centre[far.argmax()]
        raise ValueError(
            f"alpha is the reinforcement where every term is 0, but {quoted(term)} stays near "
            f"{mean:.6g}, far from there. Put the term in center()."
        )


def _shortened(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """Return a short matrix whose columns have the lengths and angles of the blocks', stacked."""
    return functools.reduce(lambda x, y: np.vstack([np.linalg.qr(x, mode="r"), y]), blocks)


def prior_doubts(
    design: Design, default_prior: bool, centred: bool, moved: str = "p0 or b0"
) -> list[RpurnWarning]:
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
            f"The prior on {moved} holds where {quoted(design.terms[far.argmax()])} is 0, far "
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


def value_doubts(design: Design, data: Sequences) -> list[RpurnWarning]:
    """Say where the covariates' extreme values set what a term means."""
    assert data.covariates is not None
    strays = (InputWarning(x.message) for x in _outliers(design, data.covariates))
    return [*period_doubts(design, data.covariates), *strays]


def period_doubts(design: Design, covariates: pd.DataFrame) -> list[RpurnWarning]:
    return [
        InputWarning(
            f"The cyclic spline of {quoted(name)} was not given its period, so it has taken "
            f"{upper - lower:g} from the data, and {upper:g} counts as {lower:g}. Give it both "
            "ends of the cycle, such as lower_bound=0, upper_bound=24 for hours, or 1 and 13 for "
            "months."
        )
        for name, lower, upper in guessed_periods(design.formula, covariates)
    ]


def empty_cells(design: Design, data: Sequences, consequence: str) -> list[RpurnWarning]:
    """Say which levels or values never show a category. The likelihood then has no maximum."""
    assert data.covariates is not None
    doubts = []
    for name in levels_in(design.formula, data.covariates):
        codes, levels = pd.factorize(data.covariates[name], sort=True)
        if len(levels) > MOST_TERMS + 1:
            continue
        counts = np.zeros((len(levels), data.num_colours), int)
        np.add.at(counts, (codes, data.codes), 1)
        if len(cells := np.argwhere((counts == 0) & counts.any(0))):
            level, category = levels.tolist()[cells[0, 0]], data.categories[cells[0, 1]]
            level = f"{level:g}" if isinstance(level, float) else level
            more = f" (and {len(cells) - 1:,} more such pairs)" if len(cells) > 1 else ""
            doubts.append(
                f"Where {quoted(name)} is {quoted(level)}, the category {quoted(category)} "
                f"never occurs{more}."
            )
    if not doubts:
        return separation(design, data, consequence)
    return [IdentifiabilityWarning(f"{x} {consequence}") for x in doubts]


def separation(design: Design, data: Sequences, consequence: str) -> list[RpurnWarning]:
    """Say which term separates the categories, or failing that, which terms do so together."""
    # Each pair of a category and a row that occurs, by category.
    pairs = np.unique(data.codes.astype(np.int64) * len(design.values) + design.rows)
    codes, rows = np.divmod(pairs, len(design.values))
    doubts = []
    for term, values in zip(design.terms, design.values.T, strict=True):
        if (found := threshold(values[rows], codes)) is not None:
            lower, upper, *sides = found
            below, above = ([data.categories[i] for i in x] for x in sides)
            doubts.append(
                f"Some values of {quoted(term)} rule a category out, since it separates them: it "
                f"is at most {lower:g} for {listed(below)}, and at least {upper:g} for "
                f"{listed(above)}."
            )
    if not doubts and (together := separating_terms(design.values, rows, codes)) is not None:
        terms, category = [design.terms[i] for i in together[0]], data.categories[together[1]]
        doubts.append(f"Together, {listed(terms)} separate {quoted(category)} from the rest.")
    return [IdentifiabilityWarning(f"{x} {consequence}") for x in doubts[:_MOST_NAMED]]
