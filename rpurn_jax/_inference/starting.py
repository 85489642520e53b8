"""Where the Metropolis chains start, and the proposal that they start with."""

import functools

import numpy as np

from rpurn_jax._inference import laplace
from rpurn_jax._inference.moves import HEAVY_TAILS, THIN_TAILS, Proposal, move_clusters
from rpurn_jax._inference.problem import IMPOSSIBLE
from rpurn_jax._inference.target import Target
from rpurn_jax._inference.warp import fit_warp

# A second mode this far below the first, in log density, gets chains of its own.
_RIVAL_MODE = 6
_MOST_ROUNDS = 8


def approximate(
    target: Target, rng: np.random.Generator
) -> tuple[Proposal, np.ndarray, np.ndarray]:
    """Return a first proposal, the modes worth starting chains from, and noise that suits them."""
    noise = np.zeros(target.noise_shape)
    noise[1] = 1

    def settled_at(position: np.ndarray) -> laplace.LogDensities:
        nonlocal noise
        if target.has_clusters:
            state = [np.repeat(x[None], target.width, axis=0) for x in (position, noise)]
            for _ in range(2):
                target.expand_at(target(*state).by_cell["centre"][0])
            point = target(*state)
            for _ in range(3):
                point = move_clusters(rng, target, point)
            noise = point.noise[0]
        return functools.partial(target.log_densities, noise=noise)

    def memory_mode(density: laplace.LogDensities, start: np.ndarray) -> tuple[np.ndarray, float]:
        # p0 starts at the observed shares. What is far off is beta and w, which come first, and
        # the spread of the clusters, which comes last.
        far = np.unique(np.array([0, 1, -1 if target.has_clusters else 0]) % len(start))
        return laplace.find_mode(density, start, laplace.scaled_axes(density, start)[far])

    mode = np.zeros(target.dimension)
    density = settled_at(mode)
    if not np.isfinite(density(mode[None])).all():
        raise ValueError(IMPOSSIBLE)
    mode, value = memory_mode(density, mode)
    # The noise and the mode depend on each other, so they are settled in turn.
    for _ in range(_MOST_ROUNDS * target.has_clusters):
        density = settled_at(mode)
        before = density(mode[None])[0]
        mode, value = memory_mode(density, mode)
        if value - before < 1:
            break

    # Short and long memory can both explain a series, so the other is tried too.
    other, other_value = memory_mode(density, np.append(5.0 * (mode[0] < 2.5), mode[1:]))
    if other_value > value + 1:
        mode, other = other, mode
    density = settled_at(mode)
    axes = laplace.principal_axes(density, mode, laplace.scaled_axes(density, mode))
    refined = laplace.find_mode(density, mode, axes)[0]
    if np.linalg.norm(np.linalg.solve(axes.T, refined - mode)) > 3:
        axes = laplace.principal_axes(density, refined, axes)
    modes = np.array([refined, other + refined - mode])
    count = 1 + (abs(value - other_value) < _RIVAL_MODE)
    return _proposal(density, refined, axes.T @ axes, target), modes[:count], noise


def _proposal(
    density: laplace.LogDensities, mode: np.ndarray, covariance: np.ndarray, target: Target
) -> Proposal:
    if not target.has_clusters:
        # Only large data look ahead, and their posterior is usually close to Gaussian.
        return Proposal(mode, covariance, freedom=THIN_TAILS if target.looks_ahead else HEAVY_TAILS)
    held_still = np.linalg.inv(np.linalg.inv(covariance)[:-1, :-1])
    axes = np.pad(np.linalg.cholesky(held_still).T, ((0, 0), (0, 1)))
    straightened = axes.T @ axes
    straightened[-1, -1] = 1
    return Proposal(0 * mode, straightened, fit_warp(density, mode, axes))
