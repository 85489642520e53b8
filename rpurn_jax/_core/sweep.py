"""One sweep down the lanes, for the drawn colours' log weights and their derivatives.

The drawn colour's weight is b0[i] + beta^n B0[i] + alpha S, where the discounted count obeys
S = beta^(gap - 1) (1 + beta S_previous). Several memories each have their own S, on the same gaps.

All the work on a row is elementwise, and stays in the processor's nearest cache. The memories
share one array, as do the slopes: JAX 0.10 runs a loop of more than eight kernels far more slowly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core.by_draw import gap_powers, look_up, permanent_weights
from rpurn_jax._core.packing import BLOCK_ROWS, Packed
from rpurn_jax._core.recurrence import lane_starts
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import added_up, integer_power


def sweep(urn: Parameters, packed: Packed, length: Array, with_gradient: bool) -> tuple[Array, Any]:
    """Return each lane's sum of log weights, and its slopes if they are wanted.

    The slopes have a row for b0, then for each alpha, for each beta, and for B0 if there is one.
    Draws further back than `length` must leave no trace. The urn must be in float64.
    """
    alpha, counter = urn.alpha.reshape(-1, 1), _Counter(urn.beta, packed, with_gradient)
    own_b0 = permanent_weights(urn.b0, packed, None)[0]
    own_B0 = None
    step_tables: tuple = ()
    if urn.B0 is not None:
        own_B0, all_steps = urn.B0[packed.colour], jnp.arange(len(packed.reach))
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
        S, slopes, product = lax.scan(row, (S, slopes, jnp.ones_like(logs)), now)[0]
        return (S, slopes, logs + jnp.log(product)), None

    shape = 1 + 2 * len(alpha) + (urn.B0 is not None), len(own_b0)
    slopes = jnp.zeros(shape, alpha.dtype) if with_gradient else None
    start = counter.starts(length), slopes, jnp.zeros_like(own_b0)
    _, slopes, logs = lax.scan(block, start, (in_blocks(packed.gaps), in_blocks(packed.steps)))[0]
    return logs, slopes


def in_blocks(rows: Array) -> Array:
    return rows.reshape(-1, min(len(rows), BLOCK_ROWS), rows.shape[-1])


class _Counter:
    """Follows S, shape (memories, lanes), down the lanes.

    A tuple (x,) or (x, dx / d beta) is carried wherever x depends on beta.
    """

    def __init__(self, beta: Array, packed: Packed, with_gradient: bool) -> None:
        beta = beta.reshape(-1, 1)
        self.betas, self._packed = (beta, jnp.ones_like(beta))[: 1 + with_gradient], packed
        # A power's derivative is found by dividing by beta, which is faster than a second table.
        positive = jnp.maximum(beta, 16 * jnp.finfo(beta.dtype).tiny)
        self._tables = jax.vmap(gap_powers, (0, None))(positive[:, 0], packed).ravel()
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
            return lax.scan(lambda S, row: (self.advanced(S, *row), None), S, rows)[0]

        def joined(beta: Array, ends: Array) -> Array:
            kept = jnp.where(spans > 0, integer_power(beta, spans), 0)
            return lane_starts((kept, ends), self._packed.join_rounds)

        gaps, spans = in_blocks(self._packed.gaps), self._packed.spans
        zeros = tuple(jnp.zeros((len(x), len(spans)), x.dtype) for x in self.betas)
        first = jnp.maximum(len(gaps) - 1 - length // gaps.shape[1], 0)
        return _lifted(jax.vmap(joined), self.betas, lax.fori_loop(first, len(gaps), block, zeros))


def _lifted(function: Callable[..., Array], *arguments: tuple) -> tuple:
    primals, *tangents = zip(*arguments, strict=True)
    return jax.jvp(function, primals, tangents[0]) if tangents else (function(*primals),)
