"""Simulating the urn: the public functions, and the checks of their arguments."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import is_traced, p0_by_step, whole_number
from rpurn_jax._core.edges import draw_counts, draw_paths
from rpurn_jax._core.multiscale import AnyUrn, any_parameters
from rpurn_jax._core.randomness import cluster_keys, threefry_key
from rpurn_jax._core.sharding import check_mesh, over_clusters
from rpurn_jax._core.urn import Parameters, cluster_count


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
    return _simulate(draw_counts, key, urn, num_steps, num_clusters, mesh, p0)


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

    # A shared urn stays unbatched, so that its totals are followed once.
    batched = any(x.ndim > rank for x, rank in zip(urn, urn.ranks, strict=True) if x is not None)
    urns = urn.broadcast_to((count,)) if batched else None

    def share(keys: Array, urns: Parameters | None, own: Array | None) -> Array:
        return draw(keys, urns or urn, num_steps, shared if own is None else own)

    return over_clusters(share, mesh, cluster_keys(key, count), urns, own)
