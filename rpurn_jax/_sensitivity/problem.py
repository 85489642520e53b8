"""The checked arguments of `sensitivity` and `expectation`."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax
from jax.sharding import Mesh

from rpurn_jax._core.arguments import check_choice, whole_number
from rpurn_jax._core.sharding import flat_mesh
from rpurn_jax._core.urn import Urn, parameters
from rpurn_jax._sensitivity.averaging import Batches
from rpurn_jax._sensitivity.statistic import Statistic, pack

_NUMBERS_PER_BATCH = 2**21


class Problem(NamedTuple):
    """Everything about an estimate but the key and the urn."""

    f: Statistic
    method: str
    step: float
    batches: Batches


def pose(
    f: Callable[..., Any],
    urn: Urn,
    num_steps: int,
    num_clusters: int,
    method: str,
    step: float,
    batch_size: int | None,
    mesh: Mesh | None,
) -> Problem:
    fields = parameters(urn)
    if urn.batch_shape:
        raise ValueError(
            f"urn must be a single urn, but it has the axes {urn.batch_shape}. Use jax.vmap."
        )
    check_choice("method", method, ("score", "coupled"))
    if not isinstance(step, numbers.Real) or not 0 < step < 1:
        raise ValueError(f"step must be a plain number between 0 and 1, got {step!r}.")
    num_steps = whole_number("num_steps", num_steps, minimum=1)
    count = whole_number("num_clusters", num_clusters, minimum=2)
    theta = lax.stop_gradient(pack(fields))
    statistic = Statistic.of(f, theta, num_steps)
    if method == "score" and statistic.takes_urn and statistic.is_step_function(theta):
        raise ValueError(
            "f is a step function of the urn, such as a comparison with urn.lam, and the score "
            'cannot see the steps move. Use method="coupled", or keep the threshold fixed by '
            "giving f the draws alone."
        )
    if batch_size is None:
        devices = 1 if mesh is None else flat_mesh(mesh).size
        batch_size = _default_batch(statistic, theta) * devices
    largest = whole_number("batch_size", batch_size, minimum=1)
    # Batches of even size leave the fewest clusters drawn in vain.
    size = -(-count // -(-count // largest))
    return Problem(statistic, method, float(step), Batches(count, size, mesh))


def _default_batch(f: Statistic, theta: Array) -> int:
    per_cluster = f.draws.size + 9 * f.size * len(theta)
    return min(max(_NUMBERS_PER_BATCH // per_cluster, 1), 4096)
