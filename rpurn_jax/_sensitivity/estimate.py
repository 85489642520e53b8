"""The gradient of an expectation over paths, with its standard error."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from rpurn_jax._core.urn import Urn, parameters
from rpurn_jax._sensitivity.averaging import Estimates, estimate
from rpurn_jax._sensitivity.differences import difference_terms, differences_are_blind, resolution
from rpurn_jax._sensitivity.problem import Problem, pose
from rpurn_jax._sensitivity.score import score_is_blind, score_terms
from rpurn_jax._sensitivity.statistic import as_urn, pack
from rpurn_jax.theory._domain import pinned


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
    grad: Urn
    stderr: Urn


def sensitivity(
    key: Array,
    f: Callable[..., Any],
    urn: Urn,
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
    """
    problem = pose(f, urn, num_steps, num_clusters, method, step, batch_size, mesh)
    shape = problem.f.shape

    @jax.jit
    def run(key: Array, theta: Array) -> Sensitivity:
        found = solve(problem, key, theta)
        # Differentiating these estimates would hold the draws fixed.
        factor = pinned(theta.sum())
        value, value_stderr = (factor * x[:, 0].reshape(shape) for x in found[:2])
        grad, stderr = (as_urn(factor * x.reshape(*shape, len(theta))) for x in found[2:4])
        return Sensitivity(value, value_stderr, grad, stderr)

    return run(key, pack(parameters(urn)))


def solve(problem: Problem, key: Array, theta: Array) -> Estimates:
    """Run the estimator. Nothing is differentiated through the simulation."""
    f, method, step, batches = problem
    theta = lax.stop_gradient(theta)
    like = jnp.zeros((f.size, len(theta)), theta.dtype)
    if method == "coupled":
        found = estimate(functools.partial(difference_terms, f, theta, step), key, batches, like)
        spread = found.value_stderr * batches.total**0.5
        least = resolution(f, theta, step, spread, batches.total)
        found = found._replace(grad_stderr=jnp.hypot(found.grad_stderr, least))
        blind = differences_are_blind(f, theta, step, batches.total)
    else:
        found = estimate(functools.partial(score_terms, f, theta), key, batches, like)
        blind = score_is_blind(theta, found, f.draws.size, batches.total)
    usable = jnp.where(blind, jnp.nan, 1.0)[None]
    found = found._replace(grad=found.grad * usable, grad_stderr=found.grad_stderr * usable)
    # Traced parameters have not been checked.
    return jax.tree.map(lambda x: jnp.where((theta >= 0).all(), x, jnp.nan), found)
