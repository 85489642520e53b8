"""Bayesian inference of the urn's parameters."""

from collections.abc import Mapping

import jax
import numpy as np
import xarray as xr
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from rpurn_jax._core.arguments import check_choice, is_traced, whole_number
from rpurn_jax._core.devices import check_mesh, failing_together, gathered, spans_processes
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._fit import conditionals
from rpurn_jax._fit.density import Posterior
from rpurn_jax._fit.doubts import model_doubts, predictor_doubts, sampling_doubts
from rpurn_jax._fit.heterogeneity import pooling_doubts
from rpurn_jax._fit.result import Fit
from rpurn_jax._model.deferred import MOST_VALUES
from rpurn_jax._model.draws import labelled, parameter_dataset
from rpurn_jax._model.parameters import describe_priors, describe_scale
from rpurn_jax._model.specification import MemoryByCluster, Prior, Specification, specify
from rpurn_jax._progress import Progress
from rpurn_jax._sampling import gibbs, metropolis, nuts
from rpurn_jax._sampling.density import NoStart, Samples, Settings
from rpurn_jax._version import __version__
from rpurn_jax._warnings import FILTERS_LOCK, sentences, warn

_STORED_VALUES = 100_000_000


def fit(
    data: SequencesLike,
    pooling: str = "complete",
    seed: int = 0,
    *,
    priors: Mapping[str, Prior] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: ArrayLike | None = None,
    memory_by_cluster: MemoryByCluster = False,
    sampler: str = "auto",
    num_chains: int = 4,
    num_draws: int | None = None,
    mesh: Mesh | None = None,
    memories: int = 1,
    formula: str | None = None,
    clock: bool = False,
    reinforcement: str | None = None,
) -> Fit:
    """Sample p(alpha, beta, b0 | data) under the exact sequential likelihood.

    By default beta and w = r / (|b0| + r), with r = alpha / (1 - beta), are uniform, p0 is flat,
    and |b0| = 1. On a terminal, a long fit shows its stage and the time left.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        pooling: "complete" for one p0, "none" for a separate one in each cluster, or "partial"
            for one in each cluster drawn around a common mean.
        seed: the same seed gives the same draws.
        priors: a NumPyro distribution, or a value to fix, for any of "alpha", "beta", "b0",
            "p0", "concentration", "coefficient", "half_life", "reinforcement", "alpha_spread" and
            "beta_spread". The prior on a parameter that is partially pooled is that of its mean.
        pin: {"b0_total": value} or {"alpha": value}. It sets the scale, which data cannot tell,
            and restricts nothing.
        B0: the start, shape (k,) or (clusters, k), or "long-run" for p0 alpha / (1 - beta).
        memory_by_cluster: True gives each cluster its own alpha and beta. "partial" draws their log
            and logit around alpha_mean and beta_mean, and learns alpha_spread and beta_spread.
        sampler: "laplace" (Metropolis-Hastings from the Laplace approximation), "gibbs" or "nuts".
            All sample the exact density. "auto" takes the first for a few categories, the second
            for many, and the last where neither applies or the first mixes badly.
        num_chains: the number of chains.
        num_draws: the draws kept from each. By default 1,000, or down to 250 where the clusters'
            p0 would fill gigabytes.
        mesh: devices to spread the clusters over. Where it spans processes, each passes its own,
            and gets the shared parameters and its own clusters' p0.
        memories: the number of time scales. With several, alpha and beta gain the axis "memory",
            from the shortest to the longest.
        formula: covariates of the data, such as "hour + C(carrier)". An observation with the terms
            x then has softmax(log p0 + x @ coefficient) in place of p0.
        clock: let the memory also fade with the time between observations, by a half_life. That is
            in days for dates, and otherwise in the units of the data's times.
        reinforcement: covariates of the data, such as "I(reward > 0)". An observation with the
            terms x then adds alpha exp(x @ reinforcement) in place of alpha.

    Returns:
        The draws. Reasons for doubt are in its `warnings`, and are also emitted, as
        `ConvergenceWarning`, `IdentifiabilityWarning`, or `MisfitWarning` where clusters that
        plainly differ were given one p0.

    Example:
        >>> fit = rp.fit(rp.example_data("seattle_rain"))
        >>> print(fit.posterior["beta"].shape, f"{fit.posterior['beta'].mean():.1f}")
        (4, 1000) 0.4
    """
    check_mesh(mesh)
    with failing_together(mesh):
        data = as_sequences(data)
        options = memory_by_cluster, memories, formula, clock, reinforcement
        spec = specify(data, pooling, priors, pin, B0, *options)
        if is_traced(spec):
            raise ValueError("fit cannot take traced priors, pin or B0. Use rp.model for those.")
        settings = _settings(data, pooling, seed, num_chains, num_draws, mesh)
    sampler, samples = _sample(spec, data, mesh, sampler, settings)
    has_all_data = not spans_processes(mesh)
    with FILTERS_LOCK:
        result = _result(
            spec, data, sampler, samples, settings.seed, diagnose=True, check_pooling=has_all_data
        )
    warn(result._doubts)
    return result


def default_model(data: Sequences, pooling: str) -> Specification:
    """Return the model with the default priors. One cluster has nothing to pool with."""
    return specify(data, pooling if len(data.lengths) > 1 else "complete")


def quick_fit(
    data: Sequences,
    spec: Specification,
    seed: int,
    mesh: Mesh | None = None,
    whole: Sequences | None = None,
) -> Fit:
    """Return 512 draws, enough to average a p-value or a score. `whole` is as in `Posterior`."""
    # Many short chains share the cost of a call, which is all that small data costs.
    # Those of NUTS share nothing, and each needs a warm-up.
    is_small = sum(gathered(len(data.codes), mesh)) < 10_000
    num_chains = 16 if is_small and not spec.memory_by_cluster else 2
    # Short chains agree only if their draws are nearly independent.
    quality = (0.7, 1.05) if num_chains == 16 else (0.25, 1.03)
    settings = Settings(seed, num_chains, 512 // num_chains, *quality)
    sampler, samples = _sample(spec, data, mesh, "auto", settings, whole)
    with FILTERS_LOCK:
        return _result(spec, data, sampler, samples, seed, diagnose=sampler == "nuts")


def _settings(
    data: Sequences,
    pooling: str,
    seed: int,
    num_chains: int,
    num_draws: int | None,
    mesh: Mesh | None,
) -> Settings:
    num_chains = whole_number("num_chains", num_chains, minimum=1)
    # Every process must take as many draws, and keeps those of its own clusters.
    num_clusters = max(gathered(len(data.lengths), mesh))
    # The diagnostics and the summary make a shared p0 cost as much as ten of the clusters' own.
    per_draw = num_chains * data.num_colours * max(num_clusters * (pooling != "complete"), 10)
    if num_draws is None:
        num_draws = min(max(_STORED_VALUES // per_draw, 250), 1000)
    num_draws = whole_number("num_draws", num_draws, minimum=8)
    # Fewer draws must each be worth more, for R-hat to settle.
    relative_ess = 0.4 if num_chains * num_draws >= 2000 else 0.8
    max_r_hat = 1 + max(0.008, 8 / num_draws)
    return Settings(whole_number("seed", seed), num_chains, num_draws, relative_ess, max_r_hat)


def _sample(
    spec: Specification,
    data: Sequences,
    mesh: Mesh | None,
    sampler: str,
    settings: Settings,
    whole: Sequences | None = None,
) -> tuple[str, Samples]:
    """Return the sampler that was used in the end, and its draws."""
    # With other seeds, the processes would add up likelihoods of different parameters.
    check_alike({"sampler": sampler, **settings._asdict()}, mesh)
    check_choice("sampler", sampler, ("auto", "laplace", "gibbs", "nuts"))
    # A fit takes and gives NumPy arrays, so a mesh that the caller has set has no part in it.
    with jax.enable_x64(True), jax.set_mesh(None), Progress() as progress:
        posterior = Posterior(spec, data, mesh, whole)
        obstacle = conditionals.obstacle(spec, mesh)
        if sampler == "gibbs" and obstacle:
            raise ValueError(f"sampler='gibbs' cannot fit this model: {obstacle}. Use 'auto'.")
        if sampler == "gibbs" or (sampler == "auto" and not obstacle and posterior.suits_gibbs):
            samples = gibbs.sample(conditionals.Conditionals(spec, data), settings, progress)
            return "gibbs", posterior.completed(samples, settings.seed)
        try:
            return _sample_density(posterior, sampler, settings, progress)
        except NoStart:
            raise ValueError(_why_no_start(spec, data)) from None


def _sample_density(
    posterior: Posterior, sampler: str, settings: Settings, progress: Progress
) -> tuple[str, Samples]:
    spec, reason = posterior.spec, posterior.why_not_non_centred()
    if spec.clusters_differ and spans_processes(posterior.mesh):
        # NUTS would need every cluster's p0 in one position.
        if reason or sampler == "nuts":
            raise ValueError(
                "Across processes, a p0 for each cluster needs sampler='laplace'"
                + (f", which cannot fit this model: {reason}." if reason else ".")
            )
        sampler = "laplace"
    if reason and sampler == "laplace":
        raise ValueError(f"sampler='laplace' cannot fit this model: {reason}. Use 'nuts'.")
    if reason or not posterior.integrates_p0:
        _check_room(posterior, settings)
    non_centred = None if reason else posterior.non_centred()
    if non_centred and sampler != "nuts":
        samples, try_nuts = metropolis.sample(*non_centred, settings, progress)
        if sampler == "laplace" or not try_nuts:
            return "laplace", posterior.completed(samples, settings.seed)
        del samples  # With many clusters, there may be no room for two runs.
    _check_room(posterior, settings)
    joint = posterior.joint()
    if not joint.sizes:
        raise ValueError("Every parameter is fixed, so there is nothing to fit.")
    return "nuts", nuts.sample(joint, settings, progress, non_centred)


def _check_room(posterior: Posterior, settings: Settings) -> None:
    """Refuse a sampler that would keep too many of the clusters' p0."""
    spec, count = posterior.spec, settings.num_chains * settings.num_draws
    num_clusters = max(gathered(len(posterior.data.lengths), posterior.mesh))
    if spec.pooling != "complete" and count * num_clusters * spec.num_colours > MOST_VALUES:
        obstacle = conditionals.obstacle(spec, posterior.mesh)
        raise ValueError(
            f"{count:,} draws of p0 for {num_clusters:,} clusters and {spec.num_colours:,} "
            "categories would take over 8 GB. The sampler 'gibbs' does not keep them"
            + (f", but {obstacle}. " if obstacle else ". ")
            + "Ask for fewer draws, read fewer categories (max_categories=), or use "
            "pooling='complete'."
        )


def _why_no_start(spec: Specification, data: Sequences) -> str:
    """The data is impossible only where a category that occurs was given no weight."""
    name = "b0" if "b0" in spec.priors else "p0"
    if spec.is_fixed(name) and len(absent := np.setdiff1d(data.codes, spec.priors[name].nonzero())):
        return (
            f"The data is impossible under these priors and fixed values: {name} gives no weight "
            f"to {listed([data.categories[i] for i in absent])}, which the data has."
        )
    return (
        "The sampler could not start, since the log density is not finite at its first point. "
        "A prior, a fixed value or a covariate may be too extreme for a float."
    )


def _result(
    spec: Specification,
    data: Sequences,
    sampler: str,
    samples: Samples,
    seed: int,
    diagnose: bool,
    check_pooling: bool = False,
) -> Fit:
    posterior = parameter_dataset(samples.values, data, spec)
    columns = {name: (("chain", "draw"), x) for name, x in samples.statistics.items()}
    statistics = labelled(xr.Dataset(columns), data)
    doubts = [*model_doubts(posterior, data, spec.predictors.clock), *samples.doubts]
    doubts += predictor_doubts(spec, data)
    if check_pooling:
        doubts += pooling_doubts(posterior, data)
    if diagnose:
        doubts += sampling_doubts(posterior, statistics)
    return Fit(
        posterior=posterior,
        sample_stats=statistics,
        data=data,
        pooling=spec.pooling,
        sampler=sampler,
        priors=describe_priors(spec),
        scale=describe_scale(spec),
        warnings=sentences(doubts),
        seed=seed,
        version=__version__,
        _prior_source=spec,
        _predictors=spec.predictors,
        _warning_classes={str(doubt): type(doubt) for doubt in doubts},
        _default_memory_prior=not {"alpha", "beta"} & spec.priors.keys(),
    )
