"""Where the Metropolis chains start, and the proposal that they start with."""

import functools

import numpy as np

from rpurn_jax._sampling.modes import Mode, divide, weighty_modes
from rpurn_jax._sampling.proposals import HEAVY_TAILS, THIN_TAILS, Proposal, TwoModes
from rpurn_jax._sampling.target import Target
from rpurn_jax._sampling.warp import fit_warp


def approximate(
    target: Target, rng: np.random.Generator
) -> tuple[Proposal | TwoModes, np.ndarray, np.ndarray]:
    """Return a first proposal, the modes worth starting chains from, and noise to suit each."""
    best, *rivals = weighty_modes(target, rng)
    if not rivals:
        modes = np.array([x for x in (best.position, best.other) if x is not None])
        return _proposal(target, best), modes, np.array([best.noise] * len(modes))
    pair, plane = (best, rivals[0]), divide(best, rivals[0])[0]
    proposal = TwoModes((_proposal(target, best), _proposal(target, rivals[0])), plane)
    target.expand_at(*(mode.reference for mode in pair), divide=plane)
    return proposal, np.array([x.position for x in pair]), np.array([x.noise for x in pair])


def _proposal(target: Target, mode: Mode) -> Proposal:
    position, covariance = mode.position, mode.covariance
    if not target.has_clusters:
        # Only large data look ahead, and their posterior is usually close to Gaussian.
        freedom = THIN_TAILS if target.looks_ahead else HEAVY_TAILS
        return Proposal(position, covariance, freedom=freedom)
    target.expand_at(mode.reference)
    density = functools.partial(target.log_densities, noise=mode.noise)
    held_still = np.linalg.inv(np.linalg.inv(covariance)[:-1, :-1])
    axes = np.pad(np.linalg.cholesky(held_still).T, ((0, 0), (0, 1)))
    straightened = axes.T @ axes
    straightened[-1, -1] = 1
    return Proposal(0 * position, straightened, fit_warp(density, position, axes))
