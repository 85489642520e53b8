"""Drawing from the urn."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.sharding import cluster_keys, over_clusters
from rpurn_jax._core.urn import Parameters, Urn, cluster_count, parameters


def simulate(
    key: Array,
    urn: Urn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
) -> Array:
    """Draw independent paths, as colour codes of shape (clusters, steps)."""
    count = cluster_count(urn, num_clusters)
    draw = functools.partial(draw_paths, num_steps=whole_number("num_steps", num_steps))
    urns = parameters(urn).broadcast_to((count,))
    return over_clusters(draw, mesh, cluster_keys(key, count), urns)


def simulate_counts(
    key: Array,
    urn: Urn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
) -> Array:
    """Count the colours of the paths that `simulate` draws, shape (clusters, k)."""
    draws = simulate(key, urn, num_steps, num_clusters, mesh=mesh)
    return (draws[..., None] == jnp.arange(urn.num_colours, dtype=draws.dtype)[None, None]).sum(1)


@functools.partial(jax.jit, static_argnames="num_steps")
def draw_paths(keys: Array, urns: Parameters, num_steps: int) -> Array:
    """Draw one path for each key, from the urn in the same row."""

    def path(key: Array, urn: Parameters) -> Array:
        def step(state: tuple, u: Array) -> tuple:
            B, scale = state
            edges = jnp.cumsum(urn.b0 * scale + B)
            colour = (u * edges[-1] >= edges).sum()
            scale = scale / jnp.maximum(urn.beta, 1)
            B = (jnp.minimum(urn.beta, 1) * B).at[colour].add(urn.alpha * scale)
            return (B, scale), colour.astype(code_dtype(len(B)))

        uniforms = jax.random.uniform(key, (num_steps,), urn.b0.dtype)
        return lax.scan(step, (urn.B0, jnp.ones_like(urn.beta)), uniforms)[1]

    return jax.vmap(path)(keys, urns)
