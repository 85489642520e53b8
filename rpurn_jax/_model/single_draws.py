"""Draws of the parameters one at a time, each with what it says of the data."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rpurn_jax._core.likelihood import log_terms_of_each
from rpurn_jax._core.urn import Parameters
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.deferred import deferred
from rpurn_jax._model.draws import spaced_places
from rpurn_jax._model.predictors import EFFECTS, Predictors

_NEEDED = (*Parameters._fields, "p0_centred", *EFFECTS)


class Draw(NamedTuple):
    """An urn as `_core/host.py` takes it. With covariates, b0 is at their centre.

    `values` has the parameters from which `Predictors.effects` follow.
    """

    urn: Parameters
    values: dict[str, np.ndarray]

    def p0(
        self, design: Design, clusters: np.ndarray | int, observations: np.ndarray
    ) -> np.ndarray:
        """Return p0 for these clusters and observations of the design, which broadcast."""
        b0, factors = self.urn.b0, design.factors(self.values["coefficient"])
        weights = b0[clusters % len(b0)] * factors[design.rows[observations]]
        return weights / weights.sum(-1, keepdims=True)


def single_draws(dataset: xr.Dataset, num_draws: int | None = None) -> Sequence[Draw]:
    """Return up to so many draws, evenly spaced. Each is read in turn, since p0 can be large."""
    return _Draws(dataset, num_draws)


class _Draws(Sequence[Draw]):
    def __init__(self, dataset: xr.Dataset, num_draws: int | None) -> None:
        self._places = list(zip(*spaced_places(dataset, num_draws), strict=True))
        arrays = {name: dataset[name] for name in _NEEDED if name in dataset}
        self._arrays = {name: x.variable if deferred(x) else x.data for name, x in arrays.items()}
        self._axes = {name: () if "cluster" in x.dims else 0 for name, x in arrays.items()}

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        place = self._places[index]
        own = {
            name: np.expand_dims(np.asarray(x[place]), self._axes[name])
            for name, x in self._arrays.items()
        }
        b0 = own["b0"]
        if "p0_centred" in own:
            b0 = own["p0_centred"] * b0.sum(-1, keepdims=True)
        alpha, beta = (own[name].reshape(len(own[name]), -1) for name in ("alpha", "beta"))
        urn = Parameters(alpha, beta, b0, own["B0"][:, None] if "B0" in own else None)
        return Draw(urn, {name: own[name][0] for name in EFFECTS if name in own})


def log_probabilities(
    draws: Sequence[Draw], data: Sequences, predictors: Predictors, wanted: Any = slice(None)
) -> Iterator[np.ndarray]:
    """For each draw in turn, yield log psi of the observations `data.codes[wanted]`."""
    urns = ((draw.urn, predictors.effects(draw.values)) for draw in draws)
    return log_terms_of_each(urns, data, predictors.context, wanted)
