"""Each cluster's p0 as a function of standard noise, so that it follows the shared parameters.

A p0 is written as normalised independent Gamma variables that approximate its posterior. The
noise then gets its exact density, so the approximation decides only how fast a sampler mixes,
never what it converges to.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.sharding import PartitionSpec

from rpurn_jax._core import fused, generalised
from rpurn_jax._core.effects import Effects
from rpurn_jax._core.packed import look_up, moved_totals, permanent_weights
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.urn import Parameters

_FEW_COLOURS = 16


class Clusters(NamedTuple):
    """By cluster: the log weight, the p0 that the noise maps to, and the approximation's centre."""

    log_weights: Array
    p0: Array
    centre: Array


def weigh_clusters(
    urn: Parameters,
    effects: Effects,
    prior: Array,
    packed: Packed,
    anchor: Array,
    noise: Array,
) -> Clusters:
    """Map noise to p0, for |b0| = 1 and B0 = 0. The weights add up to the whole log density.

    A cluster's likelihood is the product of (p0[colour] + memory) over its draws, and one Newton
    step gives the Gammas. A weight is the noise's exact density over the standard one. The first
    cluster's also holds the urn's total weights, which no p0 changes.

    Args:
        urn: gives alpha and beta.
        effects: those of the draws' context.
        prior: (k,), the Dirichlet's concentrations.
        packed: by cluster. On a mesh, each device sums over its own lanes.
        anchor: (k, clusters), the p0 at which the likelihood is expanded.
        noise: (2, k, clusters), the normals and the exponentials.
    """
    if packed.mesh is None:
        return _weigh(lambda x: x, packed, urn, effects, prior, anchor, noise)

    def share(lanes: Packed, rest: tuple) -> Clusters:
        own = jax.tree.map(lambda x: x[0], lanes)
        return _weigh(functools.partial(lax.psum, axis_name="clusters"), own, *rest)

    specs = PartitionSpec("clusters"), PartitionSpec()
    sharded = jax.shard_map(
        share, mesh=packed.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
    )
    return sharded(dataclasses.replace(packed, mesh=None), (urn, effects, prior, anchor, noise))


def _weigh(
    over_devices: Callable[[Any], Any],
    packed: Packed,
    urn: Parameters,
    effects: Effects,
    prior: Array,
    anchor: Array,
    noise: Array,
) -> Clusters:
    factors, filled = effects.factors, packed.gaps >= 0
    if effects.inputs <= fused.INPUTS:
        memory = fused.remembered_weights(urn, packed)
        totals = fused.log_totals(urn, packed, fused.memory_lengths(urn.beta, urn.alpha))
    else:
        memory = generalised.remembered_weights(urn, effects, packed)
        totals = generalised.log_totals(urn, effects, packed)
    second, tilt = over_devices(_expansion(jnp.maximum(anchor, 1e-12), memory, packed, factors))
    shape = prior[:, None] + second
    rate = _rates(shape, tilt)
    p0, log_weights = _normalised_gammas(prior, second, rate, *noise)

    own = permanent_weights(p0.T, packed, factors)
    weights = fused.in_blocks(jnp.where(filled, own + memory, 1))
    by_lane = fused.sum_of_logs(weights.swapaxes(0, 1)).sum(0)
    start = jnp.where(jnp.arange(len(log_weights)) == 0, -totals, 0)
    log_weights += over_devices(start.at[packed.cluster].add(by_lane))
    return Clusters(log_weights, p0, shape / rate / _over_colours(shape / rate))


def _expansion(
    anchor: Array, memory: Array, packed: Packed, factors: Array | None
) -> tuple[Array, Array]:
    """Match the likelihood's slope and curvature at the anchor by p0^power exp(tilt p0).

    Both come from the chance that each draw came from b0. Return the power and the tilt.
    """
    own = permanent_weights(anchor.T, packed, factors)
    from_b0 = jnp.where(packed.gaps >= 0, own / (own + memory), 0)
    first, second = (
        jnp.zeros_like(anchor).at[packed.colour, packed.cluster].add(x)
        for x in fused.sum_together((from_b0, from_b0**2))
    )
    tilt = (first - second) / anchor
    if factors is not None:
        # A colour that the covariates favour also takes more from the others when it grows.
        scale = from_b0 / moved_totals(anchor.T, packed, factors)
        taken = (look_up(factors, packed.rows) * scale[..., None]).sum(0)
        tilt = tilt.at[:, packed.cluster].add(-taken.T)
    return second, tilt


def _rates(shape: Array, tilt: Array) -> Array:
    """Return level - tilt, for the level at which shape / rate sums to 1."""
    level = _over_colours(shape + tilt, jnp.maximum)
    for _ in range(2):
        inverse = 1 / (level - tilt)
        total = _over_colours(shape * inverse)
        level += total * (total - 1) / _over_colours(shape * inverse**2)
    return level - tilt


def _normalised_gammas(
    prior: Array, added: Array, rate: Array, normal: Array, exponential: Array
) -> tuple[Array, Array]:
    """Return p0, and the log of its Dirichlet(prior) density over the one that it was drawn from.

    It comes from Gamma(prior + added) variables with these rates. Gamma(s) is Gamma(s + 1) times
    exp(-exponential / s), and Gamma(s + 1) is nearly the cube of a normal (Wilson and Hilferty,
    1931). The weight corrects the "nearly". Every cluster has a colour with s >= 1, that of its
    first draw, so the sum of its Gammas cannot underflow.
    """
    shape = prior[:, None] + added
    mean = shape + 2 / 3
    root = jnp.maximum(1 + normal / (3 * jnp.sqrt(mean)), 0)
    cube = mean * root**3
    gammas = cube * jnp.exp(-exponential / shape)
    total = _over_colours(gammas / rate)

    terms = prior[:, None] * jnp.log(cube / rate) + jnp.log(jnp.sqrt(mean) * root**2 / shape)
    terms += normal**2 / 2 - cube + added * exponential / shape
    size, constant = _over_colours(shape), len(prior) * math.log(2 * math.pi) / 2
    log_weights = _over_colours(lax.optimization_barrier(terms)) - prior.sum() * jnp.log(total)
    log_weights += size * jnp.log(_over_colours(gammas)) - gammaln(size)
    log_weights += gammaln(prior.sum()) - gammaln(prior).sum() + constant
    return gammas / rate / total, jnp.where(log_weights[0] < jnp.inf, log_weights[0], -jnp.inf)


def _over_colours(x: Array, combine: Any = jnp.add) -> Array:
    """Reduce the first axis to length 1."""
    if len(x) > _FEW_COLOURS:
        return combine.reduce(x, axis=0, keepdims=True)
    # On a CPU, XLA's own reduction over so short an axis takes several times as long.
    return functools.reduce(combine, jnp.split(x, len(x)))
