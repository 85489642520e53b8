"""The mode of a log density in a few dimensions, and its curvature there.

Derivatives are central differences of a batched function. In so few dimensions they cost less
than compiling a gradient would.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

LogDensities = Callable[[np.ndarray], np.ndarray]

_STEP = 2e-3


def find_mode(log_densities: LogDensities, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mode nearest `start`, to about a tenth of a standard deviation, and its value."""
    scale = 1 / np.sqrt(np.maximum(abs(_along_axes(log_densities, start)[2]), 1))

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes, _ = _along_axes(log_densities, start + scale * scaled)
        return -value, -scale * slopes

    found = optimize.minimize(
        objective, 0 * start, jac=True, method="BFGS", options={"gtol": 0.02, "maxiter": 300}
    )
    return start + scale * found.x, -found.fun


def covariance(log_densities: LogDensities, mode: np.ndarray) -> np.ndarray:
    """Return the inverse of the negative Hessian, kept moderate in flat directions."""
    value, _, diagonal = _along_axes(log_densities, mode)
    hessian = np.diag(diagonal)
    rows, columns = np.triu_indices(len(mode), 1)
    if len(rows):
        steps = _STEP * (np.eye(len(mode))[rows] + np.eye(len(mode))[columns])
        pairs = log_densities(mode + np.concatenate([steps, -steps])).reshape(2, -1).sum(0)
        mixed = ((pairs - 2 * value) / _STEP**2 - diagonal[rows] - diagonal[columns]) / 2
        hessian[rows, columns] = hessian[columns, rows] = np.where(np.isfinite(mixed), mixed, 0)
    precisions, axes = np.linalg.eigh(-hessian)
    return (axes / np.maximum(abs(precisions), 0.2)) @ axes.T


def _along_axes(
    log_densities: LogDensities, point: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the value, and the first and second derivatives along each axis."""
    steps = _STEP * np.eye(len(point))
    values = log_densities(point + np.concatenate([0 * steps[:1], steps, -steps]))
    if not np.isfinite(values).all():
        return -np.finfo(np.float32).max.item(), 0 * point, 0 * point
    up, down = values[1:].reshape(2, -1)
    return values[0], (up - down) / (2 * _STEP), (up + down - 2 * values[0]) / _STEP**2
