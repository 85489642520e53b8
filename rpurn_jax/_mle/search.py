"""Finding the highest peak of the likelihood, which may have several along beta.

The search first surveys a grid of beta from 0 to 1, with a rough maximum over alpha and p0 at each
node. It then frees beta, and climbs from every node that has a peak beside it.

All of that is one loop with one likelihood in it. Under `vmap` a loop runs until its slowest data
set is done, so nested loops would wait for the slowest at every node.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpurn_jax._mle.limits import LARGEST_ALPHA
from rpurn_jax._mle.newton import Point, Quadratic, markov_fading

# Between nodes, in the logarithm of the memory's length.
_SPACING = 0.7
# The survey leaves a node once a step would gain less than this.
_ROUGH_GAIN = 0.3
_MOST_STEPS = 40

Tree = TypeVar("Tree")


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
        found = _Survey(state.climb.trial, here.value + gain, here.slopes[1])
        survey = jax.tree.map(lambda x, y: x.at[node].set(y), state.survey, found)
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
    state = lax.while_loop(lambda state: state.waiting.any(), advance, state)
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
