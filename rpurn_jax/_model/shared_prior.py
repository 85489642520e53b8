"""Draws from the prior of the memory and the common p0, which are all that a plot shows.

The whole prior has a p0 for each cluster, and JAX takes seconds to compile the gamma variables
behind those. Here the compiler drops them, with every other parameter that is not returned.
"""

import functools
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array
from numpyro import distributions as dist

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.draws import parameter_dataset
from rpurn_jax._model.parameters import draw_population
from rpurn_jax._model.sites import RandomSites
from rpurn_jax._model.specification import Specification

_MOST_DRAWS, _FEWEST_DRAWS, _VALUES = 4000, 100, 1_000_000


def shared_prior(spec: Specification, data: Sequences) -> xr.Dataset:
    """Return alpha, beta, gamma, lam and any common p0, as one chain."""
    num_clusters, rng = len(data.lengths), np.random.default_rng(0)
    by_cluster = spec.memory_by_cluster or (spec.pooling == "none" and "b0" in spec.priors)
    size = data.counts.size if by_cluster else data.num_colours
    count = min(max(_VALUES // size, _FEWEST_DRAWS), _MOST_DRAWS)
    is_flat = not {"p0", "b0"} & spec.priors.keys()
    flat = rng.dirichlet(np.ones(data.num_colours), count) if is_flat else None
    words = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    with jax.enable_x64(True):
        drawn = _sample(words, flat, jax.tree.map(np.array, spec), num_clusters)
        values = {name: np.array(x)[None] for name, x in drawn.items()}
    # gamma and lam need only |b0|, which any shares will carry.
    shares = np.full(data.num_colours, 1 / data.num_colours)
    values["b0"] = values.pop("b0_total")[..., None] * shares
    return parameter_dataset(values, data, spec).drop_vars("b0")


class _Sites(RandomSites):
    """Takes the default p0, which is flat, ready drawn."""

    def __init__(self, key: Array, flat: Array | None) -> None:
        super().__init__(key)
        self._flat = flat

    def _draw(self, name: str, prior: Any, batch_shape: tuple[int, ...]) -> Array:
        if self._flat is not None and isinstance(prior, dist.Dirichlet) and name.startswith("p0"):
            return self._flat
        return super()._draw(name, prior, batch_shape)


@functools.partial(jax.jit, static_argnums=3)
def _sample(
    words: Array, flat: Array | None, spec: Specification, num_clusters: int
) -> dict[str, Array]:
    def one(words: Array, flat: Array | None) -> dict[str, Array]:
        sites = _Sites(jax.random.wrap_key_data(words, impl="threefry2x32"), flat)
        found = draw_population(sites, spec, num_clusters)
        values = {"alpha": found.alpha, "beta": found.beta, "b0_total": found.b0_total}
        name = spec.site("p0_mean" if spec.pooling == "partial" else "p0")
        return values if spec.pooling == "none" else values | {name: found.p0}

    return jax.vmap(one)(words, flat)
