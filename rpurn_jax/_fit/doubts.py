"""The reasons to doubt a fit, in plain words."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from rpurn_jax._core.ragged import Ragged
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._fit.remarks import is_clear_of_zero
from rpurn_jax._fit.summary import in_chunks, varies
from rpurn_jax._model.clock import Clock, spacing_doubts
from rpurn_jax._model.covariates import empty_cells, prior_doubts, value_doubts
from rpurn_jax._model.deferred import deferred
from rpurn_jax._model.specification import Specification
from rpurn_jax._sampling.diagnostics import r_hat_and_ess_bulk
from rpurn_jax._warnings import ConvergenceWarning, IdentifiabilityWarning, RpurnWarning

_FEW_VALUES, _VALUES_CHECKED = 16, 500
_PILED = (
    "The posterior is piled against beta = 1",
    "The data cannot rule out a Pólya urn, whose frequencies never settle",
)
_TOO_SHORT = (
    "The clusters are short beside the memory",
    "beta is clear of 1, but no cluster shows its frequencies settling",
)


def _worst_mixing(arrays: Iterable[xr.DataArray]) -> tuple[float, float]:
    """Return the largest R-hat and the smallest bulk effective sample size."""
    chunks = [x[..., varies(x)] for array in arrays for x in in_chunks(array) if varies(x).any()]
    diagnostics = list(map(r_hat_and_ess_bulk, chunks))
    return (
        max((float(r_hat.max()) for r_hat, _ in diagnostics), default=1.0),
        min((float(ess.min()) for _, ess in diagnostics), default=np.inf),
    )


def _some_values(array: xr.DataArray) -> xr.DataArray:
    """Thin the clusters, and then the other axes, down to the values that are checked."""
    for axis in array.dims[2:]:
        array = array.isel({axis: slice(None, None, 1 + array[0, 0].size // _VALUES_CHECKED)})
    return array


def sampling_doubts(posterior: xr.Dataset, statistics: xr.Dataset) -> list[RpurnWarning]:
    """Say in plain words what was poor about the sampling."""
    # At x = 0, which may be far from the data, p0 follows from the others and may round to 0.
    if "p0_centred" in posterior:
        posterior = posterior.drop_vars(["p0", "b0", "p0_mean"], errors="ignore")
    # A deferred p0 is an exact draw given the rest, and b0 follows from p0.
    arrays = [x for name, x in posterior.data_vars.items() if name != "b0" and not deferred(x)]
    shared = [x for x in arrays if "cluster" not in x.dims and x[0, 0].size <= _FEW_VALUES]
    wide = [x for x in arrays if "cluster" not in x.dims and x[0, 0].size > _FEW_VALUES]
    own = [x for x in arrays if "cluster" in x.dims]
    doubts = []
    # Among thousands of values a few pass 1.01 by chance, so those get more room.
    for what, part, limit, fewest in (
        ("the shared parameters", shared, 1.01, 400),
        ("the clusters' own parameters", own, 1.05, 100),
        ("the categories' shares", wide, 1.05, 100),
    ):
        largest, smallest = _worst_mixing(map(_some_values, part))
        if largest > limit:
            doubts.append(
                f"The chains disagree about {what} (R-hat {largest:.4f}, above {limit}), so the "
                "estimates may be wrong. Raise num_draws= (--draws)."
            )
        elif smallest < fewest:
            doubts.append(
                f"The chains are worth only {smallest:.0f} independent draws of {what}, so the "
                "intervals are rough. Raise num_draws= (--draws)."
            )
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        doubts.append(
            f"NUTS diverged in {count} of {statistics['diverging'].size} draws, so it may have "
            "missed part of the posterior. Firmer priors may help."
        )
    if "acceptance_rate" in statistics and statistics["acceptance_rate"].mean() < 0.02:
        doubts.append(
            "The chains hardly moved, so the estimates are not to be trusted. Try sampler='nuts' "
            "(--sampler nuts)."
        )
    return list(map(ConvergenceWarning, doubts))


def predictor_doubts(spec: Specification, data: Sequences) -> list[RpurnWarning]:
    """Say where the covariates or the times can tell less than they seem to."""
    design, rewards, clock = spec.design, spec.predictors.reinforcement, spec.predictors.clock
    doubts = []
    if design and not spec.is_fixed("coefficient") and data.covariates is not None:
        doubts += prior_doubts(design, "coefficient" not in spec.priors, spec.centred)
        doubts += empty_cells(design, data, "So the prior sets how low that coefficient goes.")
        doubts += value_doubts(design, data)
    if rewards and not spec.is_fixed("reinforcement") and data.covariates is not None:
        by_default = "reinforcement" not in spec.priors
        doubts += prior_doubts(rewards, by_default, "alpha" not in spec.priors, "alpha")
        doubts += value_doubts(rewards, data)
    if clock and not (spec.is_fixed("half_life") or spec.is_fixed("beta")):
        doubts += spacing_doubts(clock, data)
    return doubts


def model_doubts(posterior: xr.Dataset, data: Ragged, clock: Clock | None) -> list[RpurnWarning]:
    """Say where the posterior leaves beta or lambda without their usual meaning."""
    beta = posterior["beta"].max(set(posterior.dims) & {"memory"})
    if clock is not None:
        # Over the longest cluster, the clock fades a memory as this beta would.
        beta = beta * 0.5 ** (clock.span / data.lengths.max() / posterior["half_life"])
    if (longest := int(data.lengths.max())) == 1:
        doubt = (
            "Every cluster has a single observation, so the data says nothing of the memory or of "
            "how the clusters differ. The figures for alpha, beta, lambda and any concentration "
            "are only the prior's. Check which column gives the clusters: cluster= (--cluster)."
        )
    elif (undefined := float((beta >= 1).mean())) > 0 and posterior["lam"].isnull().any():
        doubt = (
            f"beta is 1 or more in {undefined:.1%} of the draws. There the frequencies have no "
            "fixed limit, and lambda is undefined: its figures come from the other draws. To "
            "rule that out, keep the prior on beta under 1."
        )
    elif (share := float((beta > 1 - 1 / longest).mean())) > 0.25 and longest > 4:
        finding, reason = _TOO_SHORT if is_clear_of_zero(1 - beta) else _PILED
        doubt = (
            f"{finding}: in {share:.0%} of the draws the memory outlasts the longest cluster. "
            f"{reason}, so lambda and the test are not to be believed. A test between groups= "
            "(--group) needs no lambda."
        )
        if len(data.lengths) > 1 and "cluster" not in posterior["p0"].dims:
            doubt += (
                " Clusters that differ look just so: try pooling='partial' (--pooling partial)."
            )
    else:
        return []
    return [IdentifiabilityWarning(doubt)]
