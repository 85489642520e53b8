"""The likelihood of many paths in one scan that carries its own derivatives, for a CPU.

Reverse mode would store every step and then walk back. But a colour's B depends on few parameters,
so its derivatives obey recurrences of their own, and nothing needs to be stored:

    B = alpha S + B0 P      S <- beta S + drawn      P <- beta P      dB/dbeta <- beta dB/dbeta + B

The urn's total is one more colour, which is always drawn. Paths lie on the last axis, where the
processor works on many at once. A few long paths are first cut into *lanes* that run side by side.
If a weight leaves the range of a float64, the scan is run again in logarithms.

The cost of a draw grows with the number of colours.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core import loops
from rpurn_jax._core.powers import added_up, binary_exponent, power_of_two
from rpurn_jax._core.urn import Parameters

INPUTS = frozenset({"codes", "mask", "p0"})

# Fewer paths than this are cut into about _LANES lanes in all, of at least _LANE_STEPS steps.
FEWEST_PATHS, _LANES, _LANE_STEPS = 48, 256, 64
# Up to here, a chain of choices is quicker than looking a colour up.
FEW_COLOURS = 8
# The logarithm at which a slope stops growing, so that sums of them stay finite.
_STEEPEST = 650


class _Urn(NamedTuple):
    """Parameters or slopes with the axes (memory, colour, lane). The last colour is the total."""

    alpha: Any
    beta: Any
    b0: Any
    B0: Any


class _Counts(NamedTuple):
    """dB/dalpha, dB/dB0 and dB/dbeta. All colours share P. Those not needed are None."""

    S: Array
    P: Any
    by_beta: Any


class Steps(NamedTuple):
    """The inputs, or slopes in them, with the axes (steps, paths). A shared factor has one path.

    Attributes:
        codes: with k after a path's end.
        shares: the drawn colour's share of |b0|, if that varies. It is 1 at k.
    """

    codes: Any = None
    shares: Any = None
    reinforcement: Any = None
    retention: Any = None


class Product(NamedTuple):
    """mantissa 2^exponent, for each path. A logarithm would cost more than a whole step."""

    mantissa: Array
    exponent: Array

    @classmethod
    def of_none(cls, urn: Any) -> "Product":
        ones = jnp.ones(urn.b0.shape[-1], urn.b0.dtype)
        return cls(ones, jnp.zeros_like(ones, int))

    def times(self, x: Array) -> "Product":
        exponent, old = before(self.exponent + binary_exponent(self.mantissa), self.mantissa)
        return Product(old * power_of_two(-binary_exponent(old), old.dtype) * x, exponent)

    def log(self) -> Array:
        return jnp.log(self.mantissa) + math.log(2) * self.exponent


def with_vmap_as_paths(function: Callable[[Parameters, Steps], tuple]) -> Callable:
    """Return the function, for which the axis of a `vmap` becomes more paths, and so is last."""
    batched = jax.custom_batching.custom_vmap(function)
    # Reverse mode cannot pass through that, so higher derivatives go round it.
    wrapped = jax.custom_jvp(batched)
    # The value is the function's own, since JAX assumes that a `vmap` lays both out alike.
    wrapped.defjvp(lambda x, change: (wrapped(*x), jax.jvp(function, x, change)[1]))

    @batched.def_vmap
    def _(size: int, mapped: list, urn: Parameters, steps: Steps) -> tuple[Any, Any]:
        def joined(x: Array, is_mapped: bool) -> Array:
            shape = size, *x.shape[is_mapped:-1], urn.b0.shape[-1]
            return lanes_last(jnp.broadcast_to(x, shape))

        results = wrapped(*jax.tree.map(joined, (urn, steps), tuple(mapped)))
        results = jax.tree.map(functools.partial(_lanes_first, size), results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def tangent(slopes: Parameters, change: Parameters, codes: Array | None) -> Array:
    """Return how the values move with the urn. Terms need their `codes`. None means no change."""
    total = 0
    for slope, x in zip(slopes, change, strict=True):
        if x is None:
            continue
        if codes is None:
            total += (slope * x).sum(range(x.ndim - 1))
        elif isinstance(slope, tuple):
            # A term has a slope in the drawn colour's part of b0 or B0, and one in their sum.
            x = x.reshape(-1, *x.shape[-2:])
            total += (slope[1] * x.sum(1)[None]).sum(1)
            if slope[0] is not None:
                total += (slope[0] * of_drawn(x.swapaxes(0, 1)[:, None], codes[:, None])).sum(1)
        else:
            total += (slope * x[None]).sum(1)
    return jnp.asarray(total)


def of_drawn(by_colour: Array, codes: Array) -> Array:
    """Return the entry of the first axis for each code, or the last entry for any other code."""
    if len(by_colour) > FEW_COLOURS + 1:
        return jnp.take_along_axis(by_colour, codes[None], 0, mode="clip")[0]
    own = by_colour[-1]
    for colour, row in enumerate(by_colour[:-1]):
        own = jnp.where(codes == colour, row, own)
    return own


def log_likelihoods(
    by_step: bool, with_slopes: bool, in_range: bool, fields: Parameters, inputs: Steps
) -> tuple[Array, Any]:
    """Return each path's log-likelihood, or its terms, and None or their slopes.

    The paths are the last axis of every argument and result.

    Args:
        in_range: whether beta <= 1 and b0 > 0 are known, so that no weight can leave a float64.
        fields: in float64.

    Returns:
        The values, and their slopes in the urn, for `tangent`, and in the `Steps`.
    """
    (urn, start), (steps, paths) = _started(fields, inputs, with_slopes), inputs.codes.shape
    arguments = by_step, urn, start, inputs[:2]
    lanes = min(_LANES // paths, steps // _LANE_STEPS) if 0 < paths < FEWEST_PATHS else 1
    results = _in_lanes(*arguments, lanes) if lanes > 3 else _in_floats(*arguments)
    if not in_range:
        # A slope may overflow a little before the value does.
        growth = jnp.where(steps * (urn.beta - 1) < 400, 0, jnp.inf)
        fits = jnp.isfinite(results[0].sum() + growth.sum())
        results = loops.cond(fits, lambda: results, lambda: _in_logarithms(*arguments))

    value, slopes, by_share = results
    if slopes is None:
        return value, None
    if not by_step:
        return value, (without_total(slopes, fields), Steps(shares=by_share))
    slopes = jax.tree.map(lambda x: x[..., 0, :], Parameters(*slopes))
    return value, (slopes, Steps(shares=by_share))


def with_fixed_factors(fields: Parameters, inputs: Steps) -> tuple[Array, Any]:
    """As `log_likelihoods`, with slopes but none in the factors, and with no care for the range."""
    (urn, start), (codes, shares, reinforcement, retention) = _started(fields, inputs, True), inputs
    if retention is not None:
        # Applied at the end of the step before, it costs no pass of its own.
        start = jax.tree.map(functools.partial(times, retention[:1].prod(0)), start)
        retention = jnp.concatenate([retention[1:], jnp.ones_like(retention[:1])])
    value, slopes, by_share = _in_floats(
        False, urn, start, (codes, shares, reinforcement, retention)
    )
    return value, (without_total(slopes, fields), Steps(shares=by_share))


def _started(fields: Parameters, inputs: Steps, with_slopes: bool) -> tuple[_Urn, _Counts]:
    urn, (k, paths) = with_total(fields, inputs.shares is not None), fields.b0.shape
    zeros = jnp.zeros((len(fields.beta), k + 1, paths), fields.b0.dtype)
    P = None if urn.B0 is None else jnp.ones_like(urn.beta)
    return urn, _Counts(zeros, P, zeros if with_slopes else None)


def _in_floats(by_step: bool, urn: _Urn, counts: _Counts, inputs: tuple) -> tuple:
    """Return the values, their slopes, and the slope in each draw's share."""

    def emit(counts: _Counts, now: tuple) -> tuple[_Counts, tuple]:
        odds, *slopes = _score(urn, counts, *now)
        row, counts = before((-jnp.log(odds), *slopes), counts)
        return _advanced(urn, counts, now[0]), row

    def add(carry: tuple, now: tuple) -> tuple[tuple, Array | None]:
        counts, (product, sums) = carry
        odds, slopes, by_share = _score(urn, counts, *now[:2])
        sums, counts = before((product.times(odds), _added(sums, slopes, now[0], counts)), counts)
        return (_advanced(urn, counts, now[0], *now[2:]), sums), by_share

    if by_step:
        return loops.scan(emit, counts, inputs)[1]
    start = counts, (Product.of_none(urn), _no_slopes(urn, counts))
    (_, (product, sums)), by_share = loops.scan(add, start, inputs)
    return -product.log(), sums, by_share


def _score(urn: _Urn, counts: _Counts, codes: Array, shares: Array | None) -> tuple:
    """Return 1 / psi of the drawn colour, and the slopes of log psi. After the end, psi is 1."""
    both, going = functools.partial(drawn_and_total, codes), is_going(codes, counts.S)
    b0 = both(urn.b0) if shares is None else (shares[None, None] * urn.b0, urn.b0)
    B = [urn.alpha * S for S in both(counts.S)]
    if urn.B0 is not None:
        B = [x + B0 * counts.P for x, B0 in zip(B, both(urn.B0), strict=True)]
    weight, total = (x + added_up(y)[None] for x, y in zip(b0, B, strict=True))
    own, whole = (1 / jnp.where(going, x, jnp.inf) for x in (weight, total))

    def over_weights(x: Array | None) -> tuple[Array, Array]:
        parts = (1, 1) if x is None else both(x)
        return own * parts[0], -whole * parts[1]

    return jnp.where(going, own * total, 1)[0, 0], *_slopes(over_weights, urn, counts, shares)


def _advanced(
    urn: _Urn, counts: _Counts, codes: Array, reinforcement: Any = None, retention: Any = None
) -> _Counts:
    """Return the counts after a draw, and after the next draw's retention."""
    S, P, by_beta = counts
    if by_beta is not None:
        B = urn.alpha * S if P is None else urn.alpha * S + urn.B0 * P
        by_beta, (S, P) = before(times(retention, urn.beta * by_beta + B), (S, P))
    P = None if P is None else times(retention, urn.beta * P)
    added = times(reinforcement, is_drawn(codes, counts.S).astype(S.dtype))
    return _Counts(times(retention, urn.beta * S + added), P, by_beta)


def times(factor: Array | None, x: Array) -> Array:
    """Multiply by a factor for each path, if there is one."""
    return x if factor is None else factor.astype(x.dtype)[None, None] * x


def _in_logarithms(by_step: bool, urn: _Urn, counts: _Counts, inputs: tuple) -> tuple:
    """As `_in_floats`, for weights of any size. An impossible draw has -inf, and no slopes."""
    log, start = jax.tree.map(jnp.log, (urn, counts))
    # Weights are divided by beta^n where that grows, so that their logarithms keep their digits.
    growth = jnp.maximum(log.beta[:1], 0)
    fade = log.beta - growth

    def step(carry: tuple, now: tuple) -> tuple[tuple, Any]:
        (counts, sums), (n, codes, shares) = carry, now
        both, going = functools.partial(drawn_and_total, codes), is_going(codes, counts.S)
        B, unit = log.alpha + counts.S, -n * growth
        B = B if log.B0 is None else _log_add(B, log.B0 + counts.P)
        b0 = both(log.b0) if shares is None else (jnp.log(shares)[None, None] + log.b0, log.b0)
        weight, total = (
            functools.reduce(_log_add, x[:, None], y + unit)
            for x, y in zip(both(B), b0, strict=True)
        )

        def over_weights(x: Array | None) -> tuple[Array, Array]:
            parts = zip((unit, unit) if x is None else both(x), (weight, total), strict=True)
            own, whole = (jnp.exp(jnp.minimum(y - z, _STEEPEST)) for y, z in parts)
            counted = going & (weight != -jnp.inf)
            return jnp.where(counted, own, 0), jnp.where(counted, -whole, 0)

        value = jnp.where(going, jnp.where(weight == -jnp.inf, weight, weight - total), 0)[0, 0]
        slopes, by_share = _slopes(over_weights, urn, counts, shares)
        S = _log_add(fade + counts.S, jnp.where(is_drawn(codes, counts.S), unit - growth, -jnp.inf))
        P = None if counts.P is None else fade + counts.P
        by_beta = None if slopes is None else _log_add(fade + counts.by_beta, B - growth)
        if by_step:
            return (_Counts(S, P, by_beta), sums), (value, slopes, by_share)
        sums = sums[0] + value, _added(sums[1], slopes, codes, counts)
        return (_Counts(S, P, by_beta), sums), by_share

    sums = None if by_step else (jnp.zeros_like(urn.b0[0, 0]), _no_slopes(urn, counts))
    steps = jnp.arange(len(inputs[0]), dtype=urn.b0.dtype)
    carry, rows = loops.scan(step, (start, sums), (steps, *inputs))
    return rows if by_step else (*carry[1], rows)


def _log_add(x: Array, y: Array) -> Array:
    """As `jnp.logaddexp`, in half the code to compile."""
    larger = jnp.maximum(x, y)
    return larger + jnp.log(1 + jnp.exp(jnp.minimum(x, y) - jnp.maximum(larger, -1e300)))


def _slopes(over_weights: Callable, urn: _Urn, counts: _Counts, shares: Array | None) -> tuple:
    """Return the slopes of log psi in the urn and in the share, if they are wanted.

    `over_weights` takes a derivative of the weights, or None for 1, to a pair: the drawn colour's
    over its weight, and minus the total's over the total. The slopes in b0 and B0 stay such pairs.
    """
    if counts.by_beta is None:
        return None, None
    alpha, beta = (jnp.add(*over_weights(x)) for x in (counts.S, counts.by_beta))
    (own, whole), B0 = over_weights(None), None if urn.B0 is None else over_weights(counts.P)
    if shares is None:
        return _Urn(alpha, beta, (own, whole), B0), None
    return _Urn(alpha, beta, (None, own * shares[None, None] + whole), B0), (own * urn.b0)[0, 0]


def _no_slopes(urn: _Urn, counts: _Counts) -> _Urn | None:
    return None if counts.by_beta is None else jax.tree.map(jnp.zeros_like, urn)


def _added(sums: _Urn | None, slopes: _Urn, codes: Array, counts: _Counts) -> _Urn | None:
    """Add one step's slopes to their sums, which have a row for each colour."""
    if sums is None:
        return None
    b0, B0 = (x and spread(x[0], x[1], codes, counts.S) for x in (slopes.b0, slopes.B0))
    return jax.tree.map(jnp.add, sums, slopes._replace(b0=b0, B0=B0))


def spread(own: Array | None, total: Array, codes: Array, like: Array) -> Array:
    """Return a row for each colour, with `own` at the one drawn and `total` in the last."""
    if own is None:
        return total
    colours = _colours(like)
    own = jnp.where(colours == codes[None, None], own, 0)
    return jnp.where(colours == colours.size - 1, total, own)


def _in_lanes(by_step: bool, urn: _Urn, start: _Counts, inputs: tuple, lanes: int) -> tuple:
    """As `_in_floats`, from pieces of the paths that run side by side."""
    (steps, paths), k = inputs[0].shape, start.S.shape[1] - 1
    depth, by_lane = -(-steps // lanes), functools.partial(_lanes_first, lanes)

    def cut(x: Array, filler: int) -> Array:
        x = jnp.pad(x, ((0, lanes * depth - steps), (0, 0)), constant_values=filler)
        return lanes_last(x.reshape(lanes, depth, paths))

    def join(earlier: _Counts, own: _Counts) -> tuple[_Counts, _Counts]:
        def carried(beta: Array) -> tuple:
            return jax.tree.map(lambda x: beta**depth * x, (earlier.S, earlier.P))

        (S, P), (dS, dP) = jax.jvp(carried, (urn.beta,), (jnp.ones_like(urn.beta),))
        by_beta = earlier.by_beta
        if by_beta is not None:
            by_beta = urn.beta**depth * by_beta + own.by_beta + urn.alpha * dS
            by_beta = by_beta if P is None else by_beta + urn.B0 * dP
        return _Counts(S + own.S, P, by_beta), earlier

    # The recurrences are linear, so a lane's own draws can be counted before its start is known.
    wide, empty = jax.tree.map(lambda x: jnp.tile(x, (1, 1, lanes)), (urn, start._replace(P=None)))
    inputs = cut(inputs[0], k), None if inputs[1] is None else cut(inputs[1], 1)
    ends = loops.scan(lambda counts, row: (_advanced(wide, counts, row), None), empty, inputs[0])[0]
    starts = loops.scan(join, start, jax.tree.map(by_lane, ends))[1]
    starts = jax.tree.map(lanes_last, starts)
    *totals, by_share = jax.tree.map(by_lane, _in_floats(by_step, wide, starts, inputs))

    def in_order(x: Array) -> Array:
        return lax.collapse(x, 0, 2)[:steps]

    totals = jax.tree.map(in_order if by_step else lambda x: x.sum(0), totals)
    return *totals, jax.tree.map(in_order, by_share)


def lanes_last(x: Array) -> Array:
    """Merge the first axis into the last."""
    return lax.collapse(jnp.moveaxis(x, 0, -2), -2)


def _lanes_first(count: int, x: Array) -> Array:
    return jnp.moveaxis(x.reshape(*x.shape[:-1], count, x.shape[-1] // count), -2, 0)


def with_total(urn: Parameters, has_shares: bool) -> _Urn:
    """Add the total as a last colour. With shares, only the total of b0 matters."""

    def extended(x: Array) -> Array:
        return jnp.concatenate([x, x.sum(1, keepdims=True)], 1)

    b0 = urn.b0.sum(0)[None, None] if has_shares else extended(urn.b0[None])
    B0 = None if urn.B0 is None else extended(urn.B0)
    return _Urn(urn.alpha[:, None], urn.beta[:, None], b0, B0)


def without_total(slopes: _Urn, like: Parameters) -> Parameters:
    """Return the slopes of a sum in the urn itself, where the total is the sum of the colours."""
    own = slopes.b0[0, :-1] if slopes.b0.shape[1] > 1 else jnp.zeros_like(like.b0)
    B0 = None if slopes.B0 is None else slopes.B0[:, -1:] + slopes.B0[:, :-1]
    return Parameters(slopes.alpha[:, 0], slopes.beta[:, 0], slopes.b0[0, -1:] + own, B0)


def drawn_and_total(codes: Array, by_colour: Array) -> tuple[Array, Array]:
    """Return each lane's entry for the colour that it drew, and for the total."""
    return of_drawn(by_colour.swapaxes(0, 1)[:, :, None], codes[None, None]), by_colour[:, -1:]


def is_going(codes: Array, like: Array) -> Array:
    return codes[None, None] < like.shape[1] - 1


def is_drawn(codes: Array, like: Array) -> Array:
    colours = _colours(like)
    return (colours == codes[None, None]) | (colours == colours.size - 1)


def _colours(like: Array) -> Array:
    count = like.shape[1]
    return jnp.arange(count, dtype=jnp.int16 if count < 2**15 else jnp.int32)[None, :, None]


def before(result: Any, state: Any) -> tuple[Any, Any]:
    """Return both, with the result computed first, so that the state can be updated in place."""
    return lax.optimization_barrier((result, state))
