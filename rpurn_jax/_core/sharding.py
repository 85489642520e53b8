"""Spreading clusters over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec


def flat_mesh(mesh: Mesh) -> Mesh:
    """Return the mesh's devices along one axis, whatever its own axes are."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return Mesh(np.ravel(mesh.devices), ("clusters",))


def over_clusters(function: Callable[..., Any], mesh: Mesh | None, *arguments: Any) -> Any:
    """Apply `function`, whose inputs and outputs all lead with clusters, a share on each device.

    The last cluster is repeated until the count divides evenly.
    """
    if mesh is None:
        return function(*arguments)
    count = len(jax.tree.leaves(arguments)[0])
    if count % mesh.size:
        rows = np.minimum(np.arange(count + -count % mesh.size), count - 1)
        arguments = jax.tree.map(lambda x: jnp.asarray(x)[rows], arguments)
    split = PartitionSpec("clusters")
    sharded = jax.shard_map(
        function, mesh=flat_mesh(mesh), in_specs=split, out_specs=split, check_vma=False
    )
    return jax.tree.map(lambda x: x[:count], jax.jit(sharded)(*arguments))


def cluster_keys(key: Array, count: int, first: int | Array = 0) -> Array:
    """Return a key for each cluster that depends on its number alone, not on `count`."""
    numbers = jnp.arange(count, dtype=jnp.uint32) + jnp.asarray(first, jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
