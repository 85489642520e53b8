"""Whether clusters differ in p0, beyond what a memory explains.

Complete pooling hides such differences in a long memory, so no small departure from its fit shows
them. It takes a likelihood ratio, in which the memory is fitted again beside them.
"""

import numpy as np
import xarray as xr
from scipy import optimize, special

from rpurn_jax._core.long_run import long_run
from rpurn_jax._core.ragged import Ragged, clusters_and_steps
from rpurn_jax._model.learning import LearningUrn
from rpurn_jax._model.predictors import EFFECTS
from rpurn_jax._warnings import IdentifiabilityWarning, MisfitWarning, RpurnWarning

_MOST_OBSERVATIONS = 20_000
# The gains in log-likelihood that chance gives once in about 400 times, and once in 40.
_SURE, _LIKELY = 4, 2
# The variance of the clusters' p0 that matters, in units of that of a cluster's frequencies if its
# observations were independent.
_MATTERS = 0.5
_ADVICE = (
    "Complete pooling takes such differences for memory, so beta and lambda may be far too high. "
    "Use pooling='partial' (--pooling partial)."
)


def pooling_doubts(posterior: xr.Dataset, data: Ragged) -> list[RpurnWarning]:
    """Warn if a fit with one p0 and one memory for all has clusters that plainly differ."""
    by_cluster = any("cluster" in posterior[name].dims for name in ("p0", "beta"))
    # Covariates, times or a start may be just what the clusters differ in.
    is_plain = not {*EFFECTS, "B0"} & posterior.keys()
    if by_cluster or not is_plain or not 1 < len(data.lengths) < len(data.codes):
        return []
    # A p0 that is fixed, and wrong, would look like a difference in every cluster.
    if not np.ptp(posterior["p0"].to_numpy(), axis=(0, 1)).any():
        return []
    p0, beta = (posterior[name].to_numpy().mean((0, 1)) for name in ("p0", "beta"))
    gain, variance, fall = _likelihood_ratio(_sample(data), p0, np.atleast_1d(beta))
    if variance > _MATTERS and gain > _SURE:
        return [MisfitWarning(f"The clusters differ by more than the memory explains. {_ADVICE}")]
    if variance > _MATTERS and gain > _LIKELY and fall > 2:
        doubt = "Clusters that differ explain the data a little better, with under half the lambda."
        return [IdentifiabilityWarning(f"{doubt} {_ADVICE}")]
    return []


def _likelihood_ratio(data: Ragged, p0: np.ndarray, beta: np.ndarray) -> tuple[float, float, float]:
    """Return the gain from a p0 for each cluster, their variance, and how far lambda then falls."""
    urn, count = LearningUrn(data), len(beta)

    def memories(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beta = special.expit(point[:count])
        return np.exp(point[count : 2 * count]) * (1 - beta), beta

    def loss(point: np.ndarray) -> float:
        concentration = np.exp(point[-1]) if len(point) > 2 * count else np.inf
        return -np.log(urn.chances(*memories(point), p0, concentration, passes=3)).sum()

    def best(start: np.ndarray) -> optimize.OptimizeResult:
        options = {"ftol": 0.1 / len(data.codes), "maxiter": 30, "eps": 1e-5}
        return optimize.minimize(loss, start, bounds=[(-14, 14)] * len(start), options=options)

    logits = special.logit(beta.clip(0.01, 0.999))
    alike = best(np.append(logits, np.zeros(count)))
    # With the clusters apart, the memory is a shorter one.
    apart = best(np.concatenate([np.minimum(logits, 3) - 1, np.full(count, -0.5), [2.5]]))
    before, after = (long_run(*memories(x.x), np.ones(())).lam for x in (alike, apart))
    return alike.fun - apart.fun, data.lengths.mean() / (1 + np.exp(apart.x[-1])), before / after


def _sample(data: Ragged) -> Ragged:
    """Keep evenly spaced clusters, and no fewer than 10. Cut them short if that is too many."""
    every = -(-len(data.codes) // _MOST_OBSERVATIONS)
    every = min(every, max(len(data.lengths) // 10, 1))
    lengths, (clusters, steps) = data.lengths[::every], clusters_and_steps(data)
    longest = 3 * _MOST_OBSERVATIONS // min(len(lengths), 10)
    kept = (clusters % every == 0) & (steps < longest)
    return Ragged(data.codes[kept], np.minimum(lengths, longest), data.num_colours)
