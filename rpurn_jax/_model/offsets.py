"""Coordinates for a pooled memory, which suit NUTS whether the clusters are alike or far apart.

Each cluster has mean + spread * offset. Where its data pins that sum, the mean and the spread can
move only if every offset moves with them. So the coordinate of the mean becomes the clusters' own
average, which the data tells, and each offset is measured in its posterior standard deviations.
Those come from a rough guess at the information, which changes no posterior. At a spread of 0 the
coordinates are the plain ones.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from rpurn_jax._model.sites import Take


def standardised_offsets(
    spreads: Mapping[str, Array], alpha_is_w: bool, take: Take, counts: Array
) -> tuple[dict[str, Array], Array]:
    """Return the plain coordinates of the means and the offsets, and the log Jacobian.

    Args:
        spreads: that of "alpha", of "beta" or of both.
        alpha_is_w: whether the coordinate of alpha_mean is the logit of w, which moves with beta.
    """
    lengths, averages = counts.sum(1), {name: take(f"{name}_mean", 1) for name in spreads}
    w, beta = (jax.nn.sigmoid(averages.get(x, jnp.zeros(1))) for x in ("alpha", "beta"))
    # Fisher's information of an observation on log alpha, for a weak memory. That on logit beta is
    # beta^2 times as much.
    information = (counts.shape[1] - 1) * w**2 * (1 - w) * (1 - beta) / (1 + beta + w * (1 - beta))
    blocks, log_jacobian = {}, jnp.zeros(())
    for name, spread in spreads.items():
        gain = spread**2 * information * (beta**2 if name == "beta" else 1)
        offsets, log_volume = _offsets(take(f"{name}_offset", len(lengths)), lengths, gain)
        blocks[f"{name}_offset"], log_jacobian = offsets, log_jacobian + log_volume
        blocks[f"{name}_mean"] = averages[name] - spread * (offsets @ lengths) / lengths.sum()
    if alpha_is_w and len(spreads) == 2:
        moved = jax.nn.softplus(blocks["beta_mean"]) - jax.nn.softplus(averages["beta"])
        blocks["alpha_mean"] += moved
    return blocks, log_jacobian


def _offsets(noise: Array, lengths: Array, gain: Array) -> tuple[Array, Array]:
    """Give the noise the precision 1 + gain (diag(N) - N N^T / sum(N)), for the lengths N.

    That is the offsets' own, given the clusters' average.
    """
    precision, shares = 1 + gain * lengths, lengths / lengths.sum()
    root, along = jnp.sqrt(shares @ (1 / precision)), shares / jnp.sqrt(precision)
    stretched = noise + gain * lengths.sum() / (root * (1 + root)) * along * (along @ noise)
    return stretched / jnp.sqrt(precision), -jnp.log(precision).sum() / 2 - jnp.log(root)
