"""Simulated data sets with the clusters and lengths of a real one."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.sampler import simulate
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.design import Design
from rpurn_jax._model.single_draws import Draw

_MOST_OBSERVATIONS = 2_000_000_000
_MOST_PADDING = 4


def check_size(name: str, count: int, data: Sequences) -> None:
    if (size := count * len(data.codes)) > _MOST_OBSERVATIONS:
        raise ValueError(
            f"{count:,} data sets would hold {size:,} observations, past the limit of "
            f"{_MOST_OBSERVATIONS:,}. Lower {name}."
        )


def replicates(
    key: Array, draws: list[Draw], data: Sequences, design: Design | None
) -> Iterator[Sequences]:
    """Yield one data set for each draw, with the data's covariates."""
    groups = [
        (rows, np.arange(data.lengths[rows[0]]) < data.lengths[rows, None])
        for rows in _similar_lengths(data.lengths)
    ]
    places = [(data.starts[rows, None] + np.arange(x.shape[1])) * x for rows, x in groups]
    keys = jax.random.split(threefry_key(key), (len(draws), len(groups)))
    for own_keys, draw in zip(keys, draws, strict=True):
        codes = np.empty_like(data.codes)
        for key, (rows, wanted), place in zip(own_keys, groups, places, strict=True):
            part = jax.tree.map(lambda x, rows=rows: x[rows % len(x)], draw.urn)
            p0 = draw.p0(design, rows[:, None], place) if design else None
            with jax.enable_x64(True):
                paths = simulate(key, part, wanted.shape[1], p0=p0)
            codes[place[wanted]] = np.asarray(paths)[wanted]
        yield data._with_codes(codes)


def _similar_lengths(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Yield groups of clusters, longest first, that can be padded to one length cheaply."""
    rows = np.argsort(-lengths, kind="stable")
    while len(rows):
        padded = lengths[rows[0]] * np.arange(1, len(rows) + 1)
        size = (padded <= _MOST_PADDING * np.cumsum(lengths[rows])).sum()
        yield rows[:size]
        rows = rows[size:]
