"""The tuned likelihood, with its gradient carried in the same sweep.

Only the drawn colour's weight matters: b0[i] + beta^n B0[i] + alpha S, where the discounted
count obeys S = beta^(gap - 1) (1 + beta S_previous). The total weight depends on n alone.

Everything here needs `in_range`. B0 may be None, which saves its work.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core.packing import BLOCK_ROWS, Packed
from rpurn_jax._core.recurrence import compose, lane_starts, running_values
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import integer_power, total_count

# A product of BLOCK_ROWS weights between 1 / _LIMIT and _LIMIT fits a float64.
_LIMIT = 1e18
_BLOCK_STEPS = 1024


def in_range(urn: Parameters, packed: Packed) -> Array:
    """Return whether beta <= 1 and no weight can overflow or vanish."""
    largest = urn.b0.sum() + _initial_total(urn) + urn.alpha * len(packed.reach)
    outside = (urn.beta > 1) | (urn.b0.min() < 1 / _LIMIT) | (largest > _LIMIT)
    return _largest_in_batch(outside) == 0


def value(urn: Parameters, packed: Packed) -> Array:
    """Return the log-likelihood. b0 may have a row for each cluster, all with the same sum."""
    memory = _memory(urn)
    log_weights = _sweep(urn, packed, memory, with_gradient=False)[0].sum()
    return log_weights - log_totals(_totals(urn), packed, memory)


def value_and_gradient(urn: Parameters, packed: Packed) -> tuple[Array, Parameters]:
    memory = _memory(urn)
    log_weights, by_b0, by_alpha, by_beta, *by_B0 = _sweep(urn, packed, memory, with_gradient=True)

    def totals_twice(totals: Array) -> tuple[Array, Array]:
        return (log_totals(totals, packed, memory),) * 2

    slopes, log_total = jax.jacfwd(totals_twice, has_aux=True)(_totals(urn))
    cells = _cells(urn, packed)
    # Where each cluster has its own b0, the totals saw the first row's sum.
    first_row = jnp.zeros_like(urn.b0).at[(0,) * (urn.b0.ndim - 1)].set(-slopes[2])
    gradient = Parameters(
        alpha=by_alpha.sum() - slopes[0],
        beta=by_beta.sum() - slopes[1],
        b0=first_row.at[cells].add(by_b0),
        B0=jnp.full_like(urn.B0, -slopes[3]).at[packed.colour].add(by_B0[0]) if by_B0 else urn.B0,
    )
    return log_weights.sum() - log_total, gradient


def log_terms(urn: Parameters, packed: Packed) -> Array:
    """Return log psi of each draw, shape (depth, lanes), for an urn whose B0 is None."""
    weights = urn.b0[_cells(urn, packed)][None] + urn.alpha * discounted_counts(urn.beta, packed)
    everything = total_count(urn.beta, jnp.arange(len(packed.reach)))[0]
    totals = lax.optimization_barrier(_totals(urn)[2] + urn.alpha * everything)
    return jnp.log(weights / look_up(totals, packed.steps))


def discounted_counts(beta: Array, packed: Packed) -> Array:
    """Return S at each draw, shape (depth, lanes)."""
    fade = look_up(gap_powers(beta, packed), packed.gaps)
    return running_values(beta * fade, fade, packed.join_rounds)


def gap_powers(beta: Array, packed: Packed) -> Array:
    """Return the table of beta^(gap - 1), with 0 for a colour's first draw."""
    gaps = jnp.arange(packed.gap_bound)
    # Without the barrier, the compiler recomputes an entry each time that it is looked up.
    return lax.optimization_barrier(
        jnp.where(gaps > 0, integer_power(beta, jnp.maximum(gaps - 1, 0)), 0)
    )


def look_up(table: Array, gaps: Array) -> Array:
    return table.at[gaps].get(mode="clip", wrap_negative_indices=False)


def sum_of_logs(weights: Array) -> Array:
    """Return the sum of log(weights) over the first axis, of at most BLOCK_ROWS."""
    if weights.dtype != jnp.float64:
        return jnp.log(weights).sum(0)
    # A float64 logarithm costs more than all the rest of the sweep. It is not vectorised, and
    # without the barrier neither is the product.
    return jnp.log(lax.optimization_barrier(weights.prod(0)))


def in_blocks(rows: Array) -> Array:
    return rows.reshape(-1, min(len(rows), BLOCK_ROWS), rows.shape[-1])


def log_totals(totals: Array, packed: Packed, memory: Array) -> Array:
    """Return the sum of log(|b0| + |B_n|) over all draws, from (alpha, beta, |b0|, |B0|)."""
    alpha, beta, permanent, initial = totals
    blocks = packed.reach.reshape(-1, min(len(packed.reach), _BLOCK_STEPS))
    powers = integer_power(beta, jnp.arange(blocks.shape[1] + 1))
    added = alpha * jnp.cumsum(jnp.pad(powers[:-1], (1, 0)))

    def block(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        B, total, left = state
        Bs = B * powers + added
        logs = blocks[index].astype(B.dtype) * jnp.log(permanent + Bs[:-1])
        return Bs[-1], total + logs.sum(), left - blocks[index].sum(dtype=left.dtype)

    start = initial, jnp.zeros_like(initial), packed.num_draws
    needed = jnp.minimum(memory // blocks.shape[1] + 1, len(blocks))
    B, total, left = lax.fori_loop(0, needed, block, start)
    return total + left.astype(B.dtype) * jnp.log(permanent + B)


def _sweep(urn: Parameters, packed: Packed, memory: Array, with_gradient: bool) -> list[Array]:
    """Return each lane's sum of log weights, then its derivatives in b0, alpha, beta and B0."""
    alpha, beta, b0, B0 = urn

    # A tuple (x,) or (x, dx / d beta) is carried wherever x depends on beta.
    def lifted(function: Any, *arguments: tuple) -> tuple:
        primals, *tangents = zip(*arguments, strict=True)
        return jax.jvp(function, primals, tangents[0]) if tangents else (function(*primals),)

    betas = (beta, jnp.ones_like(beta))[: 1 + with_gradient]
    # A power's derivative is found by dividing by beta, which is faster than a second table.
    positive_beta = jnp.maximum(beta, 16 * jnp.finfo(beta.dtype).tiny)
    table, reciprocal = gap_powers(positive_beta, packed), 1 / positive_beta
    all_steps = jnp.arange(len(packed.reach))
    step_tables = () if B0 is None else lifted(lambda beta: integer_power(beta, all_steps), betas)
    gaps = in_blocks(packed.gaps)
    zeros = jnp.zeros(gaps.shape[-1], b0.dtype)

    def advance(state: tuple, update: Any, gaps: Array) -> tuple:
        def step(state: tuple, row: tuple[Array, Array]) -> tuple:
            gap, fade = row
            fades = fade, (gap - 1).astype(fade.dtype) * (fade * reciprocal)
            return (lifted(update, betas, state, fades[: len(betas)]),) * 2

        return lax.scan(step, state, (gaps, look_up(table, gaps)))

    def extend(beta: Array, lane: tuple[Array, Array], fade: Array) -> tuple[Array, Array]:
        return compose(lane, (beta * fade, fade))

    # Rows further back than the memory leave no trace on where a lane ends.
    first = jnp.maximum(len(gaps) - 1 - memory // gaps.shape[1], 0)
    identity = ((zeros + 1, zeros), (zeros, zeros))[: len(betas)]
    ends = lax.fori_loop(
        first, len(gaps), lambda index, lanes: advance(lanes, extend, gaps[index])[0], identity
    )
    starts = lifted(lambda lanes: lane_starts(lanes, packed.join_rounds), ends)
    own_b0 = b0[_cells(urn, packed)][None]

    def block(state: tuple, rows: tuple[Array, Array]) -> tuple:
        gaps, steps = rows
        last, counts = advance(state[0], lambda beta, S, fade: fade * (1 + beta * S), gaps)
        added = [alpha * count for count in counts]
        faded = [look_up(powers, steps) for powers in step_tables]
        for order, part in enumerate(faded):
            added[order] += B0[packed.colour][None] * part
        weights = jnp.where(gaps >= 0, own_b0 + added[0], 1)
        sums = [sum_of_logs(weights)]
        if with_gradient:
            inverse = jnp.where(gaps >= 0, 1 / weights, 0)
            slopes = (inverse, *(x * inverse for x in (counts[0], added[1], *faded[:1])))
            sums += sum_together(slopes)
        return (last, jax.tree.map(jnp.add, state[1], sums)), None

    sums = [zeros] * (1 + with_gradient * (3 + (B0 is not None)))
    return lax.scan(block, (starts, sums), (gaps, in_blocks(packed.steps)))[0][1]


def sum_together(arrays: tuple[Array, ...]) -> list[Array]:
    """Sum each over its first axis, in one pass."""
    zeros = tuple(jnp.zeros((), x.dtype) for x in arrays)
    return list(lax.reduce(arrays, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (0,)))


def _cells(urn: Parameters, packed: Packed) -> tuple[Array, ...]:
    return (packed.cluster, packed.colour)[-urn.b0.ndim :]


def _initial_total(urn: Parameters) -> Array:
    return jnp.zeros_like(urn.alpha) if urn.B0 is None else urn.B0.sum()


def _totals(urn: Parameters) -> Array:
    permanent = urn.b0.reshape(-1, urn.b0.shape[-1])[0].sum()
    return jnp.stack([urn.alpha, urn.beta, permanent, _initial_total(urn)])


def _memory(urn: Parameters) -> Array:
    return memory_length(urn.beta, (urn.alpha + _initial_total(urn)) / urn.b0.min())


def memory_length(beta: Array, strength: Array) -> Array:
    """Return an age past which draws change no weight, nor its derivative, beyond rounding.

    `strength` is the most that one step adds, relative to the smallest permanent weight.
    """
    digits = 4 - jnp.log(jnp.finfo(beta.dtype).eps) + jnp.log1p(strength) - 2 * jnp.log1p(-beta)
    age = digits / -jnp.log(beta)
    return _largest_in_batch(jnp.where((age >= 0) & (age < 2**30), age + 2, 2**30).astype("int32"))


@jax.custom_batching.custom_vmap
def _largest_in_batch(value: Array) -> Array:
    """Return `value`, or under vmap its maximum, so that loops and branches stay unbatched."""
    return value


@_largest_in_batch.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _largest_in_batch(values.max(0) if batched[0] else values), False
