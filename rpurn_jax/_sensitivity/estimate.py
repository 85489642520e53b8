"""The gradient of an expectation over paths, with its standard error."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import check_choice, check_probability, whole_number
from rpurn_jax._core.devices import check_mesh, with_auto_axes
from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.urn import AnyUrn, check_urn, in_one_precision
from rpurn_jax._sensitivity.averaging import Batches, Estimates, average_terms
from rpurn_jax._sensitivity.differences import difference_terms, differences_are_blind, resolution
from rpurn_jax._sensitivity.score import score_is_blind, score_terms
from rpurn_jax._sensitivity.statistic import Statistic, to_vector
from rpurn_jax.theory._domain import pinned

_NUMBERS_PER_BATCH = 2**21


class Sensitivity(NamedTuple):
    """Estimates of E[f] and of its gradient.

    Attributes:
        value: E[f], with the shape of f.
        value_stderr: its standard error.
        grad: d E[f] / d alpha, beta, b0 and B0. Each has the shape of f, then the parameter's.
        stderr: the standard error of each entry of `grad`.
    """

    value: Array
    value_stderr: Array
    grad: AnyUrn
    stderr: AnyUrn


def sensitivity(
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
) -> Sensitivity:
    """Estimate d E[f(draws)] / d(alpha, beta, b0, B0) by simulation.

    A derivative that the method cannot estimate is NaN. For the score that happens where a
    colour's probability is 0, or nearly so, and the parameter would raise it.

    Args:
        key: a JAX random key. The paths are those that `simulate` draws from it.
        f: a JAX function of one cluster's draws, int32 of shape (steps,), that returns a real,
            integer or boolean array. If it requires a second argument, that is the urn, and
            the gradient includes f's own dependence on it.
        urn: a single urn.
        num_steps: the length of each path.
        num_clusters: the number of paths, at least 2.
        method: "score" is the score function with a leave-one-out baseline. It is unbiased,
            but its variance grows with the length. "coupled" takes differences between coupled
            urns, and suits long paths.
        step: for "coupled", the share of each parameter's scale by which it is moved.
        batch_size: the most clusters held in memory at once. It changes only the rounding.
        mesh: devices to spread each batch over. They change only the rounding.

    Returns:
        E[f] and its gradient, each with its standard error.

    Example:
        The second draw repeats the first with probability (1 + alpha) / (2 + alpha).

        >>> key, urn = jax.random.key(0), rp.Urn(1, 0.5, [1, 1])
        >>> result = rp.sensitivity(key, lambda x: x[0] == x[1], urn, 2, 100_000)
        >>> print(f"{result.value:.2f}, with slope {result.grad.alpha:.2f}")
        0.67, with slope 0.11
    """
    estimator = Estimator.of(f, urn, num_steps, num_clusters, method, step, batch_size, mesh)
    shape = estimator.f.shape

    @jax.jit
    @with_auto_axes
    def run(key: Array, urn: AnyUrn) -> Sensitivity:
        theta = to_vector(urn)
        estimates = estimator.estimate(key, theta)
        # Differentiating these estimates would hold the draws fixed.
        factor = pinned(theta.sum())
        value, value_stderr = (factor * x[:, 0].reshape(shape) for x in estimates[:2])
        grad, stderr = (
            estimator.f.urn(factor * x.reshape(*shape, len(theta))) for x in estimates[2:4]
        )
        return Sensitivity(value, value_stderr, grad, stderr)

    return run(threefry_key(key), in_one_precision(urn))


class Estimator(NamedTuple):
    """The checked arguments of `sensitivity` and `expectation`, but for the key and the urn."""

    f: Statistic
    method: str
    step: float
    batches: Batches

    @classmethod
    def of(
        cls,
        f: Callable[..., ArrayLike],
        urn: AnyUrn,
        num_steps: int,
        num_clusters: int,
        method: str,
        step: float,
        batch_size: int | None,
        mesh: Mesh | None,
    ) -> "Estimator":
        check_urn(urn)
        fields = in_one_precision(urn)
        if urn.batch_shape:
            raise ValueError(
                f"urn must be a single urn, but it has the axes {urn.batch_shape}. Use jax.vmap."
            )
        check_choice("method", method, ("score", "coupled"))
        check_probability("step", step)
        check_mesh(mesh)
        num_steps = whole_number("num_steps", num_steps, minimum=1)
        count = whole_number("num_clusters", num_clusters, minimum=2)
        theta = jax.eval_shape(to_vector, fields)
        statistic = Statistic.of(f, fields, num_steps)
        if method == "score" and statistic.takes_urn and statistic.is_step_function(theta):
            raise ValueError(
                "f is a step function of the urn, such as a comparison with urn.lam, and the score "
                'cannot see the steps move. Use method="coupled", or keep the threshold fixed by '
                "giving f the draws alone."
            )
        if batch_size is None:
            per_cluster = num_steps + 9 * statistic.size * theta.size
            per_device = min(max(_NUMBERS_PER_BATCH // per_cluster, 1), 4096)
            batch_size = per_device * (1 if mesh is None else mesh.size)
        largest = whole_number("batch_size", batch_size, minimum=1)
        # Batches of even size leave the fewest clusters drawn in vain.
        size = -(-count // -(-count // largest))
        return cls(statistic, method, float(step), Batches(count, size, mesh))

    def estimate(self, key: Array, theta: Array) -> Estimates:
        """Simulate, and average. Nothing is differentiated through the simulation."""
        f, method, step, batches = self
        theta = lax.stop_gradient(theta)
        like = jnp.zeros((f.size, len(theta)), theta.dtype)
        if method == "coupled":
            terms = Partial(partial(difference_terms, f, step), theta)
            estimates = average_terms(terms, key, batches, like)
            spread = estimates.value_stderr * batches.total**0.5
            least = resolution(f, theta, step, spread, batches.total)
            estimates = estimates._replace(grad_stderr=jnp.hypot(estimates.grad_stderr, least))
            blind = differences_are_blind(f, theta, step, batches.total)
        else:
            estimates = average_terms(Partial(partial(score_terms, f), theta), key, batches, like)
            blind = score_is_blind(f, theta, estimates, batches.total)
        usable = jnp.where(blind, jnp.nan, 1.0)[None]
        estimates = estimates._replace(
            grad=estimates.grad * usable, grad_stderr=estimates.grad_stderr * usable
        )
        # Traced parameters have not been checked.
        return jax.tree.map(lambda x: jnp.where((theta >= 0).all(), x, jnp.nan), estimates)
