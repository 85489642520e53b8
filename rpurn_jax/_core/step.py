"""The model: one step of the urn, under `lax.scan`.

    before a draw:   B <- retention B          psi = (b0 + B) / (|b0| + |B|)
    after it:        B <- beta B + alpha reinforcement onehot(draw)

Both factors are 1 in the paper's urn. With several memories each has its own alpha, beta and B, and
psi holds the sum of the Bs. This file defines the urn. Every other way to simulate or score it is
an accelerator, which names the `Inputs` that it knows, and which the tests hold to these scans.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._core import loops
from rpurn_jax._core.arguments import is_colour
from rpurn_jax._core.powers import magnitude, power_of_two, running_sum
from rpurn_jax._core.urn import Parameters


class Inputs(NamedTuple):
    """What the data contributes to a step. For a path, each has an axis of steps in front.

    Attributes:
        codes: the colour that is drawn.
        mask: False once the path has ended.
        p0: (k,), the shares of |b0| at this step, in place of the urn's own.
        factors: (k,), what covariates multiply those shares by, before they are made to sum to 1.
        reinforcement: the factor on alpha for this draw.
        retention: the factor on B before this draw.
    """

    codes: Any = None
    mask: Any = None
    p0: Any = None
    factors: Any = None
    reinforcement: Any = None
    retention: Any = None

    @property
    def given(self) -> frozenset[str]:
        """The names of those that are not None."""
        return frozenset(name for name, x in self._asdict().items() if x is not None)

    def unknown(self, num_colours: int) -> Array:
        """Mark the draws that are no colour."""
        return ~is_colour(self.codes, num_colours) & (True if self.mask is None else self.mask)

    def with_rows(self, count: int) -> "Inputs":
        """Broadcast the first axis, that of the paths."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), self)


class State(NamedTuple):
    """B_n times scale / 2^exponent, shape (m, k). Only ratios matter to psi.

    So where beta would make B overflow or vanish, `scale` changes b0 and alpha instead. Factors
    by step may undo any amount of that, so with them there is an `exponent` to keep count.
    """

    B: Array
    scale: Array
    exponent: Any = None


def step(urn: Parameters, state: State, inputs: Inputs) -> tuple[State, Array]:
    """Return the state after one draw, and psi before it."""
    before = retained(urn, state, inputs)
    after = reinforced(urn, before, jnp.arange(len(urn.b0)) == inputs.codes.astype(int), inputs)
    if inputs.mask is not None:
        after = jax.tree.map(lambda new, old: jnp.where(inputs.mask, new, old), after, state)
    return after, predictive(urn, before, inputs)


def retained(urn: Parameters, state: State, inputs: Inputs) -> State:
    """Return retention B. With either factor, the unit follows the total.

    Here, in `predictive` and in `reinforced`, any further axes are those of urns side by side.
    """
    if state.exponent is None:
        return state
    retention, reinforcement = (
        1 if x is None else x for x in (inputs.retention, inputs.reinforcement)
    )
    size = magnitude(state.scale)
    old, scale = state.exponent - size, state.scale * power_of_two(-size, state.B.dtype)
    new = jnp.maximum(old + magnitude(retention * state.B.sum((0, 1))), _least(urn, reinforcement))
    kept = retention * power_of_two(old - new, scale.dtype)
    return State(kept[None, None] * state.B, scale, new)


def predictive(urn: Parameters, state: State, inputs: Inputs) -> Array:
    """Return psi."""
    weights = _in_units(state, permanent(urn.b0, inputs, axis=0)) + state.B.sum(0)
    return weights / weights.sum(0, keepdims=True)


def reinforced(urn: Parameters, state: State, drawn: Array, inputs: Inputs) -> State:
    """Return beta B + alpha reinforcement drawn."""
    decay, shrink = split_beta(urn)
    largest = jnp.finfo(shrink.dtype).max ** 0.5
    state = state._replace(scale=jnp.minimum(state.scale * shrink, largest))
    added = urn.alpha if inputs.reinforcement is None else urn.alpha * inputs.reinforcement[None]
    added = jnp.where(drawn[None], _in_units(state, added)[:, None], 0)
    return state._replace(B=decay[:, None] * state.B + added)


def permanent(b0: Array, inputs: Inputs, axis: int = -1) -> Array:
    """Return b0 at a step. The inputs move its shares along `axis`, and leave |b0| as it is."""
    if inputs.p0 is None and inputs.factors is None:
        return b0
    shares = b0 if inputs.p0 is None else inputs.p0
    shares = shares if inputs.factors is None else shares * inputs.factors
    return b0.sum(axis, keepdims=True) * shares / shares.sum(axis, keepdims=True)


def start(urn: Parameters, inputs: Inputs) -> State:
    B0, one = _initial(urn), jnp.ones_like(urn.beta[0])
    if inputs.retention is not None or inputs.reinforcement is not None:
        return State(B0, one, jnp.zeros_like(one, jnp.int32))
    # The slope of psi squares the total, which for an urn that has grown may be too large for that.
    size = jnp.where(urn.beta.max(0) > 1, jnp.maximum(magnitude(B0.sum((0, 1))), 0), 0)
    scale = power_of_two(-size, one.dtype)
    return State(B0 * scale[None, None], scale)


def memories(urn: Parameters, state: State) -> Array:
    """Return B itself. A total that grows or fades without end is held within a float's range."""
    # This leaves room for slopes, and for the growth that `forward` allows itself.
    limit = min(jnp.finfo(state.B.dtype).maxexp - 28, 400)
    first, size = magnitude(_initial(urn).sum()), magnitude(state.B.sum())
    highest = jnp.maximum(jnp.maximum(first, _least(urn) + 60), limit)
    lowest = jnp.where(urn.b0.any(), -(2**30), jnp.minimum(first, -limit))
    true = (0 if state.exponent is None else state.exponent) - magnitude(state.scale)
    held = jnp.clip(true, lowest - size, highest - size)
    scale = state.scale * power_of_two(-magnitude(state.scale), state.B.dtype)
    return state.B / jnp.where(held == true, scale, 1) * power_of_two(held, state.B.dtype)


def split_beta(urn: Parameters) -> tuple[Array, Array]:
    """Return a factor for each B, and one for b0 and alpha, whose ratio is beta."""
    beta, added = urn.beta.max(0), urn.alpha.sum(0)
    grows = (beta > 1) & (added + _initial(urn).sum((0, 1)) > 0)
    only_fades = (added == 0) & (urn.b0.sum(0) == 0)
    moved = grows | only_fades
    return jnp.where(moved[None], 1, urn.beta), 1 / jnp.where(moved, beta, 1)


def _initial(urn: Parameters) -> Array:
    return jnp.zeros((len(urn.beta), *urn.b0.shape), urn.b0.dtype) if urn.B0 is None else urn.B0


def _least(urn: Parameters, reinforcement: Any = 1) -> Array:
    """Return the magnitude of the balls that do not fade."""
    return magnitude(urn.b0.sum(0) + urn.alpha.sum(0) * reinforcement)


def _in_units(state: State, balls: Array) -> Array:
    balls = balls * state.scale[None]
    if state.exponent is None:
        return balls
    return balls * power_of_two(-state.exponent, balls.dtype)[None]


def filter_path(urn: Parameters, inputs: Inputs) -> tuple[State, Array]:
    """Return the state after a path, and psi_0 .. psi_{N-1}."""
    return loops.scan(lambda state, now: step(urn, state, now), start(urn, inputs), inputs)


def log_terms(urn: Parameters, inputs: Inputs) -> Array:
    """Return log psi_n[draw n+1] along a path, with 0 after its end."""

    # For reverse mode, keeping the state alone halves the memory.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def of_drawn(state: State, now: Inputs) -> tuple[State, Array]:
        state, psi = step(urn, state, now)
        return state, jnp.where(jnp.arange(len(psi)) == now.codes.astype(int), psi, 0).sum()

    psi = loops.scan(of_drawn, start(urn, inputs), inputs)[1]
    psi = psi if inputs.mask is None else jnp.where(inputs.mask, psi, 1)
    return jnp.where(psi != 0, jnp.log(jnp.where(psi != 0, psi, 1)), -jnp.inf)


def draw(urn: Parameters, state: State, inputs: Inputs, uniform: Array) -> tuple[State, Array]:
    """Return the state after a draw, and where `uniform` falls in psi, or -1 if psi is NaN."""
    before = retained(urn, state, inputs)
    edges = running_sum(predictive(urn, before, inputs))
    colour = jnp.where(jnp.isnan(edges[-1]), -1, (uniform * edges[-1] >= edges[:-1]).sum())
    return reinforced(urn, before, jnp.arange(len(edges)) == colour, inputs), colour
