"""The log-probability of each draw in lanes, for any urn, at a cost that does not grow with k.

Only the drawn colour's weight matters: b0[i] + beta^n B0[i] + alpha S, where S is the sum of
beta^age over the earlier draws of i. Sorted by colour, those discounted counts obey one first-order
recurrence on the gaps between draws, which runs along lanes that `packing` lays side by side.
An array is packed on the device, in a depth that is logarithmic in its steps, as a GPU needs.

For one memory each weight is written size * beta^exponent, so a probability like 2^-1500 keeps
its logarithm.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core import loops
from rpurn_jax._core.packing import BLOCK_ROWS, Packed
from rpurn_jax._core.powers import geometric_sum, integer_power
from rpurn_jax._core.urn import Parameters

ARRAY_INPUTS = frozenset({"codes", "mask", "p0"})
SEQUENCE_INPUTS = frozenset({"codes", "mask", "factors"})

Pair = tuple[Array, Array]


@jax.jit
def log_terms(urn: Parameters, packed: Packed, factors: Array | None = None) -> Array:
    """Return log psi of each draw, shape (depth, lanes), with 0 in unfilled slots.

    Each field is shared, or has a row for each cluster if the draws were packed by cluster.
    """

    def by_lane(values: Array, rank: int = 0) -> Array:
        return values[packed.cluster][None] if values.ndim > rank else values

    b0 = permanent_weights(urn.b0, packed, factors), by_lane(urn.b0.sum(-1))
    B0 = [(permanent_weights(x, packed, None), by_lane(x.sum(-1))) for x in _starts(urn)]
    alpha, beta = by_lane(urn.alpha, 1), by_lane(urn.beta, 1)
    counts = _own_counts(beta, packed.gaps, packed.join_rounds)
    return jnp.where(packed.gaps >= 0, _log_psi(alpha, beta, b0, B0, packed.steps, counts), 0)


def path_log_terms(urn: Parameters, codes: Array, shares: Array | None) -> Array:
    """Return log psi at each step of one path, with arguments as for `forward.log_likelihoods`."""
    going, steps = codes < len(urn.b0), jnp.arange(len(codes), dtype=jnp.int32)
    codes = jnp.minimum(codes.astype(int), len(urn.b0) - 1)
    b0 = urn.b0[codes] if shares is None else urn.b0.sum() * shares, urn.b0.sum()
    B0, counts = [(x[codes], x.sum()) for x in _starts(urn)], _counts_along(urn.beta, codes)
    return jnp.where(going, _log_psi(urn.alpha, urn.beta, b0, B0, steps, counts), 0)


def _starts(urn: Parameters) -> Sequence[Array]:
    """Return each memory's B0. Several memories that start empty have none."""
    if urn.B0 is not None:
        return jnp.unstack(urn.B0, axis=-2)
    return [jnp.zeros(urn.b0.shape[-1], urn.b0.dtype)] if urn.beta.shape[-1] == 1 else []


def permanent_weights(b0: Array, packed: Packed, factors: Array | None) -> Array:
    """Return the drawn colour's part of b0, shape (depth or 1, lanes).

    Covariates multiply each colour's part by a row of `factors`, and leave |b0| as it is.
    """
    if factors is None:
        return b0[cells_of(b0, packed)][None]
    cells = packed.rows * b0.shape[-1] + packed.colour[None]
    if b0.ndim == 1:
        moved = b0[None] * factors * (b0.sum() / (factors @ b0))[:, None]
        return look_up(lax.optimization_barrier(moved.ravel()), cells)
    own = (b0[cells_of(b0, packed)] * b0.sum(1)[packed.cluster])[None]
    return own * look_up(factors.ravel(), cells) / moved_totals(b0, packed, factors)


def moved_totals(b0: Array, packed: Packed, factors: Array) -> Array:
    """Return the sum of b0 times the factors at each draw, for a b0 with a row for each cluster."""

    # A colour at a time is three times as fast as looking up whole rows.
    def add(total: Array, colour: tuple[Array, Array]) -> tuple[Array, None]:
        return total + colour[0][packed.cluster][None] * look_up(colour[1], packed.rows), None

    return loops.scan(add, jnp.zeros(packed.rows.shape, b0.dtype), (b0.T, factors.T))[0]


def look_up(table: Array, gaps: Array) -> Array:
    return table.at[gaps].get(mode="clip", wrap_negative_indices=False)


def cells_of(b0: Array, packed: Packed) -> tuple[Array, ...]:
    return (packed.cluster, packed.colour)[-b0.ndim :]


def running_values(factors: Array, terms: Array, join_rounds: int) -> Array:
    """Return x <- factor * x + term at every slot of (depth, lanes) arrays, starting from 0."""

    def step(state: Pair, row: Pair) -> tuple[Pair, Pair]:
        state = _compose(state, row)
        return state, state

    start = jnp.ones_like(factors[0]), jnp.zeros_like(terms[0])
    rows: Any = factors, terms
    scanned: tuple[Pair, Pair] = loops.scan(step, start, rows)
    ends, (through, local) = scanned
    return local + through * lane_starts(ends, join_rounds)[None]


def _compose(first: Pair, second: Pair) -> Pair:
    """Return the affine map (factor, term) that applies one and then the other."""
    return first[0] * second[0], first[1] * second[0] + second[1]


def lane_starts(lanes: Pair, join_rounds: int) -> Array:
    """Return x on entering each lane, given each whole lane as one affine map.

    This is a prefix scan by doubling. As a loop it compiles several times faster than
    `lax.associative_scan`.
    """
    width = len(lanes[0])

    def shifted(values: Array, distance: Array | int) -> Array:
        return lax.dynamic_slice(jnp.pad(values, (width, 0)), (width - distance,), (width,))

    def double(maps: Pair, distance: Array) -> tuple:
        return _compose((shifted(maps[0], distance), shifted(maps[1], distance)), maps), None

    distances = jnp.minimum(1 << jnp.arange(join_rounds), width)
    return shifted(loops.scan(double, lanes, distances)[0][1], 1)


def _counts_along(beta: Array, draws: Array) -> list[Array]:
    """Return `_own_counts` at each step, by packing the path on the device.

    The lanes have a fixed depth and are joined by doubling, so no loop runs over the steps.
    """
    count = len(draws)
    # Sorting one array of keys is several times faster than `argsort`.
    keys = lax.sort(draws << 32 | jnp.arange(count), is_stable=False)
    steps, jumps = keys.astype(jnp.int32), jnp.diff(keys, prepend=-(2**32))
    gaps = jnp.where(jumps < count, jumps, 0).astype(jnp.int32)

    depth = min(max(count, 1), BLOCK_ROWS)
    width = max(-(-count // depth), 1)
    lanes = jnp.pad(gaps, (0, depth * width - count), constant_values=-1).reshape(width, depth).T
    places = (
        jnp.zeros_like(steps).at[steps].set(jnp.arange(count, dtype=jnp.int32), unique_indices=True)
    )
    slots = places % depth * width + places // depth
    counts = _own_counts(beta, lanes, width.bit_length())
    return [x.ravel().at[slots].get(unique_indices=True, mode="promise_in_bounds") for x in counts]


def _own_counts(beta: Array, gaps: Array, join_rounds: int) -> tuple[Array, ...]:
    """Return S at each slot of the lanes: for each memory, or for one as its size and its age."""
    if beta.shape[-1] == 1:
        return _size_and_age(beta[..., 0], gaps, join_rounds)
    return tuple(_plain_count(x, gaps, join_rounds) for x in jnp.unstack(beta, axis=-1))


def _log_psi(
    alpha: Array, beta: Array, b0: Pair, B0: list[Pair], steps: Array, counts: Any
) -> Array:
    """Return log psi from `_own_counts`. b0 and B0 hold the drawn colour's part and the sum."""
    memories = list(zip(jnp.unstack(alpha, axis=-1), jnp.unstack(beta, axis=-1), strict=True))
    if len(memories) == 1:
        everything = total_count(memories[0][1], steps)
        return _log_probability(*memories[0], b0, B0[0], steps, counts, everything)
    # With beta <= 1, a colour with b0 > 0 never has a tiny weight.
    weight, total = b0
    for (_, beta), (own, whole) in zip(memories, B0, strict=False):
        faded = integer_power(beta, steps)
        weight, total = weight + own * faded, total + whole * faded
    for (alpha, beta), count in zip(memories, counts, strict=True):
        size, age = total_count(beta, steps)
        weight, total = weight + alpha * count, total + alpha * size * integer_power(beta, age)
    return jnp.where(weight != 0, jnp.log(jnp.where(weight != 0, weight, 1) / total), -jnp.inf)


def _plain_count(beta: Array, gaps: Array, join_rounds: int) -> Array:
    fade = jnp.where(gaps > 0, integer_power(beta, jnp.maximum(gaps - 1, 0)), 0)
    return running_values(beta * fade, fade, join_rounds)


def _size_and_age(beta: Array, gaps: Array, join_rounds: int) -> Pair:
    seen = gaps > 0
    last_age = jnp.maximum(gaps - 1, 0)
    since_first = running_values(seen.astype(jnp.int32), jnp.maximum(gaps, 0), join_rounds)
    first_age = jnp.maximum(since_first - 1, 0)

    # The count just after this draw, in units of the leading draw: the last, or beyond 1 the first.
    grows = beta > 1
    faded = integer_power(_fading(beta), jnp.where(grows, since_first, last_age + 1))
    factors = jnp.where(seen, jnp.where(grows, 1, faded), 0)
    after = running_values(factors, jnp.where(grows, faded, 1), join_rounds)
    before = jnp.concatenate([jnp.roll(after[-1:], 1, axis=1), after[:-1]])
    return jnp.where(seen, before, 0), jnp.where(grows, first_age, last_age)


def _fading(beta: Array) -> Array:
    """Return min(beta, 1 / beta): how a draw's part shrinks against the leading draw's."""
    return jnp.where(beta > 1, 1 / jnp.where(beta > 1, beta, 1), beta)


def _log_probability(
    alpha: Array, beta: Array, b0: Pair, B0: Pair, step: Array, own: Pair, everything: Pair
) -> Array:
    """Return log psi_step for one colour, or -inf where it has no weight.

    A discounted count, the sum of beta^age over past draws, is passed as (size, age) and means
    size * beta^age. The age is that of the leading draw, so the size is never tiny or huge.

    Args:
        b0, B0: this colour's weight, and the sum over all colours.
        step: the number of earlier draws.
        own: the discounted count of this colour.
        everything: the discounted count of all colours.
    """
    weight, exponent = _weight(alpha, beta, b0[0], B0[0], step, *own)
    total, total_exponent = _weight(alpha, beta, b0[1], B0[1], step, *everything)
    possible = weight > 0
    log_beta = jnp.log(jnp.where(beta > 0, beta, 1))
    log_ratio = jnp.log(jnp.where(possible, weight, 1)) - jnp.log(jnp.where(total > 0, total, 1))
    shift = (exponent - total_exponent).astype(beta.dtype) * log_beta
    return jnp.where(possible, log_ratio + shift, -jnp.inf)


def _weight(
    alpha: Array, beta: Array, b0: Array, B0: Array, step: Array, size: Array, age: Array
) -> tuple[Array, Array]:
    """Write b0 + beta^step B0 + alpha size beta^age as weight * beta^exponent."""
    added = alpha * size
    highest = jnp.where(B0 > 0, step, jnp.where(added > 0, age, 0))
    lowest = jnp.where(b0 > 0, 0, jnp.where(added > 0, age, step))
    exponent = jnp.where(beta > 1, highest, jnp.where(beta > 0, lowest, 0))

    # Only an absent term can have a large power. Capping it keeps 0 * power at 0; the derivative
    # in that term's coefficient then saturates where the true one is about to overflow.
    log_beta = jax.lax.stop_gradient(jnp.log(jnp.where(beta > 0, beta, 1)))
    log_cap = 0.4 * jnp.log(jnp.finfo(beta.dtype).max)

    def scaled(term_exponent: Array | int) -> Array:
        relative = term_exponent - exponent
        capped = relative.astype(beta.dtype) * log_beta > log_cap
        return jnp.where(
            capped, jnp.exp(log_cap), integer_power(beta, jnp.where(capped, 0, relative))
        )

    return b0 * scaled(0) + B0 * scaled(step) + added * scaled(age), exponent


def total_count(beta: Array, step: Array) -> tuple[Array, Array]:
    """Return 1 + beta + ... + beta^(step - 1) as (size, age)."""
    rate = _fading(beta)
    return geometric_sum(rate, 1 - rate, step), jnp.where(beta > 1, jnp.maximum(step - 1, 0), 0)
