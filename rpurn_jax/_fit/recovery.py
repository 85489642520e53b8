"""The model of a loaded fit, from its priors in words and its draws.

The words say which parameters were fixed or had the user's own prior, and the draws hold the fixed
values exactly. The words round a prior's numbers, so such a prior is not rebuilt from them.
"""

import re
from typing import Any, NoReturn

import xarray as xr
from numpyro import distributions as dist

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.draws import with_scales
from rpurn_jax._model.parameters import PARAMETERS
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.specification import MemoryByCluster, Specification, specify

# NumPyro's distributions are printed with the names of their arguments, and the defaults without.
_OWN_PRIOR = re.compile(r"(?P<site>(?P<name>\w+?)(_mean)?) ((?P<fixed>=)|~ \w+\((\w+=|\)))")


class Unrecorded(dist.Distribution):
    """Stands for a prior that a file has only in words. Its parameter can still be given."""

    pytree_aux_fields = ("name", "_support")

    def __init__(self, name: str, support: Any, event_shape: tuple[int, ...] = ()) -> None:
        self.name, self._support = name, support
        super().__init__(event_shape=event_shape)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return self._support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        self.log_prob(None)

    def log_prob(self, value: Any, intermediates: Any = None) -> NoReturn:
        raise ValueError(
            f"This fit was loaded from a file, which has its prior on {self.name} only in words. "
            "Give its samples, as Predictive does, or pass the priors to rp.model, or fit again."
        )


def unrecorded_priors(spec: Specification) -> list[str]:
    return [name for name, prior in spec.priors.items() if isinstance(prior, Unrecorded)]


def has_all_priors(spec: Specification) -> bool:
    return not unrecorded_priors(spec)


def with_default_priors(spec: Specification, data: Sequences) -> Specification:
    """Put the defaults in place of any priors that a file has only in words."""
    if has_all_priors(spec):
        return spec
    priors = {x: y for x, y in spec.priors.items() if not isinstance(y, Unrecorded)}
    B0 = "long-run" if spec.long_run else spec.B0
    options = spec.pin or None, B0, spec.memory_by_cluster, spec.memories
    return specify(data, spec.pooling, priors, *options, predictors=spec.predictors)


def recovered_specification(
    posterior: xr.Dataset,
    data: Sequences,
    pooling: str,
    predictors: Predictors,
    statements: tuple[str, ...],
    scale: str,
) -> Specification:
    """Return the model that has these statements of its priors and its scale."""
    first = with_scales(posterior.isel(chain=[0], draw=[0])).isel(chain=0, draw=0)
    memories, is_pooled = posterior.sizes.get("memory", 1), {"alpha_mean", "beta_mean"} & {*first}
    by_cluster: MemoryByCluster = "partial" if is_pooled else "in each cluster" in statements[0]
    # The default prior on alpha says whether beta can reach 1. Failing that, the draws must.
    fades = "alpha / (1 - beta)" in statements[1] or memories > 1
    fades |= predictors.generalise or bool(is_pooled)
    fades |= statements[1].startswith("alpha") and bool(posterior["beta"].to_numpy().max() < 1)

    def unrecorded(name: str) -> Unrecorded:
        if name == "p0":
            return Unrecorded(name, dist.constraints.simplex, (data.num_colours,))
        if name == "beta" and fades:
            return Unrecorded(name, dist.constraints.unit_interval)
        is_signed = name in ("coefficient", "reinforcement")
        return Unrecorded(name, dist.constraints.real if is_signed else dist.constraints.positive)

    priors = {
        x["name"]: first[x["site"]].to_numpy() if x["fixed"] else unrecorded(x["name"])
        for x in map(_OWN_PRIOR.match, statements)
        if x and x["name"] != "B0"
    }
    pinned = "alpha" if scale.startswith("pinned at alpha") else "b0_total"
    # |b0| is known only as a sum, with its rounding error.
    value = float(f"{first[pinned].to_numpy().flat[0]:.13g}")
    pin = None if "b0" in priors else {pinned: value}
    B0: Any = first["B0"].to_numpy() if "B0" in first else None
    if any(x.startswith("B0 = p0") for x in statements):
        B0 = "long-run"
    spec = specify(data, pooling, priors, pin, B0, by_cluster, memories, predictors=predictors)
    # An earlier release had another default for the concentration.
    stated = all(x in statements for x in PARAMETERS["concentration"].wording(spec))
    if not stated and "concentration" not in priors:
        spec.priors["concentration"] = unrecorded("concentration")
    return spec
