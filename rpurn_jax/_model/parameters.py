"""The model's parameters, each with its prior. This is the one place that lists them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from rpurn_jax._core.urn import Parameters
from rpurn_jax._model.sites import NonCentred, Sites
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.density import Hints

# The scalar and the vector parameters, in the order in which results list them. A result has
# every parameter that is sampled, so that its draws can be handed back to the NumPyro model.
SCALARS = ("alpha", "beta", "gamma", "lam", "concentration", "b0_total", "alpha_ratio")
VECTORS = ("p0", "b0", "B0", "p0_mean", "b0_mean")
_STRENGTHS = ("alpha", "b0_total", "alpha_ratio")
_LARGEST_CONCENTRATION = 1e9


class Population(NamedTuple):
    """What comes before the clusters' own p0. `p0` is None if nothing is shared."""

    alpha: Array
    beta: Array
    b0_total: Array
    p0: Any
    concentration: Any


def draw_population(sites: Sites, spec: Specification, num_clusters: int) -> Population:
    priors, pooling = spec.priors, spec.pooling
    each = num_clusters if spec.memory_by_cluster else None
    beta = sites.sample("beta", priors.get("beta", dist.Uniform()), each)

    p0, total, p0_name = None, spec.pin.get("b0_total"), "p0" + "_mean" * (pooling == "partial")
    if "b0" in priors:
        prior = priors["b0"]
        if isinstance(prior, dist.Distribution) and not prior.event_shape:
            prior = prior.expand((spec.num_colours,)).to_event(1)
        name = p0_name.replace("p0", "b0")
        b0 = sites.sample(name, prior, num_clusters if pooling == "none" else None)
        total = b0.sum(-1)
        p0 = sites.record(p0_name, b0 / total[..., None])

    # By default w is uniform, and alpha / |b0| is its odds times this.
    unit = 1 - beta if spec.beta_below_one else 1.0
    if "alpha" in priors:
        alpha = sites.sample("alpha", priors["alpha"], each)
    elif total is None:
        alpha = sites.record("alpha", spec.pin["alpha"])
        total = sites.sample("b0_total", _scaled_odds(alpha / unit, power=-1.0), each)
    elif jnp.ndim(total) and each is None:
        # The clusters have their own |b0| and one w, so their alphas are not free.
        alpha = sites.record("alpha", total * sites.sample("alpha_ratio", _scaled_odds(unit)))
    else:
        alpha = sites.sample("alpha", _scaled_odds(total * unit), each)

    if p0 is None and pooling != "none":
        p0 = sites.sample(p0_name, priors.get("p0", _flat(spec)))
    concentration = None
    if pooling == "partial":
        # This prior balances the test: nearer 0 it loses power, and further out it rejects too
        # often.
        default = NonCentred(dist.Beta(1.25, 2.0), _SpreadToConcentration())
        concentration = sites.sample("concentration", priors.get("concentration", default))
    return Population(alpha, beta, jnp.asarray(total), p0, concentration)


def cluster_prior(spec: Specification, population: Population) -> Any:
    """Return the law of each cluster's own p0."""
    if spec.pooling == "partial":
        return dist.Dirichlet(population.concentration * population.p0)
    return spec.priors.get("p0", _flat(spec))


def draw_urn(sites: Sites, spec: Specification, num_clusters: int) -> Parameters:
    """Give every parameter a value. B0 is None for an urn that starts with none."""
    population = draw_population(sites, spec, num_clusters)
    alpha, beta, total, p0, _ = population
    if spec.pooling == "partial" or p0 is None:
        p0 = sites.sample("p0", cluster_prior(spec, population), num_clusters)
    b0 = _scaled(p0, total)
    if "b0" not in sites.values:
        sites.record("b0", b0)
    B0: Any = _scaled(p0, alpha / (1 - beta)) if spec.long_run else spec.B0
    if B0 is not None:
        B0 = sites.record("B0", B0)
    return Parameters(alpha, beta, b0, B0)


def search_hints(spec: Specification, free: list[str]) -> Hints:
    """Say where to look for modes, in the coordinates of the `free` parameters.

    A short and a long memory can both suit the data. So can clusters that are alike with a long
    memory, and clusters that differ with a short one. The coordinates are the logits of beta, w
    and the spread, or the logarithm of a parameter that has a positive prior of its own.
    """
    memory = ("beta", *_STRENGTHS)
    curved = next((x for x in ("concentration", *_STRENGTHS, "beta") if x in free), None)
    hints = Hints(far=(*memory, "concentration"), rivals=(("beta", (0.0, 5.0)),), curved=curved)
    if "concentration" not in free:
        return hints
    alike, apart = (6.0, 0.0) if "concentration" in spec.priors else (-3.0, 1.0)
    return hints._replace(
        rivals=(*hints.rivals, ("concentration", (alike, apart))),
        spread="concentration",
        explanations=tuple(
            (("concentration", spread), *((name, length) for name in memory))
            for spread, length in ((alike, 2.0), (apart, -2.0))
        ),
    )


def _scaled_odds(scale: Any, power: float = 1.0) -> NonCentred:
    """Return the law of scale * (w / (1 - w))^power, for a uniform w, whose logit is logistic."""
    steps = [dist.transforms.AffineTransform(jnp.log(scale), power), dist.transforms.ExpTransform()]
    return NonCentred(dist.Logistic(), steps)


class _SpreadToConcentration(dist.transforms.ParameterFreeTransform):
    """From the spread s, for which sd(p0[i]) = s sqrt(m (1 - m)) around a common mean m.

    The cap keeps the Dirichlet's density clear of rounding error.
    """

    domain, codomain, sign = dist.constraints.unit_interval, dist.constraints.positive, -1

    def __call__(self, spread: Any) -> Any:
        return (1 - spread**2) / (spread**2 + 1 / _LARGEST_CONCENTRATION)

    def _inverse(self, concentration: Any) -> Any:
        return jnp.sqrt((1 - concentration / _LARGEST_CONCENTRATION) / (1 + concentration))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.log(2 * x) + 2 * jnp.log1p(y) - jnp.log1p(1 / _LARGEST_CONCENTRATION)


def _flat(spec: Specification) -> dist.Dirichlet:
    return dist.Dirichlet(jnp.ones(spec.num_colours))


def _scaled(p0: Array, total: Array) -> Array:
    return jnp.atleast_2d(p0) * total[:, None] if total.ndim else p0 * total
