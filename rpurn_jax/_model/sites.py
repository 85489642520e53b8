"""Ways to give parameters their values: at random, by NumPyro, from a sample or from coordinates.

The model is written once against `Sites`. Only `NumPyroSites` touch NumPyro's stack of handlers,
which all threads share, so a fit is safe beside another.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import gammaln
from numpyro import distributions as dist

from rpurn_jax._core.randomness import seeded_key
from rpurn_jax._model.laws import Dirichlet, Law

# Given a block's name and a size, returns that many coordinates.
Take = Callable[[str, int], Any]
# Takes blocks of coordinates, and returns parameters with their log Jacobian.
Reparameterisation = Callable[[Take], tuple[dict[str, Array], Any]]
# Takes blocks of coordinates and the clusters' counts, and returns the same blocks, changed, with
# their log Jacobian.
ChangeOfCoordinates = Callable[[Take, Array], tuple[dict[str, Array], Any]]


class Sites:
    """Gives each parameter a value, and keeps them in `values`.

    JAX works on one point, and NumPy on many at once. A value has the shape (*points, *own axes),
    after a first axis of clusters if they differ in it, so that the two kinds broadcast.

    Attributes:
        points: () in JAX, and (count,) in NumPy.
        xp: that library.
    """

    def __init__(self, points: tuple[int, ...] = ()) -> None:
        self.points, self.values = points, dict[str, Any]()
        self.xp: Any = np if points else jnp

    def sample(self, name: str, prior: Any, num_clusters: int | None = None) -> Any:
        """Return a parameter with this prior or fixed value: one, or one for each cluster."""
        if not isinstance(prior, (Law, dist.Distribution)):
            return self.record(name, self.constant(prior))
        clusters = () if num_clusters is None else (num_clusters,)
        self.values[name] = self.xp.asarray(self._draw(name, prior, clusters))
        return self.values[name]

    def record(self, name: str, value: Any) -> Any:
        """Keep a value that follows from others."""
        self.values[name] = self.xp.asarray(value)
        return self.values[name]

    def constant(self, value: Any) -> Any:
        """Return the same value at every point."""
        return self.xp.full((*self.points, *np.shape(value)), value, float)

    def reparameterise(self, reparameterisation: Reparameterisation) -> None:
        """Offer better coordinates for parameters that are yet to be sampled."""

    def change_coordinates(self, change: ChangeOfCoordinates) -> None:
        """Offer the same by way of their usual coordinates, so that it serves any prior."""

    def _draw(self, name: str, prior: Any, clusters: tuple[int, ...]) -> Any:
        raise NotImplementedError


class RandomSites(Sites):
    """Draws so many points from the prior, in NumPy."""

    def __init__(self, rng: np.random.Generator, count: int) -> None:
        super().__init__((count,))
        self._rng = rng

    def _draw(self, name: str, prior: Any, clusters: tuple[int, ...]) -> np.ndarray:
        return draw(self._rng, prior, clusters + self.points)


def draw(rng: np.random.Generator, prior: Any, batch_shape: tuple[int, ...]) -> np.ndarray:
    """Return independent values from the prior's own `draw`, or else from compiled code.

    An improper prior has none, and gives NaN.
    """
    if _is_improper(prior):
        return np.full(batch_shape + prior.event_shape, np.nan)
    if isinstance(prior, dist.Dirichlet):
        # JAX takes seconds to compile its Gamma variables.
        prior = Dirichlet(np.asarray(prior.concentration))
    if hasattr(prior, "draw"):
        return prior.draw(rng, batch_shape)
    with jax.numpy_rank_promotion("allow"):
        return np.array(_drawn(rng.integers(2**31), prior, batch_shape))


def _is_improper(prior: Any) -> bool:
    # A masked distribution is NumPyro's other flat prior. Its draws would be those of its base.
    if isinstance(prior, dist.ImproperUniform | dist.MaskedDistribution):
        return True
    return hasattr(prior, "base_dist") and _is_improper(prior.base_dist)


@functools.partial(jax.jit, static_argnums=2)
def _drawn(seed: Array, prior: Any, batch_shape: tuple[int, ...]) -> Array:
    return prior.expand(batch_shape).sample(seeded_key(seed))


class NumPyroSites(Sites):
    """Leaves each parameter to whatever handlers are at work."""

    _plate = "cluster"

    def record(self, name: str, value: Any) -> Array:
        return super().record(name, numpyro.deterministic(name, jnp.asarray(value)))

    def _draw(self, name: str, prior: Any, clusters: tuple[int, ...]) -> Any:
        law = as_distribution(prior)
        with numpyro.plate(self._plate, *clusters) if clusters else contextlib.nullcontext():
            value = numpyro.sample(name, law)
        given, needed = np.shape(value), clusters + law.event_shape
        if any(x not in (1, y) for x, y in zip(given[::-1], needed[::-1], strict=False)):
            raise ValueError(
                f"{name} was given with the shape {given}, and this data needs {needed}. To apply "
                "a fit to other clusters or categories, use fit.model."
            )
        return value


class NewClusterSites(NumPyroSites):
    """Samples the own parameters of further clusters, as "new_p0" and so on, given the `shared`."""

    _plate = "new_cluster"

    def __init__(self, shared: dict[str, Any]) -> None:
        super().__init__()
        self._shared = shared

    def record(self, name: str, value: Any) -> Array:
        return Sites.record(self, name, value)

    def _draw(self, name: str, prior: Any, clusters: tuple[int, ...]) -> Any:
        return super()._draw(f"new_{name}", prior, clusters) if clusters else self._shared[name]


class GivenSites(Sites):
    """Takes each parameter from one sample, and keeps its log density in `log_priors`."""

    def __init__(self, sample: dict[str, Array]) -> None:
        super().__init__()
        self._sample, self.log_priors = sample, dict[str, Array]()

    def _draw(self, name: str, prior: Any, clusters: tuple[int, ...]) -> Array:
        self.log_priors[name] = as_distribution(prior).log_prob(self._sample[name])
        return self._sample[name]


class CoordinateSites(Sites):
    """Reads each parameter off unconstrained coordinates, and adds up their `log_prior`.

    NumPy serves for parameters that all clusters share, and whose prior is a `Law` or a value.

    Args:
        take: returns a block's coordinates, shape (*points, size).
        shares: (k,), where the origin puts a simplex.
        counts: (clusters, k). With `shares`, they make 0 a good start, and change no posterior.
    """

    def __init__(
        self, take: Take, shares: Any, counts: Any = None, points: tuple[int, ...] = ()
    ) -> None:
        super().__init__(points)
        self._take, self._counts, self._shares = take, counts, shares
        self.log_prior = self.xp.zeros(points)
        self._reparameterised: dict[str, Array] = {}

    def reparameterise(self, reparameterisation: Reparameterisation) -> None:
        values, log_jacobian = reparameterisation(self._take)
        self._reparameterised |= values
        self.log_prior += log_jacobian

    def change_coordinates(self, change: ChangeOfCoordinates) -> None:
        take, (blocks, log_jacobian) = self._take, change(self._take, self._counts)
        self._take = lambda name, size: blocks[name] if name in blocks else take(name, size)
        self.log_prior += log_jacobian

    def _draw(self, name: str, prior: Any, clusters: tuple[int, ...]) -> Any:
        if (value := self._reparameterised.get(name)) is not None:
            log_density = jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)
        elif clusters and isinstance(prior, (Dirichlet, dist.Dirichlet)):
            noise = self._free(name, self._counts.shape)
            value, log_density = standardised_dirichlet(prior.concentration, self._counts, noise)
        elif isinstance(prior, Law):
            free = self._free(name, clusters + prior.free_shape)
            if isinstance(prior, Dirichlet):
                free = free + prior.coordinates(self._shares)
            value, log_density = prior.constrain(free)
        else:
            transform: Any = dist.biject_to(prior.support)
            free = self._free(name, transform.inverse_shape(clusters + prior.event_shape))
            if isinstance(transform, dist.transforms.StickBreakingTransform):
                free += jnp.broadcast_to(transform.inv(self._shares), free.shape)
            value = transform(free)
            log_jacobian = jnp.sum(transform.log_abs_det_jacobian(free, value))
            log_density = log_jacobian + jnp.sum(prior.log_prob(value))
        self.log_prior += log_density if self.points else log_density.sum()
        return value

    def _free(self, name: str, shape: tuple[int, ...]) -> Any:
        return self._take(name, math.prod(shape)).reshape(self.points + shape)


def as_distribution(prior: Any) -> Any:
    return prior.distribution() if isinstance(prior, Law) else prior


def standardised_dirichlet(prior: Array, counts: Array, noise: Array) -> tuple[Array, Array]:
    """Map noise of shape (clusters, k) to p0, and return its log density under the prior.

    The noise is mapped to about the quantiles of the Gammas' logarithms. Without that, clusters
    that are nearly alike make a funnel that NUTS cannot enter.
    """
    # A rough guess at the data's worth is enough.
    worth = jnp.where(counts > 0, 1 + counts / 8, 0).T
    shape = prior[:, None] + worth
    # A small shape has a long lower tail alone. Stretching the upper one as far would overflow.
    width, tail, noise = 1 / jnp.sqrt(1 + shape), 1 / (shape * (1 + shape)), noise.T
    log_gammas = jnp.log(shape + 0.5) + width * noise + tail * jax.nn.log_sigmoid(1.7 * noise)
    scale = width + 1.7 * tail * jax.nn.sigmoid(-1.7 * noise)
    log_p0, log_sum = jax.nn.log_softmax(log_gammas, 0), jax.nn.logsumexp(log_gammas, 0)
    of_noise = (shape * log_gammas + jnp.log(scale)).sum(0) - jnp.exp(log_sum)
    normalisers = gammaln(prior.sum()) - gammaln(prior).sum() - gammaln(shape.sum(0))
    return jnp.exp(log_p0).T, of_noise + normalisers - (worth * log_p0).sum(0)
