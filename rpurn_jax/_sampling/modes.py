"""Finding the modes of a posterior, and weighing them by Laplace's method."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from rpurn_jax._sampling.curvature import maximise, principal_axes, scaled_axes
from rpurn_jax._sampling.density import Evaluator, NoStart, copies, move_clusters
from rpurn_jax._sampling.proposals import Partition

_MOST_ROUNDS = 8
_NOISE_DRAWS = 32
# A mode further below another than this, in log density, gets no chains of its own.
_NEGLIGIBLE = 6
# Modes are separate if each is this many of its standard deviations from the plane between them.
_SEPARATE = 2


class Mode(NamedTuple):
    """A mode and the curvature there, with the clusters' anchor and noise that suit it.

    `nearby_peaks` are other peaks that are about as high, and may not be separate from it.
    """

    position: np.ndarray
    covariance: np.ndarray
    anchor: np.ndarray | None
    noise: np.ndarray | None
    nearby_peaks: tuple[np.ndarray, ...] = ()


def find_modes(evaluator: Evaluator, rng: np.random.Generator) -> list[Mode]:
    """Return the separate modes that hold a share of the posterior, the heaviest first.

    The search starts from 0, and then from the alternative starts in the density's hints.
    """
    density, hints = evaluator.density, evaluator.density.hints
    search = _Search(evaluator, rng.spawn(1)[0])
    if density.pilot:
        rough = find_modes(Evaluator(density.pilot, None, 1), rng)
        first, *others = (search.refine(mode.position) for mode in rough)
        candidates: Iterable[Mode | None] = others
    else:
        first = _Search(evaluator, rng).from_origin()
        spreads = dict(hints.alternative_starts).get(hints.spread or "", ())
        starts = [density.moved(first.position, {str(hints.spread): x}) for x in spreads]
        if not hints.non_gaussian:
            starts += [x for x in first.nearby_peaks if _is_far(x, first)]
        candidates = (search.away_from(first, start) for start in starts)
    modes = [first]
    for new in candidates:
        if new and all(_discriminant(mode, new)[2] > _SEPARATE for mode in modes):
            modes.append(new)
    if len(modes) == 1:
        return modes
    masses = np.array([search.log_mass(mode) for mode in modes])
    return [modes[i] for i in np.argsort(-masses) if masses[i] > masses.max() - _NEGLIGIBLE]


def partition(modes: list[Mode]) -> Partition:
    """Return a region for each mode, bounded by Fisher's planes between them."""
    count = len(modes)
    normals, offsets = np.zeros((count, count, len(modes[0].position))), np.zeros((count, count))
    for i, j in itertools.combinations(range(count), 2):
        normals[i, j], offsets[i, j], _ = _discriminant(modes[i], modes[j])
    return Partition(normals, offsets)


def _discriminant(first: Mode, second: Mode) -> tuple[np.ndarray, float, float]:
    """Return Fisher's plane between two modes, and its distance from each in their own units."""
    gap = second.position - first.position
    normal = np.linalg.solve(first.covariance + second.covariance, gap)
    widths = np.sqrt([normal @ mode.covariance @ normal for mode in (first, second)])
    distance = normal @ gap / widths.sum()
    return normal, normal @ first.position + distance * widths[0], distance


def _is_far(position: np.ndarray, mode: Mode) -> bool:
    gap = position - mode.position
    return bool(np.sqrt(gap @ np.linalg.solve(mode.covariance, gap)) > 2 * _SEPARATE)


class _Search:
    """Climbs the posterior. Where clusters have noise, it climbs along."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self.evaluator, self.density, self.rng = evaluator, evaluator.density, rng
        self.anchor: np.ndarray | None = None
        self.noise = evaluator.clusters.typical if evaluator.clusters else None

    def from_origin(self) -> Mode:
        """Return the highest peak reached from 0, or from a block's further alternative start."""
        position, hints = np.zeros(self.density.dimension), self.density.hints
        self._settle(position)
        if not np.isfinite(self._log_densities(position[None])).all():
            raise NoStart
        position, height = self._rough_mode(position)
        if self.evaluator.clusters:
            position, height = self._climb(position)
        peaks = [(position, height)]
        for name, (low, high) in hints.alternative_starts:
            if name != hints.spread and name in self.density.blocks:
                is_low = self.density.split(position)[name].mean() < (low + high) / 2
                peak = self._rough_mode(
                    self.density.moved(position, {name: high if is_low else low})
                )
                peaks.insert(0 if peak[1] > peaks[0][1] + 1 else len(peaks), peak)
        (position, height), *others = peaks
        mode = self.refine(position)
        close = (x for x, other_height in others if other_height > height - _NEGLIGIBLE)
        return mode._replace(nearby_peaks=tuple(x + mode.position - position for x in close))

    def away_from(self, known: Mode, start: np.ndarray) -> Mode | None:
        """Return the mode reached from `start`, unless it is the `known` one."""
        self.evaluator.anchor_at([known.anchor])
        # The spread goes last, or it would be drawn straight back to where it was.
        for _ in range(2):
            self._settle(start)
            start = self._rough_mode(start, held=self.density.hints.spread)[0]
        position = self._climb(start)[0]
        return self.refine(position) if _is_far(position, known) else None

    def log_mass(self, mode: Mode) -> float:
        """Return Laplace's estimate of a mode's probability, up to a common factor.

        The noise is averaged out, cluster by cluster: any one noise would favour its own mode.
        """
        evaluator, volume = self.evaluator, np.linalg.slogdet(mode.covariance)[1] / 2
        if not evaluator.clusters:
            return float(self._log_densities(mode.position[None])[0] + volume)
        evaluator.anchor_at([mode.anchor])
        position, draw = copies(mode.position, evaluator.width), evaluator.clusters.draw
        rng = evaluator.clusters.own_generator(self.rng)
        calls = range(-(-_NOISE_DRAWS // evaluator.width))
        points = (evaluator(position, draw(rng, evaluator.width)).evaluation for _ in calls)
        shared, weights = zip(*((x.shared[0], x.by_cluster) for x in points), strict=True)
        draws = np.concatenate(weights)
        averaged = special.logsumexp(draws, axis=0) - np.log(len(draws))
        return float(shared[0] + evaluator.clusters.add_up(averaged) + volume)

    def _log_densities(self, positions: np.ndarray) -> np.ndarray:
        return self.evaluator.log_densities(positions, self.noise)

    def _settle(self, position: np.ndarray) -> None:
        """Suit the anchor and the noise to this position."""
        evaluator = self.evaluator
        if evaluator.clusters:
            state = position[None], copies(self.noise, 1)
            for _ in range(2):
                self.anchor = evaluator(*state).evaluation.centre[0]
                evaluator.anchor_at([self.anchor])
            points = evaluator(*state)
            for _ in range(3):
                points = move_clusters(self.rng, evaluator, points)
            self.noise = points.noise[0]

    def _rough_mode(self, start: np.ndarray, held: str | None = None) -> tuple[np.ndarray, float]:
        far = self.density.indices(*(name for name in self.density.hints.far if name != held))
        return maximise(self._log_densities, start, scaled_axes(self._log_densities, start, far))

    def _climb(self, position: np.ndarray) -> tuple[np.ndarray, float]:
        # The noise and the mode depend on each other, so they are settled in turn.
        for _ in range(_MOST_ROUNDS):
            self._settle(position)
            before = self._log_densities(position[None])[0]
            position, height = self._rough_mode(position)
            if height - before < 1:
                break
        return position, height

    def refine(self, position: np.ndarray) -> Mode:
        self._settle(position)
        density = self._log_densities
        axes = scaled_axes(density, position, np.arange(len(position)))
        axes = principal_axes(density, position, axes)
        refined = maximise(density, position, axes)[0]
        if np.linalg.norm(np.linalg.solve(axes.T, refined - position)) > 3:
            axes = principal_axes(density, refined, axes)
        return Mode(refined, axes.T @ axes, self.anchor, self.noise)
