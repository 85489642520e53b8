"""Spreading clusters over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from rpurn_jax._errors import check_type


def check_mesh(mesh: Mesh | None) -> None:
    check_type("mesh", mesh, Mesh | None, "a jax.sharding.Mesh")


def flat_mesh(mesh: Mesh) -> Mesh:
    """Return the mesh's devices along one axis, whatever its own axes are."""
    check_mesh(mesh)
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
