"""Bayesian inference of the urn's parameters."""

import threading
from collections.abc import Mapping
from typing import Any

import jax
import xarray as xr
from jax.sharding import Mesh
from tqdm import tqdm

from rpurn_jax._core.arguments import check_choice, whole_number
from rpurn_jax._data.sequences import Sequences, as_sequences
from rpurn_jax._fit.result import Fit
from rpurn_jax._fit.summary import model_warnings, sampling_warnings
from rpurn_jax._model.draws import labelled, parameter_dataset
from rpurn_jax._model.priors import describe_priors, describe_scale
from rpurn_jax._model.specification import Specification, specify
from rpurn_jax._sampling import metropolis, nuts
from rpurn_jax._sampling.problem import Effort, Problem, Samples, pose
from rpurn_jax._sampling.target import obstacle
from rpurn_jax._version import __version__
from rpurn_jax._warnings import warn

_STORED_VALUES = 100_000_000


def fit(
    data: Any,
    pooling: str = "complete",
    seed: int = 0,
    *,
    priors: Mapping[str, Any] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: Any = None,
    memory_by_cluster: bool = False,
    sampler: str = "auto",
    num_chains: int = 4,
    num_draws: int | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Sample p(alpha, beta, b0 | data) under the exact sequential likelihood.

    By default beta and w = r / (|b0| + r), with r = alpha / (1 - beta), are uniform, p0 is flat,
    and |b0| = 1. On a terminal, a long fit shows its progress. Reasons for doubt are in the
    result's `warnings`, and are also emitted as `UserWarning`.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        pooling: "complete" for one p0, "none" for a separate one in each cluster, or "partial"
            for one in each cluster drawn around a common mean.
        seed: the same seed gives the same draws.
        priors: a NumPyro distribution, or a value to fix, for any of "alpha", "beta", "b0", "p0"
            and "concentration". With partial pooling, b0 and p0 refer to the common mean.
        pin: {"b0_total": value} or {"alpha": value}. It sets the scale, which data cannot tell,
            and restricts nothing.
        B0: the start, shape (k,) or (clusters, k), or "long-run" for p0 alpha / (1 - beta).
        memory_by_cluster: give each cluster its own alpha and beta.
        sampler: "laplace" (Metropolis-Hastings from the Laplace approximation) or "nuts". Both
            are exact. "auto" takes the first where it applies and mixes well.
        num_chains: the number of chains.
        num_draws: the draws kept from each. By default 1,000, or down to 250 where the clusters'
            p0 would fill gigabytes.
        mesh: devices to spread the clusters over. Where it spans processes, each passes its own.
    """
    data = as_sequences(data)
    spec = specify(data, pooling, priors, pin, B0, memory_by_cluster)
    num_chains = whole_number("num_chains", num_chains, minimum=1)
    if num_draws is None:
        per_draw = num_chains * (data.num_colours if pooling == "complete" else data.counts.size)
        num_draws = min(max(_STORED_VALUES // per_draw, 250), 1000)
    num_draws = whole_number("num_draws", num_draws, minimum=8)
    if pooling != "complete" and num_chains * num_draws * data.counts.size > 10 * _STORED_VALUES:
        raise ValueError(
            f"{num_chains * num_draws:,} draws of p0 for {len(data.lengths):,} clusters and "
            f"{data.num_colours:,} categories would take over 8 GB. Ask for fewer draws, or "
            "use pooling='complete'."
        )
    # Fewer draws must each be worth more, for R-hat to settle.
    worth = 0.4 if num_chains * num_draws >= 2000 else 0.8
    r_hat = 1 + max(0.008, 8 / num_draws)
    effort = Effort(whole_number("seed", seed), num_chains, num_draws, worth, r_hat)
    result = _fit(data, spec, sampler, effort, mesh, diagnose=True)
    warn(result.warnings)
    return result


def quick_fit(data: Sequences, pooling: str, seed: int) -> Fit:
    """Return 512 draws under the default priors: enough to average a p-value or a score over."""
    # Many short chains share the cost of a call, which is all that small data costs.
    num_chains = 16 if len(data.codes) < 10_000 else 2
    spec = specify(data, pooling if len(data.lengths) > 1 else "complete")
    num_draws = 512 // num_chains
    # Short chains agree only if their draws are nearly independent.
    worth, r_hat = (0.7, 1.05) if num_draws < 100 else (0.25, 1.03)
    effort = Effort(whole_number("seed", seed), num_chains, num_draws, worth, r_hat)
    return _fit(data, spec, "auto", effort, None, diagnose=False)


def _fit(
    data: Sequences,
    spec: Specification,
    sampler: str,
    effort: Effort,
    mesh: Mesh | None,
    diagnose: bool,
) -> Fit:
    with jax.enable_x64(True), _Progress(disable=None, delay=2, leave=False) as progress:
        samples = _sample(pose(spec, data, mesh), sampler, effort, progress)
    posterior = parameter_dataset(samples.sites, data)
    columns = {name: (("chain", "draw"), x) for name, x in samples.statistics.items()}
    statistics = labelled(xr.Dataset(columns), data)
    doubts = [*model_warnings(posterior, int(data.lengths.max())), *samples.warnings]
    if diagnose or samples.sampler == "nuts":
        doubts += sampling_warnings(posterior, statistics)
    return Fit(
        posterior=posterior,
        sample_stats=statistics,
        data=data,
        pooling=spec.pooling,
        sampler=samples.sampler,
        priors=describe_priors(spec),
        scale=describe_scale(spec),
        warnings=tuple(doubts),
        seed=effort.seed,
        version=__version__,
        _prior_source=spec,
    )


def _sample(problem: Problem, sampler: str, effort: Effort, progress: Any) -> Samples:
    check_choice("sampler", sampler, ("auto", "laplace", "nuts"))
    if sampler != "nuts":
        reason = obstacle(problem)
        if reason is None:
            samples, enough = metropolis.sample(problem, effort, progress)
            if enough or sampler == "laplace":
                return samples
        elif sampler == "laplace":
            raise ValueError(f"sampler='laplace' cannot fit this model: {reason}. Use 'nuts'.")
    return nuts.sample(problem, effort, progress)


class _Progress(tqdm):
    """A bar that starts no monitoring thread, and takes no lock between processes."""

    monitor_interval = 0
    _lock = threading.RLock()
