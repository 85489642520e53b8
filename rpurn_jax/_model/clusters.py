"""Each cluster's p0 as a function of standard noise, so that it follows the shared parameters.

A p0 is written as normalised independent Gamma variables that approximate its posterior. The
noise then gets its exact density, so the approximation decides only how fast a sampler mixes,
never what it converges to.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from rpurn_jax._core import by_draw, kernel
from rpurn_jax._core.packing import Packed
from rpurn_jax._core.urn import Parameters


class Clusters(NamedTuple):
    """By cluster: the log weight, the p0 that the noise maps to, and the approximation's centre."""

    log_weights: Array
    p0: Array
    centre: Array


def standardised_dirichlet(prior: Array, counts: Array, noise: Array) -> tuple[Array, Array]:
    """Map noise of shape (clusters, k) to p0, and return its log density under the prior.

    The Gammas' logarithms are shifted and scaled to about N(0, 1). Without that, clusters that
    are nearly alike make a funnel that NUTS cannot enter.
    """
    # A rough guess at the data's worth is enough.
    worth = jnp.where(counts > 0, 1 + counts / 8, 0).T
    shape = prior[:, None] + worth
    scale = jnp.sqrt(1 / shape + 1 / shape**2)
    log_gammas = jnp.log(shape) + scale * noise.T
    log_p0, log_sum = jax.nn.log_softmax(log_gammas, 0), jax.nn.logsumexp(log_gammas, 0)
    of_noise = (shape * log_gammas + jnp.log(scale)).sum(0) - jnp.exp(log_sum)
    return jnp.exp(log_p0).T, of_noise + _dirichlet_ratio(prior, worth, log_p0)


def weigh_clusters(
    urn: Parameters,
    factors: Array | None,
    prior: Array,
    packed: Packed,
    anchor: Array,
    noise: Array,
) -> Clusters:
    """Map noise to p0, for |b0| = 1 and B0 = 0. The weights leave out the urn's total weights.

    A cluster's likelihood is the product of (p0[colour] + memory) over its draws, and one Newton
    step gives the Gammas. A weight is the noise's exact density over the standard one.

    Args:
        urn: gives alpha and beta.
        factors: what covariates do to p0, if there are any.
        prior: (k,), the Dirichlet's concentrations.
        anchor: (k, clusters), in proportion to the p0 at which the likelihood is expanded.
        noise: (2, k, clusters), the normals and the exponentials.
    """
    cells, filled = (packed.colour, packed.cluster), packed.gaps >= 0
    memory = by_draw.remembered_weights(urn, packed)
    reference = jnp.maximum(anchor / anchor.sum(0, keepdims=True), 1e-12)

    # The chance that a draw came from b0 gives the slope and curvature of log(p0 + memory).
    own = by_draw.permanent_weights(reference.T, packed, factors)
    from_b0 = jnp.where(filled, own / (own + memory), 0)
    first, second = (
        jnp.zeros_like(reference).at[cells].add(x)
        for x in kernel.sum_together((from_b0, from_b0**2))
    )
    shape = prior[:, None] + second
    tilt = (first - second) / reference
    if factors is not None:
        # A colour that the covariates favour also takes more from the others when it grows.
        scale = from_b0 / by_draw.moved_totals(reference.T, packed, factors)
        taken = (by_draw.look_up(factors, packed.rows) * scale[..., None]).sum(0)
        tilt = tilt.at[:, packed.cluster].add(-taken.T)
    rate = _rates(shape, tilt)

    log_gammas, log_weights = _gammas(shape, *noise)
    log_gammas -= jnp.log(rate)
    log_gammas -= log_gammas.max(0, keepdims=True)
    gammas = jnp.exp(log_gammas)
    total = gammas.sum(0, keepdims=True)
    p0, log_p0 = gammas / total, log_gammas - jnp.log(total)

    # Unequal rates tilt the normalised Gammas away from a Dirichlet.
    log_weights = (log_weights - shape * jnp.log(rate)).sum(0)
    log_weights += shape.sum(0) * jnp.log((rate * p0).sum(0))
    log_weights += _dirichlet_ratio(prior, second, log_p0)

    own = by_draw.permanent_weights(p0.T, packed, factors)
    weights = kernel.in_blocks(jnp.where(filled, own + memory, 1))
    by_lane = kernel.sum_of_logs(weights.swapaxes(0, 1)).sum(0)
    return Clusters(log_weights.at[packed.cluster].add(by_lane), p0, shape / rate)


def _dirichlet_ratio(prior: Array, added: Array, log_p0: Array) -> Array:
    """Return the log of Dirichlet(prior) over Dirichlet(prior + added) at each cluster's p0.

    It leaves out the sum of log Gamma-function(prior + added), which the Gammas' own density
    would cancel.
    """
    total = prior.sum()
    normalisers = gammaln(total) - gammaln(prior).sum() - gammaln(total + added.sum(0))
    return normalisers - (added * log_p0).sum(0)


def _rates(shape: Array, tilt: Array) -> Array:
    """Return level - tilt, for the level at which shape / rate sums to 1."""
    level = (shape + tilt).max(0, keepdims=True)
    for _ in range(2):
        means = shape / (level - tilt)
        total = means.sum(0, keepdims=True)
        level += total * (total - 1) / (means**2 / shape).sum(0, keepdims=True)
    return level - tilt


def _gammas(shape: Array, normal: Array, exponential: Array) -> tuple[Array, Array]:
    """Return log Gamma(shape) variables, and their log weights plus log Gamma-function(shape).

    Gamma(s) is Gamma(s + 1) exp(-exponential / s), and Gamma(s + 1) is nearly the cube of a
    normal (Wilson and Hilferty, 1931). The weight corrects the "nearly".
    """
    mean = shape + 2 / 3
    root = 1 + normal / jnp.sqrt(9 * mean)
    log_mean, log_cube = jnp.log(mean), 3 * jnp.log(jnp.where(root > 0, root, 1))
    log_weight = (shape + 0.5) * log_mean + mean * (log_cube - root**3) - jnp.log(shape)
    log_weight += (normal**2 + math.log(2 * math.pi)) / 2
    return log_mean + log_cube - exponential / shape, jnp.where(root > 0, log_weight, -jnp.inf)
