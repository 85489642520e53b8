"""The log-likelihood of an array of draws, with its first and second derivatives.

The draws may be traced, so they cannot be packed by colour as the fused kernel needs. Instead each
cluster is cut into short lanes that advance side by side, and every colour's count is carried.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core import loops

# Longer lanes would add up more rounding error, and fewer lanes would not fill a CPU's vectors.
_MOST_ROWS = _FEWEST_LANES = 32

# A function of beta, and its first and second derivatives.
Series = list[Array]


class Lanes(NamedTuple):
    """Codes of shape (rows, lanes), with -1 for no draw. Lanes run through the clusters first.

    `axes` are those of the mesh whose other devices hold the rest of the clusters, if any do.
    """

    codes: Array
    num_clusters: int
    axes: tuple


class Derivatives(NamedTuple):
    """The log-likelihood, its gradient, and the information, which is minus its Hessian.

    `gradient` and `information` are in alpha and beta. The other three are in each p0[i], in units
    of itself and with the urn's total held still: the gradient, the information, which is
    diagonal, and the information across to alpha and beta, of shape (2, k).
    """

    value: Array
    gradient: Array
    information: Array
    by_colour: Array
    within: Array
    across: Array


def in_lanes(draws: Array, axes: tuple) -> Lanes:
    num_clusters, num_steps = draws.shape
    most = min(max(draws.size // _FEWEST_LANES, 1), _MOST_ROWS)
    rows = math.ceil(num_steps / math.ceil(num_steps / most))
    padded = jnp.pad(draws, ((0, 0), (0, -num_steps % rows)), constant_values=-1)
    return Lanes(padded.reshape(num_clusters, -1, rows).T.reshape(rows, -1), num_clusters, axes)


def derivatives(lanes: Lanes, alpha: Array, gap: Array, p0: Array) -> Derivatives:
    """Evaluate at beta = 1 - gap, since float32 cannot hold a beta near 1."""
    colours = jnp.arange(len(p0), dtype=lanes.codes.dtype)[:, None]

    def add_row(state: tuple, codes: Array) -> tuple[tuple, None]:
        counts, totals, sums, colour_sums = state
        drawn, index = codes[None] == colours, jnp.maximum(codes, 0)
        by_colour = jnp.broadcast_to(p0[:, None], drawn.shape), *counts
        own_p0, *own = (lax.select_n(index, *x) for x in by_colour)
        terms, colour_terms = _terms(alpha, own_p0, own, totals)
        return (
            _advanced(counts, gap, drawn),
            _advanced(totals, gap, 1),
            [x + jnp.where(codes >= 0, y, 0) for x, y in zip(sums, terms, strict=True)],
            [
                x + jnp.where(drawn, y[None], 0)
                for x, y in zip(colour_sums, colour_terms, strict=True)
            ],
        ), None

    counts = _counts_on_entry(lanes, gap, colours)
    zeros = jnp.zeros_like(counts[0])
    start = counts, [x.sum(0) for x in counts], [zeros[0]] * 6, [zeros] * 3
    sums = [
        jnp.stack([x.sum(-1) for x in part])
        for part in loops.scan(add_row, start, lanes.codes)[0][2:]
    ]
    shared, by_colour = lax.psum(sums, lanes.axes)
    within, across = by_colour[0], by_colour[1:]
    information = jnp.stack([shared[3:5], shared[4:]])
    # The permanent and the remembered shares of a weight add up to 1.
    return Derivatives(
        shared[0], shared[1:3], information, within + alpha * across[0], within, across
    )


def _terms(alpha: Array, p0: Array, own: Series, totals: Series) -> tuple[list[Array], list[Array]]:
    """Return log((p0 + alpha S) / (1 + alpha T)) and its derivatives, for one row of draws.

    The numerator and the denominator go together, since their separate sums nearly cancel.
    """
    over_weight, over_total = 1 / (p0 + alpha * own[0]), 1 / (1 + alpha * totals[0])
    s, t = [x * over_weight for x in own], [x * over_total for x in totals]
    permanent = p0 * over_weight
    by_alpha = permanent * over_total * (own[0] / p0 - totals[0])
    by_beta = alpha * (s[1] - t[1])
    shared = [
        jnp.log(over_total / over_weight),
        by_alpha,
        by_beta,
        by_alpha * (s[0] + t[0]),
        t[1] * over_total - s[1] * permanent,
        alpha * (by_beta * (s[1] + t[1]) - (s[2] - t[2])),
    ]
    return shared, [permanent * x for x in (permanent, s[0], alpha * s[1])]


def _advanced(counts: Series, gap: Array, added: Array | int) -> Series:
    """Return beta S + added."""
    gains = added, counts[0], 2 * counts[1]
    return [x + (gain - gap * x) for x, gain in zip(counts, gains, strict=True)]


def _counts_on_entry(lanes: Lanes, gap: Array, colours: Array) -> Series:
    """Return each colour's discounted count on entering each lane, by a scan that doubles."""
    rows, width = lanes.codes.shape

    def add_row(counts: Series, codes: Array) -> tuple[Series, None]:
        return _advanced(counts, gap, codes[None] == colours), None

    def earlier(count: Array, distance: Array | int) -> Array:
        padded = jnp.pad(count, ((0, 0), (width, 0)))
        return lax.dynamic_slice_in_dim(padded, width - distance * lanes.num_clusters, width, 1)

    def double(counts: Series, jump: tuple[Array, Series]) -> tuple[Series, None]:
        distance, powers = jump
        faded = _product(powers, [earlier(x, distance) for x in counts])
        return jax.tree.map(jnp.add, counts, faded), None

    zeros = jnp.zeros_like(lanes.codes[:1] == colours, gap.dtype)
    counts = loops.scan(add_row, [zeros] * 3, lanes.codes)[0]
    distances = 1 << jnp.arange((width // lanes.num_clusters - 1).bit_length())
    counts = loops.scan(double, counts, (distances, _powers(gap, rows * distances)))[0]
    return [earlier(x, 1) for x in counts]


def _powers(gap: Array, exponents: Array) -> Series:
    n = exponents.astype(gap.dtype)
    powers = [jnp.where(n > j, jnp.exp((n - j) * jnp.log1p(-gap)), 1) for j in range(3)]
    return [powers[0], n * powers[1], n * (n - 1) * powers[2]]


def _product(a: Series, b: Series) -> Series:
    return [a[0] * b[0], a[0] * b[1] + a[1] * b[0], a[0] * b[2] + 2 * a[1] * b[1] + a[2] * b[0]]
