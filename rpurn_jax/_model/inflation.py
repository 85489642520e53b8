"""Lambda under a clock or a reinforcement, for the data's own times and covariates.

It has no closed form, but the counts' variance obeys an exact recursion, since the urn's total
weight r is not random. Every covariance is a multiple of diag(p0) - p0 p0^T. With B_j the balls of
memory j before a draw, those multiples are

    v[j, l]  for B_j with B_l,
    c[j]     for B_j with the counts so far,
    e[j]     the same, with each earlier draw weighed by its age.

So the draw has the covariance sum(c) / r with the counts, and sum_l v[j, l] / r with B_j.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpurn_jax._core.effects import Context
from rpurn_jax._core.packing import bucket
from rpurn_jax._core.powers import added_up
from rpurn_jax._core.ragged import Ragged, clusters_and_steps
from rpurn_jax._model.predictors import Predictors


class Inflation(NamedTuple):
    """Each is of shape (draws, clusters), or (draws, 1) for all the clusters together.

    Attributes:
        lam: the variance of a cluster's counts over that of independent draws. For all together,
            it is their mean, weighed by their lengths.
        gamma: 1 - 1 / the mean lag of the correlations, as for several memories.
    """

    lam: np.ndarray
    gamma: np.ndarray


def inflation(
    ratio: np.ndarray,
    beta: np.ndarray,
    values: Mapping[str, np.ndarray],
    predictors: Predictors,
    data: Ragged,
    by_cluster: bool,
) -> Inflation:
    """Return it for each of some draws of the parameters.

    Args:
        ratio, beta: alpha / |b0| and beta, of shape (draws, clusters or 1, memories).
        values: "reinforcement" and "half_life" where the model has them, with a row for each draw.
    """
    predictors = predictors.of_memory
    clusters, steps = clusters_and_steps(data)
    by_draw = clusters, steps == 0, predictors.context
    by_draw = jax.tree.map(lambda x: np.resize(x, bucket(len(x))), by_draw)
    sizes = data.lengths if by_cluster else data.lengths.sum(keepdims=True)
    with jax.enable_x64(True):
        urns = tuple(np.array(x.transpose(2, 1, 0), float, order="C") for x in (ratio, beta))
        sums = np.zeros((len(sizes), 2, len(ratio)))
        fixed = jax.tree.map(np.array, (dict(values), predictors.without_context()))
        sums = np.asarray(_sums_over_lags(sums, urns, *fixed, by_draw, len(steps)))
    plain, by_lag = sums.transpose(1, 2, 0)
    with np.errstate(invalid="ignore"):
        return Inflation(1 + 2 * plain / sizes, np.where(by_lag == 0, 0, 1 - plain / by_lag))


@jax.jit
def _sums_over_lags(
    sums: Array,
    urns: tuple[Array, Array],
    values: dict[str, Array],
    predictors: Predictors,
    by_draw: tuple[Array, Array, Context],
    count: int,
) -> Array:
    """Add each pair of draws' correlation to `sums`, and that times their lag.

    The loop runs over the observations, and each array in it over the parameters' draws.
    """
    memories = range(len(urns[0]))
    effects = jax.vmap(predictors.effects, out_axes=-1)(values)

    def step(n: Array, state: tuple) -> tuple:
        cluster, is_first, context = jax.tree.map(lambda x: x[n], by_draw)
        inputs = effects.at(context)
        a, beta = ([x[jnp.minimum(cluster, len(x) - 1)] for x in field] for field in urns)
        a = a if inputs.reinforcement is None else [x * inputs.reinforcement for x in a]
        kept: Any = jnp.where(is_first, 0, 1 if inputs.retention is None else inputs.retention)
        (B, c, e), v, sums = jax.tree.map(lambda x: kept * x, state[0]), *state[1:]
        v = jax.tree.map(lambda x: kept**2 * x, v)

        share = 1 / (1 + added_up(B))
        s, by_lag, *u = (share * added_up(x) for x in (c, e, *v))
        B = [beta[j] * B[j] + a[j] for j in memories]
        c = [beta[j] * (c[j] + u[j]) + a[j] * (s + 1) for j in memories]
        e = [c[j] + beta[j] * e[j] + a[j] * by_lag for j in memories]
        v = [
            [
                beta[j] * (beta[i] * v[j][i] + u[j] * a[i]) + a[j] * (beta[i] * u[i] + a[i])
                for i in memories
            ]
            for j in memories
        ]
        row = jnp.minimum(cluster, len(sums) - 1)
        added = lax.dynamic_index_in_dim(sums, row) + jnp.stack([s, by_lag])[None]
        return (B, c, e), v, lax.dynamic_update_index_in_dim(sums, added, row, 0)

    zeros = [jnp.zeros_like(sums[0, 0]) for _ in memories]
    return lax.fori_loop(0, count, step, ((zeros,) * 3, [zeros for _ in memories], sums))[2]
