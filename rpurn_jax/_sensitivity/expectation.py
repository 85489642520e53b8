"""A simulated expectation that `jax.grad` differentiates correctly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from rpurn_jax._core import loops
from rpurn_jax._core.devices import with_auto_axes
from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.urn import AnyUrn, in_one_precision
from rpurn_jax._sensitivity.averaging import average_values
from rpurn_jax._sensitivity.estimate import Estimator
from rpurn_jax._sensitivity.score import paths
from rpurn_jax._sensitivity.statistic import to_vector
from rpurn_jax.theory._domain import pinned


def expectation(
    key: Array,
    f: Callable[..., ArrayLike],
    urn: AnyUrn,
    num_steps: int,
    num_clusters: int,
    *,
    method: str = "score",
    step: float = 0.05,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Array:
    """Estimate E[f(draws)], with the gradient of `sensitivity` as its derivative in the urn.

    Values that f closes over are differentiated as usual. Second derivatives are NaN.

    Args:
        key, f, urn, num_steps, num_clusters, method, step, batch_size, mesh: as for `sensitivity`.

    Returns:
        E[f], with the shape of f.

    Example:
        >>> key, urn = jax.random.key(0), rp.Urn(1, 0.5, [1, 1])
        >>> print(f"{rp.expectation(key, lambda x: x[0] == x[1], urn, 2, 100_000):.2f}")
        0.67
    """
    estimator = Estimator.of(f, urn, num_steps, num_clusters, method, step, batch_size, mesh)
    statistic = estimator.f

    @jax.jit
    @with_auto_axes
    def run(key: Array, urn: AnyUrn) -> Array:
        theta = lax.stop_gradient(to_vector(urn))

        def values(theta: Array, keys: Array) -> Array:
            return jax.vmap(statistic, (0, None))(paths(statistic, theta, keys), theta)

        like = jnp.zeros(statistic.size, theta.dtype)
        value = average_values(Partial(values, theta), key, estimator.batches, like)
        value = jnp.where((theta >= 0).all(), value, jnp.nan)
        # The compiler drops this estimate unless a derivative is taken.
        slopes = statistic.urn(lax.stop_gradient(estimator.estimate(key, theta).grad))
        # Field by field, so that a NaN in one does not reach the derivative in another.
        value += sum(jax.tree.leaves(jax.tree.map(_zero_with_slope, urn, slopes)))
        return _first_order(value, to_vector(urn)).reshape(statistic.shape)

    return run(threefry_key(key), in_one_precision(urn))


@jax.custom_jvp
def _zero_with_slope(field: Array, slope: Array) -> Array:
    return loops.varying_like((field, slope), jnp.zeros(len(slope), slope.dtype))


@_zero_with_slope.defjvp
def _zero_with_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = primals[1]
    change = (slope * tangents[0][None]).reshape(len(slope), -1).sum(1)
    return _zero_with_slope(*primals), change


@jax.custom_jvp
def _first_order(value: Array, theta: Array) -> Array:
    """Return `value`, whose derivatives have no derivatives of their own."""
    return value


@_first_order.defjvp
def _first_order_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, theta = primals
    return _first_order(value, theta), tangents[0] * pinned(value + theta.sum())
