"""The mode of a log density in a few dimensions, and its curvature there.

Derivatives are central differences of a batched function. In so few dimensions they cost less
than compiling a gradient would.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

# Takes points as rows, and returns a value, or a row of values, for each.
Batched = Callable[[np.ndarray], np.ndarray]


def central_differences(
    function: Batched, points: np.ndarray, axes: np.ndarray, step: float = 0.1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the value at each point, and the first and second derivatives along each axis.

    The default step suits axes that are about one standard deviation long. A point near which
    the function is not finite gets a very low value, and no slope.
    """
    offsets = step * np.concatenate([np.zeros((1, axes.shape[1])), axes, -axes])
    stencil, along = points[..., None, :] + offsets, points.ndim - 1
    values = function(stencil.reshape(-1, axes.shape[1]))
    values = values.reshape(stencil.shape[:-1] + values.shape[1:])
    values = np.where(np.isfinite(values).all(along, keepdims=True), values, -1e30)
    centre, up, down = np.split(values, [1, 1 + len(axes)], along)
    return centre.squeeze(along), (up - down) / (2 * step), (up + down - 2 * centre) / step**2


def maximise(density: Batched, start: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the nearest mode in the span of the rows of `axes`, and its value."""
    if not len(axes):
        return start, density(start[None])[0]

    def objective(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes, _ = central_differences(density, start + coordinates @ axes, axes)
        return -float(value), -slopes

    options = {"gtol": 0.1, "maxiter": 100}
    optimum = optimize.minimize(objective, np.zeros(len(axes)), jac=True, options=options)
    return start + optimum.x @ axes, -optimum.fun


def scaled_axes(density: Batched, point: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return those coordinate axes, each as long as the curvature along it suggests."""
    axes, small = np.eye(len(point))[indices], 0.05
    curvatures = central_differences(density, point, small * axes)[2] / small**2
    return axes * np.maximum(abs(curvatures), 1)[:, None] ** -0.5


def principal_axes(density: Batched, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return A such that A.T @ A inverts the negative Hessian, but is moderate where it is flat."""
    diagonal = central_differences(density, point, axes)[2]
    hessian = np.diag(diagonal)
    rows, columns = np.triu_indices(len(axes), 1)
    if len(rows):
        both = central_differences(density, point, axes[rows] + axes[columns])[2]
        mixed = (both - diagonal[rows] - diagonal[columns]) / 2
        hessian[rows, columns] = hessian[columns, rows] = mixed
    inverse = np.linalg.inv(axes)
    precisions, directions = np.linalg.eigh(-inverse @ hessian @ inverse.T)
    return (directions / np.sqrt(np.maximum(abs(precisions), 0.2))).T
