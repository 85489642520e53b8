"""The model behind `fit`, for NumPyro."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from rpurn_jax._core.devices import platform_of
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.long_run import long_run, long_run_shares
from rpurn_jax._core.paths import by_row
from rpurn_jax._core.ragged import clusters_and_steps, in_rows
from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.routes import Task
from rpurn_jax._core.simulate import draw_clusters
from rpurn_jax._core.step import Inputs, permanent
from rpurn_jax._core.summed import terms_with_sum
from rpurn_jax._core.urn import (
    Parameters,
    as_urn,
)
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._model.covariates import input_table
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
    law = _Observations(fields, input_table(spec.design, coefficient), spec, data)
    urn = as_urn(fields)
    # Where beta can reach 1 there is no long run, and the prior is on the share at beta = 0.
    totals = urn.b0.sum(-1).mean() if spec.shares_totals else urn.b0.sum(-1)
    if memories == 1:
        sites.record("gamma", urn.gamma)
        sites.record("w", long_run_shares(urn.alpha, urn.beta * spec.beta_below_one, totals)[0])
    else:
        alpha, beta, _, _ = fields.broadcast_to(urn.batch_shape)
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


@jax.jit
def _observed_terms(terms: Likelihood, total: Likelihood, urn: Parameters, table: Inputs) -> Array:
    return terms_with_sum(Partial(_at, terms), Partial(_at, total), (urn, table))


def _at(likelihood: Likelihood, point: tuple[Parameters, Inputs]) -> Array:
    return likelihood(*point)


class _Observations(dist.Distribution):
    """The observations of clusters as long as the data's, end to end.

    They are a batch, so that each has its own log-probability, though they are not independent:
    each is conditional on those before it, and the terms add up to the likelihood.
    """

    pytree_data_fields = ("fields", "table")
    pytree_aux_fields = ("data", "task", "design")

    def __init__(
        self, fields: Parameters, table: Inputs, spec: Specification, data: Sequences
    ) -> None:
        self.fields, self.table, self.data, self.design = fields, table, data, spec.design
        self.task = spec.task
        super().__init__(data.codes.shape)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        return dist.constraints.integer_interval(0, self.data.num_colours - 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        count, longest = len(self.data.lengths), int(self.data.lengths.max())

        def one(key: Array) -> Array:
            paths = draw_clusters(threefry_key(key), self.fields, self._inputs(), longest, count)
            return paths[clusters_and_steps(self.data)]

        if not sample_shape:
            return one(key)
        return jax.vmap(one)(jax.random.split(key, math.prod(sample_shape))).reshape(
            *sample_shape, -1
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        data, urn = self.data, in_units_of_b0(self.fields)
        if value is data.codes:
            rows = None if self.design is None else self.design.rows
            terms, total = (
                Likelihood.of(data, self.task._replace(by_step=x), rows) for x in (True, False)
            )
            return _observed_terms(terms, total, urn, self.table)

        # A handler has put other codes in the data's place, and they may be traced.
        @functools.partial(jnp.vectorize, signature="(c,n)->(c,n)")
        def by_step(codes: Array) -> Array:
            task = Task(by_step=True, platform=platform_of(None))
            return by_row(urn, self._inputs()._replace(codes=codes), task)

        return by_step(self.padded(value, 0))[..., *clusters_and_steps(data)]

    def _inputs(self) -> Inputs:
        """Return the inputs with a row for each cluster, and with p0 in place of its factors."""
        if self.design is None:
            return Inputs()
        rows = in_rows(self.data, self.design.rows)
        inputs = jax.tree.map(lambda x: x[rows], self.table)
        p0 = permanent(jnp.atleast_2d(self.fields.b0)[:, None], inputs)
        return inputs._replace(p0=p0, factors=None)

    def padded(self, codes: Any, filler: int) -> Array:
        shape = (*np.shape(codes)[:-1], len(self.data.lengths), self.data.lengths.max())
        empty = jnp.full(shape, filler, jnp.result_type(codes))
        return empty.at[..., *clusters_and_steps(self.data)].set(codes)
