"""The model: one step of the urn, under `lax.scan`.

    psi_n   = (b0 + B_n) / (|b0| + |B_n|)
    B_{n+1} = beta B_n + alpha onehot(draw n+1)

With several memories each has its own alpha, beta and B, and psi holds the sum of the Bs. This file
defines the urn. Every other way to simulate or score it is an accelerator, which names the `Inputs`
that it knows, and which the tests hold to these scans.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core.urn import Parameters


class Inputs(NamedTuple):
    """What the data contributes to a step. For a path, each has an axis of steps in front.

    Attributes:
        codes: the colour that is drawn.
        mask: False once the path has ended.
        p0: (k,), the shares of |b0| at this step, in place of the urn's own.
        factors: (k,), what covariates multiply those shares by, before they are made to sum to 1.
    """

    codes: Any = None
    mask: Any = None
    p0: Any = None
    factors: Any = None

    @property
    def given(self) -> frozenset[str]:
        """The names of those that are not None."""
        return frozenset(name for name, x in self._asdict().items() if x is not None)

    def with_rows(self, count: int) -> "Inputs":
        """Broadcast the first axis, that of the paths."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), self)


class State(NamedTuple):
    """B_n times `scale`, shape (m, k). Where B would overflow, b0 and alpha shrink instead."""

    B: Array
    scale: Array


def step(urn: Parameters, state: State, inputs: Inputs) -> tuple[State, Array]:
    """Return the state after one draw, and psi before it."""
    drawn = jnp.arange(len(urn.b0)) == inputs.codes.astype(int)
    after = reinforced(urn, state, drawn)
    if inputs.mask is not None:
        after = jax.tree.map(lambda new, old: jnp.where(inputs.mask, new, old), after, state)
    return after, predictive(urn, state, inputs)


def predictive(urn: Parameters, state: State, inputs: Inputs) -> Array:
    """Return psi. Here and in `reinforced`, any further axes are those of urns side by side."""
    weights = state.scale[None] * permanent(urn.b0, inputs) + state.B.sum(0)
    return weights / weights.sum(0, keepdims=True)


def reinforced(urn: Parameters, state: State, drawn: Array) -> State:
    """Return beta B + alpha drawn."""
    decay, shrink = split_beta(urn)
    scale = jnp.minimum(state.scale * shrink, jnp.finfo(shrink.dtype).max ** 0.5)
    added = jnp.where(drawn[None], (scale[None] * urn.alpha)[:, None], 0)
    return State(decay[:, None] * state.B + added, scale)


def permanent(b0: Array, inputs: Inputs) -> Array:
    """Return b0 at a step. The inputs move its shares, and leave |b0| as it is."""
    if inputs.p0 is None and inputs.factors is None:
        return b0
    shares = b0 if inputs.p0 is None else inputs.p0
    shares = shares if inputs.factors is None else shares * inputs.factors
    return b0.sum(-1, keepdims=True) * shares / shares.sum(-1, keepdims=True)


def start(urn: Parameters) -> State:
    empty = jnp.zeros((len(urn.beta), *urn.b0.shape), urn.b0.dtype)
    return State(empty if urn.B0 is None else urn.B0, jnp.ones_like(urn.beta[0]))


def split_beta(urn: Parameters) -> tuple[Array, Array]:
    """Return a factor for each B, and one for b0 and alpha, whose ratio is beta.

    Only ratios matter to psi. The split keeps the urn's total away from both 0 and infinity.
    """
    beta, added = urn.beta.max(0), urn.alpha.sum(0)
    initial = 0 if urn.B0 is None else urn.B0.sum((0, 1))
    grows = (beta > 1) & (added + initial > 0)
    only_fades = (added == 0) & (urn.b0.sum(0) == 0)
    moved = grows | only_fades
    return jnp.where(moved[None], 1, urn.beta), 1 / jnp.where(moved, beta, 1)


def filter_path(urn: Parameters, inputs: Inputs) -> tuple[State, Array]:
    """Return the state after a path, and psi_0 .. psi_{N-1}."""
    return lax.scan(lambda state, now: step(urn, state, now), start(urn), inputs)


def log_terms(urn: Parameters, inputs: Inputs) -> Array:
    """Return log psi_n[draw n+1] along a path, with 0 after its end."""
    drawn = jax.nn.one_hot(inputs.codes.astype(int), len(urn.b0), dtype=bool)
    psi = jnp.where(drawn, filter_path(urn, inputs)[1], 0).sum(-1)
    psi = psi if inputs.mask is None else jnp.where(inputs.mask, psi, 1)
    return jnp.where(psi != 0, jnp.log(jnp.where(psi != 0, psi, 1)), -jnp.inf)


def draw_path(urn: Parameters, inputs: Inputs, uniforms: Array) -> Array:
    """Return the colours drawn by placing each uniform number among the running sums of psi."""

    def draw(state: State, now: tuple[Inputs, Array]) -> tuple[State, Array]:
        def after(colour: Array) -> tuple[State, Array]:
            return step(urn, state, now[0]._replace(codes=colour))

        # psi comes before the draw, so any colour will do to find it.
        edges = jnp.cumsum(after(jnp.zeros((), int))[1])
        colour = (now[1] * edges[-1] >= edges[:-1]).sum()
        return after(colour)[0], colour

    return lax.scan(draw, start(urn), (inputs, uniforms))[1]
