"""Simulating the urn, by its own scan or by the accelerator in `edges`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core import edges, loops, step
from rpurn_jax._core.arguments import is_traced, whole_number
from rpurn_jax._core.devices import check_mesh, over_clusters, with_auto_axes
from rpurn_jax._core.inputs import checked_inputs, flattened, shape_to_draw
from rpurn_jax._core.ragged import code_dtype
from rpurn_jax._core.randomness import batch_keys, streams_of, threefry_key, uniforms_at
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Parameters, clusters_shape, parameters


def simulate(
    key: Array,
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
    p0: ArrayLike | None = None,
    reinforcement: ArrayLike | None = None,
    retention: ArrayLike | None = None,
) -> Array:
    """Draw independent paths of the urn.

    A cluster's path depends on the key and the cluster's number alone: more steps extend it, and
    more clusters or devices leave it as it is. The draws are integers, so `jax.grad` sees them as
    constants: use `sensitivity` or `expectation` for gradients. Traced values cannot be refused, so
    a path whose urn or inputs are invalid, such as NaN or negative, has the code -1 throughout.
    So has one whose urn a retention of 0 leaves empty.

    Args:
        key: a JAX random key.
        urn: shared by the clusters, or with parameters for each. Any axes before the clusters',
            such as the samples of `Fit.urns`, lead the result too.
        num_steps: the length of every path.
        num_clusters: by default the length of the urn's cluster axis, or 1.
        mesh: devices to spread the clusters over.
        p0: frequencies that vary by step, shape (steps, k) or (clusters, steps, k). Step n then
            has |b0| p0[n] in place of b0.
        reinforcement: factors of at least 0, shape (steps,) or (clusters, steps). Draw n adds
            alpha reinforcement[n] balls.
        retention: factors of the same shapes. B is multiplied by retention[n] before draw n.

    Returns:
        Colour codes of shape (clusters, steps), in the smallest signed type that holds them.

    Example:
        >>> print(rp.simulate(jax.random.key(0), rp.Urn(1, 0.5, [1, 1]), 8))
        [[0 0 0 1 0 0 0 0]]
    """
    by_step = Inputs(p0=p0, reinforcement=reinforcement, retention=retention)
    return _simulate(key, urn, num_steps, num_clusters, mesh, by_step, counts=False)


def simulate_counts(
    key: Array,
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int | None = None,
    *,
    mesh: Mesh | None = None,
    p0: ArrayLike | None = None,
    reinforcement: ArrayLike | None = None,
    retention: ArrayLike | None = None,
) -> Array:
    """Count the colours of the paths that `simulate` draws, without storing them.

    Args:
        key, urn, num_steps, num_clusters, mesh, p0, reinforcement, retention: as for `simulate`.

    Returns:
        Counts of shape (clusters, k), which are -1 where the path would be.

    Example:
        >>> print(rp.simulate_counts(jax.random.key(0), rp.Urn(1, 0.5, [1, 1]), 8))
        [[7 1]]
    """
    by_step = Inputs(p0=p0, reinforcement=reinforcement, retention=retention)
    return _simulate(key, urn, num_steps, num_clusters, mesh, by_step, counts=True)


def draw(
    keys: Array, urns: Parameters, inputs: Inputs, num_steps: int, counts: bool = False
) -> Array:
    """Return a path for each key, or its counts, from one urn or from the urn in the same row.

    The inputs have the axes (clusters or 1, steps). Both routes place the same uniform numbers.
    """
    if inputs.given <= edges.INPUTS:
        return (edges.draw_counts if counts else edges.draw_paths)(keys, urns, num_steps, inputs.p0)
    k, rows, streams = urns.b0.shape[-1], (len(keys),), streams_of(keys)
    urns, inputs = jax.lax.stop_gradient((urns.broadcast_to(rows), inputs))
    # Clusters lie on the last axis, where the processor can work on many at once.
    urns = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), urns)
    inputs = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), inputs)

    def one_step(carry: tuple, now: tuple[Array, Inputs]) -> tuple[tuple, Array]:
        uniforms = uniforms_at(streams, now[0][None], urns.b0.dtype)[0]
        own = jax.tree.map(lambda x: jnp.broadcast_to(x, x.shape[:-1] + rows), now[1])
        state, colours = jax.vmap(step.draw, -1, -1)(urns, carry[0], own, uniforms)
        tally = carry[1] + (jnp.arange(k)[:, None] == colours[None])
        return (state, tally), colours.astype(code_dtype(k))

    start = step.start(urns, inputs), jnp.zeros((k, *rows), jnp.int32)
    (_, tally), paths = loops.scan(one_step, start, (jnp.arange(num_steps), inputs))
    # Factors can empty an urn that has no b0.
    return jnp.where(tally.sum(0)[:, None] == num_steps, (tally if counts else paths).T, -1)


def _simulate(
    key: Array,
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int | None,
    mesh: Mesh | None,
    by_step: Inputs,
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
    inputs = checked_inputs(fields, num_steps, None, by_step)
    shape = clusters_shape(urn.batch_shape, num_clusters)
    shape = shape_to_draw(inputs, shape, is_fixed=num_clusters is not None)
    fields, inputs = flattened(fields, inputs, shape)
    return draw_clusters(threefry_key(key), fields, inputs, num_steps, shape, mesh, counts)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
@with_auto_axes
def draw_clusters(
    key: Array,
    urn: Parameters,
    inputs: Inputs,
    num_steps: int,
    shape: tuple[int, ...],
    mesh: Mesh | None = None,
    counts: bool = False,
) -> Array:
    """As `draw`, for clusters in this shape, each with a key of its own and a row of the rest."""
    count = math.prod(shape)
    # What the clusters share stays unbatched, so that it is followed once.
    urns = urn.broadcast_to((count,)) if urn.batch_shape else None
    own = inputs.with_rows(count) if any(len(x) > 1 for x in jax.tree.leaves(inputs)) else None

    def share(urn: Parameters, inputs: Inputs, keys: Array, urns: Any, own: Any) -> Array:
        urn, inputs = urns or urn, own or inputs
        return if_valid(draw(keys, urn, inputs, num_steps, counts), urn, inputs)

    shared = jax.tree_util.Partial(share, None if urns else urn, None if own else inputs)
    paths = over_clusters(shared, mesh, batch_keys(key, shape), urns, own)
    return paths.reshape(*shape, paths.shape[-1])


def if_valid(paths: Array, urns: Parameters, inputs: Any = None) -> Array:
    """Return the rows of `paths`, with -1 in those whose urn or inputs would have been refused."""
    valid = urns.is_valid.reshape(-1)
    for x in jax.tree.leaves(inputs):
        valid &= (jnp.isfinite(x) & (x >= 0)).all(range(1, x.ndim))
    return jnp.where(valid[:, None], paths, -1)
