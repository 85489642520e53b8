"""Drawing from the urn: a scan over steps, under vmap over clusters.

A draw places one uniform among the cumulative weights. The edge above colour j gains alpha just
when the uniform falls below it, so each edge evolves by itself and no step needs a cumulative sum.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import is_traced, p0_by_step, whole_number
from rpurn_jax._core.multiscale import AnyUrn, any_parameters
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.randomness import cluster_keys, streams_of, threefry_key, uniforms_at
from rpurn_jax._core.sharding import check_mesh, over_clusters
from rpurn_jax._core.urn import Parameters, cluster_count
from rpurn_jax._core.weights import Dynamics, added_up, dynamics


def simulate(
    key: Array,
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
    p0: ArrayLike | None = None,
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
        p0: frequencies that vary by step, shape (steps, k) or (clusters, steps, k). Step n then
            has |b0| p0[n] in place of b0.

    Returns:
        Colour codes of shape (clusters, steps), in the smallest signed type that holds them.

    Example:
        >>> print(rp.simulate(jax.random.key(0), rp.Urn(1, 0.5, [1, 1]), 8))
        [[0 0 0 1 0 0 0 0]]
    """
    return _simulate(draw_paths, key, urn, num_steps, num_clusters, mesh, p0)


def simulate_counts(
    key: Array,
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
    p0: ArrayLike | None = None,
) -> Array:
    """Count the colours of the paths that `simulate` draws, without storing them.

    Args:
        key, urn, num_steps, num_clusters, mesh, p0: as for `simulate`.

    Returns:
        Counts of shape (clusters, k).

    Example:
        >>> print(rp.simulate_counts(jax.random.key(0), rp.Urn(1, 0.5, [1, 1]), 8))
        [[7 1]]
    """
    return _simulate(_draw_counts, key, urn, num_steps, num_clusters, mesh, p0)


def _simulate(
    draw: Callable,
    key: Array,
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int | None,
    mesh: Mesh | None,
    p0: ArrayLike | None,
) -> Array:
    fields = any_parameters(urn)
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
    varying = p0_by_step(p0, num_steps, urn.num_colours, fields.b0.dtype)
    if varying is not None and varying.ndim > 2:
        num_clusters = num_clusters or len(varying)
        if varying.shape[:-2] != (num_clusters,):
            raise ValueError(f"p0 has shape {varying.shape}, for {num_clusters} clusters.")
    count = cluster_count(urn, num_clusters)
    return _run(draw, threefry_key(key), fields, varying, num_steps, count, mesh)


@functools.partial(jax.jit, static_argnums=(0, 4, 5, 6))
def _run(
    draw: Callable,
    key: Array,
    urn: Parameters,
    p0: Array | None,
    num_steps: int,
    count: int,
    mesh: Mesh | None,
) -> Array:
    shared, own = (p0[None], None) if p0 is not None and p0.ndim == 2 else (None, p0)

    def share(keys: Array, urns: Parameters, own: Array | None) -> Array:
        return draw(keys, urns, num_steps, shared if own is None else own)

    return over_clusters(share, mesh, cluster_keys(key, count), urn.broadcast_to((count,)), own)


def draw_paths(keys: Array, urns: Parameters, num_steps: int, p0: Array | None = None) -> Array:
    """Draw one path for each key, from the urn in the same row."""
    blocks = _scan_blocks(keys, urns, num_steps, p0)[1]
    return blocks.reshape(-1, len(keys))[:num_steps].T


def _draw_counts(keys: Array, urns: Parameters, num_steps: int, p0: Array | None) -> Array:
    above = _scan_blocks(keys, urns, num_steps, p0)[0].T
    return -jnp.diff(above, prepend=np.int32(num_steps), append=np.int32(0))


def _scan_blocks(
    keys: Array, urns: Parameters, num_steps: int, p0: Array | None
) -> tuple[Array, Array]:
    """Return how many draws fell above each edge, and the colours block by block.

    The compiler drops whichever of the two the caller leaves unused. `p0`, if it varies, has the
    shape (clusters or 1, steps, k).
    """
    urns, p0 = lax.stop_gradient((urns, p0))
    b0, rule = urns.b0, dynamics(urns)
    # In units of alpha a draw adds exactly 1, so rounding cannot build up when beta is near 1.
    mass, alpha = added_up(x.sum(-1) for x in (b0, *rule.starts)), added_up(rule.alphas)
    unit = jnp.where(alpha > 1e-20 * mass, alpha, mass)
    b0_edges, *B_edges = (_running_sum(x.T / unit[None]) for x in (b0, *rule.starts))
    rule = rule._replace(alphas=tuple(x / unit for x in rule.alphas), starts=())

    # Few clusters take long blocks, to spread each block's fixed cost.
    block_steps = min(max(4096 // len(keys), 16), max(num_steps, 1))
    streams = streams_of(keys)
    p0_edges = None if p0 is None else _running_sum(jnp.moveaxis(p0, -1, 0))

    # Clusters lie on the last axis, where the processor can work on many at once.
    scan_edge = functools.partial(_scan_edge, dtype=code_dtype(b0.shape[-1]))
    by_cluster = jax.vmap(scan_edge, (0, 0, 0, 0, 0, 1, None), (0, 0, 1))
    by_edge = jax.vmap(by_cluster, (None, None, 0, 0, None, None, None), (0, None, None), "edges")

    def block(state: tuple, _: None) -> tuple[tuple, Array]:
        steps, edges, clock = state
        uniforms, wanted = uniforms_at(streams, steps, b0.dtype), steps < num_steps
        permanent = b0_edges[:-1]
        if p0_edges is not None:
            now = p0_edges.at[..., steps].get(mode="clip")
            permanent = now[:-1] / now[-1:] * b0_edges[-1:, :, None]
        edges, clock, colours = by_edge(
            rule, b0_edges[-1], permanent, edges, clock, uniforms, wanted
        )
        return (steps + block_steps, edges, clock), colours

    edges = tuple(x[:-1] for x in B_edges), jnp.zeros_like(b0_edges[:-1], jnp.int32)
    clock = tuple(x[-1] for x in B_edges), jnp.ones_like(unit)
    start = jnp.arange(block_steps), edges, clock
    (_, edges, _), colours = lax.scan(block, start, length=-(-num_steps // block_steps))
    return edges[1], colours


def _scan_edge(
    rule: Dynamics,
    b0_total: Array,
    b0_edge: Array,
    edge: tuple,
    clock: tuple,
    uniforms: Array,
    wanted: Array,
    dtype: np.dtype,
) -> tuple[tuple, tuple, Array]:
    """Follow one edge of one cluster. `b0_edge` is constant, or has a value for each step.

    `edge` holds the part of each memory below it, and the number of draws above it. `clock` holds
    each memory's total, and the scale of b0 and alpha.
    """

    def step(state: tuple, now: tuple) -> tuple[tuple, Array]:
        (B_edges, count), (B_totals, scale) = state
        uniform, wanted, varying = now
        below = scale * (b0_edge if varying is None else varying) + added_up(B_edges)
        passed = uniform * (scale * b0_total + added_up(B_totals)) >= below
        colour = lax.psum(passed.astype(dtype), "edges").astype(dtype)
        # The same as `passed`, but reading it from the colour lets the edges update in place.
        above = colour > lax.axis_index("edges").astype(dtype)
        scale = scale * rule.shrink
        edge = rule.advanced(B_edges, ~above, scale), count + (above & wanted)
        return (edge, (rule.advanced(B_totals, jnp.array(True), scale), scale)), colour

    rows = uniforms, wanted, b0_edge if b0_edge.ndim else None
    (edge, clock), colours = lax.scan(step, (edge, clock), rows)
    return edge, clock, colours


def _running_sum(rows: Array) -> Array:
    # Added strictly in order, so that a colour of weight zero lies between two equal edges.
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]
