"""The likelihood of packed draws and its gradient, in one sweep down the lanes.

The drawn colour's weight is b0[i] + beta^n B0[i] + alpha S, where the discounted count obeys
S = beta^(gap - 1) (1 + beta S_previous). Several memories each have their own S, on the same gaps.
The total weight depends on the step alone.

It needs float64, clusters that differ in p0 at most, and an urn that is in range. Several memories
must start empty. It skips only terms below rounding error, by a bound that follows beta.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from rpurn_jax._core import loops
from rpurn_jax._core.packed import (
    cells_of,
    lane_starts,
    look_up,
    permanent_weights,
    running_values,
    total_count,
)
from rpurn_jax._core.packing import BLOCK_ROWS, Packed
from rpurn_jax._core.powers import added_up, integer_power
from rpurn_jax._core.precision import inner_product
from rpurn_jax._core.urn import Parameters

# Factors are known only for an urn that starts empty.
INPUTS = frozenset({"codes", "mask", "factors"})

# A product of BLOCK_ROWS weights between 1 / _LIMIT and _LIMIT fits a float64.
_LIMIT = 1e18
_BLOCK_STEPS = 1024


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(check: bool, urn: Parameters, packed: Packed, general: Partial) -> Array:
    """Return the log-likelihood, which `general(urn)` computes for any urn.

    That gives the second derivatives, and with `check` it takes over for an urn out of range.
    """
    return _if_valid(check, _value, general, urn, packed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(check: bool, urn: Parameters, packed: Packed, general: Partial) -> tuple:
    return _if_valid(check, _value_and_gradient, jax.value_and_grad(general), urn, packed)


@log_likelihood.defjvp
def _first_derivative(check: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _with_gradient(check, *primals)
    return value, inner_product(gradient, tangents[0])


@_with_gradient.defjvp
def _higher_derivatives(check: bool, primals: tuple, tangents: tuple) -> tuple:
    urn, _, general = primals
    return jax.jvp(jax.value_and_grad(general), (urn,), tangents[:1])


def _if_valid(
    check: bool, quick: Callable, general: Callable, urn: Parameters, packed: Packed
) -> Any:
    if not check:
        return quick(urn, packed)
    return loops.cond(_in_range(urn, packed), lambda urn: quick(urn, packed), general, urn)


def _in_range(urn: Parameters, packed: Packed) -> Array:
    """Return whether beta <= 1 and no weight can overflow or vanish."""
    largest = urn.b0.sum() + _initial_total(urn) + urn.alpha.sum() * len(packed.reach)
    outside = (urn.beta.max() > 1) | (urn.b0.min() < 1 / _LIMIT) | (largest > _LIMIT)
    return _largest_in_batch(outside) == 0


def _value(urn: Parameters, packed: Packed) -> Array:
    """Return the log-likelihood. b0 may have a row for each cluster, all with the same sum."""
    lengths = _memory_lengths(urn)
    log_weights = _sweep(urn, packed, lengths.max(), with_gradient=False)[0].sum()
    return log_weights - log_totals(_totals(urn), packed, lengths)


def _value_and_gradient(urn: Parameters, packed: Packed) -> tuple[Array, Parameters]:
    lengths, count = _memory_lengths(urn), len(urn.beta)
    log_weights, slopes_by_lane = _sweep(urn, packed, lengths.max(), with_gradient=True)
    by_memory = slopes_by_lane[1 : 1 + 2 * count].sum(1).reshape(2, *urn.alpha.shape)

    def totals_twice(totals: Parameters) -> tuple[Array, Array]:
        return (log_totals(totals, packed, lengths),) * 2

    slopes, log_total = jax.jacfwd(totals_twice, has_aux=True)(_totals(urn))
    # Where each cluster has its own b0, the totals saw the first row's sum.
    first_row = jnp.zeros_like(urn.b0).at[(0,) * (urn.b0.ndim - 1)].set(-slopes.b0)
    gradient = urn._replace(
        alpha=by_memory[0] - slopes.alpha,
        beta=by_memory[1] - slopes.beta,
        b0=first_row.at[cells_of(urn.b0, packed)].add(slopes_by_lane[0]),
    )
    if urn.B0 is not None:
        by_B0 = jnp.full_like(urn.B0, -slopes.B0).at[0, packed.colour].add(slopes_by_lane[-1])
        gradient = gradient._replace(B0=by_B0)
    return log_weights.sum() - log_total, gradient


def value_with_factors(urn: Parameters, packed: Packed, factors: Array) -> Array:
    """Return the log-likelihood with covariates, for an urn whose B0 is None."""
    weights, totals = _weights_and_totals(urn, packed, factors)
    blocks = in_blocks(jnp.where(packed.gaps >= 0, weights, 1)).swapaxes(0, 1)
    return sum_of_logs(blocks).sum() - (packed.reach * jnp.log(totals)).sum()


def log_terms(urn: Parameters, packed: Packed, factors: Array | None = None) -> Array:
    """Return log psi of each draw, shape (depth, lanes), for an urn whose B0 is None."""
    weights, totals = _weights_and_totals(urn, packed, factors)
    return jnp.log(weights / look_up(lax.optimization_barrier(totals), packed.steps))


def _weights_and_totals(
    urn: Parameters, packed: Packed, factors: Array | None
) -> tuple[Array, Array]:
    """Return the drawn colour's weight at each draw, and the urn's at each step."""
    steps = jnp.arange(len(packed.reach))
    added = (alpha * total_count(beta, steps)[0] for alpha, beta in zip(*urn[:2], strict=True))
    weights = permanent_weights(urn.b0, packed, factors) + remembered_weights(urn, packed)
    return weights, _totals(urn).b0 + added_up(added)


def sum_of_logs(weights: Array) -> Array:
    """Return the sum of log(weights) over the first axis, of at most BLOCK_ROWS."""
    if weights.dtype != jnp.float64:
        return jnp.log(weights).sum(0)
    # A float64 logarithm costs more than all the rest of the sweep. It is not vectorised, and
    # without the barrier neither is the product.
    return jnp.log(lax.optimization_barrier(weights.prod(0)))


def log_totals(totals: Parameters, packed: Packed, lengths: Array) -> Array:
    """Return the sum of log(|b0| + |B_n|) over all draws, given |b0| and |B0| as b0 and B0."""
    blocks = packed.reach.reshape(-1, min(len(packed.reach), _BLOCK_STEPS))
    alpha, beta = totals.alpha[:, None], totals.beta[:, None]
    powers = integer_power(beta, jnp.arange(blocks.shape[1] + 1)[None])
    added = alpha * jnp.cumsum(jnp.pad(powers[:, :-1], ((0, 0), (1, 0))), 1)

    def block(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        B, total, left = state
        Bs = B * powers + added
        logs = blocks[index].astype(B.dtype) * jnp.log(totals.b0 + Bs[:, :-1].sum(0))
        return Bs[:, -1:], total + logs.sum(), left - blocks[index].sum(dtype=left.dtype)

    start = jnp.full_like(alpha, _initial_total(totals)), jnp.zeros((), alpha.dtype)
    needed = jnp.minimum(lengths.max() // blocks.shape[1] + 1, len(blocks))
    B, total, left = loops.fori_loop(0, needed, block, (*start, packed.num_draws))
    return total + left.astype(B.dtype) * jnp.log(totals.b0 + B.sum())


def sum_together(arrays: tuple[Array, ...]) -> list[Array]:
    """Sum each over its first axis, in one pass."""
    zeros = tuple(jnp.zeros((), x.dtype) for x in arrays)
    return list(lax.reduce(arrays, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (0,)))


def _initial_total(urn: Parameters) -> Array:
    return jnp.zeros((), urn.alpha.dtype) if urn.B0 is None else urn.B0.sum()


def _totals(urn: Parameters) -> Parameters:
    permanent = urn.b0.reshape(-1, urn.b0.shape[-1])[0].sum()
    return urn._replace(b0=permanent, B0=None if urn.B0 is None else urn.B0.sum())


def _memory_lengths(urn: Parameters) -> Array:
    return memory_lengths(urn.beta, (urn.alpha + _initial_total(urn)) / urn.b0.min())


def memory_lengths(beta: Array, strength: Array) -> Array:
    """Return for each memory an age past which draws change no weight, nor its derivative.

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


def remembered_weights(urn: Parameters, packed: Packed) -> Array:
    """Return the drawn colour's part of all the memories, shape (depth, lanes), for B0 = 0."""
    return added_up(
        alpha * _discounted_counts(beta, packed) for alpha, beta in zip(*urn[:2], strict=True)
    )


def _discounted_counts(beta: Array, packed: Packed) -> Array:
    """Return S at each draw, shape (depth, lanes)."""
    fade = look_up(_gap_powers(beta, packed), packed.gaps)
    return running_values(beta * fade, fade, packed.join_rounds)


def _gap_powers(beta: Array, packed: Packed) -> Array:
    """Return the table of beta^(gap - 1), with 0 for a colour's first draw."""
    gaps = jnp.arange(packed.gap_bound)
    # Without the barrier, the compiler recomputes an entry each time that it is looked up.
    return lax.optimization_barrier(
        jnp.where(gaps > 0, integer_power(beta, jnp.maximum(gaps - 1, 0)), 0)
    )


def _sweep(
    urn: Parameters, packed: Packed, length: Array, with_gradient: bool
) -> tuple[Array, Any]:
    """Return each lane's sum of log weights, and its slopes if they are wanted.

    The slopes have a row for b0, then for each alpha, for each beta, and for B0 if there is one.
    Draws further back than `length` must leave no trace.

    All the work on a row is elementwise, and stays in the processor's nearest cache. The memories
    share one array, as do the slopes: JAX 0.10 runs a loop of over eight kernels far more slowly.
    """
    alpha, counter = urn.alpha[:, None], _Counter(urn.beta, packed, with_gradient)
    own_b0 = permanent_weights(urn.b0, packed, None)[0]
    own_B0 = None
    step_tables: tuple = ()
    if urn.B0 is not None:
        own_B0, all_steps = urn.B0[0, packed.colour], jnp.arange(len(packed.reach))
        step_tables = _lifted(lambda beta: integer_power(beta[0], all_steps), counter.betas)

    def row(state: tuple, now: tuple) -> tuple[tuple, None]:
        (S, slopes, product), (gaps, fades, faded) = state, now
        S = counter.advanced(S, gaps, fades)
        added = [list(alpha * x) for x in S]
        for order, part in enumerate(faded):
            added[order][0] += own_B0 * part
        weights = own_b0 + added_up(added[0])
        if with_gradient:
            inverse = jnp.where(gaps >= 0, 1, 0) / weights
            slopes += inverse[None] * jnp.stack(
                [jnp.ones_like(weights), *S[0], *added[1], *faded[:1]]
            )
        return (S, slopes, product * jnp.where(gaps >= 0, weights, 1)), None

    # A logarithm costs more than all the rest, so a block takes only that of its product.
    def block(state: tuple, rows: tuple[Array, Array]) -> tuple[tuple, None]:
        (S, slopes, logs), (gaps, steps) = state, rows
        now = gaps, counter.fades(gaps), [look_up(powers, steps) for powers in step_tables]
        S, slopes, product = loops.scan(row, (S, slopes, jnp.ones_like(logs)), now)[0]
        return (S, slopes, logs + jnp.log(product)), None

    shape = 1 + 2 * len(alpha) + (urn.B0 is not None), len(own_b0)
    slopes = jnp.zeros(shape, alpha.dtype) if with_gradient else None
    start = counter.starts(length), slopes, jnp.zeros_like(own_b0)
    _, slopes, logs = loops.scan(block, start, (in_blocks(packed.gaps), in_blocks(packed.steps)))[0]
    return logs, slopes


def in_blocks(rows: Array) -> Array:
    return rows.reshape(-1, min(len(rows), BLOCK_ROWS), rows.shape[-1])


class _Counter:
    """Follows S, shape (memories, lanes), down the lanes.

    A tuple (x,) or (x, dx / d beta) is carried wherever x depends on beta.
    """

    def __init__(self, beta: Array, packed: Packed, with_gradient: bool) -> None:
        beta = beta[:, None]
        self.betas, self._packed = (beta, jnp.ones_like(beta))[: 1 + with_gradient], packed
        # A power's derivative is found by dividing by beta, which is faster than a second table.
        positive = jnp.maximum(beta, 16 * jnp.finfo(beta.dtype).tiny)
        self._tables = jax.vmap(_gap_powers, (0, None))(positive[:, 0], packed).ravel()
        self._reciprocal = 1 / positive

    def fades(self, gaps: Array) -> Array:
        """Return beta^(gap - 1) for a block of rows, with the memories side by side in each."""
        firsts = jnp.arange(0, len(self._tables), self._packed.gap_bound, dtype=gaps.dtype)
        places = jnp.maximum(gaps, 0)[:, None] + firsts[None, :, None]
        return look_up(self._tables, lax.collapse(places, 1))

    def advanced(self, S: tuple, gaps: Array, fade: Array) -> tuple:
        """Return S at the next row."""
        fade = fade.reshape(S[0].shape)
        fades = fade, (gaps[None] - 1).astype(fade.dtype) * (fade * self._reciprocal)
        return _lifted(lambda beta, S, fade: fade * (1 + beta * S), self.betas, S, fades[: len(S)])

    def starts(self, length: Array) -> tuple:
        """Return S on entering each lane, from the last `length` rows of the lanes before."""

        def block(index: Array, S: tuple) -> tuple:
            rows = gaps[index], self.fades(gaps[index])
            return loops.scan(lambda S, row: (self.advanced(S, *row), None), S, rows)[0]

        def joined(beta: Array, ends: Array) -> Array:
            kept = jnp.where(spans > 0, integer_power(beta, spans), 0)
            return lane_starts((kept, ends), self._packed.join_rounds)

        gaps, spans = in_blocks(self._packed.gaps), self._packed.spans
        zeros = tuple(jnp.zeros((len(x), len(spans)), x.dtype) for x in self.betas)
        first = jnp.maximum(len(gaps) - 1 - length // gaps.shape[1], 0)
        return _lifted(
            jax.vmap(joined), self.betas, loops.fori_loop(first, len(gaps), block, zeros)
        )


def _lifted(function: Callable[..., Array], *arguments: tuple) -> tuple:
    primals, *tangents = zip(*arguments, strict=True)
    return jax.jvp(function, primals, tangents[0]) if tangents else (function(*primals),)
