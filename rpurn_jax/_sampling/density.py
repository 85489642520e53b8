"""What goes into a sampler, and what comes out."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rpurn_jax._warnings import RpurnWarning

IMPOSSIBLE = "The data is impossible under these priors and fixed values."


class Evaluation(NamedTuple):
    """A log density at one point. Arrays that go by cluster have it as their last axis.

    Attributes:
        shared, by_cluster: the log density, in one part for all and one for each cluster.
        values, cluster_values: what to record with a draw.
        centre: where each cluster's own variables are likeliest, as a better anchor.
    """

    shared: Any
    values: dict[str, Any]
    by_cluster: Any = None
    cluster_values: dict[str, Any] | None = None
    centre: Any = None


class ClusterNoise(NamedTuple):
    """Variables of each cluster that stay out of the position, so that it has few dimensions.

    The density writes them as a function of standard noise, and weighs the noise against its
    standard law. The function comes from an expansion at an *anchor*, which affects only how
    fast the chains mix.

    Attributes:
        num_clusters: how many are real. The arrays may be padded beyond them.
        draw: takes a generator and a count, and returns that many standard noises.
        typical, anchor: a noise and an anchor to start from.
        add_up: sums over the last axis, and over any other processes, which have other clusters.
        own_generator: takes the generator that all processes share, and returns this one's own.
    """

    num_clusters: int
    draw: Callable[[np.random.Generator, int], np.ndarray]
    typical: np.ndarray
    anchor: np.ndarray
    add_up: Callable[[np.ndarray], np.ndarray]
    own_generator: Callable[[np.random.Generator], np.random.Generator]


class Hints(NamedTuple):
    """What a model knows of its posterior's shape. Names of absent blocks are passed over.

    Attributes:
        far: the blocks whose mode may be far from 0, and which are climbed first.
        rivals: for some blocks, a low and a high value from which different modes are reached.
        spread: the block, if any, that sets how much the clusters differ.
        curved: the block along which the posterior bends, if the clusters have noise.
        explanations: whole starts, for a sampler that cannot search for modes.
        loose: blocks near the start of a position that the data may leave far from Gaussian. The
            peaks that their rivals lead to are parts of one mode.
    """

    far: tuple[str, ...] = ()
    rivals: tuple[tuple[str, tuple[float, float]], ...] = ()
    spread: str | None = None
    curved: str | None = None
    explanations: tuple[tuple[tuple[str, float], ...], ...] = ()
    loose: tuple[str, ...] = ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LogDensity:
    """A function of named blocks of unconstrained coordinates, for which 0 is a fair start.

    Unless it is `on_host`, it is a pytree, so densities that differ only in their numbers share
    compiled code.

    Attributes:
        function: takes a mapping of flat blocks, and with `ClusterNoise` a noise and an anchor.
        sizes: each block's name and length, in the order in which a position holds them.
        num_terms: about how many terms a point sums, as a measure of its cost.
        on_mesh: whether it spans devices, which must all make their calls in one order.
        on_host: whether the function takes and returns NumPy arrays, with a row for each point.
        focus: takes the blocks of typical positions, prepares the function for more like them,
            and returns whether those now cost next to nothing.
    """

    function: Callable[..., Evaluation]
    sizes: tuple[tuple[str, int], ...] = dataclasses.field(metadata={"static": True})
    hints: Hints = dataclasses.field(default=Hints(), metadata={"static": True})
    num_terms: int = dataclasses.field(default=0, metadata={"static": True})
    on_mesh: bool = dataclasses.field(default=False, metadata={"static": True})
    on_host: bool = dataclasses.field(default=False, metadata={"static": True})
    focus: Callable[[dict], bool] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    @property
    def dimension(self) -> int:
        return sum(size for _, size in self.sizes)

    @property
    def blocks(self) -> dict[str, slice]:
        ends = itertools.accumulate(size for _, size in self.sizes)
        return {name: slice(x - size, x) for (name, size), x in zip(self.sizes, ends, strict=True)}

    def indices(self, *names: str | None) -> np.ndarray:
        """Return where the named blocks stand in a position."""
        owners = [name for name, size in self.sizes for _ in range(size)]
        return np.flatnonzero([owner in names for owner in owners])

    def split(self, position: Any) -> dict[str, Any]:
        return {name: position[..., block] for name, block in self.blocks.items()}

    def moved(self, position: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Return a copy of the position, with new values in some blocks."""
        position = position.copy()
        for name, value in values.items():
            position[self.indices(name)] = value
        return position

    def __call__(self, position: Array, *noise_and_anchor: Array) -> Evaluation:
        return self.function(self.split(position), *noise_and_anchor)


class Settings(NamedTuple):
    """How much to sample.

    Attributes:
        relative_ess: the effective draws that each kept draw should be worth.
        max_r_hat: the chains have mixed once R-hat is at most this.
    """

    seed: int
    num_chains: int
    num_draws: int
    relative_ess: float
    max_r_hat: float


class Samples(NamedTuple):
    """Recorded values and the sampler's statistics by name, each of shape (chain, draw, ...)."""

    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    doubts: tuple[RpurnWarning, ...] = ()
