"""Newton's method within the bounds on alpha and beta, and standard errors.

The information is an arrow, since colours meet only in alpha, beta and the sum of p0. So p0 is
eliminated first and then alpha, and no matrix is ever inverted.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._mle.derivatives import Derivatives
from rpurn_jax._mle.limits import BOUNDARY_GAIN

# The longest moves in one step. That of the fading is too short to pass over a valley.
_LONGEST_STRENGTH, _LONGEST_FADING, _LONGEST_LOG_P0 = 2.0, 1.0, 2.0


class Point(NamedTuple):
    """An urn, in coordinates in which the log-likelihood is nearly quadratic.

    With c = 1 - beta + 1 / steps, strength = log(1 + alpha / c) and fading = log(c steps). They
    are 0 at alpha = 0 and at beta = 1, and the strength sets the share of the urn that is memory.
    """

    strength: Array
    fading: Array
    p0: Array

    def alpha_and_gap(self, num_steps: int) -> tuple[Array, Array]:
        """Return alpha and 1 - beta."""
        gap = jnp.minimum(jnp.expm1(self.fading) / num_steps, 1)
        gap = jnp.where(self.fading < markov_fading(num_steps), gap, 1)
        return (gap + 1 / num_steps) * jnp.expm1(self.strength), gap


def markov_fading(num_steps: int) -> float:
    """Return the fading at beta = 0."""
    return math.log1p(num_steps)


class Quadratic(NamedTuple):
    """The log-likelihood near a point, as a sum of three independent parabolas.

    The first is in p0. The second is in the strength, as p0 follows it, and the third is in the
    fading, as both follow it.

    Attributes:
        slopes, curvatures: of the last two. A peak has positive curvature.
        strength_follows: the best move in the strength, for a unit of fading.
        p0_follows: the best moves in log p0, for a unit of strength and of fading.
        p0_step, p0_gain: the move in log p0 to the top of the first, and what it gains.
        p0_variance: that of log p0, if alpha and beta were known.
    """

    point: Point
    value: Array
    slopes: Array
    curvatures: Array
    strength_follows: Array
    p0_follows: Array
    p0_step: Array
    p0_gain: Array
    p0_variance: Array

    def step(self, fading: Array, fraction: Array) -> tuple[Point, Array]:
        """Go a fraction of the way to the best point with this fading. Give the whole gain too."""
        here = self.point
        own = _move(self.slopes[0], self.curvatures[0], _LONGEST_STRENGTH)
        own = jnp.maximum(own, -here.strength)
        own = jnp.where((here.strength > 0) | (self._gain(0, own) > BOUNDARY_GAIN), own, 0)
        change = fading - here.fading
        follows = jnp.clip(self.strength_follows * change, -_LONGEST_STRENGTH, _LONGEST_STRENGTH)
        strength = jnp.maximum(here.strength + fraction * (own + follows), 0)
        log_p0 = fraction * (self.p0_step + self.p0_follows[1] * change)
        log_p0 += self.p0_follows[0] * (strength - here.strength)
        p0 = here.p0 * jnp.exp(jnp.clip(log_p0, -_LONGEST_LOG_P0, _LONGEST_LOG_P0))
        gain = self.p0_gain + self._gain(0, own) + self._gain(1, change)
        return Point(strength, fading - (1 - fraction) * change, p0 / p0.sum()), gain

    def best_fading(self, lowest: Array, highest: Array) -> Array:
        """Return Newton's next fading. At alpha = 0 it has no effect, and stays."""
        here = self.point.fading
        fading = here + _move(self.slopes[1], self.curvatures[1], _LONGEST_FADING)
        fading = jnp.clip(fading, lowest, highest)
        free = ((here > lowest) & (here < highest)) | (self._gain(1, fading - here) > BOUNDARY_GAIN)
        return jnp.where(free & (self.point.strength > 0), fading, here)

    def standard_errors(self, num_steps: int) -> tuple[tuple[Array, Array, Array], Array]:
        """Return those of alpha, beta and p0, and whether this is a peak in all that is free."""
        here = self.point
        alpha, gap = here.alpha_and_gap(num_steps)
        free = (alpha > 0) & jnp.array([True, (gap > 0) & (gap < 1)])
        is_peak = (~free | (self.curvatures > 0)).all()
        variances = jnp.where(is_peak, jnp.where(free, 1 / self.curvatures, 0), jnp.nan)

        def variance(by_strength: Array | float, by_fading: Array) -> Array:
            along = by_fading + by_strength * self.strength_follows
            return by_strength**2 * variances[0] + along**2 * variances[1]

        scale = gap + 1 / num_steps
        errors = (
            jnp.where(free[0], jnp.sqrt(variance(alpha + scale, alpha)), jnp.nan),
            jnp.where(free[1], jnp.sqrt(variance(0.0, scale)), jnp.nan),
            here.p0 * jnp.sqrt(self.p0_variance + variance(*self.p0_follows)),
        )
        return (*errors[:2], jnp.where(here.p0 > 0, errors[2], jnp.nan)), is_peak

    def _gain(self, which: int, move: Array) -> Array:
        return move * (self.slopes[which] - abs(self.curvatures[which]) * move / 2)


def quadratic(point: Point, found: Derivatives, num_steps: int) -> Quadratic:
    """Change to the point's coordinates, and complete the squares."""
    p0, (alpha, gap) = point.p0, point.alpha_and_gap(num_steps)
    scale = gap + 1 / num_steps

    def converted(pair: Array) -> Array:
        return jnp.stack([(alpha + scale) * pair[0], alpha * pair[0] - scale * pair[1]])

    gradient, across = converted(found.gradient), converted(found.across)
    bends = jnp.array([[gradient[0], gradient[0]], gradient])
    information = converted(converted(found.information).T) - bends

    # A move in log p0 must keep the sum of p0, and leaves alone a colour that was never drawn.
    inverse = jnp.where(p0 > 0, 1 / found.within, 0)
    shares = p0**2 * inverse / (p0**2 * inverse).sum()

    def solve(slope: Array) -> tuple[Array, Array]:
        slope -= p0 * (p0 * inverse * slope).sum() / (p0**2 * inverse).sum()
        return slope, inverse * slope

    by_colour, p0_step = solve(found.by_colour)
    across, p0_follows = jax.vmap(solve)(-across)
    gradient += (p0_follows * by_colour[None]).sum(1)
    information -= (p0_follows[:, None] * across[None]).sum(2)

    follows = jnp.where(point.strength > 0, -information[0, 1] / _size(information[0, 0]), 0)
    # 1 - shares would lose its digits if one colour were nearly all of the draws.
    others = jnp.where(jnp.eye(len(p0), dtype=bool), 0, shares[None]).sum(1)
    return Quadratic(
        point=point,
        value=found.value,
        slopes=jnp.stack([gradient[0], gradient[1] + follows * gradient[0]]),
        curvatures=jnp.stack([information[0, 0], information[1, 1] + follows * information[0, 1]]),
        strength_follows=follows,
        p0_follows=p0_follows,
        p0_step=p0_step,
        p0_gain=(p0_step * by_colour).sum() / 2,
        p0_variance=inverse * others,
    )


def _move(slope: Array, curvature: Array, longest: float) -> Array:
    """Return Newton's move, which goes uphill whatever the sign of the curvature."""
    return jnp.clip(slope / _size(curvature), -longest, longest)


def _size(curvature: Array) -> Array:
    return jnp.maximum(abs(curvature), 1e-12)
