"""The priors in words, and draws from them."""

import functools
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array
from numpyro import distributions as dist

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.draws import parameter_dataset
from rpurn_jax._model.parameters import COEFFICIENT_SCALE, draw_urn
from rpurn_jax._model.sites import RandomSites
from rpurn_jax._model.specification import Specification


def describe_priors(spec: Specification) -> tuple[str, ...]:
    """Return one statement for each parameter."""

    def given(name: str, default: str = "", symbol: str = "") -> str:
        if name not in spec.priors:
            return default or f"{symbol or name} ~ flat Dirichlet"
        relation = "=" if spec.is_fixed(name) else "~"
        return f"{symbol or name} {relation} {_spelled(spec.priors[name])}"

    memory = "r = alpha / (1 - beta)" if spec.beta_below_one else "r = alpha"
    each, several = " in each cluster", spec.memories > 1
    memory = f"r = the sum of {memory[4:]}, split evenly at random" if several else memory
    order = f", for each of {spec.memories} memories, sorted" * (
        several and not spec.is_fixed("beta")
    )
    centred = " at the covariates' means" if spec.centred else " at x = 0" * bool(spec.design)
    weights = "b0" if "b0" in spec.priors else "p0"
    lines = [
        given("beta", "beta ~ Uniform(0, 1)") + order + each * spec.memory_by_cluster,
        given("alpha", f"r / (|b0| + r) ~ Uniform(0, 1), for {memory}")
        + each * spec.memory_by_cluster,
    ]
    if spec.pooling == "partial":
        lines += [
            f"p0 ~ Dirichlet(concentration * p0_mean){each}{centred}",
            given(weights, symbol=f"{weights}_mean") + centred,
            given("concentration", "1 / sqrt(1 + concentration) ~ Beta(1.25, 2)"),
        ]
    else:
        lines.append(given(weights) + each * (spec.pooling == "none") + centred)
    if spec.design and "coefficient" in spec.priors:
        lines.append(f"{given('coefficient')}, less its mean over the categories")
    elif spec.design:
        scales = zip(spec.design.terms, COEFFICIENT_SCALE / spec.design.units, strict=True)
        lines += [f"coefficient[{term}] ~ ZeroSumNormal({x:.4g})" for term, x in scales]
    start = "p0 * alpha / (1 - beta)" if spec.long_run else "0"
    return (*lines, f"B0 = {start if spec.B0 is None else _spelled(spec.B0)}")


def describe_scale(spec: Specification) -> str:
    """Say what sets the scale, which the data cannot."""
    for name, value in spec.pin.items():
        return f"pinned at {'alpha' if name == 'alpha' else '|b0|'} = {value:g}"
    if spec.is_fixed("b0"):
        return f"pinned at |b0| = {spec.priors['b0'].sum():g}"
    if spec.is_fixed("alpha") and spec.priors["alpha"].any():
        alpha = spec.priors["alpha"]
        return f"pinned at alpha = {_spelled(alpha) if alpha.ndim else format(alpha, 'g')}"
    if spec.B0 is not None and spec.B0.any():
        return "set by the priors and the given B0"
    return "from the priors alone, since the data can only tell alpha / |b0|"


def sample_prior(key: Array, spec: Specification, data: Sequences, num_draws: int) -> xr.Dataset:
    """Return draws from the prior, as one chain."""
    with jax.enable_x64(True):
        sites = _sample(key, jax.tree.map(np.array, spec), len(data.lengths), num_draws)
        return parameter_dataset({name: np.array(x)[None] for name, x in sites.items()}, data, spec)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sample(key: Array, spec: Specification, num_clusters: int, num_draws: int) -> dict[str, Array]:
    def one(key: Array) -> dict[str, Array]:
        draw_urn(sites := RandomSites(key), spec, num_clusters)
        return sites.values

    return jax.vmap(one)(jax.random.split(key, num_draws))


def _spelled(prior: Any) -> str:
    if not isinstance(prior, dist.Distribution):
        entries = np.ravel(prior)
        text = ", ".join([f"{x:.4g}" for x in entries[:6]] + ["..."] * (len(entries) > 6))
        return f"[{text}]" if np.ndim(prior) else text
    names = [name for name in ("base_dist", *prior.arg_constraints) if hasattr(prior, name)]
    if len(names) > 1 and not set(names) & {"low", "high"}:
        names = list(prior.arg_constraints)
    arguments = (f"{name}={_spelled(getattr(prior, name))}" for name in names)
    return f"{type(prior).__name__}({', '.join(arguments)})"
