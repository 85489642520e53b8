"""The log-likelihood as a surface to climb: its maximum, its boundaries and its curvature.

SciPy's L-BFGS-B climbs the exact log-likelihood from several starts, in 64-bit precision.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import linalg, optimize, special

from rpurn_jax._core.effects import Effects
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.routes import Task
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._mle.newton import BOUNDARY_GAIN, LARGEST_ALPHA
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.odds import reference_of
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._sampling.curvature import central_differences

_STEP = 1e-5
# Starts for beta: of the first memory, and of each that is added to those found so far.
_FIRST_BETAS, _LATER_BETAS = (0.3, 0.9, 0.995), (0.05, 0.6, 0.95, 0.998)
_LEAST_GAIN = 1e-4
# A gap that leaves exp(-this) of the memory leaves nothing, even of the largest alpha.
_FORGOTTEN = 50


class Values(NamedTuple):
    """Estimates or their errors: alpha and beta by memory, p0 by pool, and most others by term.

    The clock's `rate` is that of `Effects`. It has one entry, or none without a clock.
    """

    alpha: np.ndarray
    beta: np.ndarray
    p0: np.ndarray
    coefficient: np.ndarray
    log_odds_ratio: np.ndarray
    rate: np.ndarray
    reinforcement: np.ndarray


class Surface:
    """The log-likelihood in coordinates that suit an optimiser.

    A point is each log(alpha + offset), each log(1 - beta + offset), the clock's
    log(1 + rate * span), the reinforcement's and then the formula's coefficients in standard units,
    and then log weights by pool and colour, at the covariates' means.

    The offsets keep the boundaries alpha = 0, beta = 1 and rate = 0 within reach. A point's alpha
    is the mean of what the observations add, so that no factor on it can overflow. A pool is the
    clusters that share a p0: one, or all. Use it with 64-bit precision enabled.
    """

    def __init__(
        self, data: Sequences, by_cluster: bool, memories: int, predictors: Predictors
    ) -> None:
        task = Task(not by_cluster, same_totals=True, in_range=True, starts_empty=True)
        task = task._replace(inputs=predictors.inputs)
        self._likelihood = Likelihood.of(data, task, predictors.context)
        design, rewards, clock = predictors.design, predictors.reinforcement, predictors.clock
        self._by_cluster, self._memories, self._design = by_cluster, memories, design
        self._counts = data.counts if by_cluster else data.counts.sum(0, keepdims=True)
        self.seen, self._reference = self._counts > 0, reference_of(data)
        self._offset = 1 / data.lengths.max()
        self._lowest, self._highest = np.log(self._offset + np.array([0, 1]))
        self._centre = design.centre if design else np.zeros(0)
        self._basis = _coefficient_basis(design, self._counts.sum(0) > 0)
        self._clock, self._span = clock, clock.span if clock else 1.0
        shortest = clock.gaps[clock.gaps > 0].min() if clock else 1.0
        self._fastest = np.log1p(_FORGOTTEN * self._span / shortest)
        self._terms = rewards.values if rewards else np.zeros((1, 0))
        self._shares = _shares(rewards) if rewards else np.ones(1)
        self._term_basis = whitening(rewards) if rewards else np.zeros((0, 0))
        self._rate = slice(2 * memories, 2 * memories + bool(clock))
        self._rewards = slice(self._rate.stop, self._rate.stop + len(self._term_basis))
        self._shared = self._rewards.stop + self._basis.shape[-1]

    def values(self, point: np.ndarray) -> Values:
        """Return the parameters, with alpha and p0 at x = 0."""
        alpha, beta, rate, reinforcement, coefficient, log_weights = self._split(point)
        alpha = alpha * np.exp(-self._factors(reinforcement)[1])
        p0 = special.softmax(log_weights - self._centre @ coefficient, 1)
        ratios = coefficient - coefficient[:, [self._reference]]
        rate = np.where(point[self._rate] == self._fastest, np.inf, rate)
        return Values(alpha, beta, p0, coefficient, ratios, rate, reinforcement)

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
            if self._clock is not None:
                starts = np.vstack([starts, self._starts_by_time(starts, j)])
            peak = max((self._climb(x, j + 1) for x in starts), key=self.log_likelihood)
            if j and self.log_likelihood(peak) < self.log_likelihood(best) + _LEAST_GAIN:
                break
            best = peak
        return best

    def snapped(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move onto boundaries that are as good, and say which shared coordinates stay free."""
        height, m = self.log_likelihood(point), self._memories
        free = np.ones(self._shared, bool)
        choices: list[list[dict[int, float]]] = [
            [{j: self._lowest, m + j: self._highest}, {m + j: self._highest}, {m + j: self._lowest}]
            for j in range(m)
        ]
        if self._clock is not None:
            choices.append([{2 * m: 0}, {2 * m: self._fastest}])
        for j, edges in enumerate(choices):
            for edge in edges:
                moved = point.copy()
                moved[list(edge)] = list(edge.values())
                gain = self.log_likelihood(moved) - height
                if gain > _LEAST_GAIN:
                    # The climb stopped at a lower peak, and the others must suit this boundary.
                    in_use = int(np.flatnonzero(point[:m] > self._lowest).max(initial=j % m)) + 1
                    return self.snapped(self._climb(moved, in_use))
                if gain >= -BOUNDARY_GAIN:
                    point, free[list(edge)] = moved, False
                    break
        if not free[:m].any():
            # With no memory, there is nothing to reinforce.
            point[self._rewards], free[self._rewards] = 0, False
        return point, free

    def standard_errors(self, point: np.ndarray, free: np.ndarray) -> tuple[Values, float]:
        """Return them, and what a Newton step would still gain.

        Pools meet only through the shared parameters, so the information matrix is an arrow, and
        the whole of it costs two gradients for each of those and for each colour.
        """
        (pools, k), n, m = self.seen.shape, self._shared, self._memories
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

        shared, end = np.linalg.inv(information), self._rewards.stop
        slopes = self._memory_slopes(point, values)[:, free]
        memory = np.where(free[:end], np.sqrt(((slopes @ shared) * slopes).sum(1)), np.nan)
        basis = np.pad(self._basis, ((0, 0), (0, 0), (end, 0)))[..., free]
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
        alpha, beta, rate, reinforcement = np.split(memory, [m, 2 * m, self._rate.stop])
        return Values(alpha, beta, p0, coefficient, log_odds_ratio, rate, reinforcement), gain

    def _memory_slopes(self, point: np.ndarray, values: Values) -> np.ndarray:
        """Return those of alpha, beta, the rate and the reinforcement in the shared coordinates."""
        m, rewards = self._memories, self._rewards
        factors, log_mean = self._factors(values.reinforcement)
        own = np.exp(point[: self._rate.stop])
        own *= np.repeat([np.exp(-log_mean), -1, 1 / self._span], [m, m, len(values.rate)])
        slopes = linalg.block_diag(np.diag(own), self._term_basis)
        tilted = (self._shares * factors) @ self._terms
        slopes[:m, rewards] = -np.outer(values.alpha, tilted @ self._term_basis)
        return np.pad(slopes, ((0, 0), (0, self._shared - rewards.stop)))

    def _starts_by_time(self, starts: np.ndarray, j: int) -> np.ndarray:
        """Return twins of the starts for memory j, in which time and steps swap their parts."""
        assert self._clock is not None
        m, twins = self._memories, starts.copy()
        if j:
            # The clock may have stood in for the memory that is now added.
            twins[:, m] = np.log(min(1 - _FIRST_BETAS[1] + self._offset, 1))
            twins[:, self._rate] = 0
        else:
            rates = -np.log(_FIRST_BETAS) / self._clock.typical
            twins[:, m], twins[:, 2 * m] = self._lowest, np.log1p(rates * self._span)
        return twins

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
        # A few observations with large factors can make the mean far larger than most.
        largest = np.log(LARGEST_ALPHA) + 20 * bool(self._terms.size)
        upper[:m] = np.where(np.arange(m) < active, largest, self._lowest)
        lower[self._rate], upper[self._rate] = 0, self._fastest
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
        rate = np.expm1(point[self._rate]) / self._span
        reinforcement = self._term_basis @ point[self._rewards]
        coefficient = self._basis @ point[self._rewards.stop : self._shared]
        return alpha, beta, rate, reinforcement, coefficient, log_weights

    def _factors(self, reinforcement: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each row's factor over the observations' mean factor, and the log of that mean."""
        logs = self._terms @ reinforcement
        factors = np.exp(logs - logs.max())
        mean = self._shares @ factors
        return factors / mean, np.log(mean) + logs.max()

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._with_gradient(point)[1] for point in points])

    def _with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        alpha, beta, rate, reinforcement, coefficient, log_weights = self._split(point)
        p0 = special.softmax(log_weights, 1)
        b0 = np.maximum(p0 if self._by_cluster else p0[0], 1e-100)
        factors = self._factors(reinforcement)[0] if reinforcement.size else None
        values = alpha, beta, b0, coefficient, factors, rate[0] if rate.size else None
        value, slopes = jax.tree.map(
            np.asarray, _value_and_gradient(values, self._design, self._likelihood)
        )
        by_alpha, by_beta, by_b0, by_coefficient, by_factor, by_rate = slopes
        parts = [np.exp(point[: 2 * self._memories]) * np.append(by_alpha, -by_beta)]
        if rate.size:
            parts.append(np.exp(point[self._rate]) * by_rate / self._span)
        if factors is not None:
            by_log = factors * (by_factor - self._shares * (factors @ by_factor))
            parts.append(by_log @ self._terms @ self._term_basis)
        by_weights = p0 * (by_b0 - (p0 * by_b0).sum(1, keepdims=True))
        parts += [np.tensordot(by_coefficient, self._basis, 2), by_weights.ravel()]
        return float(value), np.concatenate(parts)


@jax.jit
@jax.value_and_grad
def _value_and_gradient(values: Any, design: Design | None, likelihood: Likelihood) -> Array:
    alpha, beta, b0, coefficient, factors, rate = values
    # Not `Predictors.effects`, since an infinite half-life has no slope.
    effects = Effects(design and design.factors(coefficient), factors, rate)
    return likelihood(Parameters(alpha, beta, b0), effects)


def _coefficient_basis(design: Design | None, seen: np.ndarray) -> np.ndarray:
    """Return (terms, k, coordinates): uncorrelated terms, by contrasts of the colours seen."""
    if design is None:
        return np.zeros((0, len(seen), 0))
    contrasts = np.eye(len(seen))[:, seen] @ linalg.helmert(seen.sum()).T
    return np.kron(whitening(design), contrasts).reshape(len(design.terms), len(seen), -1)


def whitening(design: Design) -> np.ndarray:
    """Return the matrix that makes the terms uncorrelated, with variance 1."""
    root_shares = np.sqrt(_shares(design))[:, None]
    return np.linalg.inv(np.linalg.qr(root_shares * (design.values - design.centre), mode="r"))


def _shares(design: Design) -> np.ndarray:
    """Return each distinct row's share of the observations."""
    return np.bincount(design.rows) / len(design.rows)
