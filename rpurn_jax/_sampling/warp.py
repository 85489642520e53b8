"""Straightening a posterior that bends along its last coordinate.

Where clusters may be all alike, their spread has a narrow peak beside a long plateau, and the
memory shifts as the spread grows. No Student-t fits that. So the proposal lives in coordinates in
which the spread is about N(0, 1), and the rest are measured from the ridge.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from rpurn_jax._sampling.curvature import LogDensities, along

# Knots, in standard deviations: where the ridge is looked for, and where the map bends.
_DEPTHS = np.array([-7, -4, -2.5, -1.5, -0.7, 0, 0.7, 1.5, 2.5, 4, 6, 9])
_STRAIGHT = np.linspace(-2.75, 2.75, 23)
_FAR = 1e6


class Warp(NamedTuple):
    """A piecewise linear map. At knot i, the last coordinate bent[i] becomes straight[i], and
    ridge[i] is taken from the others."""

    bent: np.ndarray
    straight: np.ndarray
    ridge: np.ndarray

    def straighten(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mapped positions, and the log of the map's Jacobian at each."""
        return _mapped(position, self.bent, self.straight, -self.ridge)

    def bend(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _mapped(position, self.straight, self.bent, self.ridge)


def fit_warp(log_densities: LogDensities, mode: np.ndarray, axes: np.ndarray) -> Warp:
    """Follow the ridge. `axes` are the principal ones when the last coordinate is held still."""
    offsets = 0.01 * np.sinh(np.linspace(-8.3, 8.3, 47))
    points = mode + np.outer(offsets, np.eye(len(mode))[-1])
    values = log_densities(points)
    drops = np.minimum(values.max() - values, 1e4)
    depths = np.sign(offsets - offsets[values.argmax()]) * np.sqrt(2 * drops)
    knots = np.unique(np.interp(_DEPTHS, np.maximum.accumulate(depths), offsets))

    points = mode + np.outer(knots, np.eye(len(mode))[-1])
    for _ in range(2):
        values, slopes, _ = along(log_densities, points, axes)
        # Newton's step, kept short because the curvature is only known at the mode.
        steps = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True) / 4, 1)
        points = points + 0.9 * steps @ axes
    values = log_densities(points)

    last = points[:, -1]
    fine = np.interp(np.linspace(0, len(last) - 1, 400), np.arange(len(last)), last)
    density = np.exp(
        interpolate.pchip_interpolate(last, np.maximum(values - values.max(), -30), fine)
    )
    mass = integrate.cumulative_trapezoid(density, fine, initial=0)
    bent = np.interp(special.ndtr(_STRAIGHT) * mass[-1], mass, fine)
    ridge = interpolate.make_interp_spline(last, points, k=1)(bent)
    return Warp(_extended(bent), _extended(_STRAIGHT), np.pad(ridge, ((1, 1), (0, 0)), "edge"))


def _extended(knots: np.ndarray) -> np.ndarray:
    ends = knots[[0, -1]] + _FAR * (knots[[0, -1]] - knots[[1, -2]])
    return np.concatenate([ends[:1], knots, ends[1:]])


def _mapped(
    position: np.ndarray, source: np.ndarray, image: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    low = np.searchsorted(source[1:-1], position[..., -1])
    width, height = source[low + 1] - source[low], image[low + 1] - image[low]
    share = (position[..., -1] - source[low]) / width
    result = position + shift[low] + share[..., None] * (shift[low + 1] - shift[low])
    result[..., -1] = image[low] + share * height
    return result, np.log(height / width)
