"""The table of parameters, the urn that they make, and their priors in words.

The NumPyro model, the samplers' densities and the prior's draws all run `draw_urn` or its first
half, `draw_population`, each with its own kind of `Sites`. To add a parameter, give it a row in
`PARAMETERS`, and sample it there from `prior_of`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array
from numpyro import distributions as dist

from rpurn_jax._core.urn import Parameters
from rpurn_jax._model.clock import rate_of
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.laws import (
    Beta,
    Concentration,
    Dirichlet,
    HalfNormal,
    Law,
    Normal,
    ScaledOdds,
    ZeroSumNormal,
)
from rpurn_jax._model.memories import SharedOdds, Sorted, from_nearest_memory
from rpurn_jax._model.offsets import standardised_offsets
from rpurn_jax._model.sites import Sites, Take

if TYPE_CHECKING:
    from rpurn_jax._model.specification import Specification


# Takes beta, and returns what the odds of w are multiplied by to give alpha / |b0|.
Unit = Callable[[Any], Any]


class Parameter(NamedTuple):
    """A row of the table. One with axes alone follows from others, or stands in for one.

    Attributes:
        axes: its own. "cluster" may come before them, and one memory needs no "memory".
        default: the default prior, of whichever quantity that is simplest for.
        transform: takes `default`, and what else `prior_of` is given, to the parameter's own law.
        wording: returns the statements that a fit prints, or none if its model lacks the parameter.
        settable: whether `priors` may name it.
        starts: a low and a high coordinate, from which different modes may be reached.
    """

    axes: tuple[str, ...] = ()
    default: Any = None
    transform: Callable[..., Law] = lambda default: default
    wording: Callable[[Specification], list[str]] = lambda spec: []
    settable: bool = False
    starts: tuple[float, float] | None = None


def _alpha_in_words(spec: Specification) -> list[str]:
    r = "alpha / (1 - beta)" if spec.beta_below_one else "alpha"
    if spec.predictors.clock is not None:
        r = "alpha / (1 - beta * a typical step's retention)"
    if spec.predictors.reinforcement is not None:
        r += " at the reinforcement's mean terms"
    if spec.memories > 1:
        r = f"the sum of {r}, split evenly at random"
    return [_stated(spec, "alpha", f"r / (|b0| + r) ~ {{}}, for r = {r}") + _whose(spec, "alpha")]


def _beta_in_words(spec: Specification) -> list[str]:
    text = _stated(spec, "beta", "beta ~ {}")
    if spec.memories > 1 and not spec.is_fixed("beta"):
        text += f", for each of {spec.memories} memories, sorted"
    return [text + _whose(spec, "beta")]


def _whose(spec: Specification, name: str) -> str:
    if spec.pools(name):
        return f", at {name}_mean"
    return _in_each_cluster(spec.memory_by_cluster and not spec.pools_memory)


def _spread_in_words(name: str, scale: str) -> Callable[[Specification], list[str]]:
    law = f"{scale} {name} ~ Normal({scale} {name}_mean, {name}_spread) in each cluster"
    spread = f"{name}_spread"
    return lambda spec: [law, _stated(spec, spread, spread + " ~ {}")] if spec.pools(name) else []


def _half_life_in_words(spec: Specification) -> list[str]:
    if (clock := spec.predictors.clock) is None:
        return []
    middle = clock.in_words(float(clock.middle))
    return [_stated(spec, "half_life", f"h / (1 + h) ~ {{}}, for h = sqrt(half_life / {middle})")]


def _reinforcement_in_words(spec: Specification) -> list[str]:
    if (design := spec.predictors.reinforcement) is None:
        return []
    if "reinforcement" in spec.priors:
        return [_stated(spec, "reinforcement")]
    scales = zip(design.terms, prior_of(spec, "reinforcement", design.units).scale, strict=True)
    return [f"reinforcement[{term}] ~ {Normal(x)}" for term, x in scales]


def _concentration_in_words(spec: Specification) -> list[str]:
    if spec.pooling != "partial":
        return []
    return [_stated(spec, "concentration", "1 / sqrt(1 + concentration) ~ {}")]


def _coefficient_in_words(spec: Specification) -> list[str]:
    if spec.design is None:
        return []
    if "coefficient" in spec.priors:
        return [f"{_stated(spec, 'coefficient')}, less its mean over the categories"]
    law = prior_of(spec, "coefficient", spec.design.units, spec.num_colours)
    scales = zip(spec.design.terms, law.scale[:, 0], strict=True)
    return [f"coefficient[{term}] ~ {ZeroSumNormal(x)}" for term, x in scales]


def _p0_in_words(spec: Specification) -> list[str]:
    name, where = "b0" if "b0" in spec.priors else "p0", ""
    if spec.design:
        where = " at the covariates' means" if spec.centred else " at x = 0"
    if spec.pooling != "partial":
        return [_stated(spec, name, "p0 ~ {}") + _in_each_cluster(spec.pooling == "none") + where]
    return [
        f"p0 ~ Dirichlet(concentration * p0_mean) in each cluster{where}",
        _stated(spec, name, "p0_mean ~ {}", symbol=f"{name}_mean") + where,
    ]


def _start_in_words(spec: Specification) -> list[str]:
    if spec.B0 is not None:
        return [f"B0 = {_spelled(spec.B0)}"]
    return ["B0 = p0 * alpha / (1 - beta)" if spec.long_run else "B0 = 0"]


# In the order in which results list them. A result has every parameter that is sampled, so that its
# draws can be handed back to the NumPyro model. Saved fits are compared by their wording.
PARAMETERS = {
    # The default is that of w, the share of the urn that is memory in the long run.
    "alpha": Parameter(("memory",), Beta(1, 1), ScaledOdds, _alpha_in_words, settable=True),
    "beta": Parameter(
        ("memory",), Beta(1, 1), wording=_beta_in_words, settable=True, starts=(0.0, 5.0)
    ),
    # The default is that of a share whose odds, squared, are the half-life over the clock's middle.
    "half_life": Parameter(
        (),
        Beta(1, 1),
        lambda share, middle: ScaledOdds(share, middle, 2.0),
        _half_life_in_words,
        settable=True,
        starts=(-1.5, 1.5),
    ),
    # The default is that of the effect of one of the design's units.
    "reinforcement": Parameter(
        ("reinforcement_term",), Normal(2.0), Normal.per_unit, _reinforcement_in_words, True
    ),
    # A pooled memory. The means take the priors of alpha and beta.
    "alpha_mean": Parameter(),
    "alpha_spread": Parameter(
        (), HalfNormal(1.5), wording=_spread_in_words("alpha", "log"), settable=True
    ),
    "alpha_offset": Parameter(),
    "beta_mean": Parameter(),
    "beta_spread": Parameter(
        (), HalfNormal(1.5), wording=_spread_in_words("beta", "logit"), settable=True
    ),
    "beta_offset": Parameter(),
    "gamma": Parameter(),
    "lam": Parameter(),
    # The default is that of the clusters' spread. It balances the test: nearer 0 it loses power,
    # and further out it rejects too often.
    "concentration": Parameter(
        (), Beta(1.25, 2), Concentration, _concentration_in_words, settable=True, starts=(-3.0, 1.0)
    ),
    "b0_total": Parameter(),
    "alpha_ratio": Parameter(("memory",)),
    # The default is that of the effect of one of the design's units.
    "coefficient": Parameter(
        ("term", "category"),
        ZeroSumNormal(2.0),
        ZeroSumNormal.per_unit,
        _coefficient_in_words,
        settable=True,
    ),
    "coefficient_raw": Parameter(("term", "category")),
    "p0": Parameter(("category",), Dirichlet(1), Dirichlet.symmetric, _p0_in_words, settable=True),
    "p0_centred": Parameter(("category",)),
    "b0": Parameter(("category",), settable=True),
    "B0": Parameter(("category",), wording=_start_in_words),
    "p0_mean": Parameter(("category",)),
    "p0_mean_centred": Parameter(("category",)),
    "b0_mean": Parameter(("category",)),
}
_PRINTED_FIRST = ("beta", "alpha", "p0")


def prior_of(spec: Specification, name: str, *context: Any) -> Any:
    """Return the user's distribution or value, or else the row's default as a `Law`."""
    if name in spec.priors:
        return spec.priors[name]
    row = PARAMETERS[name]
    return row.transform(row.default, *context)


def axes_of(name: str, memories: int) -> list[str]:
    return [axis for axis in PARAMETERS[name].axes if axis != "memory" or memories > 1]


class Population(NamedTuple):
    """What comes before the clusters' own p0. A parameter that the model lacks is None."""

    alpha: Any
    beta: Any
    b0_total: Any
    p0: Any
    concentration: Any


def draw_population(sites: Sites, spec: Specification, num_clusters: int) -> Population:
    pooling, p0, total = spec.pooling, None, None
    p0_name, b0_name = ("p0_mean", "b0_mean") if pooling == "partial" else ("p0", "b0")
    if "b0" in spec.priors:
        prior = _for_each(spec.priors["b0"], spec.num_colours)
        b0 = sites.sample(b0_name, prior, num_clusters if pooling == "none" else None)
        total = b0.sum(-1)
        p0 = sites.record(p0_name, b0 / total[..., None])
    elif "b0_total" in spec.pin:
        total = sites.constant(spec.pin["b0_total"])

    unit = _by_step(sites, spec)
    draw_memory = _one_memory if spec.memories == 1 else _several_memories
    draw_memory = _pooled_memory if spec.pools_memory else draw_memory
    each = num_clusters if spec.memory_by_cluster else None
    alpha, beta, total = draw_memory(sites, spec, total, each, unit)
    if spec.design is not None:
        _coefficient(sites, spec, spec.design)

    if p0 is None and pooling != "none":
        p0 = _sample_p0(sites, spec, p0_name, prior_of(spec, "p0", spec.num_colours))
    concentration = None
    if pooling == "partial":
        concentration = sites.sample("concentration", prior_of(spec, "concentration"))
    return Population(alpha, beta, total, p0, concentration)


def cluster_prior(spec: Specification, population: Population) -> Any:
    """Return the law of each cluster's own p0."""
    if spec.pooling == "partial":
        return Dirichlet(_scaled(population.p0, population.concentration))
    return prior_of(spec, "p0", spec.num_colours)


def cluster_concentrations(spec: Specification, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return those of that law, if it is a Dirichlet, for draws of shape (chain, draw, ...)."""
    population = Population(None, None, None, draws.get("p0_mean"), draws.get("concentration"))
    weights = np.asarray(cluster_prior(spec, population).concentration)
    return np.broadcast_to(weights, (*draws["beta"].shape[:2], spec.num_colours))


def draw_urn(sites: Sites, spec: Specification, num_clusters: int) -> Parameters:
    """Give every parameter a value, and return the urn. Its effects follow from `sites.values`.

    B0 is None for an urn that starts with none, and b0 is that at the design's centre.
    """
    population = draw_population(sites, spec, num_clusters)
    alpha, beta, total, p0 = population.alpha, population.beta, population.b0_total, population.p0
    if spec.pooling == "partial" or p0 is None:
        p0 = _sample_p0(sites, spec, "p0", cluster_prior(spec, population), num_clusters)
    if "b0" not in sites.values:
        sites.record("b0", _scaled(sites.values["p0"], total))
    B0 = None
    if spec.long_run:
        B0 = sites.record("B0", _scaled(p0, alpha / (1 - beta)))
    elif spec.B0 is not None:
        B0 = sites.constant(spec.B0)
        B0 = sites.record("B0", B0.swapaxes(0, -2) if spec.B0.ndim > 1 else B0)
    if spec.memories == 1:
        alpha, beta = alpha[..., None], beta[..., None]
    return Parameters(alpha, beta, _scaled(p0, total), None if B0 is None else B0[..., None, :])


def in_units_of_b0(urn: Parameters) -> Parameters:
    """Return the same urn with |b0| = 1, so that the user's scale cannot strain a kernel."""
    return urn.in_units_of(urn.b0.sum(-1).mean())


def _by_step(sites: Sites, spec: Specification) -> Unit:
    """Sample the half-life and the reinforcement, and return the unit of alpha that they leave.

    It is that of an urn whose every step is a typical one. So w has the same meaning with them and
    without, and the data says much the same of it whatever they are.
    """
    clock, design, xp = spec.predictors.clock, spec.predictors.reinforcement, sites.xp
    if not spec.predictors.generalise:
        return lambda beta: 1 - spec.long_run_beta(beta)
    exponent = log_factor = xp.zeros(sites.points)
    if clock is not None:
        half_life = sites.sample("half_life", prior_of(spec, "half_life", clock.middle))
        exponent = clock.typical * rate_of(half_life)
    if design is not None:
        log_factor = _reinforcement(sites, spec, design) @ design.centre

    def unit(beta: Any) -> Any:
        lost, factor = -xp.expm1(-exponent), xp.exp(log_factor)
        if spec.memories > 1:
            lost, factor = lost[..., None], factor[..., None]
        beta = spec.long_run_beta(beta) if clock is None else beta
        lost, factor = _with_ndim(lost, beta.ndim), _with_ndim(factor, beta.ndim)
        return (1 - beta + beta * lost) / factor

    return unit


def _reinforcement(sites: Sites, spec: Specification, design: Design) -> Any:
    prior, count = prior_of(spec, "reinforcement", design.units), len(design.terms)
    if isinstance(prior, dist.Distribution):
        prior = prior.expand((count,)).to_event(1)
        sites.reparameterise(
            lambda take: ({"reinforcement": take("reinforcement", count) / design.units}, 0.0)
        )
    return sites.sample("reinforcement", prior)


def _one_memory(sites: Sites, spec: Specification, total: Any, each: int | None, of: Unit) -> tuple:
    """Return alpha, beta and |b0|, which is sampled here if `total` is None."""
    beta = sites.sample("beta", prior_of(spec, "beta"), each)
    unit = of(beta)
    if total is None:
        alpha = sites.record("alpha", sites.constant(spec.pin["alpha"]))
        total = sites.sample("b0_total", prior_of(spec, "alpha", alpha / unit, -1.0), each)
    elif _shares_w_alone(spec):
        alpha = total * sites.sample("alpha_ratio", prior_of(spec, "alpha", unit))
        alpha = sites.record("alpha", alpha)
    else:
        alpha = sites.sample("alpha", prior_of(spec, "alpha", total * unit), each)
    return alpha, beta, total


def _pooled_memory(
    sites: Sites, spec: Specification, total: Any, each: int | None, of: Unit
) -> tuple:
    def mean(name: str, *context: Any) -> Any:
        return sites.sample(name + "_mean" * spec.pools(name), prior_of(spec, name, *context))

    def factor(name: str) -> Any:
        return sites.xp.exp(spreads[name] * sites.sample(f"{name}_offset", Normal(1.0), each))

    pooled = filter(spec.pools, ("alpha", "beta"))
    spreads = {x: sites.sample(f"{x}_spread", prior_of(spec, f"{x}_spread")) for x in pooled}
    is_w = "alpha" not in spec.priors
    sites.change_coordinates(functools.partial(standardised_offsets, spreads, is_w))
    beta = mean("beta")
    alpha = mean("alpha", total * of(beta))
    if spec.pools("beta"):
        odds = beta * factor("beta")
        beta = sites.record("beta", odds / (1 - beta + odds))
    if spec.pools("alpha"):
        alpha = sites.record("alpha", alpha * factor("alpha"))
    return alpha, beta, total


def _several_memories(
    sites: Sites, spec: Specification, total: Any, each: int | None, of: Unit
) -> tuple:
    prior = prior_of(spec, "beta")
    if not spec.is_fixed("beta"):
        prior = Sorted(prior, spec.memories)
        # Those coordinates cover every positive alpha, and one |b0|.
        alpha_range = getattr(spec.priors.get("alpha"), "support", None)
        any_alpha = "alpha" not in spec.priors or alpha_range is dist.constraints.positive
        if any_alpha and each is None and not _has_own_totals(spec):
            sites.reparameterise(
                lambda take: from_nearest_memory(take, prior, lambda x: total * of(x))
            )
    beta = sites.sample("beta", prior, each)
    if "alpha" in spec.priors:
        alpha = sites.sample("alpha", _for_each(spec.priors["alpha"], spec.memories), each)
        return alpha, beta, total
    unit = of(beta)
    share = PARAMETERS["alpha"].default
    if _shares_w_alone(spec):
        ratio = sites.sample("alpha_ratio", SharedOdds(share, unit))
        return sites.record("alpha", _scaled(ratio, total)), beta, total
    return sites.sample("alpha", SharedOdds(share, _scaled(unit, total)), each), beta, total


def _has_own_totals(spec: Specification) -> bool:
    return spec.pooling == "none" and "b0" in spec.priors and not spec.is_fixed("b0")


def _shares_w_alone(spec: Specification) -> bool:
    """Return whether the clusters have their own |b0| and one w, so that alpha is not free."""
    return _has_own_totals(spec) and not spec.memory_by_cluster and "alpha" not in spec.priors


def _coefficient(sites: Sites, spec: Specification, design: Design) -> Any:
    """Sample the coefficients, shape (terms, k). Each term's sum to 0."""
    shape = len(design.terms), spec.num_colours
    prior = prior_of(spec, "coefficient", design.units, spec.num_colours)
    if "coefficient" not in spec.priors:
        return sites.sample("coefficient", prior)
    if spec.is_fixed("coefficient"):
        raw = sites.constant(sites.xp.broadcast_to(prior, shape))
    else:
        # Any law can be drawn and then centred, though few have a density once centred.
        def in_units(take: Take) -> tuple[dict[str, Array], float]:
            free = take("coefficient", math.prod(shape)).reshape(shape)
            return {"coefficient_raw": free / design.units[:, None]}, 0.0

        sites.reparameterise(in_units)
        raw = sites.sample("coefficient_raw", prior.expand(shape).to_event(2))
    return sites.record("coefficient", raw - raw.mean(-1, keepdims=True))


def _sample_p0(
    sites: Sites, spec: Specification, name: str, prior: Any, num_clusters: int | None = None
) -> Any:
    """Return a p0 at the design's centre, and record it at x = 0 too."""
    p0 = sites.sample(spec.site(name), prior, num_clusters)
    if spec.design and spec.centred:
        coefficient = _with_ndim(sites.values["coefficient"], p0.ndim + 1)
        sites.record(name, spec.design.at_zero(p0, coefficient))
    return p0


def _for_each(prior: Any, count: int) -> Any:
    """Make the law of one number that of so many independent ones."""
    is_scalar = isinstance(prior, dist.Distribution) and not prior.event_shape
    return prior.expand((count,)).to_event(1) if is_scalar else prior


def _scaled(vector: Any, factor: Any) -> Any:
    """Multiply along the last axis. Either may have a first axis of clusters."""
    return _with_ndim(vector, factor.ndim + 1) * _with_ndim(factor[..., None], vector.ndim)


def _with_ndim(array: Any, ndim: int) -> Any:
    """Add first axes up to so many, since JAX may have been told not to."""
    return array if array.ndim >= ndim else array[(None,) * (ndim - array.ndim)]


def describe_priors(spec: Specification) -> tuple[str, ...]:
    """Return one statement for each parameter."""
    names = dict.fromkeys([*_PRINTED_FIRST, *PARAMETERS])
    return tuple(text for name in names for text in PARAMETERS[name].wording(spec))


def describe_scale(spec: Specification) -> str:
    """Say what sets the scale, which the data cannot."""
    for name, value in spec.pin.items():
        return f"pinned at {'alpha' if name == 'alpha' else '|b0|'} = {value:g}"
    if spec.is_fixed("b0"):
        return f"pinned at |b0| = {spec.priors['b0'].sum():g}"
    if spec.is_fixed("alpha") and spec.priors["alpha"].any():
        alpha = spec.priors["alpha"]
        return f"pinned at alpha = {_spelled(alpha) if alpha.ndim else format(alpha, 'g')}"
    if spec.B0 is not None and spec.B0.any():
        return "set by the priors and the given B0"
    return "from the priors alone, since the data can only tell alpha / |b0|"


def _stated(spec: Specification, name: str, by_default: str = "", symbol: str = "") -> str:
    """State the user's prior or value, or else put the row's default in the text `by_default`."""
    if name not in spec.priors:
        return by_default.format(PARAMETERS[name].default)
    return f"{symbol or name} {'=' if spec.is_fixed(name) else '~'} {_spelled(spec.priors[name])}"


def _in_each_cluster(applies: bool) -> str:
    return " in each cluster" if applies else ""


def _spelled(prior: Any) -> str:
    if not isinstance(prior, dist.Distribution):
        entries = np.ravel(prior)
        text = ", ".join(f"{x:.4g}" for x in entries[:6]) + (", ..." if len(entries) > 6 else "")
        return f"[{text}]" if np.ndim(prior) else text
    names = [name for name in ("base_dist", *prior.arg_constraints) if hasattr(prior, name)]
    if len(names) > 1 and not set(names) & {"low", "high"}:
        names = list(prior.arg_constraints)
    arguments = (f"{name}={_spelled(getattr(prior, name))}" for name in names)
    return f"{type(prior).__name__}({', '.join(arguments)})"
