"""The maximum-likelihood urn of labelled data, with its standard errors and reasons for doubt.

SciPy's L-BFGS-B climbs the exact log-likelihood from several starts, in 64-bit precision.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import linalg, optimize, special

from rpurn_jax._core.arguments import check_choice
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.routes import Task
from rpurn_jax._core.urn import AnyUrn, MultiscaleUrn, Parameters, Urn
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._display import Block, Displayed, warning_blocks
from rpurn_jax._mle.newton import BOUNDARY_GAIN, CONVERGED_GAIN, LARGEST_ALPHA
from rpurn_jax._model.covariates import (
    Design,
    empty_cells,
    separation,
    value_doubts,
)
from rpurn_jax._model.odds import odds_ratio_blocks, reference_of
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.specification import checked_memories, checked_predictors
from rpurn_jax._sampling.curvature import central_differences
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

_STEP = 1e-5
# Starts for beta: of the first memory, and of each that is added to those found so far.
_FIRST_BETAS, _LATER_BETAS = (0.3, 0.9, 0.995), (0.05, 0.6, 0.95, 0.998)
_LEAST_GAIN = 1e-4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MLE(Displayed):
    """The urn that maximises the likelihood over 0 <= beta <= 1, with |b0| = 1 and B0 = 0.

    Attributes:
        urn: the estimate, which for several memories is a `MultiscaleUrn`. With a formula, its b0
            is that where every term is 0.
        log_likelihood: the maximum.
        stderr: standard errors from the observed information, in the shape of `urn`. They are
            NaN for an estimate on a boundary, where they have no meaning.
        converged: whether a Newton step from here would gain next to nothing.
        on_boundary: the names of the parameters at an end of their range.
        categories: the labels of b0.
        warnings: reasons for doubt, in sentences.
        formula: that of the covariates, or None.
        coefficient, coefficient_stderr: with a formula, frames by term and category.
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
    _odds_ratios: tuple[Block, ...] = ()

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
        heading = f"Maximum log-likelihood {self.log_likelihood:.3f}, with |b0| = 1."
        return [heading, table, *self._odds_ratios, *warning_blocks(self.warnings)]


def fit_mle(
    data: SequencesLike, pooling: str = "complete", *, memories: int = 1, formula: str | None = None
) -> MLE:
    """Maximise the exact likelihood over alpha >= 0, 0 <= beta <= 1 and p0.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        pooling: "complete" for one p0, or "none" for one in each cluster. The second makes lambda
            too small unless the clusters are long: do not test with it.
        memories, formula: as in `fit`.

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
    design = checked_predictors(data, formula, False, None, pooling == "none").design
    with jax.enable_x64(True):
        surface = Surface(data, pooling == "none", memories, design)
        point, free = surface.snapped(surface.maximum())
        errors, gain = surface.standard_errors(point, free)
        values, log_likelihood = surface.values(point), surface.log_likelihood(point)
    errors = errors._replace(p0=np.where(surface.seen, errors.p0, np.nan))

    unbounded = [] if design is None else _unbounded(design, data, values, errors)
    # If no cluster ever changes its category, the likelihood rises for ever with alpha.
    converged = gain < CONVERGED_GAIN and ((data.counts > 0).sum(1) > 1).any() and not unbounded
    doubts = [*_boundaries(values), *unbounded, *(value_doubts(design, data) if design else ())]
    if not converged and not unbounded:
        doubts.append(
            ConvergenceWarning(
                "The search found no clear maximum, so the estimates are unreliable."
            )
        )
    warn(doubts)
    inside = {"alpha": free[:memories], "beta": free[memories:], "b0": surface.seen}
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
        _odds_ratios=() if design is None else _odds_ratios(design, data, values, errors),
    )


class Values(NamedTuple):
    """Estimates or their errors: alpha and beta by memory, p0 by pool, and the rest by term."""

    alpha: np.ndarray
    beta: np.ndarray
    p0: np.ndarray
    coefficient: np.ndarray
    log_odds_ratio: np.ndarray


class Surface:
    """The log-likelihood in coordinates that suit an optimiser.

    A point is each log(alpha + offset), each log(1 - beta + offset), the coefficients in
    standard units, and then log weights by pool and colour, at the covariates' means.

    The offset keeps the boundaries alpha = 0 and beta = 1 within reach. A pool is the clusters
    that share a p0: one, or all. Use it with 64-bit precision enabled.
    """

    def __init__(
        self, data: Sequences, by_cluster: bool, memories: int, design: Design | None
    ) -> None:
        task = Task(not by_cluster, same_totals=True, in_range=True, starts_empty=True)
        task = task._replace(inputs=Predictors(design).inputs)
        self._likelihood = Likelihood.of(data, task, Predictors(design).context)
        self._by_cluster, self._memories, self._design = by_cluster, memories, design
        self._counts = data.counts if by_cluster else data.counts.sum(0, keepdims=True)
        self.seen, self._reference = self._counts > 0, reference_of(data)
        self._offset = 1 / data.lengths.max()
        self._lowest, self._highest = np.log(self._offset + np.array([0, 1]))
        self._centre = design.centre if design else np.zeros(0)
        self._basis = _coefficient_basis(design, self._counts.sum(0) > 0)
        self._shared = 2 * memories + self._basis.shape[-1]

    def values(self, point: np.ndarray) -> Values:
        """Return the parameters, with p0 at x = 0."""
        alpha, beta, coefficient, log_weights = self._split(point)
        p0 = special.softmax(log_weights - self._centre @ coefficient, 1)
        return Values(alpha, beta, p0, coefficient, coefficient - coefficient[:, [self._reference]])

    def log_likelihood(self, point: np.ndarray) -> float:
        return self._with_gradient(point)[0]

    def maximum(self) -> np.ndarray:
        """Add one memory at a time, so that more of them can never do worse than fewer."""
        m = self._memories
        empty = np.repeat([self._lowest, self._highest, 0], [m, m, self._shared - 2 * m])
        best = np.append(empty, np.log(np.maximum(self._counts, 1)))
        for j in range(m):
            starts = np.tile(best, (len(betas := _LATER_BETAS if j else _FIRST_BETAS), 1))
            gaps = 1 - np.array(betas)
            starts[:, [j, m + j]] = np.log(np.outer(gaps, [0.2 if j else 1, 1]) + self._offset)
            peak = max((self._climb(x, j + 1) for x in starts), key=self.log_likelihood)
            if j and self.log_likelihood(peak) < self.log_likelihood(best) + _LEAST_GAIN:
                break
            best = peak
        return best

    def snapped(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move onto boundaries that are as good, and say which alphas and betas stay free."""
        height, m = self.log_likelihood(point), self._memories
        free = np.ones(2 * m, bool)
        for j in range(m):
            for edge in (
                {j: self._lowest, m + j: self._highest},
                {m + j: self._highest},
                {m + j: self._lowest},
            ):
                moved = point.copy()
                moved[list(edge)] = list(edge.values())
                gain = self.log_likelihood(moved) - height
                if gain > _LEAST_GAIN:
                    # The climb stopped at a lower peak, and the others must suit this boundary.
                    in_use = int(np.flatnonzero(point[:m] > self._lowest).max(initial=j)) + 1
                    return self.snapped(self._climb(moved, in_use))
                if gain >= -BOUNDARY_GAIN:
                    point, free[list(edge)] = moved, False
                    break
        return point, free

    def standard_errors(self, point: np.ndarray, free: np.ndarray) -> tuple[Values, float]:
        """Return them, and what a Newton step would still gain.

        Pools meet only through the shared parameters, so the information matrix is an arrow, and
        the whole of it costs two gradients for each of those and for each colour.
        """
        (pools, k), n, m = self.seen.shape, self._shared, self._memories
        free = np.append(free, np.ones(n - 2 * m, bool))
        directions = np.zeros((n + k, len(point)))
        directions[:n, :n], directions[n:, n:] = np.diag(free), np.tile(np.eye(k), pools)
        gradient, slopes, _ = central_differences(self._gradients, point, directions, _STEP)
        rows = -slopes
        # Weights matter only in ratio, so each pool's commonest colour is held still.
        moves = self.seen & (np.arange(k) != self._counts.argmax(1, keepdims=True))
        both = moves[:, :, None] & moves[:, None, :]
        blocks = rows[:, n:].reshape(n + k, pools, k).transpose(1, 2, 0)
        within = np.linalg.pinv(both * blocks[..., n:], hermitian=True)
        across = moves[..., None] * blocks[..., :n][..., free]
        follow = within @ across
        information = rows[:n, :n][np.ix_(free, free)] - (across.mT @ follow).sum(0)
        values = self.values(point)
        if (np.linalg.eigvalsh(information) <= 0).any():
            return Values(*(np.full(x.shape, np.nan) for x in values)), np.inf

        shared, memory = np.linalg.inv(information), np.full(n, np.nan)
        memory[free] = np.sqrt(np.diag(shared))
        memory = np.exp(point[: 2 * m]) * memory[: 2 * m]
        basis = np.pad(self._basis, ((0, 0), (0, 0), (2 * m, 0)))[..., free]
        ratios = basis - basis[:, [self._reference]]
        coefficient, log_odds_ratio = (np.sqrt(((x @ shared) * x).sum(-1)) for x in (basis, ratios))
        # The log weights at x = 0 follow the shared parameters, and the coefficients move them too.
        total = follow + np.tensordot(self._centre, basis, 1)
        jacobian = values.p0[..., None] * (np.eye(k) - values.p0[:, None])
        covariance = jacobian @ (within + total @ shared @ total.mT) @ jacobian.mT
        p0 = np.sqrt(abs(np.diagonal(covariance, axis1=1, axis2=2)))
        by_weights = gradient[n:].reshape(pools, k, 1)
        by_shared = gradient[:n][free] - (follow * by_weights).sum((0, 1))
        gain = (by_shared @ shared @ by_shared + (by_weights.mT @ within @ by_weights).sum()) / 2
        return Values(memory[:m], memory[m:], p0, coefficient, log_odds_ratio), gain

    def _climb(self, start: np.ndarray, active: int) -> np.ndarray:
        """Return the maximum nearest the start, with only so many memories in use."""
        m, counts = self._memories, np.maximum(self._counts, 1)
        # The curvature in each coordinate grows with the observations that it touches.
        scale = np.sqrt(np.append([self._counts.sum()] * self._shared, counts))

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._with_gradient(scaled / scale)
            return -value, -gradient / scale

        lower, upper = (np.append(np.zeros(self._shared), np.log(counts)) + x for x in (-20, 20))
        lower[: 2 * m], upper[m : 2 * m] = self._lowest, self._highest
        upper[:m] = np.where(np.arange(m) < active, np.log(LARGEST_ALPHA), self._lowest)
        bounds = optimize.Bounds(scale * lower, scale * upper)
        options = {"ftol": 1e-15, "gtol": 1e-6, "maxiter": 2000, "maxcor": 20}
        solution = optimize.minimize(
            objective, scale * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return solution.x / scale

    def _split(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        m = self._memories
        alpha, gap = (self._offset * np.expm1(point[: 2 * m] - self._lowest)).reshape(2, m)
        beta = np.where(point[m : 2 * m] == self._highest, 0, np.clip(1 - gap, 0, 1))
        log_weights = np.where(self.seen, point[self._shared :].reshape(self.seen.shape), -np.inf)
        return alpha, beta, self._basis @ point[2 * m : self._shared], log_weights

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._with_gradient(point)[1] for point in points])

    def _with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        alpha, beta, coefficient, log_weights = self._split(point)
        p0 = special.softmax(log_weights, 1)
        b0 = np.maximum(p0 if self._by_cluster else p0[0], 1e-100)
        outputs = _value_and_gradient(
            (alpha, beta, b0, coefficient), self._design, self._likelihood
        )
        value, (by_alpha, by_beta, by_b0, by_coefficient) = jax.tree.map(np.asarray, outputs)
        by_weights = p0 * (by_b0 - (p0 * by_b0).sum(1, keepdims=True))
        by_memory = np.exp(point[: 2 * self._memories]) * np.append(by_alpha, -by_beta)
        parts = by_memory, np.tensordot(by_coefficient, self._basis, 2), by_weights.ravel()
        return float(value), np.concatenate(parts)


@jax.jit
@jax.value_and_grad
def _value_and_gradient(values: tuple, design: Design | None, likelihood: Likelihood) -> Array:
    alpha, beta, b0, coefficient = values
    return likelihood(
        Parameters(alpha, beta, b0), Predictors(design).effects({"coefficient": coefficient})
    )


def _coefficient_basis(design: Design | None, seen: np.ndarray) -> np.ndarray:
    """Return (terms, k, coordinates): uncorrelated terms, by contrasts of the colours seen."""
    if design is None:
        return np.zeros((0, len(seen), 0))
    contrasts = np.eye(len(seen))[:, seen] @ linalg.helmert(seen.sum()).T
    return np.kron(_whitening(design), contrasts).reshape(len(design.terms), len(seen), -1)


def _whitening(design: Design) -> np.ndarray:
    """Return the matrix that makes the terms uncorrelated, with variance 1."""
    root_shares = np.sqrt(np.bincount(design.rows) / len(design.rows))[:, None]
    return np.linalg.inv(np.linalg.qr(root_shares * (design.values - design.centre), mode="r"))


def _odds_ratios(
    design: Design, data: Sequences, values: Values, errors: Values
) -> tuple[Block, ...]:
    middle, margin = values.log_odds_ratio, special.ndtri(0.975) * errors.log_odds_ratio
    logs = {"estimate": middle, "2.5%": middle - margin, "97.5%": middle + margin}
    seen = np.flatnonzero(data.counts.any(0))
    return tuple(odds_ratio_blocks({x: y[:, seen] for x, y in logs.items()}, design, data, seen))


def _boundaries(values: Values) -> list[RpurnWarning]:
    alpha, beta = values.alpha, values.beta
    which = "A memory's " if len(alpha) > 1 else ""
    boundaries = {
        "alpha is 0: there is no sign of memory, and beta is not identified.": not alpha.any(),
        f"A memory has alpha 0, so it is not needed. Try memories={np.count_nonzero(alpha)}.": (
            alpha.any() and not alpha.all()
        ),
        f"{which}beta is at 0, the end of its range: a Markov chain.": alpha[beta == 0].any(),
        f"{which}beta is at 1, the end of its range: a Pólya urn, which has no lambda.": 1 in beta,
    }
    return [IdentifiabilityWarning(x) for x, holds in boundaries.items() if holds]


def _unbounded(
    design: Design, data: Sequences, values: Values, errors: Values
) -> list[RpurnWarning]:
    """Name the covariates that rule a category out, so that a coefficient runs off for ever."""
    advice = "So a coefficient has no finite estimate, and those shown mean little. Use fit."
    own_spread = 1 / np.linalg.norm(_whitening(design), axis=1, keepdims=True)
    wide = (np.fmax(abs(values.coefficient), errors.coefficient) * own_spread > _UNBOUNDED).any(1)
    if not wide.any() and not np.isnan(errors.coefficient).any():
        return separation(design, data, advice)
    terms = listed([design.terms[i] for i in np.flatnonzero(wide)])
    separated = IdentifiabilityWarning(f"Some values of {terms} rule a category out. {advice}")
    return empty_cells(design, data, advice) or ([separated] if wide.any() else [])
