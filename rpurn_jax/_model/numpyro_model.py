"""The NumPyro model."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from rpurn_jax._core.likelihood import log_terms_at
from rpurn_jax._core.multiscale import as_urn, long_run
from rpurn_jax._core.packing import clusters_and_steps, pack, pack_with_rows, places
from rpurn_jax._core.sampler import simulate
from rpurn_jax._core.scan import along_paths, path_log_terms
from rpurn_jax._core.urn import Parameters, long_run_shares
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._model.parameters import draw_urn, in_units_of_b0
from rpurn_jax._model.sites import NumPyroSites
from rpurn_jax._model.specification import Prior, Specification, specify


def model(
    data: SequencesLike,
    pooling: str = "complete",
    *,
    priors: Mapping[str, Prior] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: ArrayLike | None = None,
    memory_by_cluster: bool = False,
    observed: bool = True,
    memories: int = 1,
    formula: str | None = None,
) -> None:
    """The model behind `fit`, for NumPyro's `MCMC`, `SVI`, `Predictive` and handlers.

    By default it samples beta, alpha and p0, and with partial pooling p0_mean and concentration.
    b0, gamma, lam and w follow from them. The site "observations" has a log-probability for each
    observation, given those before it, in the order of `data.codes`.

    Args:
        data, pooling, priors, pin, B0, memory_by_cluster, memories, formula: as in `fit`.
        observed: if False, "observations" is simulated. The site "draws" then has the same codes
            in the shape (clusters, longest), with -1 after each cluster's own length.

    Example:
        >>> from numpyro import infer
        >>> data = rp.example_data("seattle_rain")
        >>> predictive = infer.Predictive(rp.model, rp.fit(data).get_samples(10))
        >>> predictive(jax.random.key(0), data, observed=False)["draws"].shape
        (10, 4, 366)
    """
    data, sites = as_sequences(data), NumPyroSites()
    spec = specify(data, pooling, priors, pin, B0, memory_by_cluster, memories, formula)
    fields, coefficient = draw_urn(sites, spec, len(data.lengths))
    factors = spec.design.factors(coefficient) if spec.design else None
    law = _Observations(fields, factors, spec, data)
    urn = as_urn(law.fields)
    # Where beta can reach 1 there is no long run, and the prior is on the share at beta = 0.
    totals = urn.b0.sum(-1).mean() if spec.shares_totals else urn.b0.sum(-1)
    if memories == 1:
        sites.record("gamma", urn.gamma)
        sites.record("w", long_run_shares(urn.alpha, urn.beta * spec.beta_below_one, totals)[0])
    else:
        alpha, beta, _, _ = law.fields.broadcast_to(urn.batch_shape)
        limits = long_run(alpha, beta, jnp.broadcast_to(totals, urn.batch_shape))
        sites.record("gamma", limits.gamma)
        sites.record("w", limits.shares)
    sites.record("lam", urn.lam)
    if "concentration" in sites.values:
        sites.record("spread", (1 + sites.values["concentration"]) ** -0.5)
    with numpyro.plate("observation", len(data.codes)):
        codes = numpyro.sample("observations", law, obs=data.codes if observed else None)
    if not observed:
        sites.record("draws", law.padded(codes, filler=-1))


class _Observations(dist.Distribution):
    """The observations of clusters as long as the data's, end to end.

    They are a batch, so that each has its own log-probability, though they are not independent:
    each is conditional on those before it, and the terms add up to the likelihood.
    """

    pytree_data_fields = ("fields", "factors")
    pytree_aux_fields = ("data", "route", "by_cluster", "design")

    def __init__(
        self, fields: Parameters, factors: Array | None, spec: Specification, data: Sequences
    ) -> None:
        self.fields, self.factors, self.data, self.design = fields, factors, data, spec.design
        self.route, self.by_cluster = spec.route, spec.clusters_differ or factors is not None
        super().__init__(data.codes.shape)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        return dist.constraints.integer_interval(0, self.data.num_colours - 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        count, longest = len(self.data.lengths), int(self.data.lengths.max())

        def one(key: Array) -> Array:
            paths = simulate(key, as_urn(self.fields), longest, count, p0=self._p0_by_step())
            return paths[clusters_and_steps(self.data)]

        if not sample_shape:
            return one(key)
        return jax.vmap(one)(jax.random.split(key, math.prod(sample_shape))).reshape(
            *sample_shape, -1
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        data, design = self.data, self.design
        if value is data.codes:
            packed = pack_with_rows(data, design.rows) if design else pack(data, self.by_cluster)
            urn, slots = in_units_of_b0(self.fields), places(data, self.by_cluster)
            return log_terms_at(urn, packed, slots, self.route, self.factors)
        # A handler has put other codes in the data's place, and they may be traced.
        urn, draws = as_urn(self.fields), self.padded(value, 0)
        terms = along_paths(path_log_terms, urn, draws, p0=self._p0_by_step())
        return terms[..., *clusters_and_steps(data)]

    def _p0_by_step(self) -> Array | None:
        if self.design is None or self.factors is None:
            return None
        factors = self.factors[self.padded(self.design.rows, 0)]
        weights = jnp.atleast_2d(self.fields.b0)[:, None] * factors
        return weights / weights.sum(-1, keepdims=True)

    def padded(self, codes: Any, filler: int) -> Array:
        shape = (*np.shape(codes)[:-1], len(self.data.lengths), self.data.lengths.max())
        empty = jnp.full(shape, filler, jnp.result_type(codes))
        return empty.at[..., *clusters_and_steps(self.data)].set(codes)
