"""The likelihood of packed draws under a clock or a reinforcement, with no padding.

The drawn colour's weight is b0[i] + alpha S. If the cluster last drew that colour `gap` steps and
the time `elapsed` ago, with the reinforcement g, then

    S = beta^(gap - 1) exp(-rate elapsed) (g + beta S_previous).

The urn's total weight is the same recurrence over the same draws, taken as all of one colour. It
needs an urn that is in range and starts empty. Any of its fields may have a row for each cluster.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpurn_jax._core.effects import Effects
from rpurn_jax._core.packed import look_up, permanent_weights, running_values
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.powers import added_up, integer_power
from rpurn_jax._core.urn import Parameters

INPUTS = frozenset({"codes", "mask", "factors", "reinforcement", "retention"})

# So many weights share a logarithm. No lane is shallower, and their product fits a float.
_GROUP = 4


def log_likelihoods(
    urn: Parameters, effects: Effects, lanes: Packed, clusters: int | None
) -> Array:
    """Return the sum of log psi over all draws, or over each of so many clusters."""

    def total(weights: Array, packed: Packed) -> Array:
        by_lane = _sum_of_logs(weights)
        if clusters is None:
            return by_lane.sum()
        return jax.ops.segment_sum(by_lane, packed.cluster, clusters)

    own, every = _weights_and_totals(urn, effects, lanes)
    return total(own, lanes) - total(every, lanes.colourless)


def log_terms(urn: Parameters, effects: Effects, lanes: Packed, slots: tuple) -> Array:
    """Return log psi of each draw, given its place in the lanes and in their `colourless` twin."""
    own, every = (
        x.ravel().at[places].get(unique_indices=True, mode="promise_in_bounds")
        for x, places in zip(_weights_and_totals(urn, effects, lanes), slots, strict=True)
    )
    return jnp.log(own / every)


def _weights_and_totals(urn: Parameters, effects: Effects, lanes: Packed) -> tuple[Array, Array]:
    """Return the drawn colour's weight and the urn's at each draw, and 1 in unfilled slots."""
    own = permanent_weights(urn.b0, lanes, effects.factors)
    own += remembered_weights(urn, effects, lanes)
    return jnp.where(lanes.gaps >= 0, own, 1), _totals(urn, effects, lanes.colourless)


def log_totals(urn: Parameters, effects: Effects, lanes: Packed) -> Array:
    """Return the sum of log(|b0| + |B_n|) over all draws."""
    return _sum_of_logs(_totals(urn, effects, lanes.colourless)).sum()


def remembered_weights(urn: Parameters, effects: Effects, lanes: Packed) -> Array:
    """Return the drawn colour's part of all the memories, shape (depth, lanes)."""
    kept = jnp.where(
        lanes.gaps > 0, 1 if effects.rate is None else effects.retention(lanes.elapsed), 0
    )
    added = 1 if effects.reinforcement is None else look_up(effects.reinforcement, lanes.sources)

    def of_memory(alpha: Array, beta: Array) -> Array:
        alpha, beta = _by_lane(alpha, lanes), _by_lane(beta, lanes)
        fade = kept * integer_power(beta, jnp.maximum(lanes.gaps - 1, 0))
        return alpha * running_values(beta * fade, added * fade, lanes.join_rounds)

    return added_up(map(of_memory, *(jnp.unstack(x, axis=-1) for x in urn[:2])))


def _totals(urn: Parameters, effects: Effects, colourless: Packed) -> Array:
    totals = _by_lane(jnp.atleast_1d(urn.b0).sum(-1), colourless)
    totals += remembered_weights(urn, effects, colourless)
    return jnp.where(colourless.gaps >= 0, totals, 1)


def _by_lane(values: Array, lanes: Packed) -> Array:
    return values[lanes.cluster][None] if values.ndim else values


def _sum_of_logs(weights: Array) -> Array:
    """Return each lane's. A logarithm costs more than all the rest of the work on a draw."""
    groups = weights.reshape(-1, _GROUP, weights.shape[-1])
    product = lax.optimization_barrier(groups.prod(1))
    return jnp.log(product).sum(0)
