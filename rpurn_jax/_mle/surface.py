"""The log-likelihood in coordinates that suit an optimiser."""

from typing import Any

import jax
import numpy as np
from scipy import optimize, special

from rpurn_jax._core.likelihood import choose_route, packed_log_likelihood
from rpurn_jax._core.packing import pack
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._sampling.curvature import central_differences

_LARGEST_ALPHA = 1e8
_STEP = 1e-5
_value_and_gradient = jax.jit(jax.value_and_grad(packed_log_likelihood), static_argnums=2)


class Surface:
    """A point is log(alpha + offset), log(1 - beta + offset), then log weights by pool and colour.

    The offset keeps the boundaries alpha = 0 and beta = 1 within reach. A pool is the clusters
    that share a p0: one, or all. Use it with 64-bit precision enabled.
    """

    def __init__(self, data: Sequences, by_cluster: bool) -> None:
        self._packed, self._by_cluster = pack(data, by_cluster), by_cluster
        self._counts = data.counts if by_cluster else data.counts.sum(0, keepdims=True)
        self.seen = self._counts > 0
        self._offset = 1 / data.lengths.max()
        self._lower = np.log([self._offset] * 2)
        self._upper = np.log(self._offset + np.array([_LARGEST_ALPHA, 1]))

    def parameters(self, point: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Return alpha, beta and each pool's p0."""
        alpha, gap = self._offset * np.expm1(point[:2] - self._lower)
        log_weights = np.where(self.seen, point[2:].reshape(self.seen.shape), -np.inf)
        return (
            alpha,
            0.0 if point[1] == self._upper[1] else 1 - gap,
            special.softmax(log_weights, 1),
        )

    def value(self, point: np.ndarray) -> float:
        return self._with_gradient(point)[0]

    def climb(self, beta: float) -> np.ndarray:
        """Return the maximum nearest a start at this beta."""
        memory = np.log(np.array([1 - beta, 1 - beta]) + self._offset)
        start = np.append(memory, np.log(np.maximum(self._counts, 1)))
        # The curvature in each coordinate grows with the observations that it touches.
        scale = np.sqrt(np.append([self._counts.sum()] * 2, np.maximum(self._counts, 1)))

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._with_gradient(scaled / scale)
            return -value, -gradient / scale

        lower = np.append(self._lower, start[2:] - 20)
        bounds = optimize.Bounds(scale * lower, scale * np.append(self._upper, start[2:] + 20))
        options = {"ftol": 1e-15, "gtol": 1e-6, "maxiter": 2000, "maxcor": 20}
        found = optimize.minimize(
            objective, scale * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x / scale

    def snapped(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move onto a boundary that is as good, and say which of alpha and beta stay free."""
        floor = self.value(point) - 1e-7
        for edge in (
            {0: self._lower[0], 1: self._upper[1]},
            {1: self._upper[1]},
            {1: self._lower[1]},
        ):
            moved = point.copy()
            moved[list(edge)] = list(edge.values())
            if self.value(moved) >= floor:
                return moved, ~np.isin([0, 1], list(edge))
        return point, np.array([True, True])

    def standard_errors(
        self, point: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return those of (alpha, beta) and of p0, and what a Newton step would still gain.

        Pools meet only through alpha and beta, so the information matrix is an arrow, and the
        whole of it costs 2 (k + 2) gradients.
        """
        pools, k = self.seen.shape
        directions = np.zeros((k + 2, len(point)))
        directions[:2, :2], directions[2:, 2:] = np.diag(free), np.tile(np.eye(k), pools)
        gradient, slopes, _ = central_differences(self._gradients, point, directions, _STEP)
        rows = -slopes
        # Weights matter only in ratio, so each pool's commonest colour is held still.
        moves = self.seen & (np.arange(k) != self._counts.argmax(1, keepdims=True))
        both = moves[:, :, None] & moves[:, None, :]
        blocks = rows[:, 2:].reshape(k + 2, pools, k).transpose(1, 2, 0)
        within = np.linalg.pinv(both * blocks[..., 2:], hermitian=True)
        across = moves[..., None] * blocks[..., :2][..., free]
        follow = within @ across
        information = rows[:2, :2][np.ix_(free, free)] - (across.mT @ follow).sum(0)
        errors = np.full(2, np.nan)
        if (np.linalg.eigvalsh(information) <= 0).any():
            return errors, np.full((pools, k), np.nan), np.inf

        shared = np.linalg.inv(information)
        errors[free] = np.exp(point[:2][free]) * np.sqrt(np.diag(shared))
        p0 = self.parameters(point)[2]
        jacobian = p0[..., None] * (np.eye(k) - p0[:, None])
        covariance = jacobian @ (within + follow @ shared @ follow.mT) @ jacobian.mT
        by_weights = gradient[2:].reshape(pools, k, 1)
        by_shared = gradient[:2][free] - (follow * by_weights).sum((0, 1))
        gain = (by_shared @ shared @ by_shared + (by_weights.mT @ within @ by_weights).sum()) / 2
        return errors, np.sqrt(abs(np.diagonal(covariance, axis1=1, axis2=2))), gain

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._with_gradient(point)[1] for point in points])

    def _with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        alpha, beta, p0 = self.parameters(point)
        b0 = np.maximum(p0 if self._by_cluster else p0[0], 1e-100)
        fields: Any = (np.array(alpha), np.clip(beta, 0.0, 1.0), b0, None)
        route = choose_route(same_totals=True, in_range=True)
        found = _value_and_gradient(Parameters(*fields), self._packed, route)
        value, (by_alpha, by_beta, by_b0, _) = jax.tree.map(np.asarray, found)
        by_weights = p0 * (by_b0 - (p0 * by_b0).sum(1, keepdims=True))
        by_memory = np.exp(point[:2]) * [by_alpha, -by_beta]
        return float(value), np.append(by_memory, by_weights)
