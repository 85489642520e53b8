"""The tuned likelihood: the drawn colours' weights from one sweep, less the urn's totals.

The total weight depends on the step alone.

Everything here needs `in_range`, and the sweep needs float64.
B0 may be None, which saves its work.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core.by_draw import cells_of, look_up, permanent_weights, remembered_weights
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.sweep import in_blocks, sweep
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import added_up, integer_power, total_count

# A product of BLOCK_ROWS weights between 1 / _LIMIT and _LIMIT fits a float64.
_LIMIT = 1e18
_BLOCK_STEPS = 1024


def in_range(urn: Parameters, packed: Packed) -> Array:
    """Return whether beta <= 1 and no weight can overflow or vanish."""
    largest = urn.b0.sum() + _initial_total(urn) + urn.alpha.sum() * len(packed.reach)
    outside = (urn.beta.max() > 1) | (urn.b0.min() < 1 / _LIMIT) | (largest > _LIMIT)
    return _largest_in_batch(outside) == 0


def value(urn: Parameters, packed: Packed) -> Array:
    """Return the log-likelihood. b0 may have a row for each cluster, all with the same sum."""
    lengths = _memory_lengths(urn)
    log_weights = sweep(urn, packed, lengths.max(), with_gradient=False)[0].sum()
    return log_weights - log_totals(_totals(urn), packed, lengths)


def value_and_gradient(urn: Parameters, packed: Packed) -> tuple[Array, Parameters]:
    lengths, count = _memory_lengths(urn), len(urn.memories)
    log_weights, slopes_by_lane = sweep(urn, packed, lengths.max(), with_gradient=True)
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
        by_B0 = jnp.full_like(urn.B0, -slopes.B0).at[packed.colour].add(slopes_by_lane[-1])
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
    added = (alpha * total_count(beta, steps)[0] for alpha, beta in urn.memories)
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
    alpha, beta = (jnp.atleast_1d(x)[:, None] for x in totals[:2])
    powers = integer_power(beta, jnp.arange(blocks.shape[1] + 1)[None])
    added = alpha * jnp.cumsum(jnp.pad(powers[:, :-1], ((0, 0), (1, 0))), 1)

    def block(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        B, total, left = state
        Bs = B * powers + added
        logs = blocks[index].astype(B.dtype) * jnp.log(totals.b0 + Bs[:, :-1].sum(0))
        return Bs[:, -1:], total + logs.sum(), left - blocks[index].sum(dtype=left.dtype)

    start = jnp.full_like(alpha, _initial_total(totals)), jnp.zeros((), alpha.dtype)
    needed = jnp.minimum(lengths.max() // blocks.shape[1] + 1, len(blocks))
    B, total, left = lax.fori_loop(0, needed, block, (*start, packed.num_draws))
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
    age = jnp.atleast_1d(digits / -jnp.log(beta))
    return _largest_in_batch(jnp.where((age >= 0) & (age < 2**30), age + 2, 2**30).astype("int32"))


@jax.custom_batching.custom_vmap
def _largest_in_batch(value: Array) -> Array:
    """Return `value`, or under vmap its maximum, so that loops and branches stay unbatched."""
    return value


@_largest_in_batch.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _largest_in_batch(values.max(0) if batched[0] else values), False
