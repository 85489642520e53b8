"""The mode of a log density in a few dimensions, and its curvature there.

Derivatives are central differences of a batched function. In so few dimensions they cost less
than compiling a gradient would.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

LogDensities = Callable[[np.ndarray], np.ndarray]

# In units of `axes`, which are about one standard deviation long.
_STEP = 0.1


def find_mode(
    log_densities: LogDensities, start: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the nearest mode in the span of the rows of `axes`, and its value."""

    def objective(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes, _ = along(log_densities, start + coordinates @ axes, axes)
        return -float(value), -slopes

    options = {"gtol": 0.1, "maxiter": 100}
    found = optimize.minimize(objective, np.zeros(len(axes)), jac=True, options=options)
    return start + found.x @ axes, -found.fun


def scaled_axes(log_densities: LogDensities, point: np.ndarray) -> np.ndarray:
    """Return the coordinate axes, each as long as the curvature along it suggests."""
    small = 0.05
    curvatures = along(log_densities, point, small * np.eye(len(point)))[2] / small**2
    return np.diag(np.maximum(abs(curvatures), 1) ** -0.5)


def principal_axes(log_densities: LogDensities, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return A such that A.T @ A inverts the negative Hessian, but is moderate where it is flat."""
    diagonal = along(log_densities, point, axes)[2]
    hessian = np.diag(diagonal)
    rows, columns = np.triu_indices(len(axes), 1)
    if len(rows):
        both = along(log_densities, point, axes[rows] + axes[columns])[2]
        hessian[rows, columns] = hessian[columns, rows] = (
            both - diagonal[rows] - diagonal[columns]
        ) / 2
    inverse = np.linalg.inv(axes)
    precisions, directions = np.linalg.eigh(-inverse @ hessian @ inverse.T)
    return (directions / np.sqrt(np.maximum(abs(precisions), 0.2))).T


def along(
    log_densities: LogDensities, points: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the value at each point, and the first and second derivatives along each axis."""
    stencil = points[..., None, :] + _STEP * np.concatenate(
        [np.zeros((1, axes.shape[1])), axes, -axes]
    )
    values = log_densities(stencil.reshape(-1, axes.shape[1])).reshape(stencil.shape[:-1])
    values = np.where(np.isfinite(values).all(-1, keepdims=True), values, -1e30)
    centre, up, down = np.split(values, [1, 1 + len(axes)], axis=-1)
    return centre[..., 0], (up - down) / (2 * _STEP), (up + down - 2 * centre) / _STEP**2
