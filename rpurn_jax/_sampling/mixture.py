"""A proposal for a posterior that is far from Gaussian in its first few coordinates alone.

Those coordinates, the *head*, get a mixture that is learned from the chains. The rest keep the
Student-t, and follow the head along their regression on it.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from rpurn_jax._sampling.proposals import HEAVY_TAILS, Proposed, StudentT, thin_tails

_MOST_COMPONENTS, _DRAWS_A_COMPONENT, _ROUNDS = 10, 150, 25
# One wide component reaches whatever the chains have not yet seen.
_WIDE_WEIGHT, _WIDENING = 0.1, 2.0
_HEAD_RATE, _REST_RATE, _WALK_RATE = 0.9, 0.6, 0.2


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Student-t components, with the Cholesky roots of their scale matrices."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def fitted(cls, rng: np.random.Generator, points: np.ndarray) -> "Mixture":
        """Fit by EM, from a random division of the points."""
        count, size = points.shape
        overall = np.cov(points, rowvar=False) + 1e-6 * np.eye(size)
        centres = rng.choice(points, min(count // _DRAWS_A_COMPONENT + 1, _MOST_COMPONENTS))
        roots = np.broadcast_to(np.linalg.cholesky(overall) / 2, (len(centres), size, size))
        mixture = cls(np.ones(len(centres)), centres, roots)
        for _ in range(_ROUNDS):
            logs = mixture._log_terms(points)
            shares = np.exp(logs - np.logaddexp.reduce(logs, 1, keepdims=True)).T
            sizes = shares.sum(1) + 1e-9
            means = shares @ points / sizes[:, None]
            gaps = points - means[:, None]
            # A few imagined points keep a component from collapsing onto a chain that was stuck.
            scatter = (shares[..., None] * gaps).mT @ gaps + overall
            mixture = cls(
                sizes / count, means, np.linalg.cholesky(scatter / (sizes + 4)[:, None, None])
            )
        return cls(
            np.append((1 - _WIDE_WEIGHT) * mixture.weights / mixture.weights.sum(), _WIDE_WEIGHT),
            np.vstack([mixture.means, points.mean(0)]),
            np.concatenate([mixture.roots, np.linalg.cholesky(_WIDENING * overall)[None]]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of components chosen at random, and an offset from each."""
        chosen = self.weights.cumsum()[:-1].searchsorted(rng.random(count))
        scale = np.sqrt(HEAVY_TAILS / rng.chisquare(HEAVY_TAILS, (count, 1)))
        noise = scale * rng.standard_normal((count, self.means.shape[1]))
        return self.means[chosen], (self.roots[chosen] @ noise[..., None])[..., 0]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._log_terms(points), 1)

    @functools.cached_property
    def _inverses_and_heights(self) -> tuple[np.ndarray, np.ndarray]:
        heights = np.log(self.weights) - np.log(self.roots.diagonal(0, 1, 2)).sum(1)
        return np.linalg.inv(self.roots).mT, heights

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        inverses, heights = self._inverses_and_heights
        squares = (((points - self.means[:, None]) @ inverses) ** 2).sum(-1).T
        return heights - (HEAVY_TAILS + points.shape[1]) / 2 * np.log(HEAVY_TAILS + squares)


@dataclasses.dataclass(frozen=True)
class Blockwise:
    """Moves the head, the rest or both, in the standard coordinates of `whole`."""

    whole: StudentT
    head: Mixture

    @classmethod
    def fitted(
        cls, rng: np.random.Generator, whole: StudentT, positions: np.ndarray, size: int
    ) -> "Blockwise":
        """Learn the law of the first `size` coordinates from positions that the chains visited."""
        return cls(whole, Mixture.fitted(rng, whole.whiten(positions)[0][:, :size]))

    def propose(self, rng: np.random.Generator, position: np.ndarray) -> Proposed:
        here, into = self.whole.whiten(position)
        (head, rest), choice = np.split(here, self.head.means.shape[1:], axis=1), rng.random(3)
        log_ratio: Any = 0
        if moves_head := choice[0] < _HEAD_RATE or not rest.shape[1]:
            means, offsets = self.head.draw(rng, len(head))
            if choice[1] < _WALK_RATE:
                head = head + 0.5 * offsets
            else:
                ends = self.head.log_density(np.concatenate([head, head := means + offsets]))
                log_ratio = ends[: len(head)] - ends[len(head) :]
        if rest.shape[1] and (choice[2] < _REST_RATE or not moves_head):
            rest, of_rest = self._rest[rng.random() < 0.2].mixed_step(rng, rest)
            log_ratio = log_ratio + of_rest
        new, out_of = self.whole.unwhiten(np.concatenate([head, rest], axis=1))
        return new, log_ratio + into + out_of + np.zeros(len(new))

    def straighten(self, position: np.ndarray) -> tuple[np.ndarray, Any]:
        return self.whole.straighten(position)

    @functools.cached_property
    def _rest(self) -> list[StudentT]:
        """Standard laws for the rest: the usual one, and one with heavy tails."""
        size = len(self.whole.mean) - self.head.means.shape[1]
        return [
            StudentT(np.zeros(size), np.eye(size), stride=self.whole.stride, df=df)
            for df in (thin_tails(size), HEAVY_TAILS)
        ]
