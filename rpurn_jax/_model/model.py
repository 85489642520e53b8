"""The NumPyro model."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.sharding import Mesh

from rpurn_jax._core.likelihood import packed_log_likelihood
from rpurn_jax._core.packing import Packed, pack
from rpurn_jax._core.urn import Parameters, Urn
from rpurn_jax._data.sequences import Sequences, as_sequences
from rpurn_jax._model.distribution import RescaledPolya
from rpurn_jax._model.specification import Specification, specify

_LARGEST_CONCENTRATION = 1e9


def model(
    data: Any,
    pooling: str = "complete",
    *,
    priors: Mapping[str, Any] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: Any = None,
    memory_by_cluster: bool = False,
    observed: bool = True,
) -> None:
    """The model behind `fit`, for NumPyro's `MCMC`, `SVI` and `Predictive`.

    It has the sites alpha, beta, b0, p0, gamma and lam, and with partial pooling p0_mean and
    concentration. The arguments are those of `fit`, and:

    Args:
        observed: if False, the site "draws" simulates data of shape (clusters, longest), with
            -1 after each cluster's own length.
    """
    data = as_sequences(data)
    spec = specify(data, pooling, priors, pin, B0, memory_by_cluster)
    fields = sample_urn(spec, len(data.lengths))
    urn = as_urn(fields)
    numpyro.deterministic("gamma", urn.gamma)
    numpyro.deterministic("lam", urn.lam)
    if observed:
        numpyro.factor("log_likelihood", log_likelihood(spec, fields, pack_for(spec, data)))
        return
    longest = int(data.lengths.max())
    with numpyro.plate("cluster", len(data.lengths)):
        paths = numpyro.sample("paths", RescaledPolya(urn, longest))
    numpyro.deterministic("draws", jnp.where(np.arange(longest) < data.lengths[:, None], paths, -1))


class Population(NamedTuple):
    """What is drawn before the clusters' own p0. `p0` is None if nothing is shared."""

    alpha: Array
    beta: Array
    b0_total: Array
    p0: Any
    concentration: Any


def sample_population(spec: Specification, num_clusters: int = 1) -> Population:
    with _plate(spec.memory_by_cluster, num_clusters):
        beta = _site(spec, "beta", dist.Uniform())
        if "alpha" not in spec.priors:
            w = jnp.asarray(numpyro.sample("w", dist.Uniform()))
            ratio = w / (1 - w) * (1 - beta if spec.beta_below_one else 1)

    p0 = concentration = None
    name = "p0" if spec.pooling == "complete" else "p0_mean"
    if "b0" in spec.priors:
        with _plate(spec.pooling == "none", num_clusters):
            b0 = _site(spec, "b0", name="b0_mean" if spec.pooling == "partial" else "b0")
        total = b0.sum(-1)
        p0 = numpyro.deterministic("p0" if spec.pooling == "none" else name, b0 / total[..., None])
    else:
        total = spec.pin["alpha"] / ratio if "alpha" in spec.pin else spec.pin["b0_total"]
        if spec.pooling != "none":
            p0 = _site(spec, "p0", _flat(spec), name)

    if "alpha" in spec.priors:
        with _plate(spec.memory_by_cluster, num_clusters):
            alpha = _site(spec, "alpha")
    else:
        alpha = spec.pin["alpha"] if "alpha" in spec.pin else ratio * total
        alpha = jnp.asarray(numpyro.deterministic("alpha", jnp.asarray(alpha)))

    if "concentration" in spec.priors:
        concentration = _site(spec, "concentration")
    elif spec.pooling == "partial":
        # sd(p0[i]) = spread * sqrt(m (1 - m)), for the common mean m of that colour. The prior
        # balances the test: nearer 0 it loses power, and further out it rejects too often.
        spread = jnp.asarray(numpyro.sample("spread", dist.Beta(1.25, 2.0)))
        # The cap keeps the Dirichlet's density clear of rounding error.
        capped = (1 - spread**2) / (spread**2 + 1 / _LARGEST_CONCENTRATION)
        concentration = numpyro.deterministic("concentration", capped)
    return Population(alpha, beta, jnp.asarray(total), p0, concentration)


def cluster_prior(spec: Specification, population: Population) -> Any:
    """Return the law of each cluster's own p0."""
    if spec.pooling == "partial":
        return dist.Dirichlet(population.concentration * population.p0)
    return spec.priors.get("p0", _flat(spec))


def sample_urn(spec: Specification, num_clusters: int) -> Parameters:
    """Draw every parameter. B0 is None for an urn that starts with none."""
    population = sample_population(spec, num_clusters)
    alpha, beta, total, p0, _ = population
    if spec.pooling == "partial" or p0 is None:
        with numpyro.plate("cluster", num_clusters):
            p0 = _draw("p0", cluster_prior(spec, population))
    b0 = _scaled(p0, total)
    if "b0" not in spec.priors or spec.pooling == "partial":
        numpyro.deterministic("b0", b0)
    B0: Any = _scaled(p0, alpha / (1 - beta)) if spec.long_run else spec.B0
    if B0 is not None:
        B0 = numpyro.deterministic("B0", jnp.asarray(B0))
    return Parameters(alpha, beta, b0, B0)


def as_urn(fields: Parameters) -> Urn:
    B0 = jnp.zeros(fields.b0.shape[-1], fields.b0.dtype) if fields.B0 is None else fields.B0
    return Urn.tree_unflatten(None, fields._replace(B0=B0))


def pack_for(spec: Specification, data: Sequences, mesh: Mesh | None = None) -> Packed:
    return pack(data, spec.pooling != "complete" or not spec.shares_totals, mesh)


def log_likelihood(spec: Specification, urn: Parameters, packed: Packed) -> Array:
    tuned = spec.shares_totals and spec.b0_positive
    if not tuned or (spec.beta_above_one and spec.pooling != "complete"):
        return packed_log_likelihood(urn, packed, "general")
    # With |b0| = 1 the kernel's range does not depend on the user's choice of scale.
    total = urn.b0.sum(-1).mean()
    B0: Any = None if urn.B0 is None else urn.B0 / total
    unit_urn = Parameters(urn.alpha / total, urn.beta, urn.b0 / total, B0)
    return packed_log_likelihood(unit_urn, packed, "checked" if spec.beta_above_one else "tuned")


def _site(spec: Specification, parameter: str, default: Any = None, name: str = "") -> Array:
    prior = spec.priors.get(parameter, default)
    if parameter == "b0" and isinstance(prior, dist.Distribution) and not prior.event_shape:
        prior = prior.expand((spec.num_colours,)).to_event(1)
    return _draw(name or parameter, prior)


def _draw(name: str, prior: Any) -> Array:
    if isinstance(prior, dist.Distribution):
        return jnp.asarray(numpyro.sample(name, prior))
    return jnp.asarray(numpyro.deterministic(name, jnp.asarray(prior, float)))


def _flat(spec: Specification) -> dist.Dirichlet:
    return dist.Dirichlet(jnp.ones(spec.num_colours))


def _plate(wanted: bool, num_clusters: int) -> Any:
    return numpyro.plate("cluster", num_clusters) if wanted else contextlib.nullcontext()


def _scaled(p0: Array, total: Array) -> Array:
    return jnp.atleast_2d(p0) * total[:, None] if total.ndim else p0 * total
