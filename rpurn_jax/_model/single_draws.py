"""Draws of the parameters one at a time, each with what it says of the data."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from rpurn_jax._core.likelihood import log_terms_at, shared_or_by_cluster
from rpurn_jax._core.multiscale import AnyUrn
from rpurn_jax._core.packing import pack, pack_with_rows, places
from rpurn_jax._core.urn import each_urn
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.design import Design
from rpurn_jax._model.draws import as_urns, evenly_spaced


class Draw(NamedTuple):
    """An urn of batch shape (clusters,) or (1,). With covariates, b0 is at their centre."""

    urn: AnyUrn
    coefficient: np.ndarray | None

    def p0(
        self, design: Design, clusters: np.ndarray | int, observations: np.ndarray
    ) -> np.ndarray:
        """Return p0 for these clusters and observations of the design, which broadcast."""
        b0 = np.asarray(self.urn.b0)
        weights = (
            b0[clusters % len(b0)] * design.factors(self.coefficient)[design.rows[observations]]
        )
        return weights / weights.sum(-1, keepdims=True)


def single_draws(dataset: xr.Dataset, num_draws: int | None = None) -> list[Draw]:
    """Return up to so many draws, evenly spaced."""
    if "p0_centred" in dataset:
        centred = dataset["p0_centred"] * dataset["b0"].sum("category")
        dataset = dataset.assign(b0=centred.transpose(*dataset["b0"].dims))
    urns = each_urn(as_urns(dataset, num_draws))
    if "coefficient" not in dataset:
        return [Draw(urn, None) for urn in urns]
    return list(map(Draw, urns, evenly_spaced(dataset[["coefficient"]], num_draws)["coefficient"]))


def log_probabilities(
    draws: list[Draw], data: Sequences, design: Design | None
) -> Iterator[np.ndarray]:
    """For each draw in turn, yield log psi of every observation, in the order of `data.codes`."""
    packed = pack(data, True) if design is None else pack_with_rows(data, design.rows)
    for urn, coefficient in draws:
        with jax.enable_x64(True):
            fields = shared_or_by_cluster(urn, data)
            factors = None if design is None else design.factors(coefficient)
            terms = log_terms_at(fields, packed, places(data, True), "general", factors)
        yield np.asarray(terms)
