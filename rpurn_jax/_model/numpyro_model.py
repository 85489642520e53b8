"""The urn in NumPyro: the model behind `fit`, and the law of one path."""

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

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.devices import platform_of
from rpurn_jax._core.likelihood import Likelihood
from rpurn_jax._core.long_run import long_run, long_run_shares
from rpurn_jax._core.packing import in_rows
from rpurn_jax._core.paths import by_row, path_log_likelihoods
from rpurn_jax._core.ragged import clusters_and_steps
from rpurn_jax._core.randomness import threefry_key
from rpurn_jax._core.routes import Task
from rpurn_jax._core.simulate import draw_clusters, simulate
from rpurn_jax._core.step import Inputs, permanent
from rpurn_jax._core.summed import terms_with_sum
from rpurn_jax._core.urn import (
    AnyUrn,
    Parameters,
    Urn,
    as_urn,
    in_one_precision,
    parameters,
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


class RescaledPolya(dist.Distribution):
    """The law of one path: p(draws) is the product of psi_n[draw n + 1].

    The event shape is (num_steps,), and the batch shape is the urn's.

    Args:
        urn: the parameters, which may be traced.
        num_steps: the length of a path.
        validate_args: whether `log_prob` warns of values outside the support, as in NumPyro.

    Example:
        >>> law = rp.RescaledPolya(rp.Urn(alpha=1, beta=0.5, b0=[1, 1]), num_steps=2)
        >>> print(law.sample(jax.random.key(0), (5,)).shape, f"{np.exp(law.log_prob([0, 0])):.4f}")
        (5, 2) 0.3333
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012 (NumPyro's convention)
    pytree_data_fields = ("urn",)
    pytree_aux_fields = ("num_steps",)

    def __init__(self, urn: AnyUrn, num_steps: int, *, validate_args: bool | None = None) -> None:
        fields = parameters(urn)
        # This leaves a B0 of zeros on the host, where the likelihood can see that it may skip it.
        self.urn = as_urn(fields) if isinstance(urn, Urn) else in_one_precision(urn)
        self.num_steps = whole_number("num_steps", num_steps)
        super().__init__(urn.batch_shape, (self.num_steps,), validate_args=validate_args)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        """Paths of codes from 0 to k - 1."""
        return dist.constraints.independent(
            dist.constraints.integer_interval(0, self.urn.num_colours - 1), 1
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw paths, shape sample_shape + batch_shape + (num_steps,)."""
        shape = (*sample_shape, *self.urn.batch_shape)
        count = math.prod(shape)
        rows = self.urn._broadcast_to(shape)._each(
            lambda x, _: x.reshape(count, *x.shape[len(shape) :])
        )
        return simulate(key, rows, self.num_steps, count).reshape(*shape, self.num_steps)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        """Return each path's exact log-probability, which is -inf outside the support."""
        if np.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"value must end in an axis of num_steps = {self.num_steps}, "
                f"got shape {np.shape(value)}."
            )
        # Under `jit` a constant stays concrete, so its codes can be checked once.
        value = value if isinstance(value, np.ndarray) else jnp.asarray(value)
        if self._validate_args:
            # A narrow type cannot hold k, which the support compares it with.
            self._validate_sample(value.astype(int) if value.dtype.kind in "iub" else value)
        if value.dtype.kind not in "iu":
            is_code = (value == jnp.floor(value)) & (jnp.abs(value) < self.urn.num_colours)
            value = jnp.where(is_code, value, -1).astype(int)
        return path_log_likelihoods(self.urn, value, check_values=False)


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
