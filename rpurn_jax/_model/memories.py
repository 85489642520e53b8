"""The priors of several memories, and coordinates in which a needless one does no harm."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from rpurn_jax._model.laws import Beta
from rpurn_jax._model.sites import Take, as_distribution, draw


class _Increasing(dist.constraints.Constraint):
    """Vectors whose entries rise, and each lie in `base`."""

    event_dim = 1

    def __init__(self, base: Any) -> None:
        self.base = base

    def __call__(self, x: Any) -> Any:
        return self.base(x).all(-1) & (x[..., 1:] >= x[..., :-1]).all(-1)

    def feasible_like(self, prototype: Any) -> Any:
        return dist.biject_to(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple:
        return (self.base,), (("base",), {})


@dist.biject_to.register(_Increasing)
def _to_increasing(constraint: _Increasing) -> Any:
    steps = [dist.transforms.OrderedTransform(), dist.biject_to(constraint.base)]
    return dist.transforms.ComposeTransform(steps)


class Sorted(dist.Distribution):
    """So many independent draws from a `Law` or a distribution, put in rising order."""

    pytree_data_fields = ("each",)

    def __init__(self, each: Any, count: int) -> None:
        self.each = each
        super().__init__(event_shape=(count,))

    @property
    def base(self) -> Any:
        return as_distribution(self.each).expand(self.event_shape)

    @dist.constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> _Increasing:  # type: ignore[override]
        return _Increasing(self.base.support)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.sort(self.base.sample(key, sample_shape), axis=-1)

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        return np.sort(draw(rng, self.each, batch_shape + self.event_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        orders = np.array(list(itertools.permutations(range(self.event_shape[0]))))
        each = jnp.vectorize(lambda x: self.base.log_prob(x).sum(), signature="(m)->()")
        return jax.nn.logsumexp(each(jnp.asarray(value)[..., orders]), -1)


class SharedOdds(dist.Distribution):
    """The law of scale_j w_j / (1 - W), where W has the law `share`, and is split evenly at random.

    So the share of the urn that is memory has the same prior, however many memories hold it.
    """

    support = dist.constraints.independent(dist.constraints.positive, 1)
    pytree_data_fields = ("share", "scale")

    def __init__(self, share: Beta, scale: Array) -> None:
        self.share, self.scale = share, scale
        super().__init__(scale.shape[:-1], scale.shape[-1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, keys = (*sample_shape, *self.scale.shape), jax.random.split(key)
        odds = jnp.exp(self.share.logit_distribution().sample(keys[0], (*shape[:-1], 1)))
        parts = jax.random.exponential(keys[1], shape)
        return jnp.broadcast_to(self.scale, shape) * odds * parts / parts.sum(-1, keepdims=True)

    def draw(self, rng: np.random.Generator, batch_shape: tuple[int, ...]) -> np.ndarray:
        odds = np.exp(self.share.draw_logits(rng, (*batch_shape, 1)))
        return odds * rng.dirichlet(np.ones(self.event_shape), batch_shape) * self.scale

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value, scale = jnp.broadcast_arrays(value, self.scale)
        log_odds, count = jnp.log((value / scale).sum(-1)), self.event_shape[0]
        of_odds = self.share.logit_distribution().log_prob(log_odds) - count * log_odds
        return of_odds + math.lgamma(count) - jnp.log(scale).sum(-1)


def from_nearest_memory(
    take: Take, prior: Sorted, scale: Callable[[Array], Array]
) -> tuple[dict[str, Array], Array]:
    """Return alpha and beta at some coordinates, with the log Jacobian.

    `scale` takes the betas, and returns what turns each memory's odds into its alpha.

    Even data with one memory tells which single memory is nearest to them all. The blocks "alpha"
    and "beta" are the logits of its w and beta. What data may not tell is kept apart: how w is
    split, and the gaps between the logits of beta. Nearest means that it has the same energy, and
    the same mean age under it, so that a faint memory counts for little at any distance.
    """
    count, to_beta = prior.event_shape[0], dist.biject_to(prior.base.support)
    length, strength = take("beta", 1), take("alpha", 1)
    log_split = jax.nn.log_softmax(jnp.pad(take("alpha_split", count - 1), (1, 0)))
    gaps = take("beta_gaps", count - 1)
    offsets = jnp.pad(jnp.cumsum(2 * jax.nn.softplus(gaps)), (1, 0))

    # In continuous time, each memory is height * exp(-rate * age).
    rates, heights = jnp.exp(-offsets), jnp.exp(log_split - offsets)
    both = rates[:, None] + rates[None]
    energies = jnp.outer(heights, heights) / both
    energy, moment = energies.sum(), (energies / both).sum()
    logits = length + offsets + jnp.log(energy / (2 * moment))
    beta = jnp.asarray(to_beta(logits))
    log_odds = strength + log_split - jnp.log(4 * moment) / 2
    log_alpha = log_odds + jnp.log(scale(beta))

    # Given the split and the gaps, the other two blocks are only shifted.
    log_jacobian = log_alpha.sum() + jax.nn.log_sigmoid(gaps).sum()
    log_jacobian += jnp.sum(to_beta.log_abs_det_jacobian(logits, beta))
    return {"alpha": jnp.exp(log_alpha), "beta": beta}, log_jacobian
