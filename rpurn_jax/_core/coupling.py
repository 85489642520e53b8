"""Two urns drawn side by side, agreeing as often as their laws allow."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from rpurn_jax._core import loops, step
from rpurn_jax._core.arguments import common_batch, whole_number
from rpurn_jax._core.devices import check_mesh, over_clusters, with_auto_axes
from rpurn_jax._core.inputs import flattened
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.randomness import batch_keys, threefry_key
from rpurn_jax._core.simulate import if_valid
from rpurn_jax._core.urn import (
    Parameters,
    Urn,
    check_one_memory,
    clusters_shape,
    in_one_precision,
    with_memory_axis,
)


def simulate_coupled(
    key: Array,
    urn_a: Urn,
    urn_b: Urn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
) -> tuple[Array, Array]:
    """Draw pairs of paths with P(the next draws differ) = |psi_a - psi_b| / 2, the least possible.

    This is the paper's maximal coupling. Each path, taken alone, has its own urn's law.

    Args:
        key: a JAX random key.
        urn_a: the first urn, shared by the clusters or with parameters for each.
        urn_b: the second, with as many colours.
        num_steps: the length of every path.
        num_clusters: by default the length of the urns' cluster axis, or 1.
        mesh: devices to spread the clusters over.

    Returns:
        Colour codes for each urn, both of shape (clusters, steps), or as in `simulate`.

    Example:
        >>> urns = rp.Urn(1, 0.5, [1, 1]), rp.Urn(1, 0.5, [2, 1])
        >>> print(*rp.simulate_coupled(jax.random.key(0), *urns, 8))
        [[1 0 0 0 0 0 1 0]] [[0 0 0 0 0 0 1 0]]
    """
    check_one_memory("urn_a", urn_a)
    check_one_memory("urn_b", urn_b)
    a, b = (with_memory_axis(in_one_precision(urn)) for urn in (urn_a, urn_b))
    check_mesh(mesh)
    if urn_a.num_colours != urn_b.num_colours:
        raise ValueError(
            f"urn_a has {urn_a.num_colours} colours and urn_b has {urn_b.num_colours}: "
            "they must match."
        )
    if num_clusters is not None:
        num_clusters = whole_number("num_clusters", num_clusters, minimum=1)
    else:
        num_clusters = max(clusters_shape(x.batch_shape, None)[-1] for x in (urn_a, urn_b))
    shape_a, shape_b = (clusters_shape(x.batch_shape, num_clusters) for x in (urn_a, urn_b))
    shape = common_batch("urn_b", shape_b, shape_a)
    return _simulate(threefry_key(key), a, b, whole_number("num_steps", num_steps), shape, mesh)


@jax.jit(static_argnums=(3, 4, 5))
@with_auto_axes
def _simulate(
    key: Array, a: Parameters, b: Parameters, num_steps: int, shape: tuple, mesh: Mesh | None
) -> tuple[Array, Array]:
    def draw(keys: Array, a: Parameters, b: Parameters) -> tuple[Array, ...]:
        # Each path of a pair depends on both urns.
        return tuple(if_valid(if_valid(x, a), b) for x in draw_pairs(keys, a, b, num_steps))

    urns = (flattened(x, step.Inputs(), shape)[0].broadcast_to((math.prod(shape),)) for x in (a, b))
    paths = over_clusters(draw, mesh, batch_keys(key, shape), *urns)
    return paths[0].reshape(*shape, num_steps), paths[1].reshape(*shape, num_steps)


def draw_pairs(
    keys: Array, urns_a: Parameters, urns_b: Parameters, num_steps: int
) -> tuple[Array, Array]:
    """Draw one coupled pair of paths for each key, from the urns in the same row."""
    urns = lax.stop_gradient(jax.tree.map(lambda *x: jnp.stack(x, -1), urns_a, urns_b))
    # The last axes are (side, cluster): the processor works on many clusters at once.
    urns = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), urns)
    colours = jnp.arange(len(urns.b0), dtype=code_dtype(len(urns.b0)))[:, None, None]

    def draw(state: step.State, bits: Array) -> tuple[step.State, Array]:
        uniform = (bits.astype(urns.b0.dtype) + 0.5) * 2.0**-32
        drawn = _couple(step.predictive(urns, state, step.Inputs()), uniform[None], colours)
        return step.reinforced(urns, state, colours == drawn[None], step.Inputs()), drawn

    bits = jax.vmap(lambda key: jax.random.bits(key, (num_steps,), jnp.uint32), out_axes=1)(keys)
    draws = loops.scan(draw, step.start(urns, step.Inputs()), bits)[1]
    return draws[:, 0].T, draws[:, 1].T


def _couple(psi: Array, uniform: Array, colours: Array) -> Array:
    """Place the uniform in the mass that both sides share, or else in what each has left."""
    shared = psi.min(1, keepdims=True)
    left = psi - shared
    overlap = shared.sum(0)
    # The overlap of two equal laws can round to less than 1.
    together = (uniform < overlap) | (left.sum(0).min(0, keepdims=True) == 0)
    mass = jnp.where(together[None], shared, left)
    position = jnp.where(together, uniform, uniform - overlap)
    passed = (jnp.cumsum(mass, 0) - mass <= position[None]) & (mass > 0)
    return jnp.where(passed, colours, 0).max(0)
