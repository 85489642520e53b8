"""All that a model reads from the data beside the categories, and what it does to the urn.

This is the one place that turns covariates and times into the urn's inputs by step. Whatever fits,
scores or simulates a model takes its `context` and its `effects`, and need not know which it has.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from rpurn_jax._core.effects import Context, Effects
from rpurn_jax._core.packing import bucket
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.clock import Clock, rate_of
from rpurn_jax._model.covariates import Design

# The parameters that the effects follow from.
EFFECTS = ("coefficient", "reinforcement", "half_life")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Predictors:
    """Each is None if the model lacks it.

    Attributes:
        design: the terms that move p0.
        reinforcement: the terms that move log alpha, for the observation that is reinforced.
        clock: the times by which the memory fades.
    """

    design: Design | None = None
    reinforcement: Design | None = None
    clock: Clock | None = None

    @property
    def generalise(self) -> bool:
        """Whether the memory varies by step, so that the paper's closed forms do not hold."""
        return self.reinforcement is not None or self.clock is not None

    @property
    def of_memory(self) -> "Predictors":
        """Those that act on the memory, and not on p0."""
        return dataclasses.replace(self, design=None)

    @property
    def inputs(self) -> frozenset[str]:
        """The names of the urn's `Inputs` that they give."""
        return Context(self.design, self.reinforcement, self.clock).inputs

    @property
    def context(self) -> Context:
        design, rewards, clock = self.design, self.reinforcement, self.clock
        return Context(design and design.rows, rewards and rewards.rows, clock and clock.gaps)

    def effects(self, values: Mapping[str, Any]) -> Effects:
        """Return those at one value of each of the parameters `EFFECTS` that the model has."""
        effects = Effects(self.design and self.design.factors(values["coefficient"]))
        if self.reinforcement is not None:
            logs = self.reinforcement.values @ values["reinforcement"]
            effects = effects._replace(reinforcement=logs.__array_namespace__().exp(logs))
        return effects._replace(rate=self.clock and rate_of(values["half_life"]))

    @property
    def reinforcement_axis(self) -> str:
        """Two sets of terms need two axes."""
        return "term" if self.design is None else "reinforcement_term"

    def with_terms(self, draws: xr.Dataset) -> xr.Dataset:
        """Label the axes of terms."""
        designs = {"term": self.design, self.reinforcement_axis: self.reinforcement}
        return draws.assign_coords(
            {axis: list(x.terms) for axis, x in designs.items() if x and axis in draws.dims}
        )

    def take(self, observations: np.ndarray) -> "Predictors":
        """Keep whole clusters, or their beginnings."""
        return self._each(lambda x: x.take(observations), lambda x: x.take(observations))

    def on(self, data: Sequences, fitted: Sequences) -> "Predictors":
        """Return the same terms and the same clock on other data."""
        return self._each(lambda x: x.on(data.covariates, fitted.covariates), lambda x: x.on(data))

    def without_context(self) -> "Predictors":
        """Keep what `effects` needs, in rounded sizes, so that similar data compile nothing new."""

        def tables(design: Design) -> Design:
            values = np.resize(design.values, (bucket(len(design.values)), len(design.terms)))
            return dataclasses.replace(design, values=values, rows=None)

        return self._each(tables, lambda clock: dataclasses.replace(clock, gaps=None))

    def _each(
        self, of_terms: Callable[[Design], Design], of_clock: Callable[[Clock], Clock]
    ) -> "Predictors":
        return Predictors(
            self.design and of_terms(self.design),
            self.reinforcement and of_terms(self.reinforcement),
            self.clock and of_clock(self.clock),
        )
