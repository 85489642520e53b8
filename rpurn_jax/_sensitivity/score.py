"""The score-function estimator: d E[f] = Cov(f, d log P(draws)) + E[d f]."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._core.sampler import draw_paths
from rpurn_jax._core.scan import path_log_likelihood
from rpurn_jax._core.urn import Parameters
from rpurn_jax._sensitivity.averaging import Estimates, Terms
from rpurn_jax._sensitivity.statistic import Statistic, to_vector

# The check that the score averages 0 needs a sample large enough for its own standard error.
_FEWEST_CHECKED = 100
_LARGEST_DEVIATION = 8


def paths(f: Statistic, theta: Array, keys: Array) -> Array:
    return draw_paths(keys, f.urn(theta).broadcast_to((len(keys),)), f.draws.size)


def score_terms(f: Statistic, theta: Array, keys: Array) -> Terms:
    def terms(draws: Array) -> Terms:
        score = to_vector(jax.grad(path_log_likelihood)(f.urn(theta), draws))
        return Terms(f(draws, theta), score, jax.jacfwd(f, argnums=1)(draws, theta))

    return jax.vmap(terms)(paths(f, theta, keys))


def score_is_blind(f: Statistic, theta: Array, found: Estimates, num_clusters: int) -> Array:
    """Mark the parameters whose effect lies in paths that the sample cannot hold.

    The score only reweights the paths drawn. It misses those that a parameter would make
    possible, and those too rare to turn up.
    """
    urn, num_steps = f.urn(theta), f.draws.size
    boundary = to_vector(_on_boundary(urn, num_steps, num_clusters))
    if num_clusters < _FEWEST_CHECKED:
        return boundary
    # Near a boundary, the mass that is missed shows as a score that does not average 0.
    mass = sum(x.sum() for x in jax.tree.leaves(urn[2:]))
    units = urn.each(lambda x, _: jnp.full_like(x, mass))._replace(beta=jnp.ones_like(urn.beta))
    rounding = 100 * jnp.finfo(theta.dtype).eps * num_steps / to_vector(units)
    off_centre = abs(found.score[0]) > _LARGEST_DEVIATION * found.score_stderr[0] + rounding
    return boundary | off_centre


def _on_boundary(urn: Parameters, num_steps: int, num_clusters: int) -> Parameters:
    alpha, beta, b0, B0 = urn
    if B0 is None:
        return urn.each(lambda x, _: jnp.zeros(x.shape, bool))._replace(b0=b0 == 0)
    # These colours vanish after one step when beta = 0.
    fleeting = (beta == 0) & ((b0 == 0) & (B0 > 0)).any()
    # For beta > 1 the chance of these falls like beta^-n, while their effect does not.
    outgrown = (B0 == 0) & (num_steps * jnp.log(beta) > math.log(num_clusters) / 2)
    return Parameters(
        alpha=(alpha == 0) & (fleeting | outgrown.any()),
        beta=fleeting,
        b0=b0 == 0,
        B0=(b0 + B0 == 0) | outgrown,
    )
