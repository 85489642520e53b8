"""From a sampler's coordinates to the shared parameters and their log prior, in NumPy.

`parameters.py` defines both. Compiling that takes longer than a whole fit with the default priors,
so those are also worked out here, and a test holds the two together.
"""

import collections
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from rpurn_jax._model.parameters import (
    SPREAD_PRIOR,
    SpreadToConcentration,
    cluster_prior,
    draw_population,
)
from rpurn_jax._model.sites import CoordinateSites
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.batches import in_batches

Blocks = Mapping[str, np.ndarray]
Sizes = tuple[tuple[str, int], ...]


class Shared(NamedTuple):
    """The shared parameters at some points, with a row for each.

    Attributes:
        values: what to record, with |b0| as "total".
        alpha: in units of |b0|.
        weights: p0, or if each cluster has its own, the concentrations of their Dirichlet law.
    """

    log_prior: np.ndarray
    values: dict[str, np.ndarray]
    alpha: np.ndarray
    beta: np.ndarray
    weights: np.ndarray


def shared_parameters(
    spec: Specification, shares: np.ndarray
) -> tuple[Sizes, Callable[[Blocks], Shared]]:
    """Return the blocks of coordinates, and the function of them. `shares` are p0's origin."""
    if spec.priors or spec.design or spec.memories > 1 or "b0_total" not in spec.pin:
        return compiled(spec, shares)
    free = len(shares) - 1
    own = {"complete": [("p0", free)], "partial": [("p0_mean", free), ("concentration", 1)]}
    sizes = ("beta", 1), ("alpha", 1), *own.get(spec.pooling, [])
    return sizes, functools.partial(_by_default, float(spec.pin["b0_total"]), shares)


def compiled(spec: Specification, shares: np.ndarray) -> tuple[Sizes, Callable[[Blocks], Shared]]:
    fixed = jax.device_put((spec, np.zeros((1, len(shares))), shares))
    return block_sizes(draw_population, *fixed), in_batches(jax.tree_util.Partial(_any, *fixed))


def block_sizes(draw: Callable, spec: Specification, counts: Array, shares: Array) -> Sizes:
    """Return the name and length of each block of coordinates that `draw` reads, in its order."""
    origin = _origin.eval_shape(draw, spec, counts, shares)
    return tuple((name, x.size) for name, x in origin.items())


@functools.partial(jax.jit, static_argnums=0)
def _origin(draw: Callable, spec: Specification, counts: Array, shares: Array) -> dict[str, Array]:
    blocks: dict[str, Array] = collections.OrderedDict()
    sites = CoordinateSites(lambda name, n: blocks.setdefault(name, jnp.zeros(n)), counts, shares)
    draw(sites, spec, len(counts))
    return blocks


def _any(spec: Specification, counts: Array, shares: Array, blocks: Mapping[str, Array]) -> Shared:
    sites = CoordinateSites(lambda name, _: blocks[name], counts, shares)
    found = draw_population(sites, spec, len(counts))
    weights = found.p0 if spec.pooling == "complete" else cluster_prior(spec, found).concentration
    values, alpha = sites.values | {"total": found.b0_total}, found.alpha / found.b0_total
    return Shared._make((sites.log_prior, values, alpha, found.beta, weights))


def _by_default(total: float, shares: np.ndarray, blocks: Blocks) -> Shared:
    # Much further out, the odds would overflow.
    length, strength = blocks["beta"][:, 0], np.minimum(blocks["alpha"][:, 0], 600)
    beta = np.clip(special.expit(length), np.finfo(float).tiny, 1 - np.finfo(float).eps)
    alpha = (1 - beta) * np.exp(strength)
    log_prior = _logit_of_beta_law(length, 1, 1) + _logit_of_beta_law(blocks["alpha"][:, 0], 1, 1)
    values = {"beta": beta, "alpha": total * alpha, "total": np.full(len(beta), total)}
    weights = np.ones((len(beta), len(shares)))
    for name in blocks.keys() & {"p0", "p0_mean"}:
        log_p0 = _broken_stick(blocks[name], shares)
        weights = values[name] = np.maximum(np.exp(log_p0), np.finfo(float).tiny)
        log_prior += log_p0.sum(1) + special.gammaln(len(shares))
    if "concentration" in blocks:
        logit = blocks["concentration"][:, 0]
        values["concentration"] = SpreadToConcentration()(special.expit(np.minimum(logit, 36)))
        weights = weights * values["concentration"][:, None]
        log_prior += _logit_of_beta_law(logit, *SPREAD_PRIOR)
    return Shared(log_prior, values, alpha, beta, weights)


def _logit_of_beta_law(logit: np.ndarray, a: float, b: float) -> np.ndarray:
    """Return the log density of the logit of a Beta(a, b) variable."""
    return (a + b) * special.log_expit(logit) - b * logit - special.betaln(a, b)


def _broken_stick(logits: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return log p0, where each logit is that of a colour's share of what the earlier ones left."""
    logits = logits + np.log(origin[:-1] / origin[:0:-1].cumsum()[::-1])
    log_p0 = np.zeros((len(logits), len(origin)))
    log_p0[:, :-1] = special.log_expit(logits)
    log_p0[:, 1:] += (log_p0[:, :-1] - logits).cumsum(1)
    return log_p0
