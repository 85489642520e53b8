"""The maximum-likelihood urn of labelled data, with its standard errors and reasons for doubt."""

import dataclasses

import jax
import numpy as np
import pandas as pd
from scipy import special

from rpurn_jax._core.arguments import check_choice
from rpurn_jax._core.urn import AnyUrn, MultiscaleUrn, Urn
from rpurn_jax._data.messages import listed, option
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._display import Block, Displayed, warning_blocks
from rpurn_jax._mle.newton import CONVERGED_GAIN
from rpurn_jax._mle.surface import Surface, Values, whitening
from rpurn_jax._model.clock import Clock, check_uneven, rounded, spacing_doubts
from rpurn_jax._model.covariates import Design, empty_cells, separation, value_doubts
from rpurn_jax._model.odds import factor_blocks, odds_ratio_blocks
from rpurn_jax._model.specification import checked_memories, checked_predictors
from rpurn_jax._warnings import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    RpurnWarning,
    sentences,
    warn,
)

# An effect or a standard error this large means no finite estimate. It is for one standard
# deviation of the part of a term that the others do not explain.
_UNBOUNDED = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MLE(Displayed):
    """The urn that maximises the likelihood over 0 <= beta <= 1, with |b0| = 1 and B0 = 0.

    Attributes:
        urn: the estimate, which for several memories is a `MultiscaleUrn`. With a formula, its b0
            is that where every term is 0, and with a reinforcement so is its alpha. An urn holds
            neither a clock nor a reinforcement, so with either, its lam and gamma do not apply.
        log_likelihood: the maximum.
        stderr: standard errors from the observed information, in the shape of `urn`. They are
            NaN for an estimate on a boundary, where they have no meaning.
        converged: whether a Newton step from here would gain next to nothing.
        on_boundary: the names of the parameters at an end of their range.
        categories: the labels of b0.
        warnings: reasons for doubt, in sentences.
        formula: that of the covariates, or None.
        coefficient, coefficient_stderr: with a formula, frames by term and category.
        half_life, half_life_stderr: with a clock, in days for dates, and otherwise in the units of
            the data's times. The half-life is infinite if the memory does not fade by time.
        reinforcement: the formula of the reinforcement, or None.
        reinforcement_coefficient, reinforcement_coefficient_stderr: with a reinforcement, the log
            factors on alpha, as series by term.
    """

    urn: AnyUrn
    log_likelihood: float
    stderr: AnyUrn
    converged: bool
    on_boundary: tuple[str, ...]
    categories: tuple
    warnings: tuple[str, ...]
    formula: str | None = None
    coefficient: pd.DataFrame | None = None
    coefficient_stderr: pd.DataFrame | None = None
    half_life: float | None = None
    half_life_stderr: float | None = None
    reinforcement: str | None = None
    reinforcement_coefficient: pd.Series | None = None
    reinforcement_coefficient_stderr: pd.Series | None = None
    _effects: tuple[Block, ...] = ()

    def _blocks(self) -> list[Block]:
        indices = [f"[{j}]" for j in range(self.urn.alpha.size)] if self.urn.alpha.ndim else [""]
        names = [name + index for name in ("alpha", "beta") for index in indices]
        names += [f"b0[{x}]" for x in self.categories if self.urn.b0.ndim == 1]
        columns = {
            title: np.hstack([urn.alpha, urn.beta, urn.b0.ravel()])[: len(names)]
            for title, urn in (("estimate", self.urn), ("stderr", self.stderr))
        }
        table = pd.DataFrame(columns, names)
        if self.coefficient is not None and self.coefficient_stderr is not None:
            names = [
                f"coefficient[{x}, {y}]" for x in self.coefficient.index for y in self.categories
            ]
            values = [x.to_numpy().ravel() for x in (self.coefficient, self.coefficient_stderr)]
            table = pd.concat([table, pd.DataFrame(np.transpose(values), names, table.columns)])
        if self.half_life is not None:
            table.loc["half_life"] = self.half_life, self.half_life_stderr
        logs, errors = self.reinforcement_coefficient, self.reinforcement_coefficient_stderr
        if logs is not None and errors is not None:
            for term in logs.index:
                table.loc[f"reinforcement[{term}]"] = logs[term], errors[term]
        heading = f"Maximum log-likelihood {self.log_likelihood:.3f}, with |b0| = 1."
        return [heading, table, *self._effects, *warning_blocks(self.warnings)]


def fit_mle(
    data: SequencesLike,
    pooling: str = "complete",
    *,
    memories: int = 1,
    formula: str | None = None,
    clock: bool = False,
    reinforcement: str | None = None,
) -> MLE:
    """Maximise the exact likelihood over alpha >= 0, 0 <= beta <= 1 and p0.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        pooling: "complete" for one p0, or "none" for one in each cluster. The second makes lambda
            too small unless the clusters are long: do not test with it.
        memories, formula, clock, reinforcement: as in `fit`.

    Returns:
        The estimate, with standard errors. Reasons for doubt are in its `warnings`, and are also
        emitted, as `IdentifiabilityWarning` or `ConvergenceWarning`.

    Example:
        >>> mle = rp.fit_mle(rp.example_data("seattle_rain"))
        >>> print(f"{mle.urn.beta:.2f} ± {mle.stderr.beta:.2f}")
        0.44 ± 0.07
    """
    data = as_sequences(data)
    check_choice("pooling", pooling, ("complete", "none"))
    memories = checked_memories(data, memories)
    predictors = checked_predictors(data, formula, clock, reinforcement, pooling == "none")
    design, rewards, times = predictors.design, predictors.reinforcement, predictors.clock
    if times is not None:
        check_uneven(times, data)
    with jax.enable_x64(True):
        surface = Surface(data, pooling == "none", memories, predictors)
        point, free = surface.snapped(surface.maximum())
        errors, gain = surface.standard_errors(point, free)
        values, log_likelihood = surface.values(point), surface.log_likelihood(point)
    errors = errors._replace(p0=np.where(surface.seen, errors.p0, np.nan))

    unbounded = [] if design is None else _unbounded(design, data, values, errors)
    unbounded += _unbounded_factors(rewards, values, errors) if rewards else []
    # If no cluster ever changes its category, the likelihood rises for ever with alpha.
    converged = gain < CONVERGED_GAIN and ((data.counts > 0).sum(1) > 1).any() and not unbounded
    doubts = [*_boundaries(values), *unbounded, *(spacing_doubts(times, data) if times else ())]
    doubts += [x for terms in (design, rewards) if terms for x in value_doubts(terms, data)]
    if not converged and not unbounded:
        doubts.append(
            ConvergenceWarning(
                "The search found no clear maximum, so the estimates are unreliable."
            )
        )
    warn(doubts)
    inside = {"alpha": free[:memories], "beta": free[memories : 2 * memories], "b0": surface.seen}
    inside["half_life"] = (values.rate > 0) & (values.rate < np.inf)
    order, pool = (
        np.argsort(values.beta, kind="stable"),
        0 if pooling == "complete" else slice(None),
    )

    def as_urn(x: Values) -> AnyUrn:
        if memories > 1:
            return MultiscaleUrn.tree_unflatten(None, (x.alpha[order], x.beta[order], x.p0[pool]))
        alpha, beta, b0 = x.alpha.reshape(()), x.beta.reshape(()), x.p0[pool]
        return Urn.tree_unflatten(None, (alpha, beta, b0, np.zeros_like(b0)))

    def by_term(x: Values) -> pd.DataFrame | None:
        if design is None:
            return None
        known = np.where(surface.seen.any(0), x.coefficient, np.nan)
        columns = pd.Index(data.categories, name="category", tupleize_cols=False)
        return pd.DataFrame(known, pd.Index(design.terms, name="term"), columns)

    def log_factors(x: Values) -> pd.Series | None:
        if rewards is None:
            return None
        return pd.Series(x.reinforcement, pd.Index(rewards.terms, name="term"))

    half_life, half_life_stderr = _half_life(values, errors) if times else (None, None)
    effects = _odds_ratios(design, data, values, errors) if design else []
    if rewards is not None and values.alpha.any():
        effects += factor_blocks(_interval(values.reinforcement, errors.reinforcement), rewards)
    effects += _fading(times, values, errors) if times else []
    return MLE(
        urn=as_urn(values),
        log_likelihood=log_likelihood,
        stderr=as_urn(errors),
        converged=bool(converged),
        on_boundary=tuple(name for name, is_inside in inside.items() if not is_inside.all()),
        categories=data.categories,
        warnings=sentences(doubts),
        formula=formula,
        coefficient=by_term(values),
        coefficient_stderr=by_term(errors),
        half_life=half_life,
        half_life_stderr=half_life_stderr,
        reinforcement=reinforcement,
        reinforcement_coefficient=log_factors(values),
        reinforcement_coefficient_stderr=log_factors(errors),
        _effects=tuple(effects),
    )


def _interval(middle: np.ndarray, error: np.ndarray) -> dict[str, np.ndarray]:
    margin = special.ndtri(0.975) * error
    return {"estimate": middle, "2.5%": middle - margin, "97.5%": middle + margin}


def _odds_ratios(design: Design, data: Sequences, values: Values, errors: Values) -> list[Block]:
    logs = _interval(values.log_odds_ratio, errors.log_odds_ratio)
    seen = np.flatnonzero(data.counts.any(0))
    return odds_ratio_blocks({x: y[:, seen] for x, y in logs.items()}, design, data, seen)


def _half_life(values: Values, errors: Values) -> tuple[float, float]:
    """Return it and its standard error."""
    if not (rate := values.rate.item()):
        return np.inf, np.nan
    half_life = float(np.log(2) / rate)
    return half_life, half_life * errors.rate.item() / rate


def _fading(clock: Clock, values: Values, errors: Values) -> list[Block]:
    """Give the half-life in a unit that suits it. On a boundary, a warning speaks of it."""
    half_life, error = _half_life(values, errors)
    if not 0 < half_life < np.inf:
        return []
    se = "" if np.isnan(error) else f" (se {rounded(error / clock.natural_unit(half_life)[1])})"
    unit = " The table has half_life in days." if clock.is_dated else ""
    return [f"By the clock, the memory halves every {clock.in_words(half_life)}{se}.{unit}"]


def _boundaries(values: Values) -> list[RpurnWarning]:
    alpha, beta, rate = values.alpha, values.beta, values.rate
    which = "A memory's " if len(alpha) > 1 else ""
    others = ["the half-life"] * rate.size + ["the reinforcement"] * bool(values.reinforcement.size)
    nor = f", nor is {' or '.join(others)}" if others else ""
    at_one = "a Pólya urn, which has no lambda"
    if rate.any() or values.reinforcement.size:
        at_one = "the memory fades by time alone" if rate.any() else "the memory never fades"
    boundaries = {
        f"alpha is 0: there is no sign of memory, and beta is not identified{nor}.": (
            not alpha.any()
        ),
        f"A memory has alpha 0, so it is not needed. Try memories={np.count_nonzero(alpha)}.": (
            alpha.any() and not alpha.all()
        ),
        f"{which}beta is at 0, the end of its range: a Markov chain.": alpha[beta == 0].any(),
        f"{which}beta is at 1, the end of its range: {at_one}.": 1 in beta,
        "The half-life is infinite: there is no sign that the memory fades by time. Leave out "
        f"{option('clock', True)}.": alpha.any() and 0 in rate,
        "The half-life is 0: only observations at the same time remember one another.": (
            np.inf in rate
        ),
    }
    return [IdentifiabilityWarning(x) for x, holds in boundaries.items() if holds]


def _unbounded_factors(rewards: Design, values: Values, errors: Values) -> list[RpurnWarning]:
    """Name the terms whose factor runs off to 0 or to infinity, where the surface is flat."""
    spread = np.sqrt(np.bincount(rewards.rows) @ (rewards.values - rewards.centre) ** 2)
    own_share = np.sqrt(len(rewards.rows)) / spread / np.linalg.norm(whitening(rewards), axis=1)
    size = np.where(np.isnan(errors.reinforcement), values.reinforcement, errors.reinforcement)
    # For a large change, since a term that is seldom 1 has a small standard deviation.
    if not (wide := abs(size) * rewards.units * own_share > _UNBOUNDED).any():
        return []
    doubt = (
        f"The factor on alpha for {listed([rewards.terms[i] for i in np.flatnonzero(wide)])} "
        "seems to have no finite estimate: some observations may leave no memory at all. So alpha "
        "and the factors shown mean little. Use fit."
    )
    return [IdentifiabilityWarning(doubt)]


def _unbounded(
    design: Design, data: Sequences, values: Values, errors: Values
) -> list[RpurnWarning]:
    """Name the covariates that rule a category out, so that a coefficient runs off for ever."""
    advice = "So a coefficient has no finite estimate, and those shown mean little. Use fit."
    own_spread = 1 / np.linalg.norm(whitening(design), axis=1, keepdims=True)
    wide = (np.fmax(abs(values.coefficient), errors.coefficient) * own_spread > _UNBOUNDED).any(1)
    if not wide.any() and not np.isnan(errors.coefficient).any():
        return separation(design, data, advice)
    terms = listed([design.terms[i] for i in np.flatnonzero(wide)])
    separated = IdentifiabilityWarning(f"Some values of {terms} rule a category out. {advice}")
    return empty_cells(design, data, advice) or ([separated] if wide.any() else [])
