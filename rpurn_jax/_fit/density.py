"""The posterior of a model given its data, as the log densities that samplers take."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from rpurn_jax._core import generalised
from rpurn_jax._core.devices import flat_mesh, own_generator, spans_processes, summed
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.packing import Packed, bucket, lanes_of
from rpurn_jax._core.ragged import of_rows
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._fit.cluster_p0 import Clusters, weigh_clusters
from rpurn_jax._fit.marginal import LONGEST, CountsOnDemand, Marginal
from rpurn_jax._fit.surrogate import OneUrn
from rpurn_jax._model.deferred import DeferredP0
from rpurn_jax._model.parameters import (
    PARAMETERS,
    cluster_concentrations,
    cluster_prior,
    describe_priors,
    describe_scale,
    draw_population,
    draw_urn,
    in_units_of_b0,
)
from rpurn_jax._model.predictors import EFFECTS, Predictors
from rpurn_jax._model.sites import CoordinateSites, Take
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.density import (
    CAPACITY,
    ClusterNoise,
    Evaluation,
    Hints,
    LogDensity,
    Samples,
    in_batches,
)

Blocks = Mapping[str, np.ndarray]
Sizes = tuple[tuple[str, int], ...]

_MOST_COLOURS = _MOST_COEFFICIENTS = 64
# A compiled call takes as many points as hold this many cells of p0, or else a pair of chains.
_CELLS_A_CALL, _MOST_CELLS_IN_PAIRS = 4000, 20_000
_FEW_COLOURS = {"complete": _MOST_COLOURS, "partial": 20, "none": 20}
_CHEAP_OBSERVATIONS, _PILOT_OBSERVATIONS, _LARGE_DATA = 500, 20_000, 15_000
_STRENGTHS = ("alpha", "b0_total", "alpha_ratio")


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


class Posterior:
    """A model with its data. Use it with 64-bit precision enabled.

    If the data are the beginnings of the clusters of a `whole`, the two may share compiled code.
    """

    def __init__(
        self,
        spec: Specification,
        data: Sequences,
        mesh: Mesh | None = None,
        whole: Sequences | None = None,
    ) -> None:
        self._whole, self._context = whole, spec.predictors.context
        # The lanes will hold the context.
        self.spec = dataclasses.replace(spec, predictors=spec.predictors.without_context())
        self.data, self.mesh = data, mesh
        self._totals = _totals_of_all_processes(spec, data, mesh)
        self._shares = (self._totals + 1.0) / (self._totals + 1.0).sum()

    def joint(self) -> LogDensity:
        """Return the density of every parameter."""
        # If the clusters are alike, their number is no part of the compiled code.
        counts = self.data.counts if self.spec.clusters_differ else self._totals[None]
        fixed = jax.device_put((self.spec, counts, self._shares))
        likelihood = Likelihood.of(self.data, self.spec.task, self._context, self.mesh, self._whole)
        function = jax.tree_util.Partial(_joint, *fixed, likelihood)
        return self._density(function, _block_sizes(draw_urn, *fixed), likelihood.size)

    def non_centred(self) -> tuple[LogDensity, ClusterNoise | None]:
        """Return the density of the shared parameters, with the clusters' own p0 as noise.

        Short clusters need no noise, since their p0 can be integrated out.
        """
        spec = self.spec
        if self.integrates_p0:
            return self._without_p0(self._marginal), None
        if spec.clusters_differ:
            return self._with_noise()
        if spec.memories > 1 or not OneUrn.serves(spec.task):
            return self.joint(), None
        (sizes, shared), urn = self._shared, OneUrn(self.data, spec.task, self.mesh)

        def function(blocks: Blocks) -> Evaluation:
            log_prior, values, *fields = shared(blocks)
            return Evaluation(log_prior + urn(*fields), values)

        density = self._density(function, sizes, int(self._totals.sum()), on_host=True)
        return dataclasses.replace(density, focus=lambda x: urn.focus(*shared(x)[2:])), None

    @property
    def integrates_p0(self) -> bool:
        spec = self.spec
        is_plain = spec.has_dirichlet_clusters and not spec.task.inputs and self.mesh is None
        return is_plain and int(self.data.lengths.max()) <= LONGEST

    @property
    def suits_gibbs(self) -> bool:
        """Whether the categories are so many that the other samplers are the slower."""
        return self.spec.num_colours > _FEW_COLOURS[self.spec.pooling]

    def why_not_non_centred(self) -> str | None:
        """Say why the posterior has no `non_centred` form in a few dimensions, if so."""
        spec = self.spec
        if not spec.shares_totals:
            return "clusters differ in more than p0"
        if spec.clusters_differ and (spec.beta_above_one or not spec.has_dirichlet_clusters):
            return "with a p0 for each cluster it needs a Dirichlet prior on them, and beta <= 1"
        if spec.clusters_differ and not spec.task.inputs <= generalised.INPUTS:
            return "with a p0 for each cluster it does not know these inputs by step"
        is_given = spec.is_fixed("p0") or spec.is_fixed("b0")
        if spec.pooling != "none" and not is_given and spec.num_colours > _MOST_COLOURS:
            return f"there are more than {_MOST_COLOURS} categories"
        if spec.design and len(spec.design.terms) * (spec.num_colours - 1) > _MOST_COEFFICIENTS:
            return f"there are more than {_MOST_COEFFICIENTS} coefficients"
        return None if self._shared[0] else "the shared parameters are all fixed"

    def completed(self, samples: Samples, seed: int) -> Samples:
        """Add p0 and b0 to draws of the shared parameters, whose samplers leave them to this."""
        values: dict[str, Any] = dict(samples.values)
        spec, total = self.spec, values.pop("total", None)
        if total is None:
            return samples
        if "own_p0" in values:
            values[spec.site("p0")] = values.pop("own_p0")
        elif spec.pooling != "complete":
            own = self._own_p0(values, total, seed)
            return samples._replace(values=values | own.arrays())
        if (design := spec.design) and spec.centred:
            values["p0"] = design.at_zero(values["p0_centred"], values["coefficient"])
        p0 = values["p0"]
        values["b0"] = p0 if (total == 1).all() else (p0.T * total.T).T
        return samples._replace(values=values)

    def _own_p0(self, values: dict[str, np.ndarray], total: np.ndarray, seed: int) -> DeferredP0:
        prior, from_b0 = cluster_concentrations(self.spec, values), values.pop("from_b0", None)
        urns = (values["alpha"].T / total.T).T, values["beta"], prior
        if from_b0 is None and len(self.data.codes) > _LARGE_DATA:
            return DeferredP0(self.data, prior, total, CountsOnDemand(self.data, seed, *urns), seed)
        if from_b0 is None:
            # On small data a call costs more than a draw, so all are made now.
            flat = (x.reshape(total.size, -1) for x in urns)
            from_b0 = self._marginal.draw_from_b0(np.random.default_rng([seed, 1]), *flat)
            from_b0 = from_b0.reshape(*total.shape, from_b0.shape[-1])
        return DeferredP0(self.data, prior, total, from_b0, seed)

    @functools.cached_property
    def _marginal(self) -> Marginal:
        return Marginal(self.data, CAPACITY)

    @functools.cached_property
    def _shared(self) -> tuple[Sizes, Callable[[Blocks], Shared]]:
        return shared_parameters(self.spec, self._shares)

    def _without_p0(self, likelihood: Marginal) -> LogDensity:
        (sizes, shared), pilot = self._shared, None
        if (every := likelihood.size // _PILOT_OBSERVATIONS) > 3 and likelihood is self._marginal:
            part = of_rows(self.data, np.arange(0, len(self.data.lengths), every))
            pilot = self._without_p0(Marginal(part, CAPACITY))

        def function(blocks: Blocks) -> Evaluation:
            log_prior, values, *fields = shared(blocks)
            return Evaluation(log_prior + likelihood(*fields), values)

        density = self._density(function, sizes, likelihood.size, on_host=True)
        is_cheap = likelihood.size <= _CHEAP_OBSERVATIONS
        return dataclasses.replace(density, focus=lambda _: is_cheap, pilot=pilot)

    def _with_noise(self) -> tuple[LogDensity, ClusterNoise]:
        # Clusters are padded, so that a few more or fewer compile nothing new.
        count, (sizes, shared) = len(self.data.lengths), self._shared
        anchor = np.pad(self.data.counts.T, ((0, 0), (0, bucket(count) - count))) + 0.5
        # A process's own devices weigh its own clusters, and only sums pass between processes.
        mesh = self.mesh and flat_mesh(self.mesh).local_mesh
        packed = lanes_of(self.data, True, self._context, mesh, self._whole)
        fixed = packed, *jax.device_put((self.spec.predictors, np.arange(anchor.shape[1]) < count))
        in_pairs = anchor.size <= _MOST_CELLS_IN_PAIRS
        capacity = min(max(_CELLS_A_CALL // anchor.size, 1 + in_pairs), CAPACITY)
        weigh = in_batches(jax.tree_util.Partial(_weighed, *fixed), capacity)

        def function(blocks: Blocks, noise: np.ndarray, anchor: np.ndarray) -> Evaluation:
            log_prior, values, *fields = shared(blocks)
            by_step = {name: values[name] for name in EFFECTS if name in values}
            weights, p0, centre = weigh(*fields, by_step, anchor, noise)
            return Evaluation(log_prior, values, weights, {"own_p0": p0}, centre)

        def draw(rng: np.random.Generator, size: int) -> np.ndarray:
            noise = np.empty((2, size, *anchor.shape))
            rng.standard_normal(out=noise[0])
            rng.standard_exponential(out=noise[1])
            return noise.swapaxes(0, 1)

        typical = np.stack([0 * anchor, np.ones_like(anchor)])
        density = self._density(function, sizes, int(self._totals.sum()), on_host=True)
        total = functools.partial(summed, mesh=self.mesh)
        generator = functools.partial(own_generator, mesh=self.mesh)
        return density, ClusterNoise(count, draw, typical, anchor / anchor.sum(0), total, generator)

    def _density(
        self, function: Callable, sizes: Sizes, num_terms: int, on_host: bool = False
    ) -> LogDensity:
        hints = _search_hints(self.spec, [name for name, _ in sizes])
        return LogDensity(function, sizes, hints, num_terms, self.mesh is not None, on_host)


def shared_parameters(
    spec: Specification, shares: np.ndarray
) -> tuple[Sizes, Callable[[Blocks], Shared]]:
    """Return the blocks of coordinates, and the function of them. `shares` are p0's origin.

    Compiling takes longer than a whole fit, so NumPy does the work wherever it can.
    """
    if spec.memories > 1 or not all(map(spec.is_fixed, spec.priors)):
        return compiled_shared_parameters(spec, shares)

    def function(blocks: Blocks) -> Shared:
        points = (len(next(iter(blocks.values()))),)
        # Far out the odds overflow, and the sampler rejects what is not finite.
        with np.errstate(all="ignore"):
            return _shared(spec, shares, blocks, points)

    origin: dict[str, np.ndarray] = {}
    draw_population(CoordinateSites(_zeros(origin, np), shares, points=(1,)), spec, 1)
    return tuple((name, x.size) for name, x in origin.items()), function


def compiled_shared_parameters(
    spec: Specification, shares: np.ndarray
) -> tuple[Sizes, Callable[[Blocks], Shared]]:
    spec, shares = jax.device_put((spec, shares))
    sizes = _block_sizes(draw_population, spec, np.zeros((1, len(shares))), shares)
    return sizes, in_batches(jax.tree_util.Partial(_shared, spec, shares))


def _shared(
    spec: Specification, shares: Any, blocks: Blocks, points: tuple[int, ...] = ()
) -> Shared:
    sites = CoordinateSites(lambda name, _: blocks[name], shares, points=points)
    population = draw_population(sites, spec, 1)
    total, weights = population.b0_total, population.p0
    if spec.pooling != "complete":
        concentration = cluster_prior(spec, population).concentration
        weights = sites.xp.full((*points, len(shares)), concentration)
    values = sites.values | {"total": total}
    return Shared(sites.log_prior, values, population.alpha / total, population.beta, weights)


def _block_sizes(draw: Callable, spec: Specification, counts: Any, shares: Any) -> Sizes:
    """Return the name and length of each block of coordinates that `draw` reads, in its order."""
    origin = _origin.eval_shape(draw, spec, counts, shares)
    return tuple((name, x.size) for name, x in origin.items())


@functools.partial(jax.jit, static_argnums=0)
def _origin(draw: Callable, spec: Specification, counts: Array, shares: Array) -> dict[str, Array]:
    origin: dict[str, Array] = collections.OrderedDict()
    draw(CoordinateSites(_zeros(origin, jnp), shares, counts), spec, len(counts))
    return origin


def _zeros(blocks: dict[str, Any], xp: Any) -> Take:
    """Give every block as zeros, and keep it in `blocks`."""
    return lambda name, size: blocks.setdefault(name, xp.zeros(size))


def _search_hints(spec: Specification, free: list[str]) -> Hints:
    """Say where to look for modes, in the coordinates of the `free` blocks.

    A short and a long memory can both suit the data. So can clusters that are alike with a long
    memory, and clusters that differ with a short one. The coordinates are the logits of beta, w
    and the spread, or the logarithm of a parameter that has a positive prior of its own.
    """
    # The origin puts these at the observed shares.
    by_category = [name for name, row in PARAMETERS.items() if row.axes == ("category",)]
    starts = {name: row.starts for name, row in PARAMETERS.items() if row.starts}
    starts["alpha_split"] = -3.0, 3.0
    if "concentration" in spec.priors:
        starts["concentration"] = 6.0, 0.0
    hints = Hints(
        far=tuple(name for name in free if name not in by_category),
        alternative_starts=tuple((name, x) for name, x in starts.items() if name in free),
        curved=next((x for x in ("concentration", *_STRENGTHS, "beta") if x in free), None),
        has_funnels=spec.pools_memory,
    )
    if spec.memories > 1:
        hints = hints._replace(non_gaussian=("beta", *_STRENGTHS, "alpha_split", "beta_gaps"))
    elif {"half_life", "beta"} <= {*free}:
        hints = hints._replace(rivals=("half_life", "beta"))
    if "concentration" not in free:
        return hints
    initial_values = tuple(
        (("concentration", spread), *((name, length) for name in ("beta", *_STRENGTHS)))
        for spread, length in zip(starts["concentration"], (2.0, -2.0), strict=True)
    )
    return hints._replace(spread="concentration", initial_values=initial_values)


def _joint(
    spec: Specification,
    counts: Array,
    shares: Array,
    likelihood: Likelihood,
    blocks: Mapping[str, Array],
) -> Evaluation:
    sites = CoordinateSites(lambda name, _: blocks[name], shares, counts)
    urn = in_units_of_b0(draw_urn(sites, spec, len(counts)))
    log_likelihood = likelihood(urn, spec.predictors.effects(sites.values))
    return Evaluation(sites.log_prior + log_likelihood, sites.values)


def _weighed(
    packed: Packed,
    predictors: Predictors,
    is_real: Array,
    alpha: Array,
    beta: Array,
    prior: Array,
    values: dict[str, Array],
    anchor: Array,
    noise: Array,
) -> Clusters:
    urn = Parameters(jnp.atleast_1d(alpha), jnp.atleast_1d(beta), jnp.ones(()))
    clusters = weigh_clusters(urn, predictors.effects(values), prior, packed, anchor, noise)
    return clusters._replace(log_weights=jnp.where(is_real, clusters.log_weights, 0))


def _totals_of_all_processes(spec: Specification, data: Sequences, mesh: Mesh | None) -> np.ndarray:
    """Return how often each category was observed."""
    if spans_processes(mesh) and (spec.task.inputs or not spec.shares_totals):
        raise ValueError(
            "Across processes, a fit can have no formula, clock or reinforcement, and clusters may "
            "differ in p0 alone."
        )
    check_alike({"categories": data.categories}, mesh, " List them all in categories=.")
    if spans_processes(mesh):
        numbers = np.concatenate([[], *map(np.ravel, jax.tree.leaves(spec))])
        model = spec.pooling, spec.memories, describe_priors(spec), describe_scale(spec)
        check_alike({"model": model, "numbers in priors, pin and B0": numbers}, mesh)
    return summed(np.bincount(data.codes, minlength=data.num_colours)[:, None], mesh)
