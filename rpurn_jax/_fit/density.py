"""The posterior of a model given its data, as the log densities that samplers take."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy import special

from rpurn_jax._core.beginnings import pack_beginnings
from rpurn_jax._core.likelihood import packed_log_likelihood
from rpurn_jax._core.multiscale import MultiscaleParameters
from rpurn_jax._core.packing import Packed, bucket, pack, pack_with_rows
from rpurn_jax._core.processes import own_generator, spans_processes, summed
from rpurn_jax._core.sharding import flat_mesh
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._fit.cluster_p0 import Clusters, weigh_clusters
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.one_urn import OneUrn
from rpurn_jax._model.parameters import (
    SPREAD_PRIOR,
    SpreadToConcentration,
    cluster_prior,
    draw_population,
    draw_urn,
    in_units_of_b0,
    search_hints,
)
from rpurn_jax._model.priors import describe_priors, describe_scale
from rpurn_jax._model.sites import CoordinateSites
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.density import CAPACITY, ClusterNoise, Evaluation, LogDensity, in_batches

Blocks = Mapping[str, np.ndarray]
Sizes = tuple[tuple[str, int], ...]
_MOST_COLOURS = _MOST_COEFFICIENTS = 64
# A compiled call takes as many points as hold this many cells of p0, or else a pair of chains.
_CELLS_A_CALL, _MOST_CELLS_IN_PAIRS = 4000, 20_000
# Past so many draws, sweeping the empty slots of a whole takes longer than compiling.
_MOST_SHARED = 150_000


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
        self._whole = whole if whole is not None and len(whole.codes) <= _MOST_SHARED else None
        self._spec, self._data, self._mesh, self._design = spec, data, mesh, spec.design
        self._totals = _totals_of_all_processes(spec, data, mesh)
        self._shares = (self._totals + 1.0) / (self._totals + 1.0).sum()
        if (design := spec.design) is not None:
            # The lanes will hold the rows. Without them, similar data compiles nothing new.
            values = np.resize(design.values, (bucket(len(design.values)), len(design.terms)))
            design = dataclasses.replace(design, values=values, rows=None)
            self._spec = dataclasses.replace(spec, design=design)

    def joint(self) -> LogDensity:
        """Return the density of every parameter."""
        # If the clusters are alike, their number is no part of the compiled code.
        counts = self._data.counts if self._spec.clusters_differ else self._totals[None]
        fixed, packed = jax.device_put((self._spec, counts, self._shares)), self._packed(self._mesh)
        function = jax.tree_util.Partial(_joint, *fixed, packed)
        return self._density(function, block_sizes(draw_urn, *fixed), packed.gaps.size)

    def non_centred(self) -> tuple[LogDensity, ClusterNoise | None]:
        """Return the density of the shared parameters, with the clusters' own p0 as noise."""
        spec = self._spec
        if spec.clusters_differ:
            return self._with_noise()
        starts_empty = spec.B0 is None and not spec.long_run
        if spec.memories > 1 or spec.design or spec.route != "tuned" or not starts_empty:
            return self.joint(), None
        (sizes, shared), urn = self._shared, OneUrn(self._data, self._mesh)

        def function(blocks: Blocks) -> Evaluation:
            log_prior, values, *fields = shared(blocks)
            return Evaluation(log_prior + urn(*fields), values)

        density = self._density(function, sizes, int(self._totals.sum()), on_host=True)
        return dataclasses.replace(density, focus=lambda x: urn.focus(*shared(x)[2:])), None

    def why_not_non_centred(self) -> str | None:
        """Say why the posterior has no `non_centred` form in a few dimensions, if so."""
        spec = self._spec
        if not spec.shares_totals:
            return "clusters differ in more than p0"
        if spec.clusters_differ and (spec.beta_above_one or not spec.has_dirichlet_clusters):
            return "with a p0 for each cluster it needs a Dirichlet prior on them, and beta <= 1"
        if spec.pooling != "none" and spec.num_colours > _MOST_COLOURS:
            return f"there are more than {_MOST_COLOURS} categories"
        if spec.design and len(spec.design.terms) * (spec.num_colours - 1) > _MOST_COEFFICIENTS:
            return f"there are more than {_MOST_COEFFICIENTS} coefficients"
        return None if self._shared[0] else "the shared parameters are all fixed"

    def completed(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add p0 and b0 to draws from the non-centred density, which leaves them to this."""
        values = dict(values)
        if (total := values.pop("total", None)) is not None:
            if "own_p0" in values:
                values[self._spec.site("p0")] = values.pop("own_p0")
            if (design := self._spec.design) and self._spec.centred:
                values["p0"] = design.at_zero(values["p0_centred"], values["coefficient"])
            p0 = values["p0"]
            values["b0"] = p0 if (total == 1).all() else (p0.T * total.T).T
        return values

    @functools.cached_property
    def _shared(self) -> tuple[Sizes, Callable[[Blocks], Shared]]:
        return shared_parameters(self._spec, self._shares)

    def _packed(self, mesh: Mesh | None) -> Packed:
        if self._design is not None:
            return pack_with_rows(self._data, self._design.rows, mesh)
        if self._whole is not None and self._spec.clusters_differ and mesh is None:
            return pack_beginnings(self._whole, self._data.lengths)
        return pack(self._data, self._spec.clusters_differ, mesh)

    def _with_noise(self) -> tuple[LogDensity, ClusterNoise]:
        # Clusters are padded, so that a few more or fewer compile nothing new.
        count, (sizes, shared) = len(self._data.lengths), self._shared
        anchor = np.pad(self._data.counts.T, ((0, 0), (0, bucket(count) - count))) + 0.5
        # A process's own devices weigh its own clusters, and only sums pass between processes.
        packed = self._packed(self._mesh and flat_mesh(self._mesh).local_mesh)
        fixed = packed, *jax.device_put((self._spec.design, np.arange(anchor.shape[1]) < count))
        in_pairs = anchor.size <= _MOST_CELLS_IN_PAIRS
        capacity = min(max(_CELLS_A_CALL // anchor.size, 1 + in_pairs), CAPACITY)
        weigh = in_batches(jax.tree_util.Partial(_weighed, *fixed), capacity)

        def function(blocks: Blocks, noise: np.ndarray, anchor: np.ndarray) -> Evaluation:
            log_prior, values, *fields = shared(blocks)
            weights, p0, centre = weigh(*fields, values.get("coefficient"), anchor, noise)
            return Evaluation(log_prior, values, weights, {"own_p0": p0}, centre)

        def draw(rng: np.random.Generator, size: int) -> np.ndarray:
            noise = np.empty((2, size, *anchor.shape))
            rng.standard_normal(out=noise[0])
            rng.standard_exponential(out=noise[1])
            return noise.swapaxes(0, 1)

        typical = np.stack([0 * anchor, np.ones_like(anchor)])
        density = self._density(function, sizes, int(self._totals.sum()), on_host=True)
        total = functools.partial(summed, mesh=self._mesh)
        generator = functools.partial(own_generator, mesh=self._mesh)
        return density, ClusterNoise(count, draw, typical, anchor / anchor.sum(0), total, generator)

    def _density(
        self, function: Callable, sizes: Sizes, num_terms: int, on_host: bool = False
    ) -> LogDensity:
        hints = search_hints(self._spec, [name for name, _ in sizes])
        return LogDensity(function, sizes, hints, num_terms, self._mesh is not None, on_host)


def _joint(
    spec: Specification, counts: Array, shares: Array, packed: Packed, blocks: Mapping[str, Array]
) -> Evaluation:
    sites = CoordinateSites(lambda name, _: blocks[name], counts, shares)
    urn, factors = draw_urn(sites, spec, len(counts))
    log_likelihood = packed_log_likelihood(in_units_of_b0(urn), packed, spec.route, factors)
    return Evaluation(sites.log_prior + log_likelihood, sites.values)


def _weighed(
    packed: Packed,
    design: Design | None,
    is_real: Array,
    alpha: Array,
    beta: Array,
    prior: Array,
    coefficient: Array | None,
    anchor: Array,
    noise: Array,
) -> Clusters:
    urn = (MultiscaleParameters if alpha.ndim else Parameters)(alpha, beta, jnp.ones(()), None)
    factors = None if design is None else design.factors(coefficient)
    clusters = weigh_clusters(urn, factors, prior, packed, anchor, noise)
    return clusters._replace(log_weights=jnp.where(is_real, clusters.log_weights, 0))


def _totals_of_all_processes(spec: Specification, data: Sequences, mesh: Mesh | None) -> np.ndarray:
    """Return how often each category was observed."""
    if spans_processes(mesh) and (spec.design or not spec.shares_totals):
        raise ValueError(
            "Across processes, a fit can have no formula, and clusters may differ in p0 alone."
        )
    check_alike({"categories": data.categories}, mesh, " List them all in categories=.")
    if spans_processes(mesh):
        numbers = np.concatenate([[], *map(np.ravel, jax.tree.leaves(spec))])
        model = spec.pooling, spec.memories, describe_priors(spec), describe_scale(spec)
        check_alike({"model": model, "numbers in priors, pin and B0": numbers}, mesh)
    return summed(data.counts.T, mesh)
