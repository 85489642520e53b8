"""Following the urn along given draws: the urn after them, and psi on the way."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from rpurn_jax._core import step
from rpurn_jax._core.devices import with_auto_axes
from rpurn_jax._core.inputs import observed
from rpurn_jax._core.paths import over_rows
from rpurn_jax._core.ragged import Ragged
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, Kind, Parameters, Urn


def advance(
    urn: Kind,
    draws: ArrayLike | Ragged,
    *,
    lengths: ArrayLike | None = None,
    p0: ArrayLike | None = None,
    reinforcement: ArrayLike | None = None,
    retention: ArrayLike | None = None,
) -> Kind:
    """Return the urn after some draws: the same urn, with B_N in place of B0.

    Advancing in pieces equals advancing at once, and the log-likelihoods of the pieces add up.
    Where B grows without end, as with beta > 1, it keeps its shares but stops at a total of 2^100
    in float32, or 2^400 in float64. Pieces then differ from the whole only in a draw of vanishing
    probability, or if a later retention shrinks B nearly as far again.

    Args:
        urn: its leading axes broadcast against those of `draws`.
        draws: colour codes of shape (..., steps), or `Sequences`. A code out of range is an error,
            or under `jit` makes B0 NaN.
        lengths, p0, reinforcement, retention: as for `log_likelihood`. p0 leaves no trace in B.

    Returns:
        An urn of the same class, whose B0 has the leading axes of the draws.

    Example:
        >>> later = rp.advance(rp.Urn(alpha=2, beta=0.5, b0=[2, 3]), [0, 1])
        >>> print(later.B0, later.psi)
        [1. 2.] [0.375 0.625]
    """
    by_step = Inputs(p0=p0, reinforcement=reinforcement, retention=retention)
    fields, inputs, batch_shape, _ = observed(urn, draws, lengths, by_step)  # type: ignore[arg-type]
    B = _memories_after(fields, inputs._replace(p0=None))
    own = B.shape[-1:] if isinstance(urn, Urn) else B.shape[1:]
    return urn._replace(B0=B.reshape(batch_shape + own))


def predictive_means(
    urn: AnyUrn,
    draws: ArrayLike | Ragged,
    *,
    lengths: ArrayLike | None = None,
    p0: ArrayLike | None = None,
    reinforcement: ArrayLike | None = None,
    retention: ArrayLike | None = None,
) -> Array:
    """Return psi_0 .. psi_N, where psi_n[i] = P(draw n + 1 is i | the first n draws).

    The last is the psi of the urn that `advance` returns, since no input by step reaches it. So is
    every psi from a path's length on.

    Args:
        urn: its leading axes broadcast against those of `draws`.
        draws: colour codes of shape (..., steps), or `Sequences`. A code out of range is an error,
            or under `jit` makes every later psi NaN.
        lengths, p0, reinforcement, retention: as for `log_likelihood`.

    Returns:
        An array of shape (..., steps + 1, k).

    Example:
        >>> print(rp.predictive_means(rp.Urn(2, 0, [1, 1]), [0, 1]).tolist())
        [[0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """
    by_step = Inputs(p0=p0, reinforcement=reinforcement, retention=retention)
    fields, inputs, batch_shape, _ = observed(urn, draws, lengths, by_step)
    means = _predictive_means(fields, inputs)
    return means.reshape(*batch_shape, *means.shape[1:])


@jax.jit
@with_auto_axes
def _memories_after(urn: Parameters, inputs: Inputs) -> Array:
    def path(urn: Parameters, inputs: Inputs) -> Array:
        B = step.memories(urn, step.filter_path(urn, inputs)[0])
        return jnp.where(inputs.unknown(len(urn.b0)).any(), jnp.nan, B)

    return over_rows(path, urn, inputs)


@jax.jit
@with_auto_axes
def _predictive_means(urn: Parameters, inputs: Inputs) -> Array:
    def path(urn: Parameters, inputs: Inputs) -> Array:
        state, means = step.filter_path(urn, inputs)
        last = step.predictive(urn, state, Inputs())[None]
        means = means if inputs.mask is None else jnp.where(inputs.mask[:, None], means, last)
        first = jnp.append(inputs.unknown(len(urn.b0)), True).argmax()
        means = jnp.concatenate([means, last])
        return jnp.where((jnp.arange(len(means)) > first)[:, None], jnp.nan, means)

    return over_rows(path, urn, inputs)
