"""The likelihood of many paths with factors by step, and its slopes from one pass back.

A factor moves every later term, so its slope cannot be carried forwards as `forward` does the
urn's. One scan stores B. A second walks back with the adjoint L, the slope of all later terms in B:

    L <- retention (beta L + d log psi / dB)

The arrays are laid out as in `forward`. If a weight leaves the range of a float64, or a draw is
impossible, the scan of `step` takes over.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core import forward, loops, step
from rpurn_jax._core.forward import Product, Steps, drawn_and_total, is_drawn, is_going, times
from rpurn_jax._core.powers import added_up
from rpurn_jax._core.urn import Parameters

INPUTS = frozenset({"codes", "mask", "p0", "reinforcement", "retention"})

_PIECES = 16


def log_likelihoods(moved: frozenset[str] | None, urn: Parameters, steps: Steps) -> tuple:
    """As `forward.log_likelihoods`, for sums. It has slopes in the urn and in what is `moved`."""
    # Where no slope in a factor is wanted, many paths are quicker with nothing stored.
    if moved is not None and moved <= {"shares"} and urn.b0.shape[1] >= forward.FEWEST_PATHS:
        value, (slopes, by_step) = forward.with_fixed_factors(urn, steps)
        results = value, (slopes, _only(moved, by_step, steps))
    else:
        results = _there_and_back(moved, urn, steps)
    checked = results[0], results[1] and results[1][0]
    fits = jnp.isfinite(added_up(x.sum() for x in jax.tree.leaves(checked)))
    return loops.cond(fits, lambda: results, lambda: _by_scan(moved, urn, steps))


def _there_and_back(moved: frozenset[str] | None, fields: Parameters, steps: Steps) -> tuple:
    urn, (k, paths) = forward.with_total(fields, steps.shares is not None), fields.b0.shape

    def inverses(B: Array, now: Steps) -> tuple[Array, Array, Array]:
        """Return 1 over the drawn colour's weight, the urn's and psi. After the end: 0, 0 and 1."""
        b0, going = drawn_and_total(now.codes, urn.b0), is_going(now.codes, B)
        b0 = b0 if now.shares is None else (times(now.shares, urn.b0), urn.b0)
        weight, total = (
            jnp.where(going, x + times(now.retention, added_up(y)[None]), 1)
            for x, y in zip(b0, drawn_and_total(now.codes, B), strict=True)
        )
        # One division keeps a loop to the eight kernels that a CPU runs quickly. If the product
        # leaves the range of a float, so does the value.
        both = jnp.where(going, 1 / (weight * total), 0)
        return both * total, both * weight, jnp.where(going, both * total * total, 1)[0, 0]

    def there(carry: tuple, now: Steps) -> tuple[tuple, Array | None]:
        B, odds = carry
        (odds, stored), B = forward.before((odds.times(inverses(B, now)[2]), B), B)
        added = jnp.where(is_drawn(now.codes, B), times(now.reinforcement, urn.alpha), 0)
        B = times(now.retention, urn.beta) * B + added
        return (B, odds), None if moved is None else stored

    def back(carry: tuple, row: tuple[Array, Steps]) -> tuple[tuple, Steps]:
        (L, sums), (B, now) = carry, row
        own, whole, _ = inverses(B, now)
        by_weight = forward.spread(own, -whole, now.codes, B)
        by_added, by_kept = jnp.add(*drawn_and_total(now.codes, L)), _over_colours(L * B)
        b0 = by_weight if now.shares is None else times(now.shares, own) - whole
        slopes = times(now.reinforcement, by_added), times(now.retention, by_kept), b0
        drawn, everything = drawn_and_total(now.codes, B)
        by_step = Steps(
            shares=own * urn.b0[:, -1:],
            reinforcement=urn.alpha * by_added,
            retention=urn.beta * by_kept + own * drawn - whole * everything,
        )
        by_step = _only(moved, jax.tree.map(lambda x: added_up(x)[0], by_step), now)
        (sums, by_step), L = forward.before((jax.tree.map(jnp.add, sums, slopes), by_step), L)
        return (times(now.retention, urn.beta * L + by_weight), sums), by_step

    zeros = jnp.zeros((len(urn.beta), k + 1, paths), urn.b0.dtype)
    start = zeros if urn.B0 is None else urn.B0, Product.of_none(fields)
    (_, odds), stored = loops.scan(there, start, steps)
    if moved is None:
        return -odds.log(), None
    start = zeros, jax.tree.map(jnp.zeros_like, urn[:3])
    (L, sums), by_step = loops.scan(back, start, (stored, steps), reverse=True)
    slopes = urn._replace(alpha=sums[0], beta=sums[1], b0=sums[2], B0=None if urn.B0 is None else L)
    return -odds.log(), (forward.without_total(slopes, fields), by_step)


def _by_scan(moved: frozenset[str] | None, urn: Parameters, steps: Steps) -> tuple:
    k, paths = urn.b0.shape

    def total(urn: Parameters, floats: Steps, codes: Array) -> Array:
        p0 = floats.shares
        if p0 is not None:
            # Only the drawn colour's share matters, so the others may be equal.
            drawn = jax.nn.one_hot(jnp.minimum(codes, k - 1), k, dtype=bool)
            p0 = jnp.where(drawn, p0[:, None], (1 - p0[:, None]) / max(k - 1, 1))
        inputs = step.Inputs(codes, codes < k, p0, None, floats.reinforcement, floats.retention)
        return step.log_terms(urn, inputs).sum()

    def piece(rows: Array) -> tuple:
        own, now = jax.tree.map(lambda x: jnp.take(x, rows, -1, mode="clip"), (urn, steps))
        floats = jax.tree.map(lambda x: x.astype(urn.b0.dtype), now._replace(codes=None))
        arguments = own, floats, now.codes
        if moved is None:
            return jax.vmap(total, -1)(*arguments), None
        value, (slopes, by_step) = jax.vmap(jax.value_and_grad(total, (0, 1)), -1, -1)(*arguments)
        return value, (slopes, _only(moved, by_step, now))

    # Every call allocates this branch's memory, which for all paths at once doubles its time.
    count, size = min(paths, _PIECES), -(-paths // _PIECES)
    results = lax.map(piece, jnp.arange(count * size).reshape(count, size))
    return jax.tree.map(lambda x: forward.lanes_last(x)[..., :paths], results)


def _only(moved: Any, slopes: Steps, like: Steps) -> Steps:
    return Steps(**{x: getattr(slopes, x).astype(getattr(like, x).dtype) for x in moved})


def _over_colours(x: Array) -> Array:
    """Sum over the colours. For a few, plain additions fuse with the work around them."""
    few = x.shape[1] <= forward.FEW_COLOURS + 1
    return (functools.reduce(jnp.add, x.swapaxes(0, 1)) if few else x.sum(1))[:, None]
