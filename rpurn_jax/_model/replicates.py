"""Simulated data sets with the clusters and lengths of a real one."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.sampler import simulate
from rpurn_jax._core.urn import Urn, each_urn
from rpurn_jax._data.sequences import Sequences

_MOST_OBSERVATIONS = 2_000_000_000
_MOST_PADDING = 4


def check_size(name: str, count: int, data: Sequences) -> None:
    if (size := count * len(data.codes)) > _MOST_OBSERVATIONS:
        raise ValueError(
            f"{count:,} data sets would hold {size:,} observations, past the limit of "
            f"{_MOST_OBSERVATIONS:,}. Lower {name}."
        )


def replicates(key: Array, urns: Urn, data: Sequences) -> Iterator[Sequences]:
    """Yield one data set for each row of `urns`, whose batch shape is (draws, clusters or 1)."""
    groups = [
        (rows, np.arange(data.lengths[rows[0]]) < data.lengths[rows, None])
        for rows in _similar_lengths(data.lengths)
    ]
    places = [(data.starts[rows, None] + np.arange(x.shape[1]))[x] for rows, x in groups]
    keys = jax.random.split(threefry_key(key), (len(urns.alpha), len(groups)))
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
