"""Simulated data sets with the clusters and lengths of a real one."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.sampler import simulate
from rpurn_jax._core.urn import Urn, each_urn
from rpurn_jax._data.sequences import Sequences, as_sequences
from rpurn_jax._fit.result import Fit, check_fit
from rpurn_jax._model.draws import as_urns
from rpurn_jax._model.priors import sample_prior
from rpurn_jax._model.specification import specify

_MOST_OBSERVATIONS = 2_000_000_000
_MOST_PADDING = 4


def posterior_predictive(key: Array, fit: Fit, num_draws: int = 100) -> list[Sequences]:
    """Return data sets like the fitted one, each simulated from a posterior draw."""
    check_fit(fit)
    _check_size(num_draws, fit.data)
    urns = fit.urns(num_draws)
    rows = np.arange(num_draws) % len(urns.alpha)
    return list(replicates(key, jax.tree.map(lambda x: x[rows], urns), fit.data))


def prior_predictive(
    key: Array,
    data: Any,
    num_draws: int = 100,
    *,
    pooling: str = "complete",
    priors: Mapping[str, Any] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: Any = None,
    memory_by_cluster: bool = False,
) -> list[Sequences]:
    """Return data sets like `data`, each simulated from a prior draw. The options are `fit`'s."""
    data = as_sequences(data)
    _check_size(num_draws, data)
    spec = specify(data, pooling, priors, pin, B0, memory_by_cluster)
    prior_key, key = jax.random.split(key)
    return list(replicates(key, as_urns(sample_prior(prior_key, spec, data, num_draws)), data))


def replicates(key: Array, urns: Urn, data: Sequences) -> Iterator[Sequences]:
    """Yield one data set for each row of `urns`, whose batch shape is (draws, clusters or 1)."""
    groups = [
        (rows, np.arange(data.lengths[rows[0]]) < data.lengths[rows, None])
        for rows in _similar_lengths(data.lengths)
    ]
    places = [(data.starts[rows, None] + np.arange(x.shape[1]))[x] for rows, x in groups]
    keys = jax.random.split(key, (len(urns.alpha), len(groups)))
    for own_keys, urn in zip(keys, each_urn(urns), strict=True):
        codes = np.empty_like(data.codes)
        for key, (rows, wanted), place in zip(own_keys, groups, places, strict=True):
            part = Urn(*(x[rows % len(x)] for x in jax.tree.leaves(urn)))
            with jax.enable_x64(True):
                codes[place] = np.asarray(simulate(key, part, wanted.shape[1]))[wanted]
        yield Sequences(codes, data.lengths, data.categories, data.clusters, groups=data.groups)


def _similar_lengths(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Yield groups of clusters, longest first, that can be padded to one length cheaply."""
    rows = np.argsort(-lengths, kind="stable")
    while len(rows):
        padded = lengths[rows[0]] * np.arange(1, len(rows) + 1)
        size = (padded <= _MOST_PADDING * np.cumsum(lengths[rows])).sum()
        yield rows[:size]
        rows = rows[size:]


def _check_size(num_draws: int, data: Sequences) -> None:
    size = whole_number("num_draws", num_draws, minimum=1) * len(data.codes)
    if size > _MOST_OBSERVATIONS:
        raise ValueError(
            f"{num_draws:,} data sets would hold {size:,} observations, past the limit of "
            f"{_MOST_OBSERVATIONS:,}. Lower num_draws."
        )
