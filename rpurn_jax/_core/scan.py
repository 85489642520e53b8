"""The urn followed along an array of draws, which may be traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import check_codes, common_batch, is_traced, p0_by_step
from rpurn_jax._core.multiscale import AnyUrn, any_parameters
from rpurn_jax._core.packing import BLOCK_ROWS
from rpurn_jax._core.precision import in_float64, scalar_in_float64
from rpurn_jax._core.sharding import check_mesh, over_clusters
from rpurn_jax._core.terms import log_psi, own_counts
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import added_up, dynamics
from rpurn_jax._errors import check_unmasked


def predictive_means(urn: AnyUrn, draws: ArrayLike) -> Array:
    """Return psi_0 .. psi_N, where psi_n[i] = P(draw n + 1 is i | the first n draws).

    Args:
        urn: its leading axes broadcast against those of `draws`.
        draws: colour codes, shape (..., steps). A code out of range is an error, or under `jit`
            makes every later psi NaN.

    Returns:
        An array of shape (..., steps + 1, k).

    Example:
        >>> print(rp.predictive_means(rp.Urn(2, 0, [1, 1]), [0, 1]).tolist())
        [[0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """
    return along_paths(path_means, urn, draws)


def along_paths(
    function: Callable[[Parameters, Array, Array | None], Array],
    urn: AnyUrn,
    draws: Any,
    mesh: Mesh | None = None,
    p0: Any = None,
) -> Array:
    """Apply a function of one urn, one path and its p0 by step, over the leading axes of all."""
    fields = any_parameters(urn)
    check_mesh(mesh)
    draws = checked_draws(urn, draws)
    batch_shape = draws.shape[:-1]
    if (p0 := p0_by_step(p0, draws.shape[-1], urn.num_colours, fields.b0.dtype)) is not None:
        batch_shape = common_batch("p0", p0.shape[:-2], batch_shape)
        draws = jnp.broadcast_to(draws, (*batch_shape, draws.shape[-1]))
        p0 = jnp.broadcast_to(p0, (*draws.shape, urn.num_colours))
    # A shared urn stays unbatched, so that its totals are computed once.
    shared = mesh is None and not urn.batch_shape
    for _ in batch_shape:
        function = jax.vmap(function, (None if shared else 0, 0, 0))
    fields = fields if shared else fields.broadcast_to(batch_shape)
    return over_clusters(function, mesh if batch_shape else None, fields, draws, p0)


def checked_draws(urn: AnyUrn, draws: Any) -> Array:
    """Return colour codes of shape (..., steps), with the urn's batch among their leading axes."""
    if not isinstance(draws, Array):
        check_unmasked("draws", draws)
        try:
            draws = jnp.asarray(draws) if is_traced(draws) else np.array(draws)
        except ValueError:
            raise ValueError(
                "draws has rows of unequal lengths: use Sequences for those."
            ) from None
        draws = draws if draws.size else draws.astype(int)
    check_codes("draws", draws, urn.num_colours)
    if draws.ndim == 0:
        raise ValueError("draws must have shape (..., steps), got a single code.")
    batch_shape = common_batch("draws", draws.shape[:-1], urn.batch_shape)
    return jnp.broadcast_to(draws, (*batch_shape, draws.shape[-1]))


@jax.jit
def path_means(urn: Parameters, draws: Array, p0: Array | None = None) -> Array:
    """Return psi_0 .. psi_N. If p0 varies by step, psi_N is left out: its p0 is not known."""
    rule, colours = dynamics(urn), jnp.arange(len(urn.b0))

    def psi(memories: tuple, scale: Array, p0: Array | None = None) -> Array:
        weights = scale * (urn.b0 if p0 is None else urn.b0.sum() * p0) + added_up(memories)
        return weights / weights.sum()

    def step(state: tuple, now: tuple) -> tuple[tuple, Array]:
        drawn, scale = colours == now[0].astype(colours.dtype), state[1] * rule.shrink
        memories = rule.advanced(state[0], drawn, scale)
        memories = tuple(jnp.where(drawn.any(), B, jnp.nan) for B in memories)
        return (memories, scale), psi(state[0], state[1], now[1])

    last, means = lax.scan(step, (rule.starts, jnp.ones_like(rule.shrink)), (draws, p0))
    return means if p0 is not None else jnp.concatenate([means, psi(*last)[None]])


@jax.jit
def path_log_likelihood(urn: Parameters, draws: Array, p0: Array | None = None) -> Array:
    return scalar_in_float64(lambda *given: _log_terms(*given).sum(), (urn, p0), draws)


@jax.jit
def path_log_terms(urn: Parameters, draws: Array, p0: Array | None = None) -> Array:
    """Return log psi_n[draw n + 1] at each step of one path of one urn."""
    return in_float64(_log_terms, (urn, p0), draws)


def _log_terms(floats: tuple[Parameters, Array | None], draws: Array) -> Array:
    urn, p0 = floats
    draws, steps = draws.astype(int), jnp.arange(len(draws), dtype=jnp.int32)
    valid, draws = (draws >= 0) & (draws < len(urn.b0)), jnp.clip(draws, 0, len(urn.b0) - 1)
    start = jnp.zeros_like(urn.b0) if urn.B0 is None else urn.B0
    # Rows that were rounded to float32 miss 1 by enough to bias a long path's gradient.
    own_b0 = urn.b0[draws] if p0 is None else urn.b0.sum() * p0[steps, draws] / p0.sum(-1)
    parts = (own_b0, urn.b0.sum()), (start[draws], start.sum())
    return jnp.where(valid, log_psi(urn, *parts, steps, _counts_along(urn, draws)), -jnp.inf)


def _counts_along(urn: Parameters, draws: Array) -> list[Array]:
    """Return `own_counts` at each step, by packing the path on the device.

    The lanes have a fixed depth and are joined by doubling, so no loop runs over the steps.
    """
    count = len(draws)
    # Sorting one array of keys is several times faster than `argsort`.
    keys = lax.sort(draws << 32 | jnp.arange(count), is_stable=False)
    steps, jumps = keys.astype(jnp.int32), jnp.diff(keys, prepend=-(2**32))
    gaps = jnp.where(jumps < count, jumps, 0).astype(jnp.int32)

    depth = min(max(count, 1), BLOCK_ROWS)
    width = max(-(-count // depth), 1)
    lanes = jnp.pad(gaps, (0, depth * width - count), constant_values=-1).reshape(width, depth).T
    places = (
        jnp.zeros_like(steps).at[steps].set(jnp.arange(count, dtype=jnp.int32), unique_indices=True)
    )
    slots = places % depth * width + places // depth
    counts = own_counts(urn, lanes, width.bit_length())
    return [x.ravel().at[slots].get(unique_indices=True, mode="promise_in_bounds") for x in counts]
