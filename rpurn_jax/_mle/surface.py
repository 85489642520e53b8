"""The log-likelihood in coordinates that suit an optimiser."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import linalg, optimize, special

from rpurn_jax._core.likelihood import choose_route, packed_log_likelihood
from rpurn_jax._core.multiscale import MultiscaleParameters
from rpurn_jax._core.packing import Packed, pack, pack_with_rows
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._mle.limits import BOUNDARY_GAIN, LARGEST_ALPHA
from rpurn_jax._model.covariates import Design
from rpurn_jax._sampling.curvature import central_differences

_STEP = 1e-5
# Starts for beta: of the first memory, and of each that is added to those found so far.
_FIRST_BETAS, _LATER_BETAS = (0.3, 0.9, 0.995), (0.05, 0.6, 0.95, 0.998)
_LEAST_GAIN = 1e-4


class Values(NamedTuple):
    """Estimates or their errors: alpha and beta by memory, p0 by pool, coefficient by term."""

    alpha: np.ndarray
    beta: np.ndarray
    p0: np.ndarray
    coefficient: np.ndarray


class Surface:
    """A point is each log(alpha + offset), each log(1 - beta + offset), the coefficients in
    standard units, and then log weights by pool and colour, at the covariates' means.

    The offset keeps the boundaries alpha = 0 and beta = 1 within reach. A pool is the clusters
    that share a p0: one, or all. Use it with 64-bit precision enabled.
    """

    def __init__(
        self, data: Sequences, by_cluster: bool, memories: int, design: Design | None
    ) -> None:
        self._packed = pack_with_rows(data, design.rows) if design else pack(data, by_cluster)
        self._by_cluster, self._memories, self._design = by_cluster, memories, design
        self._counts = data.counts if by_cluster else data.counts.sum(0, keepdims=True)
        self.seen = self._counts > 0
        self._offset = 1 / data.lengths.max()
        self._lowest, self._highest = np.log(self._offset + np.array([0, 1]))
        self._centre = design.centre if design else np.zeros(0)
        self._basis = _coefficient_basis(design, self._counts.sum(0) > 0)
        self._shared = 2 * memories + self._basis.shape[-1]

    def values(self, point: np.ndarray) -> Values:
        """Return the parameters, with p0 at x = 0."""
        alpha, beta, coefficient, log_weights = self._split(point)
        return Values(
            alpha, beta, special.softmax(log_weights - self._centre @ coefficient, 1), coefficient
        )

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
            found = max((self._climb(x, j + 1) for x in starts), key=self.log_likelihood)
            if j and self.log_likelihood(found) < self.log_likelihood(best) + _LEAST_GAIN:
                break
            best = found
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
        coefficient = np.sqrt(((basis @ shared) * basis).sum(-1))
        # The log weights at x = 0 follow the shared parameters, and the coefficients move them too.
        total = follow + np.tensordot(self._centre, basis, 1)
        jacobian = values.p0[..., None] * (np.eye(k) - values.p0[:, None])
        covariance = jacobian @ (within + total @ shared @ total.mT) @ jacobian.mT
        p0 = np.sqrt(abs(np.diagonal(covariance, axis1=1, axis2=2)))
        by_weights = gradient[n:].reshape(pools, k, 1)
        by_shared = gradient[:n][free] - (follow * by_weights).sum((0, 1))
        gain = (by_shared @ shared @ by_shared + (by_weights.mT @ within @ by_weights).sum()) / 2
        return Values(memory[:m], memory[m:], p0, coefficient), gain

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
        found = optimize.minimize(
            objective, scale * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x / scale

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
        found = _value_and_gradient((alpha, beta, b0, coefficient), self._design, self._packed)
        value, (by_alpha, by_beta, by_b0, by_coefficient) = jax.tree.map(np.asarray, found)
        by_weights = p0 * (by_b0 - (p0 * by_b0).sum(1, keepdims=True))
        by_memory = np.exp(point[: 2 * self._memories]) * np.append(by_alpha, -by_beta)
        parts = by_memory, np.tensordot(by_coefficient, self._basis, 2), by_weights.ravel()
        return float(value), np.concatenate(parts)


@jax.jit
@jax.value_and_grad
def _value_and_gradient(values: tuple, design: Design | None, packed: Packed) -> Array:
    alpha, beta, b0, coefficient = values
    urn = MultiscaleParameters(alpha, beta, b0, None)
    if len(alpha) == 1:
        urn = Parameters(alpha[0], beta[0], b0, None)  # type: ignore[assignment]
    route = choose_route(same_totals=True, in_range=True)
    return packed_log_likelihood(urn, packed, route, design and design.factors(coefficient))


def _coefficient_basis(design: Design | None, seen: np.ndarray) -> np.ndarray:
    """Return (terms, k, coordinates): uncorrelated terms, by contrasts of the colours seen."""
    if design is None:
        return np.zeros((0, len(seen), 0))
    contrasts = np.eye(len(seen))[:, seen] @ linalg.helmert(seen.sum()).T
    return np.kron(whitening(design), contrasts).reshape(len(design.terms), len(seen), -1)


def whitening(design: Design) -> np.ndarray:
    """Return the matrix that makes the terms uncorrelated, with variance 1."""
    root_shares = np.sqrt(np.bincount(design.rows) / len(design.rows))[:, None]
    return np.linalg.inv(np.linalg.qr(root_shares * (design.values - design.centre), mode="r"))
