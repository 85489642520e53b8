"""Straightening a posterior that bends along one coordinate.

Where clusters may be all alike, their spread has a narrow peak beside a long plateau, and the
other parameters shift as it grows. No Student-t fits that. So the proposal lives in coordinates
in which the spread is about N(0, 1), and the rest are measured from the ridge.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from rpurn_jax._sampling.curvature import Batched, central_differences

# Knots, in standard deviations: where the ridge is looked for, and where the map bends.
_DEPTHS = np.array([-7, -4, -2.5, -1.5, -0.7, 0, 0.7, 1.5, 2.5, 4, 6, 9])
_STRAIGHT = np.linspace(-2.75, 2.75, 23)
_FAR = 1e6


class Warp(NamedTuple):
    """A piecewise linear map. At knot i, coordinate `axis` goes from bent[i] to straight[i], and
    ridge[i] is taken from the others."""

    axis: int
    bent: np.ndarray
    straight: np.ndarray
    ridge: np.ndarray

    def straighten(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mapped positions, and the log of the map's Jacobian at each."""
        return self._mapped(position, self.bent, self.straight, -self.ridge)

    def bend(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._mapped(position, self.straight, self.bent, self.ridge)

    def _mapped(
        self, position: np.ndarray, source: np.ndarray, image: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        low = np.searchsorted(source[1:-1], position[..., self.axis])
        width, height = source[low + 1] - source[low], image[low + 1] - image[low]
        share = (position[..., self.axis] - source[low]) / width
        result = position + shift[low] + share[..., None] * (shift[low + 1] - shift[low])
        result[..., self.axis] = image[low] + share * height
        return result, np.log(height / width)


def fit_warp(
    density: Batched, mode: np.ndarray, covariance: np.ndarray, axis: int
) -> tuple[Warp, np.ndarray]:
    """Follow the ridge along `axis`. Return the map, and the covariance after it."""
    along, others = np.eye(len(mode))[axis], np.delete(np.eye(len(mode)), axis, 0)
    held_still = np.linalg.inv(others @ np.linalg.inv(covariance) @ others.T)
    across = np.linalg.cholesky(held_still).T @ others

    offsets = 0.01 * np.sinh(np.linspace(-8.3, 8.3, 47))
    values = density(mode + np.outer(offsets, along))
    drops = np.minimum(values.max() - values, 1e4)
    depths = np.sign(offsets - offsets[values.argmax()]) * np.sqrt(2 * drops)
    knots = np.unique(np.interp(_DEPTHS, np.maximum.accumulate(depths), offsets))

    points = mode + np.outer(knots, along)
    for _ in range(2):
        slopes = central_differences(density, points, across)[1]
        # Newton's step, kept short because the curvature is only known at the mode.
        steps = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True) / 4, 1)
        points = points + 0.9 * steps @ across
    values, knots = density(points), points[:, axis]

    fine = np.interp(np.linspace(0, len(knots) - 1, 400), np.arange(len(knots)), knots)
    heights = interpolate.pchip_interpolate(knots, np.maximum(values - values.max(), -30), fine)
    mass = integrate.cumulative_trapezoid(np.exp(heights), fine, initial=0)
    bent = np.interp(special.ndtr(_STRAIGHT) * mass[-1], mass, fine)
    ridge = np.pad(interpolate.make_interp_spline(knots, points, 1)(bent), ((1, 1), (0, 0)), "edge")
    warp = Warp(axis, _extended(bent), _extended(_STRAIGHT), ridge)
    return warp, across.T @ across + np.outer(along, along)


def _extended(knots: np.ndarray) -> np.ndarray:
    ends = knots[[0, -1]] + _FAR * (knots[[0, -1]] - knots[[1, -2]])
    return np.concatenate([ends[:1], knots, ends[1:]])
