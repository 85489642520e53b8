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
from jax import Array

from rpurn_jax._core import forward, loops, step
from rpurn_jax._core.forward import Product, Steps, drawn_and_total, is_drawn, is_going
from rpurn_jax._core.powers import added_up
from rpurn_jax._core.urn import Parameters

INPUTS = frozenset({"codes", "mask", "p0", "reinforcement", "retention"})


def log_likelihoods(moved: frozenset[str] | None, urn: Parameters, steps: Steps) -> tuple:
    """As `forward.log_likelihoods`, for sums. It has slopes in the urn and in what is `moved`."""
    results = _there_and_back(moved, urn, steps)
    checked = results[0], results[1] and results[1][0]
    fits = jnp.isfinite(added_up(x.sum() for x in jax.tree.leaves(checked)))
    return loops.cond(fits, lambda: results, lambda: _by_scan(moved, urn, steps))


def _there_and_back(moved: frozenset[str] | None, fields: Parameters, steps: Steps) -> tuple:
    urn, (k, paths) = forward.with_total(fields, steps.shares is not None), fields.b0.shape

    def weights(B: Array, now: Steps) -> tuple[Array, Array]:
        """Return the drawn colour's weight and the urn's, which are 1 after the end."""
        b0 = drawn_and_total(now.codes, urn.b0)
        b0 = b0 if now.shares is None else (_times(now.shares, urn.b0), urn.b0)
        return tuple(  # type: ignore[return-value]
            jnp.where(is_going(now.codes, B), x + _times(now.retention, added_up(y)[None]), 1)
            for x, y in zip(b0, drawn_and_total(now.codes, B), strict=True)
        )

    def there(carry: tuple, now: Steps) -> tuple[tuple, Array | None]:
        B, odds = carry
        if moved is None:
            weight, total = weights(B, now)
            odds, B = forward.before(odds.times((total / weight)[0, 0]), B)
        stored, B = forward.before(None if moved is None else B, B)
        added = jnp.where(is_drawn(now.codes, B), _times(now.reinforcement, urn.alpha), 0)
        return (_times(now.retention, urn.beta) * B + added, odds), stored

    def back(carry: tuple, row: tuple[Array, Steps]) -> tuple[tuple, Steps]:
        (L, odds, sums), (B, now) = carry, row
        weight, total = weights(B, now)
        own, whole = (jnp.where(is_going(now.codes, B), 1 / x, 0) for x in (weight, total))
        by_weight = forward.spread(own, -whole, now.codes, B)
        by_added, by_kept = jnp.add(*drawn_and_total(now.codes, L)), _over_colours(L * B)
        b0 = by_weight if now.shares is None else _times(now.shares, own) - whole
        slopes = _times(now.reinforcement, by_added), _times(now.retention, by_kept), b0
        drawn, everything = drawn_and_total(now.codes, B)
        by_step = Steps(
            shares=own * urn.b0[:, -1:],
            reinforcement=urn.alpha * by_added,
            retention=urn.beta * by_kept + own * drawn - whole * everything,
        )
        by_step = _only(moved, jax.tree.map(lambda x: added_up(x)[0], by_step))
        done = odds.times((total * own + (own == 0))[0, 0]), jax.tree.map(jnp.add, sums, slopes)
        (done, by_step), L = forward.before((done, by_step), L)
        return (_times(now.retention, urn.beta * L + by_weight), *done), by_step

    zeros, one = jnp.zeros((len(urn.beta), k + 1, paths), urn.b0.dtype), Product.of_none(fields)
    (_, odds), stored = loops.scan(there, (zeros if urn.B0 is None else urn.B0, one), steps)
    if moved is None:
        return -odds.log(), None
    start = zeros, one, jax.tree.map(jnp.zeros_like, urn[:3])
    (L, odds, sums), by_step = loops.scan(back, start, (stored, steps), reverse=True)
    slopes = urn._make([*sums, None if urn.B0 is None else L])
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

    steps = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), paths)), steps)
    arguments = urn, steps._replace(codes=None), steps.codes
    if moved is None:
        return jax.vmap(total, -1)(*arguments), None
    value, (slopes, by_step) = jax.vmap(jax.value_and_grad(total, (0, 1)), -1, -1)(*arguments)
    return value, (slopes, _only(moved, by_step))


def _only(moved: Any, slopes: Steps) -> Steps:
    return Steps(**{name: getattr(slopes, name) for name in moved})


def _times(factor: Array | None, x: Array) -> Array:
    return x if factor is None else factor[None, None] * x


def _over_colours(x: Array) -> Array:
    """Sum over the colours. For a few, plain additions fuse with the work around them."""
    few = x.shape[1] <= forward.FEW_COLOURS + 1
    return (functools.reduce(jnp.add, x.swapaxes(0, 1)) if few else x.sum(1))[:, None]
