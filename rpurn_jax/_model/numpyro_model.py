"""The model behind `fit`, for NumPyro."""

import dataclasses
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

from rpurn_jax._core.devices import platform_of, with_auto_axes
from rpurn_jax._core.effects import Effects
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
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.formula import coding_of
from rpurn_jax._model.handlers import given_value, without_pointwise_weights
from rpurn_jax._model.new_data import cluster_rows
from rpurn_jax._model.parameters import draw_urn, in_units_of_b0
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.sites import NewClusterSites, NumPyroSites
from rpurn_jax._model.specification import MemoryByCluster, Prior, Specification, specify
from rpurn_jax._warnings import MisfitWarning, warn

_CENTRE, _REINFORCEMENT_CENTRE = "term_centre", "term_centre_of_reinforcement"
_ADVICE = "For new data use fit.model, which keeps the fit's centres, knots and levels."


def model(
    data: SequencesLike,
    pooling: str = "complete",
    *,
    priors: Mapping[str, Prior] | None = None,
    pin: Mapping[str, float] | None = None,
    B0: ArrayLike | None = None,
    memory_by_cluster: MemoryByCluster = False,
    observed: bool = True,
    memories: int = 1,
    formula: str | None = None,
    clock: bool = False,
    reinforcement: str | None = None,
) -> None:
    """The model behind `fit`, for NumPyro's `MCMC`, `SVI`, `Predictive` and handlers.

    By default it samples beta, alpha and p0, and with partial pooling p0_mean and concentration.
    b0 follows from them, and so do gamma, lam and w, unless a clock or a reinforcement leaves those
    no closed form. The site "observations" has a log-probability for each observation, given those
    before it, in the order of `data.codes`. To apply a fit to new data, use `Fit.model`.

    Args:
        data, pooling, priors, pin, B0, memory_by_cluster, memories, formula, clock, reinforcement:
            as in `fit`. The numbers in priors, pin and B0 may be traced.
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
    has_centre = formula is not None and given_value(_CENTRE) is not None
    options = memory_by_cluster, memories, formula, clock, reinforcement
    try:
        spec = specify(data, pooling, priors, pin, B0, *options)
    except ValueError as error:
        # New data need not be able to tell the effects apart, as data to be fitted must.
        if any(given_value(x) is not None for x in (_CENTRE, _REINFORCEMENT_CENTRE, "half_life")):
            error.add_note(_ADVICE)
        raise
    site = "coefficient_raw" if "coefficient" in spec.priors else "coefficient"
    if formula is not None and not (observed or has_centre or given_value(site) is None):
        doubt = f"The coefficients come without {_CENTRE!r}, and are taken to be for this data."
        warn([MisfitWarning(f"{doubt} {_ADVICE}")])
    run_model(spec, data, data, observed)


def run_model(spec: Specification, fitted: Sequences, data: Sequences, observed: bool) -> None:
    """Sample the model that was specified for `fitted`, and observe `data`, of its categories."""
    sites = NumPyroSites()
    predictors = spec.predictors if data is fitted else spec.predictors.on(data, fitted)
    with without_pointwise_weights():
        spec, predictors = _at_given_centre(sites, spec, fitted, predictors)
        fields = draw_urn(sites, spec, len(fitted.lengths))
        if not predictors.generalise:
            _record_long_run(sites, spec, fields)
        if "concentration" in sites.values:
            sites.record("spread", (1 + sites.values["concentration"]) ** -0.5)
        if data is not fitted and spec.clusters_differ:
            fields = _of_clusters(sites, spec, fields, fitted, data)
    law = _Observations(fields, predictors.effects(sites.values), predictors, spec.task, data)
    with numpyro.plate("observation", len(data.codes)):
        codes = numpyro.sample("observations", law, obs=data.codes if observed else None)
    if not observed:
        sites.record("draws", law.padded(codes, filler=-1))


def design_sites(predictors: Predictors, fitted: Sequences) -> dict[str, np.ndarray]:
    """Return the sites by which samples say what their p0 and their coefficients mean.

    The coding is in a name, since `Predictive` traces the values, and no error can depend on those.
    """
    sites: dict[str, np.ndarray] = {}
    for name, design in _designs(predictors).items():
        sites |= {name: design.centre, _coding_site(name, design, fitted): np.zeros(())}
    return sites


def _designs(predictors: Predictors) -> dict[str, Design]:
    designs = {_CENTRE: predictors.design, _REINFORCEMENT_CENTRE: predictors.reinforcement}
    return {name: design for name, design in designs.items() if design is not None}


def _coding_site(centre_site: str, design: Design, fitted: Sequences) -> str:
    digest = coding_of(design.formula, fitted.covariates)
    return f"{centre_site.replace('centre', 'coding')}_{digest}"


def _at_given_centre(
    sites: NumPyroSites, spec: Specification, fitted: Sequences, predictors: Predictors
) -> tuple[Specification, Predictors]:
    """Follow samples whose p0 holds at another centre, and refuse those of another coding."""
    values = design_sites(spec.predictors, fitted)
    for (name, own), coding in zip(_designs(predictors).items(), list(values)[1::2], strict=True):
        if given_value(name) is not None and given_value(coding) is None:
            raise ValueError(
                f"The samples come from other terms, centres, knots or levels than "
                f"{own.formula!r} has on this data. {_ADVICE}"
            )
    design = predictors.design
    if design and spec.design and spec.centred and (centre := given_value(_CENTRE)) is not None:
        values[_CENTRE] = centre
        moved = dataclasses.replace(spec.design, centre=centre)
        spec = dataclasses.replace(
            spec, predictors=dataclasses.replace(spec.predictors, design=moved)
        )
        # Terms far from 0 would lose their digits in float32, so they are centred on the host.
        shift = centre - np.asarray(design.centre, centre.dtype)
        design = dataclasses.replace(
            design, values=design.values - design.centre[None], centre=shift
        )
    for name, value in values.items():
        sites.record(name, np.array(value) if isinstance(value, np.ndarray) else value)
    return spec, dataclasses.replace(predictors, design=design)


def _of_clusters(
    sites: NumPyroSites, spec: Specification, urn: Parameters, fitted: Sequences, data: Sequences
) -> Parameters:
    """Return the urns of the data's clusters: a fitted one's own, and a fresh one for any other."""
    rows, count = cluster_rows(data, fitted), len(fitted.lengths)
    every = urn.broadcast_to((count,))
    if (more := int(rows.max()) + 1 - count) > 0:
        if np.ndim(spec.B0) > 1:
            label = data.clusters[rows.argmax()]
            raise ValueError(f"The fit has a B0 for each of its clusters, and none for {label!r}.")
        fresh = draw_urn(NewClusterSites(sites.values), spec, more).broadcast_to((more,))
        every = jax.tree.map(lambda *parts: jnp.concatenate(parts), every, fresh)
    # The likelihood's route relies on a shared field having no axis of clusters.
    return jax.tree.map(lambda x, each: each[rows] if x.ndim == each.ndim else x, urn, every)


def _record_long_run(sites: NumPyroSites, spec: Specification, fields: Parameters) -> None:
    urn = as_urn(fields)
    totals = urn.b0.sum(-1).mean() if spec.shares_totals else urn.b0.sum(-1)
    if spec.memories == 1:
        sites.record("gamma", urn.gamma)
        sites.record("w", long_run_shares(urn.alpha, spec.long_run_beta(urn.beta), totals)[0])
    else:
        alpha, beta, _, _ = fields.broadcast_to(urn.batch_shape)
        limits = long_run(alpha, beta, jnp.broadcast_to(totals, urn.batch_shape))
        sites.record("gamma", limits.gamma)
        sites.record("w", limits.shares)
    sites.record("lam", urn.lam)


@jax.jit
@with_auto_axes
def _observed_terms(
    terms: Likelihood, total: Likelihood, point: tuple[Parameters, Effects]
) -> Array:
    return terms_with_sum(Partial(_at, terms), Partial(_at, total), point)


def _at(likelihood: Likelihood, point: tuple[Parameters, Effects]) -> Array:
    return likelihood(*point)


class _Codes(dist.constraints.integer_interval):  # type: ignore[misc, valid-type]
    def feasible_like(self, prototype: Any) -> Any:
        # A mask would put this in place of what it hides, and so rewrite the past of what it shows.
        raise NotImplementedError


class _Observations(dist.Distribution):
    """The observations of clusters as long as the data's, end to end.

    They are a batch, so that each has its own log-probability, though they are not independent:
    each is conditional on those before it, and the terms add up to the likelihood.
    """

    pytree_data_fields = ("fields", "effects")
    pytree_aux_fields = ("data", "task", "predictors")

    def __init__(
        self,
        fields: Parameters,
        effects: Effects,
        predictors: Predictors,
        task: Task,
        data: Sequences,
    ) -> None:
        self.fields, self.effects, self.data, self.task = fields, effects, data, task
        # Only their context is needed, and the design's centre may be traced.
        design = predictors.design and dataclasses.replace(predictors.design, centre=None)
        self.predictors = dataclasses.replace(predictors, design=design)
        super().__init__(data.codes.shape)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        return _Codes(0, self.data.num_colours - 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        count, longest = len(self.data.lengths), int(self.data.lengths.max())

        def one(key: Array) -> Array:
            paths = draw_clusters(threefry_key(key), self.fields, self._inputs(), longest, (count,))
            return paths[clusters_and_steps(self.data)]

        if not sample_shape:
            return one(key)
        return jax.vmap(one)(jax.random.split(key, math.prod(sample_shape))).reshape(
            *sample_shape, -1
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        data, urn = self.data, in_units_of_b0(self.fields)
        if value is data.codes:
            context = self.predictors.context
            terms, total = (
                Likelihood.of(data, self.task._replace(by_step=x), context) for x in (True, False)
            )
            return _observed_terms(terms, total, (urn, self.effects))

        # A handler has put other codes in the data's place, and they may be traced.
        @functools.partial(jnp.vectorize, signature="(c,n)->(c,n)")
        def by_step(codes: Array) -> Array:
            task = Task(by_step=True, platform=platform_of(None))
            return by_row(urn, self._inputs()._replace(codes=codes), task)

        return by_step(self.padded(value, 0))[..., *clusters_and_steps(data)]

    def _inputs(self) -> Inputs:
        """Return the inputs with a row for each cluster, and with p0 in place of its factors."""
        context = jax.tree.map(functools.partial(in_rows, self.data), self.predictors.context)
        inputs = jax.tree.map(jnp.asarray, self.effects).at(context)
        if inputs.factors is None:
            return inputs
        p0 = permanent(jnp.atleast_2d(self.fields.b0)[:, None], inputs)
        return inputs._replace(p0=p0, factors=None)

    def padded(self, codes: Any, filler: int) -> Array:
        shape = (*np.shape(codes)[:-1], len(self.data.lengths), self.data.lengths.max())
        empty = jnp.full(shape, filler, jnp.result_type(codes))
        return empty.at[..., *clusters_and_steps(self.data)].set(codes)
