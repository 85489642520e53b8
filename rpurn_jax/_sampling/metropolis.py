"""An exact sampler whose proposals come from the Laplace approximation.

It costs one likelihood a draw, or two where clusters have their own p0, and needs no gradient.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rpurn_jax._sampling.diagnostics import ess_bulk, r_hat
from rpurn_jax._sampling.moves import walk
from rpurn_jax._sampling.problem import Effort, Problem, Samples
from rpurn_jax._sampling.proposals import TwoModes
from rpurn_jax._sampling.starting import approximate
from rpurn_jax._sampling.target import Point, Target
from rpurn_jax._sampling.threads import in_threads

_WARM_UP_SWEEPS = 300
_MAX_THINNING = 30
_STUCK_IN_MODES = (
    "The posterior has two modes, and the chains did not move freely between them, so their "
    "shares may be wrong. Long memory and differences between clusters can explain the same data."
)


def sample(problem: Problem, effort: Effort, progress: Any) -> tuple[Samples, bool]:
    """Return draws from the posterior, and whether there is no call to try NUTS instead."""
    seed, num_chains, num_draws, worth, most_r_hat = effort
    chains = _Chains(Target(problem, num_chains), seed, num_chains, progress)
    warm_up = max(_WARM_UP_SWEEPS // num_chains, 12)
    for _ in range(4):
        trace = chains.run("Warming up", warm_up, thinning=1, keep_sites=False)
        time = chains.adapt(trace)
        if time < 7.5 and trace["acceptance_rate"].mean() > 0.45:
            break
    thinning = math.ceil(time * worth)
    for attempt in range(3):
        thinning = min(thinning, _MAX_THINNING)
        trace = chains.run("Sampling", num_draws, thinning, keep_sites=True)
        mixed = _mixed_well(trace["position"], most_r_hat)
        if mixed or attempt == 2 or thinning == _MAX_THINNING:
            break
        thinning *= max(math.ceil(chains.adapt(trace) * worth), 2)
    statistics = {name: trace.pop(name) for name in ("lp", "acceptance_rate")}
    del trace["position"]
    if chains.target.has_clusters:
        total = trace.pop("b0_total")[..., None, None]
        trace["b0"] = trace["p0"] if (total == 1).all() else trace["p0"] * total
    if isinstance(chains.proposal, TwoModes) and not mixed:
        # NUTS could not cross between the modes either, and might hide one of them.
        return Samples(trace, statistics, "laplace", (_STUCK_IN_MODES,)), True
    return Samples(trace, statistics, "laplace"), mixed


def _mixed_well(positions: np.ndarray, most_r_hat: float) -> bool:
    num_chains, num_draws, _ = positions.shape
    enough = ess_bulk(positions).min() >= num_chains * num_draws / 8
    return bool(enough and r_hat(positions).max() <= most_r_hat)


class _Chains:
    """Chains in groups of `target.width`. Each group has its own generator, and a thread."""

    def __init__(self, target: Target, seed: int, num_chains: int, progress: Any) -> None:
        self.target, self.progress, self.num_chains = target, progress, num_chains
        *self.generators, rng = np.random.default_rng(seed).spawn(num_chains // target.width + 1)
        self.proposal, modes, noises = approximate(target, rng)
        own = np.arange(num_chains) % len(modes)
        starts = self.proposal.scatter(rng, modes[own])
        groups = np.split(np.arange(num_chains), len(self.generators))
        self.points = [target(starts[rows], noises[own[rows]]) for rows in groups]

    def run(self, stage: str, num_draws: int, thinning: int, keep_sites: bool) -> dict:
        """Advance every chain, and return its records, of shape (chain, draw, ...)."""
        target = self.target
        trace = {
            name: np.empty((self.num_chains, num_draws, *value.shape[1:]))
            for name, value in self._record(self.points[0], np.zeros(1), keep_sites).items()
        }
        self.progress.set_description(stage, refresh=False)
        self.progress.reset(self.num_chains * num_draws)

        def advance(group: int) -> Iterator[None]:
            moves = walk(
                self.generators[group], target, self.proposal, self.points[group], thinning
            )
            rows = slice(group * target.width, (group + 1) * target.width)
            for draw in range(num_draws):
                rate = np.zeros(target.width)
                for _ in range(thinning):
                    point, accepted = next(moves)
                    rate += accepted / thinning
                    yield
                for name, value in self._record(point, rate, keep_sites).items():
                    trace[name][rows, draw] = value
                self.progress.update(target.width)
            self.points[group] = point

        in_threads(advance, len(self.points), target.on_mesh)
        return trace

    def adapt(self, trace: dict[str, np.ndarray]) -> float:
        """Refit the proposal to a run, and return the run's longest correlation time."""
        positions = self.proposal.straighten(trace["position"])[0]
        flat = positions.reshape(-1, positions.shape[-1])
        # The mean squared jump gives the lag-one correlation, and so the correlation time.
        jump = (np.diff(positions, axis=1) ** 2).mean((0, 1)) / (2 * flat.var(0) + 1e-300)
        times = np.maximum(2 / np.maximum(jump, 0.01) - 1, 1)
        rate = trace["acceptance_rate"].mean()
        self.proposal = self.proposal.refitted(flat, len(flat) / times.mean(), rate)
        return float(times.max())

    def _record(self, point: Point, rate: np.ndarray, keep_sites: bool) -> dict[str, np.ndarray]:
        record = {"position": point.position, "lp": point.log_density, "acceptance_rate": rate}
        if keep_sites:
            record |= point.sites
            if self.target.has_clusters:
                record["p0"] = point.by_cell["p0"].mT[:, : self.target.num_clusters]
        return record
