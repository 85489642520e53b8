"""What the Metropolis sampler proposes: Student-t laws, straightened where the posterior bends."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from rpurn_jax._sampling.curvature import Batched, central_differences

# Knots, in standard deviations: where the ridge is looked for, and where the map bends.
_DEPTHS = np.array([-7, -4, -2.5, -1.5, -0.7, 0, 0.7, 1.5, 2.5, 4, 6, 9])
_STRAIGHT = np.linspace(-2.75, 2.75, 23)
# Further knots, in steps of the last two. The map is linear there, but still follows the ridge.
_BEYOND = np.array([2, 4, 8, 1e6])
# A few short moves free a chain that sits where the approximation is too thin.
SHORT_STRIDE = 0.4
# A Student-t's degrees of freedom: for any posterior, and for one that is nearly Gaussian.
HEAVY_TAILS, _THIN_TAILS = 6, 20
_JUMP_RATE = 0.4

# Positions, and the log of the reverse proposal's density over the forward one's.
Proposed = tuple[np.ndarray, np.ndarray]


class Warp(NamedTuple):
    """A piecewise linear map that straightens a posterior which bends along one coordinate.

    Where clusters may be all alike, their spread has a narrow peak beside a long plateau, and the
    other parameters shift as it grows. No Student-t fits that. So the proposal lives in coordinates
    in which the spread is about N(0, 1), and the rest are measured from the ridge. At knot i,
    coordinate `axis` goes from bent[i] to straight[i], and ridge[i] is taken from the others.
    A posterior that bends along two coordinates goes through the `first` map before this one.
    """

    axis: int
    bent: np.ndarray
    straight: np.ndarray
    ridge: np.ndarray
    first: "Warp | None" = None

    def straighten(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mapped positions, and the log of the map's Jacobian at each."""
        position, before = self.first.straighten(position) if self.first else (position, 0)
        position, log_slope = self._mapped(position, self.bent, self.straight, -self.ridge)
        return position, before + log_slope

    def bend(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position, log_slope = self._mapped(position, self.straight, self.bent, self.ridge)
        position, after = self.first.bend(position) if self.first else (position, 0)
        return position, log_slope + after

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
    log_density: Batched, mode: np.ndarray, covariance: np.ndarray, axis: int, first: Warp | None
) -> tuple[Warp, np.ndarray]:
    """Follow the ridge along `axis`. Return the map, and the covariance after it.

    After a `first` map, the mode and the covariance are in its coordinates, and its axis is held.
    """

    def density(positions: np.ndarray) -> np.ndarray:
        return log_density(first.bend(positions)[0] if first else positions)

    identity, held = np.eye(len(mode)), [axis, first.axis] if first else [axis]
    along, others = identity[axis], np.delete(identity, held, 0)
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
    bent, straight = (_extended(x) for x in (bent, _STRAIGHT))
    ridge = interpolate.make_interp_spline(knots, points, 1)(bent.clip(knots[0], knots[-1]))
    warp = Warp(axis, bent, straight, ridge, first)
    return warp, across.T @ across + np.diag(identity[held].sum(0))


def _extended(knots: np.ndarray) -> np.ndarray:
    lower, upper = (knots[end] + _BEYOND * (knots[end] - knots[x]) for end, x in ((0, 1), (-1, -2)))
    return np.concatenate([lower[::-1], knots, upper])


def thin_tails(dimension: int) -> int:
    """In many dimensions, moderate tails put a proposal at the wrong distance from the mode."""
    return _THIN_TAILS if dimension <= 16 else 4 * dimension


@dataclasses.dataclass(frozen=True)
class StudentT:
    """A Student-t approximation of the posterior.

    Attributes:
        warp: takes positions to the coordinates of `mean` and `covariance`.
        stride: how far a move goes towards a fresh draw from it, from 0 to 1.
        df: its degrees of freedom.
    """

    mean: np.ndarray
    covariance: np.ndarray
    warp: Warp | None = None
    stride: float = 1.0
    df: int = HEAVY_TAILS

    @functools.cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    @functools.cached_property
    def inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    def propose(self, rng: np.random.Generator, position: np.ndarray) -> Proposed:
        here, into = self.whiten(position)
        there, log_ratio = self.mixed_step(rng, here)
        new, out_of = self.unwhiten(there)
        return new, log_ratio + into + out_of

    def scatter(self, rng: np.random.Generator, modes: np.ndarray) -> np.ndarray:
        """Return a start for a chain near each of `modes`."""
        return self.unwhiten(self.whiten(modes)[0] + rng.standard_normal(modes.shape))[0]

    def whiten(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return standard coordinates, and the log Jacobian up to a constant."""
        straight, log_slope = self.straighten(position)
        return (straight - self.mean) @ self.inverse_root.T, log_slope

    def unwhiten(self, standard: np.ndarray) -> tuple[np.ndarray, Any]:
        straight = self.mean + standard @ self.root.T
        return self.warp.bend(straight) if self.warp else (straight, 0)

    def straighten(self, position: np.ndarray) -> tuple[np.ndarray, Any]:
        return self.warp.straighten(position) if self.warp else (position, 0)

    def mixed_step(self, rng: np.random.Generator, here: np.ndarray) -> Proposed:
        """Take a `step` of a random stride."""
        choice = rng.random((len(here), 1))
        usual = np.where(choice < 0.95, 1, SHORT_STRIDE) * self.stride
        there = self.step(rng, here, np.where(choice < 0.2, 1, usual))
        return there, self.log_density(here) - self.log_density(there)

    def step(self, rng: np.random.Generator, here: np.ndarray, stride: Any) -> np.ndarray:
        """Return a move from each of the standard coordinates `here`.

        It is autoregressive and reversible for the Student-t (Kamatani, 2018): a nearly
        independent draw at stride 1, and a random walk at a small one.
        """
        spread = self.df + (here**2).sum(1, keepdims=True)
        scale = np.sqrt(spread / rng.chisquare(self.df + here.shape[1], spread.shape))
        return np.sqrt(1 - stride**2) * here + stride * scale * rng.standard_normal(here.shape)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return independent draws, in standard coordinates."""
        scale = np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        return scale * rng.standard_normal((count, len(self.mean)))

    def log_density(self, standard: np.ndarray) -> np.ndarray:
        """Return the log density of standard coordinates, up to a constant."""
        return -(self.df + len(self.mean)) / 2 * np.log(self.df + (standard**2).sum(1))

    def refitted(self, positions: np.ndarray, effective_size: float, rate: float) -> "StudentT":
        """Move towards the moments of straightened `positions`, as far as their number warrants.

        A low acceptance `rate` shortens the stride. A high one shows that the posterior is nearly
        Gaussian, and thins the tails.
        """
        size = len(self.mean)
        # The moments of a warm-up may be further from the truth than a close proposal already is.
        if self.df > HEAVY_TAILS and rate > 0.85:
            return self
        if self.df > _THIN_TAILS and rate > 0.45:
            # So only its mean moves, by as much as stands out from chance (James and Stein).
            offset = positions.mean(0) - self.mean
            evidence = effective_size * ((self.inverse_root @ offset) ** 2).sum()
            trust = 1 - size / max(evidence, size)
            return dataclasses.replace(self, mean=self.mean + trust * offset)
        trust = effective_size / (effective_size + size**2 / 2 + 10)
        covariance = np.cov(positions, rowvar=False).reshape(size, size)
        return StudentT(
            self.mean + effective_size / (effective_size + 10) * (positions.mean(0) - self.mean),
            self.covariance + trust * (covariance - self.covariance),
            self.warp,
            min(self.stride * (0.6 if rate < 0.2 else 1.4 if rate > 0.4 else 1), 1),
            df=_THIN_TAILS if rate > 0.78 else HEAVY_TAILS,
        )


class Partition(NamedTuple):
    """A region for each mode. For i < j, mode j wins beyond the plane (normals, offsets)[i, j]."""

    normals: np.ndarray
    offsets: np.ndarray

    def region(self, position: np.ndarray) -> np.ndarray:
        """Return the mode that is left when each in turn has challenged the winner so far."""
        winner = np.zeros(len(position), int)
        for j in range(1, len(self.offsets)):
            beyond = np.vecdot(position, self.normals[winner, j]) > self.offsets[winner, j]
            winner[beyond] = j
        return winner


@dataclasses.dataclass(frozen=True)
class ModeJumping:
    """A Student-t for each mode. A move may carry its standard coordinates to another's region."""

    proposals: tuple[StudentT, ...]
    partition: Partition

    def propose(self, rng: np.random.Generator, position: np.ndarray) -> Proposed:
        source, count = self.partition.region(position), len(self.proposals)
        # A jump goes to any of the other regions alike.
        choice = rng.random(len(position))
        ahead = 1 + (choice / _JUMP_RATE * (count - 1)).astype(int)
        goal = (source + ahead * (choice < _JUMP_RATE)) % count
        here, into = _by_region(source, [x.whiten(position) for x in self.proposals])
        # Both directions take their step from one law, so that each reverses the other.
        there, log_ratio = self.proposals[0].mixed_step(rng, here)
        new, out_of = _by_region(goal, [x.unwhiten(there) for x in self.proposals])
        volumes = np.log([x.root.diagonal() for x in self.proposals]).sum(1)
        log_ratio += into + out_of + volumes[goal] - volumes[source]
        return new, np.where(self.partition.region(new) == goal, log_ratio, -np.inf)

    def scatter(self, rng: np.random.Generator, modes: np.ndarray) -> np.ndarray:
        starts = np.stack([x.scatter(rng, modes) for x in self.proposals])
        return starts[self.partition.region(modes), np.arange(len(modes))]

    def straighten(self, position: np.ndarray) -> tuple[np.ndarray, Any]:
        return position, 0

    def refitted(self, positions: np.ndarray, effective_size: float, rate: float) -> "ModeJumping":
        def refit(index: int, proposal: StudentT) -> StudentT:
            own = positions[self.partition.region(positions) == index]
            if len(own) < 2:
                return proposal
            share = len(own) / len(positions)
            return proposal.refitted(proposal.straighten(own)[0], share * effective_size, rate)

        return ModeJumping(tuple(refit(*x) for x in enumerate(self.proposals)), self.partition)


def _by_region(regions: np.ndarray, mapped: list[tuple]) -> tuple[np.ndarray, np.ndarray]:
    points, log_slopes = zip(*mapped, strict=True)
    return np.choose(regions[:, None], points), np.choose(regions, log_slopes)
