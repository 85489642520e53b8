"""The linear recursion behind every exact moment, at a cost that does not depend on k.

With a_n = alpha / r_n and e_n = (1 - beta) |b0| / r_n, where r_n is the urn's total weight,

    psi_n = psi_{n-1} - e_n (psi_{n-1} - p0) + a_n (xi_n - psi_{n-1}).

So E[psi_n] = x_n b0 + y_n B0 for two scalars, and every covariance is a combination of three
fixed matrices, those that multiply x^2, 2xy and y^2 in diag(E psi) - E psi E psi^T. Only the
scalars are followed. They are all positive, so nothing cancels, and none holds beta^n.

Several memories start empty, so E[psi_n] stays at p0, and one matrix serves. Its coefficient is
followed for each pair of memories.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rpurn_jax._core import loops
from rpurn_jax._core.long_run import gamma_and_lam, long_run, long_run_shares


class Totals(NamedTuple):
    """All that the recursion needs of an urn: alpha, beta, |b0| and |B0|.

    With several memories, all but |b0| have a value for each.
    """

    alpha: Any
    beta: Any
    b0: Any
    B0: Any


class Mean(NamedTuple):
    """z = x - 1 / r_n and y, their products, and the running sums of x and y."""

    z: Array
    y: Array
    zz: Array
    zy: Array
    yy: Array
    sum_x: Array
    sum_y: Array


class State(NamedTuple):
    """Coefficients of Cov(psi), Cov(counts, psi) and Cov(counts).

    Where E[psi_n] stays at p0 there is no `mean`, and one matrix serves in place of three.
    `one` is constant, and makes the step linear.
    """

    one: Array
    psi: Array
    cross: Array
    counts: Array
    mean: Mean | None


def stationary_spread(alpha: Any, beta: Any, b0_total: Any) -> Array:
    """Return the limit of Cov(psi_n) over diag(p0) - p0 p0^T, for beta < 1."""
    memory, permanent = long_run_shares(alpha, beta, b0_total)
    noise = (1 - beta) * memory**2
    return noise / (noise + permanent * (1 + gamma_and_lam(alpha, beta, b0_total)[0]))


def propagate(urn: Totals, steps: Array, start: str) -> tuple[State, Array]:
    """Return the state and 1 / r_n after each of `steps`, for one urn with r_0 = 1.

    `start` is "any", "empty" for B0 = 0, or "stationary".
    """
    one, zero, memories = jnp.ones_like(urn.b0), jnp.zeros_like(urn.b0), urn.alpha.shape
    lasting = (urn.alpha / jnp.where(urn.beta < 1, 1 - urn.beta, 1)).sum()
    settles = (urn.beta < 1).all()
    limit = settles / jnp.where(settles, urn.b0 + lasting, 1)
    state = State(one, jnp.zeros(2 * memories, one.dtype), jnp.zeros_like(urn.alpha), zero, None)
    if start == "stationary":
        spread = long_run(*urn[:3]).covariance if memories else stationary_spread(*urn[:3])
        states, inverse = jax.tree.map(
            lambda x: jnp.broadcast_to(x, steps.shape + x.shape),
            (state._replace(psi=spread), limit),
        )
        return _leap(urn, limit, states, steps), inverse
    if start == "any":
        mean = Mean(zero, one, zero, zero, one, zero, zero)
        zeros = jnp.zeros(3, one.dtype)
        state = State(one, zeros, zeros, zeros, mean)
    walked = jnp.minimum(steps, _horizon(urn).max())
    states, weight = _walk(urn, state, walked)
    inverse = jnp.where(walked < steps, limit, 1 / (urn.b0 + weight))
    return _leap(urn, limit, states, steps - walked), inverse


def step_change(urn: Totals, state: State, before: Array, after: Array) -> State:
    """Return what one step adds to the state, given 1 / r_n `before` and `after` it.

    Without a `mean`, the arrays may be NumPy's, with a last axis over urns.
    """
    if urn.alpha.ndim > urn.b0.ndim:
        return _multiscale_change(urn, state, before, after)
    a, e = urn.alpha * after, (1 - urn.beta) * urn.b0 * after
    one, psi, cross, _, mean = state
    spread, shrink = one, e * (2 - e)
    if mean is not None:
        z, y, zz, zy, yy, _, _ = mean
        spread = jnp.stack([zz + before * (2 * z + before * one), 2 * (zy + before * y), yy])
        gain = a * before
        mean = Mean(
            z=gain * one - e * z,
            y=-e * y,
            zz=gain * (gain * one + 2 * (1 - e) * z) - shrink * zz,
            zy=gain * (1 - e) * y - shrink * zy,
            yy=-shrink * yy,
            sum_x=z + before * one,
            sum_y=y,
        )
    return State(
        one=0 * one,
        psi=a**2 * (spread - psi) - shrink * psi,
        cross=a * (spread - psi) + (1 - e) * psi - e * cross,
        counts=spread + 2 * cross,
        mean=mean,
    )


def _multiscale_change(urn: Totals, state: State, before: Array, after: Array) -> State:
    """Each memory's part of psi - p0 loses the share `gap`, and gains `a` times (draw - p0)."""
    a, gap = urn.alpha * after, 1 - urn.beta * (after / before)
    one, psi, cross, _, _ = state
    kept = (1 - gap) * psi.sum(1)
    echo, lost = kept + a * one, gap[:, None] + (1 - gap)[:, None] * gap[None]
    return State(
        one=0 * one,
        psi=kept[:, None] * a[None] + a[:, None] * echo[None] - lost * psi,
        cross=echo + a * cross.sum(0) - gap * cross,
        counts=one + 2 * cross.sum(0),
        mean=None,
    )


def _horizon(urn: Totals) -> Array:
    """Return the step after which 1 / r_n, and its derivatives, equal their limits to rounding."""
    alpha, beta, b0, B0 = lax.stop_gradient(urn)
    fading, lasting = jnp.where(beta < 1, B0, b0), jnp.where(beta < 1, b0, B0)
    excess = jnp.maximum(fading / (lasting + alpha / jnp.abs(1 - beta)), 1)
    steps = jnp.log(excess / jnp.finfo(beta.dtype).eps) / jnp.abs(jnp.log(beta)) + 2
    steps = jnp.where(beta == 1, jnp.inf, jnp.where(jnp.isnan(steps), 0, steps))
    return jnp.where(steps < 2**30, steps.astype(jnp.int32), jnp.iinfo(jnp.int32).max)


def _walk(urn: Totals, state: State, steps: Array) -> tuple[State, Array]:
    """Take single steps, once through, noting the state and |B_n| after each of `steps`."""

    def step(carry: tuple) -> tuple:
        n, (state, weight), lost = carry
        gain = urn.alpha + (urn.beta - 1) * weight
        before, after = (1 / (urn.b0 + x.sum()) for x in (weight, weight + gain))
        change = step_change(urn, state, before, after)
        return n + 1, *_add((state, weight), (change, gain), lost)

    def walk_to(carry: tuple, stop: Array) -> tuple[tuple, tuple]:
        carry = loops.while_loop(lambda carry: carry[0] < stop, step, carry)
        return carry, (carry[1][0], carry[1][1].sum())

    first = (state, urn.B0)
    lost = jax.tree.map(jnp.zeros_like, first) if urn.B0.dtype == jnp.float32 else None
    order = jnp.argsort(steps)
    _, noted = loops.scan(walk_to, (jnp.int32(0), first, lost), steps[order])
    return jax.tree.map(lambda x: x[jnp.argsort(order)], noted)


def _add(total: Any, change: Any, lost: Any) -> tuple[Any, Any]:
    """Add, by Kahan's method if `lost` is kept: float32 would drop the late, small changes."""
    if lost is None:
        return jax.tree.map(jnp.add, total, change), None
    change = jax.tree.map(jnp.add, change, lost)
    new = jax.tree.map(jnp.add, total, change)
    return new, jax.tree.map(lambda new, old, change: change - (new - old), new, total, change)


def _leap(urn: Totals, limit: Array, states: State, steps: Array) -> State:
    """Take `steps` more steps at constant rates, by repeated squaring.

    The step is held as its difference from the identity, which keeps rates near 1 exact.
    """
    template, unravel = ravel_pytree(jax.tree.map(lambda x: x[0], states))

    def change(vector: Array) -> Array:
        return ravel_pytree(step_change(urn, unravel(vector), limit, limit))[0]

    def square(carry: tuple) -> tuple:
        steps, rows, matrix = carry
        moved = rows + jnp.matmul(rows, matrix, precision="highest")
        rows = jnp.where(steps[:, None] % 2 == 1, moved, rows)
        return steps // 2, rows, 2 * matrix + jnp.matmul(matrix, matrix, precision="highest")

    rows = jax.vmap(lambda state: ravel_pytree(state)[0])(states)
    matrix = jax.vmap(change)(jnp.eye(len(template), dtype=template.dtype))
    _, rows, _ = loops.while_loop(lambda carry: carry[0].max() > 0, square, (steps, rows, matrix))
    return jax.vmap(unravel)(rows)
