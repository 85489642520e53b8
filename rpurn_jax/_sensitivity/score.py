"""The score-function estimator: d E[f] = Cov(f, d log P(draws)) + E[d f]."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._core import loops
from rpurn_jax._core.paths import by_row
from rpurn_jax._core.routes import Task
from rpurn_jax._core.simulate import draw
from rpurn_jax._core.step import Inputs
from rpurn_jax._core.urn import AnyUrn, MultiscaleUrn, with_memory_axis
from rpurn_jax._sensitivity.averaging import Estimates, Terms
from rpurn_jax._sensitivity.statistic import Statistic, to_vector

# The check that the score averages 0 needs a sample large enough for its own standard error.
_FEWEST_CHECKED = 100
_LARGEST_DEVIATION = 8


def paths(f: Statistic, theta: Array, keys: Array) -> Array:
    return draw(keys, with_memory_axis(f.urn(theta)), Inputs(), f.draws.size)


def score_terms(f: Statistic, theta: Array, keys: Array) -> Terms:
    draws = paths(f, theta, keys)

    # Each path gets its own copy of theta, so one gradient holds all their scores.
    def total(thetas: Array) -> Array:
        return by_row(with_memory_axis(f.urn(thetas)), Inputs(draws), Task(valid_codes=True)).sum()

    # Without the cast, `shard_map` would add up the scores of different devices.
    thetas = loops.varying_like(draws, jnp.broadcast_to(theta, (len(keys), len(theta))))
    scores = jax.grad(total)(thetas)
    values, slopes = (jax.vmap(g, (0, None))(draws, theta) for g in (f, jax.jacfwd(f, argnums=1)))
    return Terms(values, scores, slopes)


def score_is_blind(f: Statistic, theta: Array, estimates: Estimates, num_clusters: int) -> Array:
    """Mark the parameters whose effect lies in paths that the sample cannot hold.

    The score only reweights the paths drawn. It misses those that a parameter would make
    possible, and those too rare to turn up.
    """
    urn, num_steps = f.urn(theta), f.draws.size
    boundary = to_vector(_on_boundary(urn, num_steps, num_clusters))
    if num_clusters < _FEWEST_CHECKED:
        return boundary
    # Near a boundary, the mass that is missed shows as a score that does not average 0.
    mass = sum(x.sum() for x in jax.tree.leaves(urn)[2:])
    units = urn._each(lambda x, _: jnp.full_like(x, mass))._replace(beta=jnp.ones_like(urn.beta))
    rounding = 100 * jnp.finfo(theta.dtype).eps * num_steps / to_vector(units)
    off_centre = abs(estimates.score[0]) > _LARGEST_DEVIATION * estimates.score_stderr[0] + rounding
    return boundary | off_centre


def _on_boundary(urn: AnyUrn, num_steps: int, num_clusters: int) -> AnyUrn:
    if isinstance(urn, MultiscaleUrn):
        marks = urn._each(lambda x, _: jnp.zeros(x.shape, bool))._replace(b0=urn.b0 == 0)
        if urn.B0 is None:
            return marks
        unseen = urn.b0 == 0
        fleeting = (urn.beta == 0) & (unseen[None] & (urn.B0 > 0)).any()
        return marks._replace(
            alpha=(urn.alpha == 0) & fleeting.any(), beta=fleeting, B0=unseen[None] & (urn.B0 == 0)
        )
    alpha, beta, b0, B0 = jax.tree.leaves(urn)
    # These colours vanish after one step when beta = 0.
    fleeting = (beta == 0) & ((b0 == 0) & (B0 > 0)).any()
    # For beta > 1 the chance of these falls like beta^-n, while their effect does not.
    outgrown = (B0 == 0) & (num_steps * jnp.log(beta) > math.log(num_clusters) / 2)
    return urn._replace(
        alpha=(alpha == 0) & (fleeting | outgrown.any()),
        beta=fleeting,
        b0=b0 == 0,
        B0=(b0 + B0 == 0) | outgrown,
    )
