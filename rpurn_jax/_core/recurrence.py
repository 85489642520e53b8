"""Running x <- factor * x + term along lanes that continue one another."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# The map x -> factor * x + term.
Affine = tuple[Array, Array]


def running_values(factors: Array, terms: Array, join_rounds: int) -> Array:
    """Return x at every slot of (depth, lanes) arrays, starting from 0."""

    def step(state: Affine, row: Affine) -> tuple[Affine, Affine]:
        state = compose(state, row)
        return state, state

    start = jnp.ones_like(factors[0]), jnp.zeros_like(terms[0])
    rows: Any = factors, terms
    scanned: tuple[Affine, Affine] = lax.scan(step, start, rows)
    ends, (through, local) = scanned
    return local + through * lane_starts(ends, join_rounds)[None]


def compose(first: Affine, second: Affine) -> Affine:
    """Return the map that applies one and then the other."""
    return first[0] * second[0], first[1] * second[0] + second[1]


def lane_starts(lanes: Affine, join_rounds: int) -> Array:
    """Return x on entering each lane, given each whole lane as one affine map.

    This is a prefix scan by doubling. As a loop it compiles several times faster than
    `lax.associative_scan`.
    """
    width = len(lanes[0])

    def shifted(values: Array, distance: Array | int) -> Array:
        return lax.dynamic_slice(jnp.pad(values, (width, 0)), (width - distance,), (width,))

    def double(maps: Affine, distance: Array) -> tuple:
        return compose((shifted(maps[0], distance), shifted(maps[1], distance)), maps), None

    distances = jnp.minimum(1 << jnp.arange(join_rounds), width)
    return shifted(lax.scan(double, lanes, distances)[0][1], 1)
