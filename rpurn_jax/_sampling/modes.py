"""Finding the modes of the shared parameters' posterior, and weighing them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rpurn_jax._sampling import curvature as laplace
from rpurn_jax._sampling.moves import move_clusters
from rpurn_jax._sampling.problem import IMPOSSIBLE
from rpurn_jax._sampling.target import Divide, Target

_MOST_ROUNDS = 8
_NOISE_DRAWS = 32
# A mode this far below another, in log density, still gets chains of its own.
_RIVAL_MODE = 6
# Modes are separate if each is this many of its standard deviations from the plane between them.
_SEPARATE = 2


class Mode(NamedTuple):
    """A mode and the curvature there, with the clusters' expansion and noise that suit it.

    `other` is a mode with another length of memory that is about as high, if there is one.
    """

    position: np.ndarray
    covariance: np.ndarray
    reference: np.ndarray
    noise: np.ndarray
    other: np.ndarray | None = None


def weighty_modes(target: Target, rng: np.random.Generator) -> list[Mode]:
    """Return the separate modes that hold a share of the posterior, the heaviest first.

    Clusters that are alike with a long memory, and clusters that differ with a short one, can
    both explain the data, with a deep valley between. So the search starts from both.
    """
    modes = [_Search(target, rng).from_origin()]
    search = _Search(target, rng.spawn(1)[0])
    for spread in target.spread_ends:
        found = search.from_spread(modes[0], spread)
        if found and all(divide(mode, found)[1] > _SEPARATE for mode in modes):
            modes.append(found)
    if len(modes) == 1:
        return modes
    masses = np.array([search.log_mass(mode) for mode in modes])
    return [modes[i] for i in np.argsort(-masses) if masses[i] > masses.max() - _RIVAL_MODE]


class _Search:
    """Climbs the posterior. Where clusters have their own p0, their noise climbs along."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        self.reference = self.noise = np.zeros(target.noise_shape)
        self.noise[1] = 1

    def from_origin(self) -> Mode:
        """Return the higher of the modes reached from a short and from a long memory."""
        mode = np.zeros(self.target.dimension)
        self._settle(mode)
        if not np.isfinite(self._density(mode[None])).all():
            raise ValueError(IMPOSSIBLE)
        mode, value = self._memory_mode(mode)
        if self.target.has_clusters:
            mode, value = self._climb(mode)
        other, other_value = self._memory_mode(np.append(5.0 * (mode[0] < 2.5), mode[1:]))
        if other_value > value + 1:
            mode, other = other, mode
        found = self._refine(mode)
        close = abs(value - other_value) < _RIVAL_MODE
        return found._replace(other=other + found.position - mode if close else None)

    def from_spread(self, known: Mode, spread: float) -> Mode | None:
        """Return the mode reached from this last coordinate, unless it is the `known` one."""
        self.target.expand_at(known.reference)
        mode = np.append(known.position[:-1], spread)
        # The memory goes first, or the spread would be drawn straight back to where it was.
        for _ in range(2):
            self._settle(mode)
            mode = self._memory_mode(mode, with_spread=False)[0]
        mode = self._climb(mode)[0]
        gap = mode - known.position
        distance = np.sqrt(gap @ np.linalg.solve(known.covariance, gap))
        return self._refine(mode) if distance > 2 * _SEPARATE else None

    def log_mass(self, mode: Mode) -> float:
        """Return Laplace's estimate of a mode's probability, up to a common factor.

        The noise is averaged out, cluster by cluster: any one noise would favour its own mode.
        """
        target = self.target
        target.expand_at(mode.reference)
        position = np.repeat(mode.position[None], target.width, axis=0)
        calls = range(-(-_NOISE_DRAWS // target.width))
        points = (target(position, target.draw_noise(self.rng, target.width)) for _ in calls)
        shared, weights = zip(*((x.shared[0], x.by_cluster) for x in points), strict=True)
        draws = np.concatenate(weights)
        height = shared[0] + (special.logsumexp(draws, axis=0) - np.log(len(draws))).sum()
        return float(height + np.linalg.slogdet(mode.covariance)[1] / 2)

    def _density(self, positions: np.ndarray) -> np.ndarray:
        return self.target.log_densities(positions, self.noise)

    def _settle(self, position: np.ndarray) -> None:
        target = self.target
        if target.has_clusters:
            state = [np.repeat(x[None], target.width, axis=0) for x in (position, self.noise)]
            for _ in range(2):
                self.reference = target(*state).by_cell["centre"][0]
                target.expand_at(self.reference)
            point = target(*state)
            for _ in range(3):
                point = move_clusters(self.rng, target, point)
            self.noise = point.noise[0]

    def _memory_mode(self, start: np.ndarray, with_spread: bool = True) -> tuple[np.ndarray, float]:
        # p0 starts at the observed shares. What is far off is beta and w, which come first, and
        # the spread of the clusters, which comes last.
        last = -1 if with_spread and self.target.has_clusters else 0
        far = np.unique(np.array([0, 1, last]) % len(start))
        axes = laplace.scaled_axes(self._density, start)[far]
        return laplace.find_mode(self._density, start, axes)

    def _climb(self, mode: np.ndarray) -> tuple[np.ndarray, float]:
        # The noise and the mode depend on each other, so they are settled in turn.
        for _ in range(_MOST_ROUNDS):
            self._settle(mode)
            before = self._density(mode[None])[0]
            mode, value = self._memory_mode(mode)
            if value - before < 1:
                break
        return mode, value

    def _refine(self, mode: np.ndarray) -> Mode:
        self._settle(mode)
        density = self._density
        axes = laplace.principal_axes(density, mode, laplace.scaled_axes(density, mode))
        refined = laplace.find_mode(density, mode, axes)[0]
        if np.linalg.norm(np.linalg.solve(axes.T, refined - mode)) > 3:
            axes = laplace.principal_axes(density, refined, axes)
        return Mode(refined, axes.T @ axes, self.reference, self.noise)


def divide(first: Mode, second: Mode) -> tuple[Divide, float]:
    """Return Fisher's plane between two modes, and its distance from each in their own units."""
    gap = second.position - first.position
    normal = np.linalg.solve(first.covariance + second.covariance, gap)
    widths = np.sqrt([normal @ mode.covariance @ normal for mode in (first, second)])
    distance = normal @ gap / widths.sum()
    return Divide(normal, normal @ first.position + distance * widths[0]), distance
