"""The urn followed step by step along given draws: the reference for the tuned kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import check_codes, common_batch, is_traced, p0_by_step
from rpurn_jax._core.multiscale import AnyUrn, MultiscaleParameters, any_parameters
from rpurn_jax._core.sharding import check_mesh, over_clusters
from rpurn_jax._core.urn import Parameters
from rpurn_jax._core.weights import added_up, dynamics, fading, log_probability, total_count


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


def path_log_likelihood(urn: Parameters, draws: Array, p0: Array | None = None) -> Array:
    return path_log_terms(urn, draws, p0).sum()


@jax.jit
def path_log_terms(urn: Parameters, draws: Array, p0: Array | None = None) -> Array:
    """Return log psi_n[draw n + 1] at each step of one path of one urn."""
    draws = draws.astype(int)
    valid, draws = (draws >= 0) & (draws < len(urn.b0)), jnp.clip(draws, 0, len(urn.b0) - 1)
    if not isinstance(urn, MultiscaleParameters):
        return jnp.where(valid, _terms_in_any_regime(urn, draws, p0), -jnp.inf)
    # With beta <= 1 and no B0, a colour that can be drawn never has a tiny weight.
    psi = path_means(urn, draws, p0)[jnp.arange(len(draws)), draws]
    return jnp.where(valid & (psi != 0), jnp.log(jnp.where(psi != 0, psi, 1)), -jnp.inf)


def _terms_in_any_regime(urn: Parameters, draws: Array, p0: Array | None) -> Array:
    alpha, beta, b0, B0 = urn
    colours = jnp.arange(len(b0))
    steps = jnp.arange(len(draws))
    ratio = fading(beta)

    def step(state: tuple[Array, ...], observed: tuple[Array, Array]) -> tuple:
        # A colour's leading draw is its last for beta <= 1, and its first beyond.
        size, faded, leading = state
        colour, n = observed
        drawn = colours == colour
        count = jnp.where(drawn, size, 0).sum(), jnp.where(drawn & (size > 0), n - 1 - leading, 0)
        leads = drawn & ((beta <= 1) | (size == 0))
        size = jnp.where(leads, 1 + faded * size, jnp.where(drawn, size + faded, size))
        state = size, ratio * jnp.where(leads, 1, faded), jnp.where(leads, n, leading)
        return state, (count[0], count[1].sum())

    start = jnp.zeros_like(b0), jnp.zeros_like(b0), jnp.zeros_like(colours)
    own: tuple[Array, Array] = lax.scan(step, start, (draws, steps))[1]

    own_b0 = b0[draws] if p0 is None else b0.sum() * p0[steps, draws]
    drawn_urn = alpha, beta, (own_b0, b0.sum()), (B0[draws], B0.sum())
    return log_probability(*drawn_urn, steps, own, total_count(beta, steps))
