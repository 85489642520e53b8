"""The fast way to draw from the urn: a scan over steps, under vmap over clusters.

A draw places one uniform among the cumulative weights. The edge above colour j gains alpha just
when the uniform falls below it, so each edge evolves by itself and no step needs a cumulative sum.
It records each step as one bit of a word, and the colours are read from the words afterwards.
On an accelerator, one iteration of the loop makes all the steps of a word.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpurn_jax._core import loops
from rpurn_jax._core.powers import added_up, running_sum
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.randomness import streams_of, uniforms_at
from rpurn_jax._core.step import split_beta
from rpurn_jax._core.urn import Parameters

INPUTS = frozenset({"p0"})

_WORD_BITS = 32
_TOP_BIT = np.uint32(1 << _WORD_BITS - 1)
# Uniforms are made for about so many draws at once, to spread the fixed cost of making them.
_BLOCK_DRAWS = 32_768


class _Rule(NamedTuple):
    """`step.reinforced` with an array for each memory, which the compiler fuses better."""

    alphas: tuple[Array, ...]
    decays: tuple[Array, ...]
    shrink: Array

    def advanced(self, memories: tuple[Array, ...], drawn: Array, scale: Array) -> tuple:
        return tuple(
            decay * B + jnp.where(drawn, scale * alpha, 0)
            for alpha, decay, B in zip(self.alphas, self.decays, memories, strict=True)
        )


def draw_paths(keys: Array, urns: Parameters, num_steps: int, p0: Array | None) -> Array:
    """Draw one path for each key, from one shared urn or from the urn in the same row."""
    blocks, block_words, word_steps = _sizes(num_steps, len(keys))
    digits = _scan_blocks(keys, urns, num_steps, p0)[1]
    digits = digits.reshape(blocks * block_words, *digits.shape[2:]).transpose(1, 2, 0)
    places = jnp.arange(_WORD_BITS - word_steps, _WORD_BITS, dtype=jnp.uint32)[None, None]
    colours = added_up((x[..., None] >> places & 1) << d for d, x in enumerate(digits))
    return lax.collapse(colours.astype(code_dtype(urns.b0.shape[-1])), 1)[:, :num_steps]


def draw_counts(keys: Array, urns: Parameters, num_steps: int, p0: Array | None) -> Array:
    """Count the colours of the paths that `draw_paths` gives."""
    above = _scan_blocks(keys, urns, num_steps, p0)[0].T
    return -jnp.diff(above, prepend=np.int32(num_steps), append=np.int32(0))


def _sizes(num_steps: int, num_clusters: int) -> tuple[int, int, int]:
    """Return the blocks, the words in each and the steps in each word, with few steps to spare."""
    words = max(-(-num_steps // _WORD_BITS), 1)
    blocks = -(-words // max(_BLOCK_DRAWS // (_WORD_BITS * num_clusters), 1))
    return blocks, -(-words // blocks), max(-(-num_steps // words), 1)


def _scan_blocks(
    keys: Array, urns: Parameters, num_steps: int, p0: Array | None
) -> tuple[Array, Array]:
    """Return how many draws fell above each edge, and the colours' `_digits` block by block.

    The compiler drops whichever of the two the caller leaves unused. `p0`, if it varies, has the
    shape (clusters or 1, steps, k).
    """
    urns, p0 = lax.stop_gradient((urns, p0))
    b0, (decay, shrink) = urns.b0, (jax.vmap(split_beta) if urns.batch_shape else split_beta)(urns)
    alphas, decays = (jnp.unstack(x, axis=-1) for x in (urns.alpha, decay))
    starts = (
        [jnp.zeros_like(b0)] * len(alphas) if urns.B0 is None else jnp.unstack(urns.B0, axis=-2)
    )
    # In units of alpha a draw adds exactly 1, so rounding cannot build up when beta is near 1.
    mass, alpha = added_up(x.sum(-1) for x in (b0, *starts)), added_up(alphas)
    unit = jnp.where(alpha > 1e-20 * mass, alpha, mass)
    b0_edges, *B_edges = (running_sum(x.T / unit[None]) for x in (b0, *starts))
    # The scale grows only where it multiplies zeros.
    rule = _Rule(tuple(x / unit for x in alphas), decays, jnp.minimum(shrink, 1))

    blocks, block_words, word_steps = _sizes(num_steps, len(keys))
    streams, shape = streams_of(keys), (len(b0_edges) - 1, len(keys))
    p0_edges = running_sum(p0.T).swapaxes(0, 1) if p0 is not None and num_steps else None

    # Clusters lie on the last axis, where the processor can work on many at once.
    def fill_words(unroll: bool, state: tuple, uniforms: Array, varying: Array | None) -> tuple:
        own = 0 if b0.ndim > 1 else None
        scan = functools.partial(_scan_edge, unroll)
        by_cluster = jax.vmap(scan, (own, own, own, 1, (0, own), 1), ((0, own), 0))
        by_edge = jax.vmap(by_cluster, (None, None, 0, 1, (0, None), None), ((0, None), 0))
        return by_edge(rule, b0_edges[-1], b0_edges[:-1], varying, state, uniforms)

    def next_words(state: tuple, now: tuple) -> tuple[tuple, Array]:
        # An iteration costs an accelerator a launch. A CPU is faster with the loop.
        cpu, default = (functools.partial(fill_words, unroll) for unroll in (False, True))
        return lax.platform_dependent(state, *now, cpu=cpu, default=default)

    def block(carried: tuple, _: None) -> tuple[tuple, Array]:
        first, state, above = carried
        steps = first + jnp.arange(block_words * word_steps).reshape(block_words, word_steps)
        uniforms = uniforms_at(streams, steps.ravel(), b0.dtype).reshape(*steps.shape, -1)
        varying = None
        if p0_edges is not None:
            now = p0_edges.at[steps].get(mode="clip")
            varying = now[:, :, :-1] / now[:, :, -1:] * b0_edges[-1].reshape(1, 1, 1, -1)
            varying = jnp.broadcast_to(varying, steps.shape + shape)
        state, words = loops.scan(next_words, state, (uniforms, varying))
        spare = jnp.maximum(steps[:, -1:, None] + 1 - num_steps, 0).astype(words.dtype)
        above += lax.population_count(words << spare).sum(0, jnp.int32)
        return (first + steps.size, state, above), _digits(words)

    edges = tuple(jnp.broadcast_to(x.reshape(len(x), -1)[:-1], shape) for x in B_edges)
    clock = tuple(x[-1] for x in B_edges), jnp.ones_like(unit)
    start = 0, (edges, clock), jnp.zeros(shape, jnp.int32)
    (*_, above), digits = loops.scan(block, start, length=blocks)
    return above, digits


def _scan_edge(
    unroll: bool,
    rule: _Rule,
    b0_total: Array,
    b0_edge: Array,
    varying: Array | None,
    state: tuple,
    uniforms: Array,
) -> tuple[tuple, Array]:
    """Follow one edge of one cluster through the steps of one word.

    A bit is set where the draw fell above the edge, and the last step has the top bit. `varying`
    may replace `b0_edge` at each step. The state holds the part of each memory below the edge,
    and a clock: each memory's total, and the scale of b0 and alpha.
    """

    def step(carried: tuple, now: tuple) -> tuple[tuple, None]:
        (B_edges, (B_totals, scale)), word = carried
        uniform, permanent = now
        below = scale * (b0_edge if permanent is None else permanent) + added_up(B_edges)
        above = uniform * (scale * b0_total + added_up(B_totals)) >= below
        word = word >> 1 | jnp.where(above, _TOP_BIT, 0)
        scale = scale * rule.shrink
        # The same as `above`, but reading it from the word lets the edges update in place.
        B_edges = rule.advanced(B_edges, word < _TOP_BIT, scale)
        return ((B_edges, (rule.advanced(B_totals, jnp.array(True), scale), scale)), word), None

    return loops.scan(step, (state, jnp.uint32(0)), (uniforms, varying), unroll=unroll)[0]


def _digits(words: Array) -> Array:
    """Turn words by edge, shape (n, edges, clusters), into words by binary digit of the colour.

    A colour is the number of edges below the draw, so its digit d flips at every 2^d-th edge.
    """
    flips = (words[:, 2**d - 1 :: 2**d] for d in range(max(words.shape[1].bit_length(), 1)))
    return jnp.stack([lax.reduce(x, np.uint32(0), lax.bitwise_xor, (1,)) for x in flips], 1)
