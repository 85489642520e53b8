"""The posterior of a model given its data, as the log densities that samplers take."""

import collections
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from rpurn_jax._core import kernel
from rpurn_jax._core.likelihood import packed_log_likelihood
from rpurn_jax._core.packing import Packed, bucket, pack, pack_with_rows
from rpurn_jax._core.sharding import flat_mesh
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.clusters import weigh_clusters
from rpurn_jax._model.parameters import (
    cluster_prior,
    draw_population,
    draw_urn,
    search_hints,
    urn_fields,
)
from rpurn_jax._model.sites import CoordinateSites
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.density import ClusterNoise, Evaluation, LogDensity

_MOST_COLOURS = _MOST_COEFFICIENTS = 64


class Posterior:
    """A model with its data. Use it with 64-bit precision enabled."""

    def __init__(self, spec: Specification, data: Sequences, mesh: Mesh | None = None) -> None:
        self._spec, self._counts = spec, data.counts
        if mesh is not None and flat_mesh(mesh).is_multi_process:
            self._counts = _counts_of_all_processes(spec, data)
        if not spec.clusters_differ:
            # Then the number of clusters is no part of the compiled code.
            self._counts = self._counts.sum(0, keepdims=True)
        smoothed = self._counts.sum(0) + 1.0
        self._shares = smoothed / smoothed.sum()
        if (design := spec.design) is None:
            self._packed = pack(data, spec.clusters_differ, mesh)
            return
        self._packed = pack_with_rows(data, design.rows, mesh)
        # The lanes now hold the rows. Without them, data of a similar size compiles nothing new.
        values = np.resize(design.values, (bucket(len(design.values)), len(design.terms)))
        design = dataclasses.replace(design, values=values, rows=None)
        self._spec = dataclasses.replace(spec, design=design)

    def joint(self) -> LogDensity:
        """Return the density of every parameter."""
        return self._density(_joint, draw_urn, self._counts)

    def collapsed(self) -> tuple[LogDensity, ClusterNoise | None]:
        """Return the density of the shared parameters, with the clusters' own p0 as noise."""
        if not self._spec.clusters_differ:
            return self.joint(), None
        # Clusters are padded, so that a few more or fewer compile nothing new.
        count, k = self._counts.shape
        anchor = np.pad(self._counts.T, ((0, 0), (0, bucket(count) - count))) + 0.5

        def draw(rng: np.random.Generator, size: int) -> np.ndarray:
            shape = (size, *anchor.shape)
            return np.stack([rng.standard_normal(shape), rng.standard_exponential(shape)], axis=1)

        is_real = np.arange(anchor.shape[1]) < count
        typical = np.stack([0 * anchor, np.ones_like(anchor)])
        density = self._density(_collapsed, draw_population, np.zeros((1, k)), is_real)
        return density, ClusterNoise(count, draw, typical, anchor)

    def why_not_collapsed(self) -> str | None:
        """Say why the posterior has no `collapsed` form in a few dimensions, if it has none."""
        spec = self._spec
        if not spec.shares_totals:
            return "clusters differ in more than p0"
        if spec.clusters_differ and (spec.beta_above_one or not spec.has_dirichlet_clusters):
            return "with a p0 for each cluster it needs a Dirichlet prior on them, and beta <= 1"
        if spec.clusters_differ and self._packed.mesh is not None:
            return "on a mesh it needs complete pooling"
        if spec.pooling != "none" and spec.num_colours > _MOST_COLOURS:
            return f"there are more than {_MOST_COLOURS} categories"
        if spec.design and len(spec.design.terms) * (spec.num_colours - 1) > _MOST_COEFFICIENTS:
            return f"there are more than {_MOST_COEFFICIENTS} coefficients"
        return None if self.collapsed()[0].sizes else "the shared parameters are all fixed"

    def completed(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add p0 and b0 to draws from the collapsed density, which leaves them to this."""
        values = dict(values)
        if (total := values.pop("total", None)) is not None:
            p0, design = values.pop("own_p0"), self._spec.design
            values[self._spec.site("p0")] = p0
            if design and self._spec.centred:
                p0 = values["p0"] = design.at_zero(p0, values["coefficient"])
            values["b0"] = p0 if (total == 1).all() else p0 * total[..., None, None]
        return values

    def _density(self, function: Callable, draw: Callable, counts: Any, *more: Any) -> LogDensity:
        fixed = jax.device_put((self._spec, counts, self._shares))
        sizes = {name: x.size for name, x in _origin.eval_shape(draw, *fixed).items()}
        return LogDensity(
            jax.tree_util.Partial(function, *fixed, self._packed, *jax.device_put(more)),
            tuple(sizes.items()),
            search_hints(self._spec, list(sizes)),
            self._packed.gaps.size,
            self._packed.mesh is not None,
        )


def in_units_of_b0(urn: Parameters) -> Parameters:
    """Return the same urn with |b0| = 1, so that the user's scale cannot strain the kernel."""
    total = urn.b0.sum(-1).mean()
    return urn.each(lambda x, _: x / total)._replace(beta=urn.beta)


@functools.partial(jax.jit, static_argnums=0)
def _origin(draw: Callable, spec: Specification, counts: Array, shares: Array) -> dict[str, Array]:
    """Return zeros for each block of coordinates that `draw` reads, in its order."""
    blocks: dict[str, Array] = collections.OrderedDict()
    sites = CoordinateSites(lambda name, n: blocks.setdefault(name, jnp.zeros(n)), counts, shares)
    draw(sites, spec, len(counts))
    return blocks


def _joint(
    spec: Specification, counts: Array, shares: Array, packed: Packed, blocks: Mapping[str, Array]
) -> Evaluation:
    sites = CoordinateSites(lambda name, _: blocks[name], counts, shares)
    urn, factors = draw_urn(sites, spec, len(counts))
    log_likelihood = packed_log_likelihood(in_units_of_b0(urn), packed, spec.route, factors)
    return Evaluation(sites.log_prior + log_likelihood, sites.values)


def _collapsed(
    spec: Specification,
    counts: Array,
    shares: Array,
    packed: Packed,
    is_real: Array,
    blocks: Mapping[str, Array],
    noise: Array,
    anchor: Array,
) -> Evaluation:
    sites = CoordinateSites(lambda name, _: blocks[name], counts, shares)
    population = draw_population(sites, spec, len(is_real))
    urn = urn_fields(spec, population.alpha / population.b0_total, population.beta, jnp.ones(()))
    prior = cluster_prior(spec, population).concentration
    log_weights, p0, centre = weigh_clusters(urn, population.factors, prior, packed, anchor, noise)
    log_totals = kernel.log_totals(urn, packed, kernel.memory_lengths(urn.beta, urn.alpha))
    values = sites.values | {"total": population.b0_total}
    by_cluster = jnp.where(is_real, log_weights, 0)
    return Evaluation(sites.log_prior - log_totals, values, by_cluster, {"own_p0": p0}, centre)


def _counts_of_all_processes(spec: Specification, data: Sequences) -> np.ndarray:
    if spec.clusters_differ or spec.design:
        raise ValueError(
            "Across processes, a fit needs one urn for all: pooling='complete', and no formula."
        )
    multihost_utils.assert_equal(
        np.frombuffer(hashlib.sha256(repr(data.categories).encode()).digest(), np.uint8),
        "Every process must have the same categories: list them in categories=.",
    )
    return multihost_utils.process_allgather(data.counts.sum(0))
