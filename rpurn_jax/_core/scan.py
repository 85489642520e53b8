"""The urn followed step by step along given draws: the reference for the tuned kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import check_codes, common_batch, is_traced
from rpurn_jax._core.sharding import check_mesh, over_clusters
from rpurn_jax._core.urn import Parameters, Urn, parameters
from rpurn_jax._core.weights import fading, log_probability, rescaling, total_count


def predictive_means(urn: Urn, draws: ArrayLike) -> Array:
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
    return along_paths(_path_means, urn, draws)


def along_paths(
    function: Callable[[Parameters, Array], Array], urn: Urn, draws: Any, mesh: Mesh | None = None
) -> Array:
    """Apply a function of one urn and one path over the leading axes of both."""
    fields = parameters(urn)
    check_mesh(mesh)
    draws = checked_draws(urn, draws)
    batch_shape = draws.shape[:-1]
    # A shared urn stays unbatched, so that its totals are computed once.
    shared = mesh is None and not urn.batch_shape
    for _ in batch_shape:
        function = jax.vmap(function, (None if shared else 0, 0))
    fields = fields if shared else fields.broadcast_to(batch_shape)
    return over_clusters(function, mesh if batch_shape else None, fields, draws)


def checked_draws(urn: Urn, draws: Any) -> Array:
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
def _path_means(urn: Parameters, draws: Array) -> Array:
    decay, shrink = rescaling(urn)
    colours = jnp.arange(len(urn.b0))

    def psi(B: Array, scale: Array) -> Array:
        weights = scale * urn.b0 + B
        return weights / weights.sum()

    def step(state: tuple[Array, Array], colour: Array) -> tuple[tuple[Array, Array], Array]:
        B, scale = state
        drawn = colours == colour.astype(colours.dtype)
        scale = scale * shrink
        B = jnp.where(drawn.any(), decay * B + jnp.where(drawn, scale * urn.alpha, 0), jnp.nan)
        return (B, scale), psi(B, scale)

    start = urn.B0, jnp.ones_like(urn.alpha)
    return jnp.concatenate([psi(*start)[None], lax.scan(step, start, draws)[1]])


def path_log_likelihood(urn: Parameters, draws: Array) -> Array:
    return path_log_terms(urn, draws).sum()


@jax.jit
def path_log_terms(urn: Parameters, draws: Array) -> Array:
    """Return log psi_n[draw n + 1] at each step of one path of one urn."""
    alpha, beta, b0, B0 = urn
    colours = jnp.arange(len(b0))
    draws = draws.astype(colours.dtype)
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

    def own_and_total(weights: Array) -> tuple[Array, Array]:
        return weights.at[draws].get(mode="fill", fill_value=0), weights.sum()

    drawn_urn = alpha, beta, own_and_total(b0), own_and_total(B0)
    terms = log_probability(*drawn_urn, steps, own, total_count(beta, steps))
    return jnp.where((draws >= 0) & (draws < len(b0)), terms, -jnp.inf)
