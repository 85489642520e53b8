"""Three ways to give a model's parameters their values: at random, from coordinates, by NumPyro.

The model is written once against `Sites`. Only the last way touches NumPyro's stack of handlers,
which all threads share, so a fit is safe beside another.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.scipy.special import gammaln
from numpyro import distributions as dist

# Takes blocks of coordinates by name and size, and returns parameters with their log Jacobian.
Chart = Callable[[Callable[[str, int], Array]], tuple[dict[str, Array], Any]]


class NonCentred(dist.TransformedDistribution):
    """A prior whose base variable makes a better coordinate than the parameter itself."""


class Sites:
    """Gives each parameter a value, and keeps them in `values`."""

    def __init__(self) -> None:
        self.values: dict[str, Array] = {}

    def sample(self, name: str, prior: Any, num_clusters: int | None = None) -> Array:
        """Return a parameter with this prior or fixed value: one, or one for each cluster."""
        if not isinstance(prior, dist.Distribution):
            return self.record(name, jnp.asarray(prior, float))
        batch_shape = () if num_clusters is None else (num_clusters,)
        self.values[name] = jnp.asarray(self._draw(name, prior, batch_shape))
        return self.values[name]

    def record(self, name: str, value: Any) -> Array:
        """Keep a value that follows from others."""
        self.values[name] = jnp.asarray(value)
        return self.values[name]

    def reparameterise(self, chart: Chart) -> None:
        """Offer better coordinates for parameters that are yet to be sampled."""

    def _draw(self, name: str, prior: Any, batch_shape: tuple[int, ...]) -> Any:
        raise NotImplementedError


class RandomSites(Sites):
    """Draws from the prior."""

    def __init__(self, key: Array) -> None:
        super().__init__()
        self._key = key

    def _draw(self, name: str, prior: Any, batch_shape: tuple[int, ...]) -> Array:
        self._key, key = jax.random.split(self._key)
        return prior.expand(batch_shape).sample(key)


class NumPyroSites(Sites):
    """Leaves each parameter to whatever handlers are at work."""

    def record(self, name: str, value: Any) -> Array:
        return super().record(name, numpyro.deterministic(name, jnp.asarray(value)))

    def _draw(self, name: str, prior: Any, batch_shape: tuple[int, ...]) -> Any:
        with numpyro.plate("cluster", *batch_shape) if batch_shape else contextlib.nullcontext():
            return numpyro.sample(name, prior)


class CoordinateSites(Sites):
    """Reads each parameter off unconstrained coordinates, and adds up their `log_prior`.

    Args:
        take: given a parameter's name and a size, returns that many coordinates.
        counts: (clusters, k). With `shares`, they make 0 a good start, and change no posterior.
        shares: (k,), where the origin puts a simplex.
    """

    def __init__(self, take: Callable[[str, int], Array], counts: Array, shares: Array) -> None:
        super().__init__()
        self._take, self._counts, self._shares = take, counts, shares
        self.log_prior = jnp.zeros(())
        self._reparameterised: dict[str, Array] = {}

    def reparameterise(self, chart: Chart) -> None:
        values, log_jacobian = chart(self._take)
        self._reparameterised |= values
        self.log_prior += log_jacobian

    def _draw(self, name: str, prior: Any, batch_shape: tuple[int, ...]) -> Array:
        if (value := self._reparameterised.get(name)) is not None:
            self.log_prior += jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
            return value
        if isinstance(prior, NonCentred):
            base = self._draw(name, prior.base_dist, batch_shape)
            return jnp.asarray(dist.transforms.ComposeTransform(prior.transforms)(base))
        if isinstance(prior, dist.Dirichlet) and batch_shape:
            noise = self._take(name, self._counts.size).reshape(self._counts.shape)
            value, log_density = standardised_dirichlet(prior.concentration, self._counts, noise)
            self.log_prior += log_density.sum()
            return value
        transform: Any = dist.biject_to(prior.support)
        shape = transform.inverse_shape((*batch_shape, *prior.event_shape))
        free = self._take(name, math.prod(shape)).reshape(shape)
        if isinstance(transform, dist.transforms.StickBreakingTransform):
            free += jnp.broadcast_to(transform.inv(self._shares), shape)
        value = transform(free)
        self.log_prior += jnp.sum(transform.log_abs_det_jacobian(free, value))
        self.log_prior += jnp.sum(prior.log_prob(value))
        return value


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
    normalisers = gammaln(prior.sum()) - gammaln(prior).sum() - gammaln(shape.sum(0))
    return jnp.exp(log_p0).T, of_noise + normalisers - (worth * log_p0).sum(0)
