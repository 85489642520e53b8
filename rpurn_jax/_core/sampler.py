"""Drawing from the urn: a scan over steps, under vmap over clusters.

A draw places one uniform among the cumulative weights. The edge above colour j gains alpha just
when the uniform falls below it, so each edge evolves by itself and no step needs a cumulative sum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from rpurn_jax._core.arguments import is_traced, whole_number
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.randomness import cluster_keys, streams_of, threefry_key, uniforms_at
from rpurn_jax._core.sharding import check_mesh, over_clusters
from rpurn_jax._core.urn import Parameters, Urn, cluster_count, parameters
from rpurn_jax._core.weights import rescaling


def simulate(
    key: Array,
    urn: Urn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
) -> Array:
    """Draw independent paths of the urn.

    A cluster's path depends on the key and the cluster's number alone: more steps extend it, and
    more clusters or devices leave it as it is. The draws are integers, so `jax.grad` sees them as
    constants: use `sensitivity` or `expectation` for gradients.

    Args:
        key: a JAX random key.
        urn: shared by the clusters, or with parameters for each.
        num_steps: the length of every path.
        num_clusters: by default the length of the urn's cluster axis, or 1.
        mesh: devices to spread the clusters over.

    Returns:
        Colour codes of shape (clusters, steps), in the smallest signed type that holds them.

    Example:
        >>> print(rp.simulate(jax.random.key(0), rp.Urn(1, 0.5, [1, 1]), 8))
        [[0 0 0 1 0 0 0 0]]
    """
    return _simulate(draw_paths, key, urn, num_steps, num_clusters, mesh)


def simulate_counts(
    key: Array,
    urn: Urn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
) -> Array:
    """Count the colours of the paths that `simulate` draws, without storing them.

    Args:
        key, urn, num_steps, num_clusters, mesh: as for `simulate`.

    Returns:
        Counts of shape (clusters, k).

    Example:
        >>> print(rp.simulate_counts(jax.random.key(0), rp.Urn(1, 0.5, [1, 1]), 8))
        [[7 1]]
    """
    return _simulate(_draw_counts, key, urn, num_steps, num_clusters, mesh)


def _simulate(
    draw: Callable,
    key: Array,
    urn: Urn,
    num_steps: int,
    num_clusters: int | None,
    mesh: Mesh | None,
) -> Array:
    fields = parameters(urn)
    check_mesh(mesh)
    num_steps = whole_number("num_steps", num_steps)
    if num_clusters is not None:
        num_clusters = whole_number("num_clusters", num_clusters, minimum=1)
    if num_steps >= 2**31 - 2**16:
        raise ValueError(f"num_steps must be below 2.147 billion, got {num_steps}.")
    beyond_float32 = num_steps > 2**24 and fields.b0.dtype == jnp.float32
    if beyond_float32 and not is_traced(urn.beta) and np.isclose(urn.beta, 1, 1e-6).any():
        raise ValueError(
            f"With beta near 1, float32 cannot count past {2**24} steps, got num_steps = "
            f"{num_steps}. Enable jax_enable_x64."
        )
    return _run(draw, threefry_key(key), fields, num_steps, cluster_count(urn, num_clusters), mesh)


@functools.partial(jax.jit, static_argnums=(0, 3, 4, 5))
def _run(
    draw: Callable, key: Array, urn: Parameters, num_steps: int, count: int, mesh: Mesh | None
) -> Array:
    draw = functools.partial(draw, num_steps=num_steps)
    return over_clusters(draw, mesh, cluster_keys(key, count), urn.broadcast_to((count,)))


def draw_paths(keys: Array, urns: Parameters, num_steps: int) -> Array:
    """Draw one path for each key, from the urn in the same row."""
    blocks = _scan_blocks(keys, urns, num_steps)[1]
    return blocks.reshape(-1, len(keys))[:num_steps].T


def _draw_counts(keys: Array, urns: Parameters, num_steps: int) -> Array:
    above = _scan_blocks(keys, urns, num_steps)[0].T
    return -jnp.diff(above, prepend=np.int32(num_steps), append=np.int32(0))


class _Dynamics(NamedTuple):
    decay: Array
    shrink: Array
    alpha: Array
    b0_total: Array


def _scan_blocks(keys: Array, urns: Parameters, num_steps: int) -> tuple[Array, Array]:
    """Return how many draws fell above each edge, and the colours block by block.

    The compiler drops whichever of the two the caller leaves unused.
    """
    urns = lax.stop_gradient(urns)
    alpha, _, b0, B0 = urns
    # In units of alpha a draw adds exactly 1, so rounding cannot build up when beta is near 1.
    mass = b0.sum(-1) + B0.sum(-1)
    unit = jnp.where(alpha > 1e-20 * mass, alpha, mass)
    b0_edges, B_edges = (_running_sum(x.T / unit[None]) for x in (b0, B0))
    dynamics = _Dynamics(*rescaling(urns), alpha / unit, b0_edges[-1])

    # Few clusters take long blocks, to spread each block's fixed cost.
    block_steps = min(max(4096 // len(keys), 16), max(num_steps, 1))
    streams = streams_of(keys)

    # Clusters lie on the last axis, where the processor can work on many at once.
    scan_edge = functools.partial(_scan_edge, dtype=code_dtype(b0.shape[-1]))
    by_cluster = jax.vmap(scan_edge, (0, 0, 0, 0, 1, None), (0, 0, 1))
    by_edge = jax.vmap(by_cluster, (None, 0, 0, None, None, None), (0, None, None), "edges")

    def block(state: tuple, _: None) -> tuple[tuple, Array]:
        steps, edges, clock = state
        uniforms, wanted = uniforms_at(streams, steps, b0.dtype), steps < num_steps
        edges, clock, colours = by_edge(dynamics, b0_edges[:-1], edges, clock, uniforms, wanted)
        return (steps + block_steps, edges, clock), colours

    edges = B_edges[:-1], jnp.zeros_like(B_edges[:-1], jnp.int32)
    start = jnp.arange(block_steps), edges, (B_edges[-1], jnp.ones_like(unit))
    (_, edges, _), colours = lax.scan(block, start, length=-(-num_steps // block_steps))
    return edges[1], colours


def _scan_edge(
    urn: _Dynamics,
    b0_edge: Array,
    edge: tuple[Array, Array],
    clock: tuple[Array, Array],
    uniforms: Array,
    wanted: Array,
    dtype: np.dtype,
) -> tuple[tuple[Array, Array], tuple[Array, Array], Array]:
    """Follow one edge of one cluster.

    `edge` holds the part of B_n below it, and the number of draws above it. `clock` holds |B_n|,
    and the scale of b0 and alpha.
    """

    def step(state: tuple, now: tuple[Array, Array]) -> tuple[tuple, Array]:
        (B_edge, count), (B_total, scale) = state
        uniform, wanted = now
        passed = uniform * (scale * urn.b0_total + B_total) >= scale * b0_edge + B_edge
        colour = lax.psum(passed.astype(dtype), "edges").astype(dtype)
        # The same as `passed`, but reading it from the colour lets the edges update in place.
        above = colour > lax.axis_index("edges").astype(dtype)
        scale = scale * urn.shrink
        added = scale * urn.alpha
        edge = urn.decay * B_edge + jnp.where(above, 0, added), count + (above & wanted)
        return (edge, (urn.decay * B_total + added, scale)), colour

    (edge, clock), colours = lax.scan(step, (edge, clock), (uniforms, wanted))
    return edge, clock, colours


def _running_sum(rows: Array) -> Array:
    # Added strictly in order, so that a colour of weight zero lies between two equal edges.
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]
