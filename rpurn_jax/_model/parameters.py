"""The model's parameters, each with its prior. This is the one place that lists them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from rpurn_jax._core.multiscale import MultiscaleParameters
from rpurn_jax._core.urn import Parameters
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.memories import SharedOdds, Sorted, chart
from rpurn_jax._model.sites import NonCentred, Sites
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.density import Hints

# Each parameter's own axes, in the order in which results list them. "cluster" may come before
# them. A result has every parameter that is sampled, so that its draws can be handed back to the
# NumPyro model.
AXES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("alpha", "beta"), ("memory",)),
    **dict.fromkeys(("gamma", "lam", "concentration", "b0_total"), ()),
    "alpha_ratio": ("memory",),
    **dict.fromkeys(("coefficient", "coefficient_raw"), ("term", "category")),
    **dict.fromkeys(("p0", "p0_centred", "b0", "B0"), ("category",)),
    **dict.fromkeys(("p0_mean", "p0_mean_centred", "b0_mean"), ("category",)),
}
# The standard deviation of a coefficient, for a change of one of the design's units.
COEFFICIENT_SCALE = 2.0
_STRENGTHS = ("alpha", "b0_total", "alpha_ratio")
# The Beta law of the clusters' spread. It balances the test: nearer 0 it loses power, and further
# out it rejects too often.
SPREAD_PRIOR = 1.25, 2.0
_LARGEST_CONCENTRATION = 1e9


class Population(NamedTuple):
    """What comes before the clusters' own p0.

    `p0` is None if nothing is shared. `factors`, the covariates' part, is None without them.
    """

    alpha: Array
    beta: Array
    b0_total: Array
    p0: Any
    concentration: Any
    factors: Any


def draw_population(sites: Sites, spec: Specification, num_clusters: int) -> Population:
    priors, pooling = spec.priors, spec.pooling
    p0, total, p0_name = None, spec.pin.get("b0_total"), "p0" + "_mean" * (pooling == "partial")
    if "b0" in priors:
        name, prior = p0_name.replace("p0", "b0"), _for_each(priors["b0"], spec.num_colours)
        b0 = sites.sample(name, prior, num_clusters if pooling == "none" else None)
        total = b0.sum(-1)
        p0 = sites.record(p0_name, b0 / total[..., None])

    draw_memory = _one_memory if spec.memories == 1 else _several_memories
    each = num_clusters if spec.memory_by_cluster else None
    alpha, beta, total = draw_memory(sites, spec, total, each)
    factors = spec.design and spec.design.factors(_coefficient(sites, spec, spec.design))

    if p0 is None and pooling != "none":
        p0 = _sample_p0(sites, spec, p0_name, priors.get("p0", _flat(spec)))
    concentration = None
    if pooling == "partial":
        default = NonCentred(dist.Beta(*SPREAD_PRIOR), SpreadToConcentration())
        concentration = sites.sample("concentration", priors.get("concentration", default))
    return Population(alpha, beta, jnp.asarray(total), p0, concentration, factors)


def cluster_prior(spec: Specification, population: Population) -> Any:
    """Return the law of each cluster's own p0."""
    if spec.pooling == "partial":
        return dist.Dirichlet(population.concentration * population.p0)
    return spec.priors.get("p0", _flat(spec))


def draw_urn(sites: Sites, spec: Specification, num_clusters: int) -> tuple[Parameters, Any]:
    """Give every parameter a value. Return the urn, and the covariates' factors or None.

    B0 is None for an urn that starts with none, and b0 is that at the design's centre.
    """
    population = draw_population(sites, spec, num_clusters)
    alpha, beta, total, p0, _, factors = population
    if spec.pooling == "partial" or p0 is None:
        p0 = _sample_p0(sites, spec, "p0", cluster_prior(spec, population), num_clusters)
    if "b0" not in sites.values:
        sites.record("b0", _scaled(sites.values["p0"], total))
    B0: Any = _scaled(p0, alpha / (1 - beta)) if spec.long_run else spec.B0
    if B0 is not None:
        B0 = sites.record("B0", B0)
    return urn_fields(spec, alpha, beta, _scaled(p0, total), B0), factors


def urn_fields(spec: Specification, alpha: Any, beta: Any, b0: Any, B0: Any = None) -> Parameters:
    return (Parameters if spec.memories == 1 else MultiscaleParameters)(alpha, beta, b0, B0)


def _one_memory(sites: Sites, spec: Specification, total: Any, each: int | None) -> tuple:
    """Return alpha, beta and |b0|, which is sampled here if `total` is None."""
    beta = sites.sample("beta", spec.priors.get("beta", dist.Uniform()), each)
    # By default w is uniform, and alpha / |b0| is its odds times this.
    unit = 1 - beta if spec.beta_below_one else 1.0
    if "alpha" in spec.priors:
        alpha = sites.sample("alpha", spec.priors["alpha"], each)
    elif total is None:
        alpha = sites.record("alpha", spec.pin["alpha"])
        total = sites.sample("b0_total", _scaled_odds(alpha / unit, power=-1.0), each)
    elif jnp.ndim(total) and each is None:
        # The clusters have their own |b0| and one w, so their alphas are not free.
        alpha = sites.record("alpha", total * sites.sample("alpha_ratio", _scaled_odds(unit)))
    else:
        alpha = sites.sample("alpha", _scaled_odds(total * unit), each)
    return alpha, beta, total


def _several_memories(sites: Sites, spec: Specification, total: Any, each: int | None) -> tuple:
    prior, total = spec.priors.get("beta", dist.Uniform()), jnp.asarray(total)
    if not spec.is_fixed("beta"):
        prior = Sorted(prior.expand((spec.memories,)))
        # The chart covers every positive alpha, and one |b0|.
        alpha_range = getattr(spec.priors.get("alpha", dist.HalfNormal()), "support", None)
        if alpha_range is dist.constraints.positive and each is None and not total.ndim:
            sites.reparameterise(lambda take: chart(take, prior, total))
    beta = sites.sample("beta", prior, each)
    unit = 1 - beta if spec.beta_below_one else jnp.ones_like(beta)
    if "alpha" in spec.priors:
        alpha = sites.sample("alpha", _for_each(spec.priors["alpha"], spec.memories), each)
    elif total.ndim and each is None:
        alpha = sites.record("alpha", _scaled(sites.sample("alpha_ratio", SharedOdds(unit)), total))
    else:
        alpha = sites.sample("alpha", SharedOdds(_scaled(unit, total)), each)
    return alpha, beta, total


def _coefficient(sites: Sites, spec: Specification, design: Design) -> Array:
    """Return the coefficients, shape (terms, k). Each term's sum to 0."""
    shape, units = (len(design.terms), spec.num_colours), design.units[:, None]
    if (prior := spec.priors.get("coefficient")) is None:
        contrasts = dist.Normal().expand((shape[0], shape[1] - 1)).to_event(2)
        scaling = dist.transforms.AffineTransform(0.0, COEFFICIENT_SCALE / units)
        default = NonCentred(contrasts, [scaling, dist.transforms.ZeroSumTransform(1)])
        return sites.sample("coefficient", default)
    if spec.is_fixed("coefficient"):
        raw = jnp.broadcast_to(prior, shape)
    else:
        # Any law can be drawn and then centred, though few have a density once centred.
        def in_units(take: Callable[[str, int], Array]) -> tuple[dict[str, Array], float]:
            free = take("coefficient", math.prod(shape)).reshape(shape)
            return {"coefficient_raw": free / units}, 0.0

        sites.reparameterise(in_units)
        raw = sites.sample("coefficient_raw", prior.expand(shape).to_event(2))
    return sites.record("coefficient", raw - raw.mean(1, keepdims=True))


def _sample_p0(
    sites: Sites, spec: Specification, name: str, prior: Any, num_clusters: int | None = None
) -> Array:
    """Return a p0 at the design's centre, and record it at x = 0 too."""
    p0 = sites.sample(spec.site(name), prior, num_clusters)
    if spec.design and spec.centred:
        sites.record(name, spec.design.at_zero(p0, sites.values["coefficient"]))
    return p0


def _for_each(prior: Any, count: int) -> Any:
    """Make the law of one number that of so many independent ones."""
    is_scalar = isinstance(prior, dist.Distribution) and not prior.event_shape
    return prior.expand((count,)).to_event(1) if is_scalar else prior


def search_hints(spec: Specification, free: list[str]) -> Hints:
    """Say where to look for modes, in the coordinates of the `free` parameters.

    A short and a long memory can both suit the data. So can clusters that are alike with a long
    memory, and clusters that differ with a short one. The coordinates are the logits of beta, w
    and the spread, or the logarithm of a parameter that has a positive prior of its own.
    """
    memory = ("beta", *_STRENGTHS)
    curved = next((x for x in ("concentration", *_STRENGTHS, "beta") if x in free), None)
    hints = Hints(
        far=(*memory, "concentration", "alpha_split", "beta_gaps", "coefficient"),
        alternative_starts=(("beta", (0.0, 5.0)), ("alpha_split", (-3.0, 3.0))),
        curved=curved,
        non_gaussian=("alpha", "beta", "alpha_split", "beta_gaps", "alpha_ratio")
        * (spec.memories > 1),
    )
    if "concentration" not in free:
        return hints
    alike, apart = (6.0, 0.0) if "concentration" in spec.priors else (-3.0, 1.0)
    return hints._replace(
        alternative_starts=(*hints.alternative_starts, ("concentration", (alike, apart))),
        spread="concentration",
        initial_values=tuple(
            (("concentration", spread), *((name, length) for name in memory))
            for spread, length in ((alike, 2.0), (apart, -2.0))
        ),
    )


def _scaled_odds(scale: Any, power: float = 1.0) -> NonCentred:
    """Return the law of scale * (w / (1 - w))^power, for a uniform w, whose logit is logistic."""
    steps = [dist.transforms.AffineTransform(jnp.log(scale), power), dist.transforms.ExpTransform()]
    return NonCentred(dist.Logistic(), steps)


class SpreadToConcentration(dist.transforms.ParameterFreeTransform):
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


def in_units_of_b0(urn: Parameters) -> Parameters:
    """Return the same urn with |b0| = 1, so that the user's scale cannot strain the kernel."""
    total = urn.b0.sum(-1).mean()
    return urn.each(lambda x, _: x / total)._replace(beta=urn.beta)
