"""The NumPyro model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from rpurn_jax._core.likelihood import log_terms_in_order
from rpurn_jax._core.packing import clusters_and_steps
from rpurn_jax._core.scan import along_paths, path_log_terms
from rpurn_jax._core.urn import Parameters, Urn, long_run_shares
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._model.distribution import RescaledPolya
from rpurn_jax._model.parameters import draw_urn
from rpurn_jax._model.posterior import in_units_of_b0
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
) -> None:
    """The model behind `fit`, for NumPyro's `MCMC`, `SVI`, `Predictive` and handlers.

    By default it samples beta, alpha and p0, and with partial pooling p0_mean and concentration.
    b0, gamma, lam and w follow from them. The site "observations" has a log-probability for each
    observation, given those before it, in the order of `data.codes`.

    Args:
        data, pooling, priors, pin, B0, memory_by_cluster: as in `fit`.
        observed: if False, "observations" is simulated. The site "draws" then has the same codes
            in the shape (clusters, longest), with -1 after each cluster's own length.

    Example:
        >>> from numpyro import infer
        >>> data = rp.example_data("seattle_rain")
        >>> predictive = infer.Predictive(rp.model, rp.fit(data).get_samples(10))
        >>> predictive(jax.random.key(0), data, observed=False)["draws"].shape
        (10, 4, 366)
    """
    data = as_sequences(data)
    spec, sites = specify(data, pooling, priors, pin, B0, memory_by_cluster), NumPyroSites()
    law = _Observations(draw_urn(sites, spec, len(data.lengths)), spec, data)
    urn = law.urn
    sites.record("gamma", urn.gamma)
    sites.record("lam", urn.lam)
    # Where beta can reach 1 there is no long run, and the prior is on the share at beta = 0.
    totals = urn.b0.sum(-1).mean() if spec.shares_totals else urn.b0.sum(-1)
    sites.record("w", long_run_shares(urn.alpha, urn.beta * spec.beta_below_one, totals)[0])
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

    pytree_data_fields = ("fields",)
    pytree_aux_fields = ("data", "route", "by_cluster")

    def __init__(self, fields: Parameters, spec: Specification, data: Sequences) -> None:
        self.fields, self.data = fields, data
        self.route, self.by_cluster = spec.route, spec.clusters_differ
        super().__init__(data.codes.shape)

    @property
    def urn(self) -> Urn:
        b0, B0 = self.fields.b0, self.fields.B0
        B0 = jnp.zeros(b0.shape[-1], b0.dtype) if B0 is None else B0
        return Urn.tree_unflatten(None, self.fields._replace(B0=B0))

    @dist.constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        return dist.constraints.integer_interval(0, self.data.num_colours - 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        law = RescaledPolya(self.urn, int(self.data.lengths.max()))
        paths = law.expand(self.data.lengths.shape).sample(key, sample_shape)
        return jnp.asarray(paths)[..., *clusters_and_steps(self.data)]

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if value is self.data.codes:
            urn = in_units_of_b0(self.fields)
            return log_terms_in_order(urn, self.data, self.by_cluster, self.route)
        # A handler has put other codes in the data's place, and they may be traced.
        terms = along_paths(path_log_terms, self.urn, self.padded(value, 0))
        return terms[..., *clusters_and_steps(self.data)]

    def padded(self, codes: Any, filler: int) -> Array:
        shape = (*np.shape(codes)[:-1], len(self.data.lengths), self.data.lengths.max())
        empty = jnp.full(shape, filler, jnp.result_type(codes))
        return empty.at[..., *clusters_and_steps(self.data)].set(codes)
