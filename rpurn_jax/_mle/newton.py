"""The likelihood's highest peak, by Newton's method within the bounds, and its standard errors.

The information is an arrow, since colours meet only in alpha, beta and the sum of p0. So p0 is
eliminated first and then alpha, and no matrix is ever inverted.

There may be several peaks along beta. The search first surveys a grid of beta from 0 to 1, with a
rough maximum over alpha and p0 at each node. It then frees beta, and climbs from every node that
has a peak beside it. All of that is one loop with one likelihood in it. Under `vmap` a loop runs
until its slowest data set is done, so nested loops would wait for the slowest at every node.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rpurn_jax._core import loops
from rpurn_jax._mle.derivatives import Derivatives

# What stands for an alpha with no finite estimate.
LARGEST_ALPHA = 1e8
# A boundary is as good as a point whose log-likelihood is higher by less than this.
BOUNDARY_GAIN = 1e-7
# A search has converged if a Newton step would gain less than this.
CONVERGED_GAIN = 1e-3

# The longest moves in one step. That of the fading is too short to pass over a valley.
_LONGEST_STRENGTH, _LONGEST_FADING, _LONGEST_LOG_P0 = 2.0, 1.0, 2.0

# Between nodes, in the logarithm of the memory's length.
_SPACING = 0.7
# The survey leaves a node once a step would gain less than this.
_ROUGH_GAIN = 0.3
_MOST_STEPS = 40

Tree = TypeVar("Tree")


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


def quadratic(point: Point, derivatives: Derivatives, num_steps: int) -> Quadratic:
    """Change to the point's coordinates, and complete the squares."""
    p0, (alpha, gap) = point.p0, point.alpha_and_gap(num_steps)
    scale = gap + 1 / num_steps

    def converted(pair: Array) -> Array:
        return jnp.stack([(alpha + scale) * pair[0], alpha * pair[0] - scale * pair[1]])

    gradient, across = converted(derivatives.gradient), converted(derivatives.across)
    bends = jnp.array([[gradient[0], gradient[0]], gradient])
    information = converted(converted(derivatives.information).T) - bends

    # A move in log p0 must keep the sum of p0, and leaves alone a colour that was never drawn.
    inverse = jnp.where(p0 > 0, 1 / derivatives.within, 0)
    shares = p0**2 * inverse / (p0**2 * inverse).sum()

    def solve(slope: Array) -> tuple[Array, Array]:
        slope -= p0 * (p0 * inverse * slope).sum() / (p0**2 * inverse).sum()
        return slope, inverse * slope

    by_colour, p0_step = solve(derivatives.by_colour)
    across, p0_follows = jax.vmap(solve)(-across)
    gradient += (p0_follows * by_colour[None]).sum(1)
    information -= (p0_follows[:, None] * across[None]).sum(2)

    follows = jnp.where(point.strength > 0, -information[0, 1] / _size(information[0, 0]), 0)
    # 1 - shares would lose its digits if one colour were nearly all of the draws.
    others = jnp.where(jnp.eye(len(p0), dtype=bool), 0, shares[None]).sum(1)
    return Quadratic(
        point=point,
        value=derivatives.value,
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


class _Survey(NamedTuple):
    """For each node: its best point, the height there, and the slope as the fading grows."""

    points: Point
    heights: Array
    slopes: Array

    def beside_peaks(self) -> Array:
        """Return which nodes have no higher neighbour on their uphill side."""
        remembers = self.points.strength > 0
        heights = jnp.where(remembers, self.heights, -jnp.inf)
        padded = jnp.pad(heights, 1, constant_values=-jnp.inf)
        uphill = jnp.where(self.slopes > 0, padded[:-2], padded[2:])
        is_first = jnp.arange(len(heights)) == 0
        return jnp.where(remembers.any(), remembers & (heights >= uphill), is_first)


class _Climb(NamedTuple):
    """A climb from a node. It will next try `trial`, which is a fraction of a whole step."""

    node: Array
    trial: Point
    fraction: Array
    steps: Array


class _State(NamedTuple):
    """`here` is where the present climb stands, and `waiting` marks the climbs still to finish."""

    surveying: Array
    survey: _Survey
    waiting: Array
    climb: _Climb
    here: Quadratic
    best: Quadratic
    best_gain: Array


def highest_peak(
    evaluate: Callable[[Point], Quadratic],
    frequencies: Array,
    changes: Array,
    num_steps: int,
    num_draws: int,
) -> tuple[Quadratic, Array]:
    """Return the highest point reached, and what one more step from it would gain.

    `changes` says whether any cluster ever changes its colour. If none does, there is no search.
    """
    # The state is built on this, so that under `shard_map` it varies by device from the start.
    zero = jnp.zeros_like(frequencies[0])
    grid = _fadings(num_steps).astype(zero.dtype) + zero
    nodes, eps = jnp.arange(len(grid)), float(jnp.finfo(zero.dtype).eps)
    # Rounding moves the value far more than the slopes, so only they can say when to stop.
    rounding, fine_gain = 4 * eps * num_draws, max(eps * num_draws**0.5 / 20, 1e-12)

    def begin(node: Array, point: Point) -> _Climb:
        return _Climb(node, point, zero + 1, jnp.zeros_like(node))

    def advance(state: _State) -> _State:
        surveying, (node, trial, fraction, steps) = state.surveying, state.climb
        tried = evaluate(trial)
        accepted = (steps == 0) | (tried.value >= state.here.value - rounding)
        here = _chosen(accepted, tried, state.here)
        fraction = jnp.where(accepted, jnp.minimum(2 * fraction, 1), fraction / 4)
        fading = jnp.where(surveying, here.point.fading, here.best_fading(grid[-1], grid[0]))
        trial, gain = here.step(fading, fraction)
        goes_on = changes & (gain > jnp.where(surveying, _ROUGH_GAIN, fine_gain))
        same_climb = _Climb(node, trial, fraction, steps + 1)
        going_on = state._replace(climb=same_climb, here=here)
        ended = _chosen(surveying, after_node(going_on, gain), after_climb(going_on, gain))
        return _chosen(goes_on & (steps < _MOST_STEPS), going_on, ended)

    def after_node(state: _State, gain: Array) -> _State:
        here, node = state.here, state.climb.node
        reached = _Survey(state.climb.trial, here.value + gain, here.slopes[1])
        survey = jax.tree.map(lambda x, y: x.at[node].set(y), state.survey, reached)
        next_node = jnp.minimum(node + 1, nodes[-1])
        onward = begin(next_node, here.step(grid[next_node], zero + 1)[0])
        more, waiting = node < nodes[-1], survey.beside_peaks()
        climb = _chosen(more, onward, first_of(waiting, survey))
        return state._replace(surveying=more, survey=survey, waiting=more | waiting, climb=climb)

    def after_climb(state: _State, gain: Array) -> _State:
        is_best = state.here.value > state.best.value
        best, gain = _chosen(is_best, (state.here, gain), (state.best, state.best_gain))
        waiting = state.waiting & (nodes != state.climb.node)
        climb = first_of(waiting, state.survey)
        return state._replace(waiting=waiting, climb=climb, best=best, best_gain=gain)

    def first_of(waiting: Array, survey: _Survey) -> _Climb:
        node = waiting.argmax()
        return begin(node, jax.tree.map(lambda x: x[node], survey.points))

    # Where constant clusters differ, the likelihood rises for ever with alpha, fastest at beta = 1.
    unbounded = ~changes & (frequencies.max() < 1) & (num_steps > 1)
    far = Point(zero + math.log1p(LARGEST_ALPHA * num_steps), zero, frequencies)
    start = _chosen(unbounded, far, Point(zero, grid[0], frequencies))
    nowhere = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) + (zero - jnp.inf), jax.eval_shape(evaluate, start)
    )
    survey = jax.tree.map(lambda x: jnp.stack([x] * len(grid)), _Survey(start, zero, zero))
    climb = begin(zero.astype(int), start)
    state = _State(changes, survey, grid == grid[0], climb, nowhere, nowhere, zero)
    state = loops.while_loop(lambda state: state.waiting.any(), advance, state)
    return state.best, state.best_gain


def _fadings(num_steps: int) -> np.ndarray:
    """Return the grid, from beta = 0 to 1: even in the logarithm of (1 - beta) / (1 + beta)."""
    # Beta first has an effect on the third draw.
    if num_steps < 3:
        return np.array([markov_fading(num_steps)])
    offset = 1 / num_steps
    ratios = np.geomspace(
        1 + offset, offset / 2, 1 + math.ceil(np.log(2 * num_steps + 2) / _SPACING)
    )
    gaps = (2 * ratios[1:-1] - offset) / (1 + ratios[1:-1])
    return np.array([markov_fading(num_steps), *np.log1p(gaps * num_steps), 0])


def _chosen(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)
