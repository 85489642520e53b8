"""Two urns drawn side by side, agreeing as often as their laws allow."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core import loops, step
from rpurn_jax._core.arguments import common_batch, whole_number
from rpurn_jax._core.devices import check_mesh, over_clusters, with_auto_axes
from rpurn_jax._core.inputs import checked_inputs, flattened, shape_to_draw
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.randomness import batch_keys, threefry_key
from rpurn_jax._core.simulate import if_valid
from rpurn_jax._core.step import Inputs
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
    p0: ArrayLike | None = None,
    reinforcement: ArrayLike | None = None,
    retention: ArrayLike | None = None,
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
        p0, reinforcement, retention: as for `simulate`. Both urns have the same.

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
    num_steps, is_fixed = whole_number("num_steps", num_steps), num_clusters is not None
    if num_clusters is not None:
        num_clusters = whole_number("num_clusters", num_clusters, minimum=1)
    else:
        num_clusters = max(clusters_shape(x.batch_shape, None)[-1] for x in (urn_a, urn_b))
    by_step = Inputs(p0=p0, reinforcement=reinforcement, retention=retention)
    inputs = checked_inputs(a, num_steps, None, by_step)
    shape_a, shape_b = (clusters_shape(x.batch_shape, num_clusters) for x in (urn_a, urn_b))
    shape = shape_to_draw(inputs, common_batch("urn_b", shape_b, shape_a), is_fixed)
    return _simulate(threefry_key(key), a, b, inputs, num_steps, shape, mesh)


@jax.jit(static_argnums=(4, 5, 6))
@with_auto_axes
def _simulate(
    key: Array,
    a: Parameters,
    b: Parameters,
    inputs: Inputs,
    num_steps: int,
    shape: tuple[int, ...],
    mesh: Mesh | None,
) -> tuple[Array, Array]:
    def draw(keys: Array, a: Parameters, b: Parameters, inputs: Inputs) -> tuple[Array, ...]:
        pair = draw_pairs(keys, a, b, inputs, num_steps)
        # Each path of a pair depends on both urns.
        return tuple(if_valid(if_valid(x, a, inputs), b) for x in pair)

    count = math.prod(shape)
    (a, inputs), (b, _) = flattened(a, inputs, shape), flattened(b, Inputs(), shape)
    rows = a.broadcast_to((count,)), b.broadcast_to((count,)), inputs.with_rows(count)
    paths = over_clusters(draw, mesh, batch_keys(key, shape), *rows)
    return paths[0].reshape(*shape, num_steps), paths[1].reshape(*shape, num_steps)


def draw_pairs(
    keys: Array, urns_a: Parameters, urns_b: Parameters, inputs: Inputs, num_steps: int
) -> tuple[Array, Array]:
    """Draw one coupled pair of paths for each key, from the urns and inputs in the same row."""
    urns = jax.tree.map(lambda *x: jnp.stack(x, -1), urns_a, urns_b)
    # The last axes are (side, cluster): the processor works on many clusters at once.
    urns, inputs = lax.stop_gradient(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (urns, inputs)))
    colours = jnp.arange(len(urns.b0), dtype=code_dtype(len(urns.b0)))[:, None, None]

    def draw(state: step.State, row: tuple[Array, Inputs]) -> tuple[step.State, tuple]:
        uniform = (row[0].astype(urns.b0.dtype) + 0.5) * 2.0**-32
        now = jax.tree.map(lambda x: x[..., None, :], row[1])
        state = step.retained(urns, state, now)
        psi = step.predictive(urns, state, now)
        drawn = _couple(psi, uniform[None], colours)
        return step.reinforced(urns, state, colours == drawn[None], now), (drawn, jnp.isnan(psi[0]))

    bits = jax.vmap(lambda key: jax.random.bits(key, (num_steps,), jnp.uint32), out_axes=1)(keys)
    draws, is_empty = loops.scan(draw, step.start(urns, inputs), (bits, inputs))[1]
    if inputs.given:
        # Factors can empty an urn that has no b0.
        draws = jnp.where(is_empty.any((0, 1), keepdims=True), -1, draws)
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
