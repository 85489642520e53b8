"""Metropolis-Hastings with proposals from the Laplace approximation: the sampler "laplace".

It finds the modes, fits a proposal to each, refits it in warm-up, and thins until the chains
agree. A draw costs one density, or two where clusters have noise, and needs no gradient.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rpurn_jax._progress import Progress
from rpurn_jax._sampling.density import (
    CAPACITY,
    ClusterNoise,
    Evaluator,
    LogDensity,
    Points,
    Samples,
    Settings,
    chosen,
    joined,
    move_clusters,
)
from rpurn_jax._sampling.diagnostics import r_hat_and_ess_bulk
from rpurn_jax._sampling.mixture import Blockwise
from rpurn_jax._sampling.modes import Mode, find_modes, partition
from rpurn_jax._sampling.proposals import (
    HEAVY_TAILS,
    SHORT_STRIDE,
    ModeJumping,
    StudentT,
    fit_warp,
    thin_tails,
)
from rpurn_jax._sampling.threads import in_threads
from rpurn_jax._warnings import ConvergenceWarning

_WARM_UP_SWEEPS = 300
_MAX_THINNING = 30
_GOOD_RATE, _NEARLY_INDEPENDENT = 0.7, 0.85
# Where points cost next to nothing, the chains take this many times as many.
_CHEAP_FACTOR = 6
# Fresh noise goes with every proposal if it adds at most this variance to the log density.
_QUIET_NOISE, _QUIET_NOISE_SIZE = 0.3, 1024
# A posterior this narrow along its curved coordinate has no room to bend.
_NARROW, _NEARLY_GAUSSIAN = 0.1, 60
_MOVES_A_NOISE = 3

Proposal = StudentT | ModeJumping | Blockwise
# States of the chains, a draw after a draw, and the share of moves that each accepted on its way.
Draws = tuple[Points, np.ndarray]


def sample(
    density: LogDensity, clusters: ClusterNoise | None, settings: Settings, progress: Progress
) -> tuple[Samples, bool]:
    """Return draws from the density, and whether NUTS might do better."""
    progress.begin("Finding the modes")
    evaluator = Evaluator(density, clusters, settings.num_chains, progress.update)
    chains = _Chains(evaluator, settings, progress)
    factor = _CHEAP_FACTOR if evaluator.is_cheap and isinstance(chains.proposal, StudentT) else 1
    warm_up, thinning = factor * max(_WARM_UP_SWEEPS // settings.num_chains, 12), 1
    for done in range(4):
        positions, samples = chains.run("Warming up", warm_up, thinning, keep_values=False)
        rate = samples.statistics["acceptance_rate"].mean()
        time = chains.adapt(positions, rate)
        if isinstance(chains.proposal, Blockwise):
            # A mixture has more to learn than a mean and a covariance.
            warm_up, thinning = 2 * warm_up, min(math.ceil(time / 15), 8)
        # A second round costs less than the thinning that the refitted proposal may save.
        elif time < 7.5 and rate > 0.45 and (done or time * settings.relative_ess <= 2):
            break
    thinning = math.ceil(factor * time * settings.relative_ess)
    if factor == 1 and rate > _NEARLY_INDEPENDENT and isinstance(chains.proposal, StudentT):
        thinning = 1
    for attempt in range(3):
        thinning = min(thinning, _MAX_THINNING)
        positions, samples = chains.run("Sampling", settings.num_draws, thinning, keep_values=True)
        mixed = _mixed_well(positions, settings.max_r_hat)
        if mixed or attempt == 2 or thinning == _MAX_THINNING:
            break
        time = chains.adapt(positions, samples.statistics["acceptance_rate"].mean())
        thinning *= max(math.ceil(time * settings.relative_ess), 2)
        samples.values.clear()  # With many clusters, there may be no room for two runs.
    if mixed or not isinstance(chains.proposal, ModeJumping):
        return samples, not mixed
    # NUTS could not cross between the modes either, and might hide one of them.
    stuck = ConvergenceWarning(
        f"The posterior has {len(chains.proposal.proposals)} modes, and the chains did not move "
        "freely between them, so their shares may be wrong. Different explanations suit the same "
        "data. Raise num_draws=, or give firmer priors=."
    )
    return samples._replace(doubts=(stuck,)), False


def _mixed_well(positions: np.ndarray, max_r_hat: float) -> bool:
    num_chains, num_draws, _ = positions.shape
    r_hat, ess = r_hat_and_ess_bulk(positions)
    return bool(ess.min() >= num_chains * num_draws / 8 and r_hat.max() <= max_r_hat)


def _laplace_proposal(evaluator: Evaluator, mode: Mode) -> StudentT:
    hints, variances = evaluator.density.hints, mode.covariance.diagonal()
    curved, rivals = (evaluator.density.indices(*x) for x in ([hints.curved], hints.rivals))
    has_curve = bool(evaluator.clusters or hints.spread) and len(curved) == 1
    axes = dict.fromkeys([*curved[: int(has_curve)], *rivals[variances[rivals].argsort()[-1:]]])
    proposal = StudentT(mode.position, mode.covariance)
    if not (wide := [axis for axis in axes if variances[axis] >= _NARROW**2]):
        # The posterior of large data is usually close to Gaussian.
        is_large = not (evaluator.is_small or evaluator.clusters)
        df = thin_tails(len(mode.position)) if is_large else HEAVY_TAILS
        return dataclasses.replace(proposal, df=_NEARLY_GAUSSIAN if has_curve else df)
    evaluator.anchor_at([mode.anchor])
    density = functools.partial(evaluator.log_densities, noise=mode.noise)
    for axis in wide:
        warp, covariance = fit_warp(
            density, proposal.mean, proposal.covariance, axis, proposal.warp
        )
        proposal = StudentT(0 * mode.position, covariance, warp)
    return proposal


def _noise_is_quiet(evaluator: Evaluator, mode: Mode, rng: np.random.Generator) -> bool:
    """Return whether the clusters are so few that they can all take fresh noise at once."""
    clusters = evaluator.clusters
    if not clusters or clusters.typical.size > _QUIET_NOISE_SIZE or evaluator.density.on_mesh:
        return False
    positions = np.tile(mode.position, (2 * CAPACITY, 1))
    heights = evaluator(positions, clusters.draw(rng, len(positions))).log_density
    return bool(np.isfinite(heights).all() and heights.var() <= _QUIET_NOISE)


class _Chains:
    """Chains in groups of `evaluator.width`. Each group has its own generator, and a thread."""

    def __init__(self, evaluator: Evaluator, settings: Settings, progress: Progress) -> None:
        self.evaluator, self.progress, self.num_chains = evaluator, progress, settings.num_chains
        rng, *self.generators = np.random.default_rng(settings.seed).spawn(1 + self.num_chains)
        modes = find_modes(evaluator, rng)
        proposals = tuple(_laplace_proposal(evaluator, mode) for mode in modes)
        self.rng = rng
        typical = [rng.multivariate_normal(x.position, x.covariance, 200) for x in modes]
        evaluator.focus(np.concatenate(typical))
        self.proposal: Proposal = proposals[0]
        if len(modes) > 1:
            self.proposal = ModeJumping(proposals, partition(modes))
            evaluator.anchor_at([mode.anchor for mode in modes], self.proposal.partition.region)
        else:
            evaluator.anchor_at([modes[0].anchor])
            if _noise_is_quiet(evaluator, modes[0], rng):
                evaluator.look_ahead = CAPACITY
            modes += [modes[0]._replace(position=x) for x in modes[0].nearby_peaks]
        own = [modes[chain % len(modes)] for chain in range(self.num_chains)]
        starts = self.proposal.scatter(rng, np.array([mode.position for mode in own]))
        noises = np.array([mode.noise for mode in own])
        self.points = [
            evaluator(starts[rows], noises[rows] if evaluator.clusters else None)
            for rows in np.arange(self.num_chains).reshape(-1, evaluator.width)
        ]

    def run(
        self, stage: str, num_draws: int, thinning: int, keep_values: bool
    ) -> tuple[np.ndarray, Samples]:
        """Advance every chain, and return its positions and records, as (chain, draw, ...)."""
        evaluator, width = self.evaluator, self.evaluator.width
        trace = {
            name: np.empty((self.num_chains, num_draws, *value.shape[1:]))
            for name, value in self._record(self.points[0], np.zeros(1), keep_values).items()
        }
        self.progress.begin(stage, self.num_chains * num_draws)

        def advance(group: int) -> Iterator[None]:
            rng, rows = self.generators[group], slice(group * width, (group + 1) * width)
            start, done = self.points[group], 0
            for points, rate in walk(rng, evaluator, self.proposal, start, num_draws, thinning):
                draws = slice(done, done := done + len(rate) // width)
                for name, x in self._record(points, rate, keep_values).items():
                    trace[name][rows, draws] = x.reshape(-1, width, *x.shape[1:]).swapaxes(0, 1)
                self.progress.update(len(rate))
                yield
            self.points[group] = points.rows(slice(-width, None))

        in_threads(advance, len(self.points), evaluator.density.on_mesh)
        statistics = {name: trace.pop(name) for name in ("lp", "acceptance_rate")}
        return trace.pop("position"), Samples(trace, statistics)

    def adapt(self, positions: np.ndarray, acceptance_rate: float) -> float:
        """Refit the proposal to a run, and return the run's longest correlation time."""
        visited = positions.reshape(-1, positions.shape[-1])
        positions = self.proposal.straighten(positions)[0]
        flat = positions.reshape(-1, positions.shape[-1])
        # The mean squared jump gives the lag-one correlation, and so the correlation time.
        jump = (np.diff(positions, axis=1) ** 2).mean((0, 1)) / (2 * flat.var(0) + 1e-300)
        times = np.maximum(2 / np.maximum(jump, 0.01) - 1, 1)
        old, density = self.proposal, self.evaluator.density
        whole = old.whole if isinstance(old, Blockwise) else old
        self.proposal = whole = whole.refitted(flat, len(flat) / times.mean(), acceptance_rate)
        non_gaussian = density.indices(*density.hints.non_gaussian)
        is_poor = isinstance(old, Blockwise) or acceptance_rate < _GOOD_RATE
        if len(non_gaussian) and is_poor and isinstance(whole, StudentT):
            self.proposal = Blockwise.fitted(self.rng, whole, visited, non_gaussian.max() + 1)
        return float(times.max())

    def _record(self, points: Points, rate: np.ndarray, keep_values: bool) -> dict[str, Any]:
        record = {"position": points.position, "lp": points.log_density, "acceptance_rate": rate}
        if keep_values:
            record |= points.evaluation.values
        if keep_values and (clusters := self.evaluator.clusters):
            for name, x in (points.evaluation.cluster_values or {}).items():
                record[name] = np.moveaxis(x[..., : clusters.num_clusters], -1, 1)
        return record


def walk(
    rng: np.random.Generator,
    evaluator: Evaluator,
    proposal: Proposal,
    points: Points,
    num_draws: int,
    thinning: int,
) -> Iterator[Draws]:
    """Yield so many draws of each chain, one or several at a time, each `thinning` moves apart."""
    chains = len(points.position)
    if evaluator.look_ahead and isinstance(proposal, StudentT) and proposal.stride == 1:
        size = max(evaluator.look_ahead // thinning, 1)
        for done in range(0, num_draws, size):
            if evaluator.clusters:
                points = move_clusters(rng, evaluator, points)
            count = min(size, num_draws - done)
            draws = _draws_ahead(rng, evaluator, proposal, points, count, thinning)
            points = draws[0].rows(slice(-chains, None))
            yield draws
        return
    for _ in range(num_draws):
        rate = np.zeros(chains)
        for move in range(thinning):
            if evaluator.clusters and move % _MOVES_A_NOISE == 0:
                points = move_clusters(rng, evaluator, points)
            points, accepted = _move_position(rng, evaluator, proposal, points)
            rate += accepted / thinning
        yield points, rate


def _move_position(
    rng: np.random.Generator, evaluator: Evaluator, proposal: Proposal, old: Points
) -> tuple[Points, np.ndarray]:
    position, log_ratio = proposal.propose(rng, old.position)
    new = evaluator(position, old.noise)
    threshold = old.log_density - log_ratio - rng.standard_exponential(len(position))
    accepted = new.log_density > threshold
    return chosen(accepted, new, old), accepted


def _draws_ahead(
    rng: np.random.Generator,
    evaluator: Evaluator,
    proposal: StudentT,
    old: Points,
    num_draws: int,
    thinning: int,
) -> Draws:
    """Give each chain a short move and then independent ones, each with fresh noise.

    Only the first proposal depends on where the chain is, so all can be evaluated before any is
    accepted.
    """
    chains, (here, into) = len(old.position), proposal.whiten(old.position)
    count = chains * num_draws * thinning
    short = proposal.step(rng, here, SHORT_STRIDE)
    there = np.concatenate([short, proposal.draw(rng, count - chains)])
    position, out_of = proposal.unwhiten(there)
    new = evaluator(position, evaluator.clusters.draw(rng, count) if evaluator.clusters else None)

    current = (old.log_density - into - proposal.log_density(here)).tolist()
    offered = new.log_density + out_of - proposal.log_density(there)
    eased = offered + rng.standard_exponential(count)
    accepted = np.zeros(count, bool)
    for row, (weight, bid) in enumerate(zip(offered.tolist(), eased.tolist(), strict=True)):
        if bid > current[row % chains]:
            current[row % chains], accepted[row] = weight, True

    # A chain is at its latest accepted proposal. Among the rows, the old states come first.
    rows = np.arange(count)
    latest = np.where(accepted, rows + chains, rows % chains).reshape(-1, chains)
    kept = np.maximum.accumulate(latest)[thinning - 1 :: thinning].ravel()
    rates = accepted.reshape(num_draws, thinning, chains).mean(1).ravel()
    return joined([old, new]).rows(kept), rates
