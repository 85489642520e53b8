"""What goes into a sampler, and what comes out."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from rpurn_jax._core.packing import Packed
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.model import pack_for
from rpurn_jax._model.specification import Specification

IMPOSSIBLE = "The data is impossible under these priors and fixed values."


class Problem(NamedTuple):
    """A model with its data. `shares` are the smoothed frequencies of the colours."""

    spec: Specification
    packed: Packed
    counts: Any
    shares: Any


class Effort(NamedTuple):
    """How much to sample. A kept draw should be `worth` that share of an independent one.

    The chains have mixed once R-hat is at most `r_hat`.
    """

    seed: int
    num_chains: int
    num_draws: int
    worth: float
    r_hat: float


class Samples(NamedTuple):
    """Parameters and sampler statistics by name, each of shape (chain, draw, ...)."""

    sites: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    sampler: str
    warnings: tuple[str, ...] = ()


def pose(spec: Specification, data: Sequences, mesh: Mesh | None = None) -> Problem:
    counts = data.counts
    if mesh is not None and mesh.is_multi_process:
        if spec.pooling != "complete" or not spec.shares_totals:
            raise ValueError("Across processes, a fit needs one urn for all: pooling='complete'.")
        multihost_utils.assert_equal(
            np.frombuffer(hashlib.sha256(repr(data.categories).encode()).digest(), np.uint8),
            "Every process must have the same categories: list them in categories=.",
        )
        counts = multihost_utils.process_allgather(counts.sum(0))
    smoothed = counts.sum(0) + 1.0
    return Problem(spec, pack_for(spec, data, mesh), counts, smoothed / smoothed.sum())
