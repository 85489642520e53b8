"""Metropolis-Hastings within Gibbs sampling: the sampler "gibbs".

The model makes the sweep, and hands over each block of shared parameters that it cannot draw
exactly. This module moves those, learns its proposals in warm-up, and thins until the chains agree.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rpurn_jax._progress import Progress
from rpurn_jax._sampling.curvature import maximise, principal_axes, scaled_axes
from rpurn_jax._sampling.density import Samples, Settings, chosen, joined
from rpurn_jax._sampling.diagnostics import ess_bulk, r_hat_and_ess_bulk
from rpurn_jax._sampling.mixture import Blockwise
from rpurn_jax._sampling.proposals import StudentT
from rpurn_jax._sampling.threads import in_threads

_CLIMBS, _JOINT_CLIMBS, _WARM_UP_SWEEPS = 16, 4, 200
# Past this many sweeps to an effective draw, joint moves are worth their cost.
_SLOW_MIXING = 10
_GOOD_ESS, _GOOD_R_HAT = 500, 1.008
# Thinning stops where a draw has cost about this many terms.
_TERMS_A_DRAW, _LEAST_LIMIT, _MAX_THINNING = 1_500_000, 4, 32
# Under this many terms, threads would only queue for the interpreter.
_THREADED_TERMS = 5000


class Weighed(NamedTuple):
    """Positions, their conditional log density, and whatever else the model computed there."""

    position: np.ndarray
    log_density: np.ndarray
    extra: Any


Block = tuple[int, ...]
# Takes the coordinates to move, where the chains are, and a function that weighs other positions.
Move = Callable[[Block, Weighed, Callable[[np.ndarray], Weighed]], Weighed]


class Model(Protocol):
    """A state is a tree of arrays with a row for each chain.

    Attributes:
        num_terms: about how many terms a sweep sums, as a measure of its cost.
    """

    num_terms: int

    def starts(self, rng: np.random.Generator) -> list[Any]:
        """Return a state of one chain for each explanation that the data may have."""

    def sweep(self, rng: np.random.Generator, state: Any, move: Move, jointly: bool) -> Any:
        """Return the next state. A joint sweep costs more, and follows ridges."""

    def record(self, state: Any) -> dict[str, np.ndarray]:
        """Return the values of a draw, with its "position" and its "lp"."""


def sample(model: Model, settings: Settings, progress: Progress) -> Samples:
    """Return draws from the model. Its chains are divided among its starts."""
    # A lone chain would see only one of the starts.
    wanted, settings = (
        settings.num_chains,
        settings._replace(num_chains=max(settings.num_chains, 2)),
    )
    team, num_draws = _Team(model, settings, progress), settings.num_draws
    team.warm_up()
    trace, thinning, kept = team.run("Sampling", num_draws), 1, num_draws // 2
    limit = min(max(_TERMS_A_DRAW // (model.num_terms + 1), _LEAST_LIMIT), _MAX_THINNING)
    while (thinning := 2 * thinning) <= limit and not _is_enough(trace["position"], settings):
        # The draws so far become the first half of a run that is twice as long.
        for name, more in team.run("Sampling", num_draws - kept, thinning).items():
            trace[name] = np.hstack([trace[name][:, num_draws % 2 + 1 :: 2], more])
    trace = {name: x[:wanted] for name, x in trace.items() if name != "position"}
    statistics = {name: trace.pop(name) for name in ("lp", "acceptance_rate")}
    return Samples(trace, statistics)


def _is_enough(positions: np.ndarray, settings: Settings) -> bool:
    if not positions.size:
        return True
    (r_hat, ess), count = r_hat_and_ess_bulk(positions), positions[..., 0].size
    max_r_hat = settings.max_r_hat if count < 2 * _GOOD_ESS else _GOOD_R_HAT
    needed = min(settings.relative_ess * count, max(_GOOD_ESS, count / 8))
    return bool(ess.min() >= needed and r_hat.max() <= max_r_hat)


def _effective_size(positions: np.ndarray) -> float:
    return float(np.nan_to_num(ess_bulk(positions), nan=1).min()) if positions.size else math.inf


class _Team:
    """A group of chains for each start. Each has its own generator, and a thread."""

    def __init__(self, model: Model, settings: Settings, progress: Progress) -> None:
        self._rng, self._progress = np.random.default_rng(settings.seed), progress
        starts, self._num_chains = model.starts(self._rng), settings.num_chains
        widths = [len(x) for x in np.array_split(range(self._num_chains), len(starts)) if len(x)]
        parts = zip(self._rng.spawn(len(widths)), starts, widths, strict=False)
        self._groups = [_Chains(model, *x) for x in parts]
        self._in_turn = model.num_terms < _THREADED_TERMS

    def warm_up(self) -> None:
        """Try plain sweeps. If those crawl, or the starts lead apart, go over to joint ones."""
        count = max(_WARM_UP_SWEEPS // self._num_chains, 25)
        self._each("Warming up", None, _Chains.climb)
        for rounds in (1, 2):
            positions = self.run("Warming up", rounds * count)["position"]
            for group, own in zip(
                self._groups, np.array_split(positions, len(self._groups)), strict=True
            ):
                group.refit(own)
        if _SLOW_MIXING * _effective_size(positions) > math.prod(positions.shape[:2]):
            return
        self._each("Warming up", None, functools.partial(_Chains.climb, jointly=True))
        for rounds in (1, 2, 4, 4):
            visited = np.vstack([*self.run("Warming up", rounds * count)["position"]])
            # A ridge may bend, or end in a plateau, so the proposal is a mixture.
            size = visited.shape[1]
            whole = StudentT(visited.mean(0), np.cov(visited.T) + 1e-8 * np.eye(size))
            proposal = Blockwise.fitted(self._rng, whole, visited, size)
            for group in self._groups:
                group.proposals = {tuple(range(size)): proposal}

    def run(self, stage: str, num_draws: int, thinning: int = 1) -> dict[str, np.ndarray]:
        """Advance every chain, and return its records, as (chain, draw, ...)."""
        traces: dict[_Chains, dict[str, np.ndarray]] = {group: {} for group in self._groups}
        self._each(stage, num_draws, lambda group: group.run(traces[group], num_draws, thinning))
        return joined(list(traces.values()))

    def _each(self, stage: str, count: int | None, work: Callable[["_Chains"], Iterator]) -> None:
        def advance(index: int) -> Iterator[None]:
            for _ in work(group := self._groups[index]):
                self._progress.update(group.width)
                yield

        self._progress.begin(stage, count and count * self._num_chains)
        in_threads(advance, len(self._groups), self._in_turn)


class _Chains:
    """Chains that move together."""

    def __init__(self, model: Model, rng: np.random.Generator, start: Any, width: int) -> None:
        self._model, self._rng, self.width = model, rng, width
        self._start = self._state = start
        self._jointly, self._accepted = False, dict[Block, list[np.ndarray]]()
        self.proposals: dict[Block, Any] = {}

    def climb(self, jointly: bool = False) -> Iterator[None]:
        """From the start, take one chain from mode to conditional mode. All go on from there."""
        self._jointly, self.proposals, self._state = jointly, {}, self._start
        for _ in range(_JOINT_CLIMBS if jointly else _CLIMBS):
            self._sweep(self._to_mode)
            yield
        self._state = jax.tree.map(lambda x: x.repeat(self.width, 0), self._state)

    def run(self, trace: dict[str, np.ndarray], num_draws: int, thinning: int) -> Iterator[None]:
        self._accepted = {block: [] for block in self.proposals}
        for draw in range(num_draws):
            for _ in range(thinning):
                self._sweep(self._step)
            rates = [np.mean(x[-thinning:], 0) for x in self._accepted.values()]
            rate = np.mean(rates, 0) if rates else np.ones(self.width)
            for name, x in (self._model.record(self._state) | {"acceptance_rate": rate}).items():
                if not draw:
                    trace[name] = np.empty((self.width, num_draws, *x.shape[1:]), x.dtype)
                trace[name][:, draw] = x
            yield

    def refit(self, positions: np.ndarray) -> None:
        for block, proposal in self.proposals.items():
            own, rate = positions[..., block], np.mean(self._accepted[block])
            self.proposals[block] = proposal.refitted(np.vstack([*own]), _effective_size(own), rate)

    def _sweep(self, move: Move) -> None:
        # Far out the odds overflow, and what is not finite is rejected.
        with np.errstate(all="ignore"):
            self._state = self._model.sweep(self._rng, self._state, move, self._jointly)

    def _to_mode(self, block: Block, old: Weighed, weigh: Callable) -> Weighed:
        """Also centre the block's proposal there."""
        if not block:
            return old

        def density(coordinates: np.ndarray) -> np.ndarray:
            return weigh(_with(old.position, block, coordinates)).log_density

        start = old.position[0, block]
        axes = scaled_axes(density, start, np.arange(len(block)))
        mode = maximise(density, start, axes)[0]
        axes = principal_axes(density, mode, axes)
        self.proposals[block] = StudentT(mode, axes.T @ axes)
        return weigh(_with(old.position, block, mode[None]))

    def _step(self, block: Block, old: Weighed, weigh: Callable) -> Weighed:
        if not block:
            return old
        coordinates, log_ratio = self.proposals[block].propose(self._rng, old.position[:, block])
        new = weigh(_with(old.position, block, coordinates))
        threshold = old.log_density - log_ratio - self._rng.standard_exponential(self.width)
        accepted = (threshold < new.log_density) & (new.log_density < np.inf)
        self._accepted[block].append(accepted)
        return chosen(accepted, new, old)


def _with(position: np.ndarray, block: Block, coordinates: np.ndarray) -> np.ndarray:
    """Return a position for each row of the block's coordinates."""
    positions = np.broadcast_to(position, (len(coordinates), position.shape[-1])).copy()
    positions[:, block] = coordinates
    return positions
