"""Simulating the urn, by its own scan or by the accelerator in `edges`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core import edges, step
from rpurn_jax._core.arguments import is_traced, p0_by_step, whole_number
from rpurn_jax._core.devices import check_mesh, over_clusters
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.randomness import cluster_keys, streams_of, threefry_key, uniforms_at
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Parameters, cluster_count, parameters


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
    return _simulate(key, urn, num_steps, num_clusters, mesh, p0, counts=False)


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
    return _simulate(key, urn, num_steps, num_clusters, mesh, p0, counts=True)


def draw(
    keys: Array, urns: Parameters, inputs: Inputs, num_steps: int, counts: bool = False
) -> Array:
    """Return a path for each key, or its counts, from one urn or from the urn in the same row.

    The inputs have the axes (clusters or 1, steps). Both routes place the same uniform numbers.
    """
    if inputs.given <= edges.INPUTS:
        return (edges.draw_counts if counts else edges.draw_paths)(keys, urns, num_steps, inputs.p0)
    k, rows = urns.b0.shape[-1], (len(keys),)
    uniforms = uniforms_at(streams_of(keys), jnp.arange(num_steps), urns.b0.dtype).T
    paths = jax.vmap(step.draw_path)(urns.broadcast_to(rows), inputs.with_rows(*rows), uniforms)
    if counts:
        return jax.vmap(functools.partial(jnp.bincount, length=k))(paths).astype(jnp.int32)
    return paths.astype(code_dtype(k))


def _simulate(
    key: Array,
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int | None,
    mesh: Mesh | None,
    p0: ArrayLike | None,
    counts: bool,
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
    varying = p0_by_step(p0, num_steps, urn.num_colours, fields.b0.dtype)
    if varying is not None and varying.ndim > 2:
        num_clusters = num_clusters or len(varying)
        if varying.shape[:-2] != (num_clusters,):
            raise ValueError(f"p0 has shape {varying.shape}, for {num_clusters} clusters.")
    count = cluster_count(urn, num_clusters)
    inputs = Inputs(p0=varying[None] if varying is not None and varying.ndim == 2 else varying)
    return draw_clusters(threefry_key(key), fields, inputs, num_steps, count, mesh, counts)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def draw_clusters(
    key: Array,
    urn: Parameters,
    inputs: Inputs,
    num_steps: int,
    count: int,
    mesh: Mesh | None = None,
    counts: bool = False,
) -> Array:
    """As `draw`, for so many clusters, each with a key of its own."""
    # What the clusters share stays unbatched, so that it is followed once.
    urns = urn.broadcast_to((count,)) if urn.batch_shape else None
    own = inputs.with_rows(count) if any(len(x) > 1 for x in jax.tree.leaves(inputs)) else None

    def share(keys: Array, urns: Parameters | None, own: Inputs | None) -> Array:
        return draw(keys, urns or urn, own or inputs, num_steps, counts)

    return over_clusters(share, mesh, cluster_keys(key, count), urns, own)
