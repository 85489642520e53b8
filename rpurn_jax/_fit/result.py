"""The result of a Bayesian fit."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from rpurn_jax._core.arguments import checked_level, optional_count
from rpurn_jax._core.ragged import places_of
from rpurn_jax._core.urn import AnyUrn
from rpurn_jax._data.sequences import Sequences, SequencesLike
from rpurn_jax._display import Block, Displayed, counted, warning_blocks
from rpurn_jax._errors import check_type
from rpurn_jax._fit import export, storage
from rpurn_jax._fit.recovery import has_all_priors, recovered_specification
from rpurn_jax._fit.remarks import remarks
from rpurn_jax._fit.summary import Summary, beside_terms, estimates, row_names
from rpurn_jax._model.deferred import MOST_KEPT
from rpurn_jax._model.draws import as_urns, evenly_spaced, log_priors, sample_prior, with_scales
from rpurn_jax._model.new_data import in_categories_of
from rpurn_jax._model.numpyro_model import design_sites, run_model
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._model.specification import Specification
from rpurn_jax._warnings import RpurnWarning

POOLING_IN_WORDS = {
    "complete": "one p0 for all clusters",
    "partial": "a p0 for each cluster, partially pooled",
    "none": "a separate p0 for each cluster",
}
_MOST_CELLS_SHOWN, _MOST_CATEGORIES_SHOWN = 24, 20
# What is sampled only so that other parameters can follow from it.
_STAND_INS = ["coefficient_raw", "alpha_offset", "beta_offset"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """Draws from p(parameters | data), as `fit` and `load` return them.

    Attributes:
        posterior: alpha, beta, gamma, lam, p0 and b0, over (chain, draw), and then cluster and
            category where they apply. Partial pooling adds p0_mean and concentration. gamma and
            lam are NaN in draws with beta >= 1. Several memories give alpha and beta the axis
            "memory". A formula adds the coefficient of each term and category: p0 and b0 are then
            those at x = 0, and p0_centred that at the covariates' means. A clock adds half_life.
            A reinforcement adds its log factors on alpha, over "term", or beside a formula over
            "reinforcement_term". With either, gamma and lam are those of the data's own lengths,
            times and covariates. A pooled memory adds the mean, the spread and each cluster's
            standard offset, as alpha_mean and so on. Very many clusters' p0 and b0
            may be drawn only when they are read, so select before you compute.
        sample_stats: the sampler's statistics, over (chain, draw).
        data: what was fitted.
        pooling: "complete", "partial" or "none".
        sampler: the one that made these draws, "laplace", "gibbs" or "nuts".
        priors: one statement for each prior.
        scale: what set the scale of alpha and b0, in words.
        warnings: reasons for doubt, in sentences.
        seed: the seed of the fit.
        version: the release that made it.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    data: Sequences
    pooling: str
    sampler: str
    priors: tuple[str, ...]
    scale: str
    warnings: tuple[str, ...]
    seed: int
    version: str
    _prior_source: Specification | xr.Dataset
    _warning_classes: Mapping[str, type[RpurnWarning]]
    _default_memory_prior: bool
    _predictors: Predictors

    @property
    def memories(self) -> int:
        """The number of memories."""
        return self.posterior.sizes.get("memory", 1)

    @property
    def formula(self) -> str | None:
        """The formula of the covariates, if there is one."""
        return None if (design := self._predictors.design) is None else design.formula

    @property
    def reinforcement(self) -> str | None:
        """The formula of the reinforcement, if there is one."""
        return None if (design := self._predictors.reinforcement) is None else design.formula

    @property
    def clock(self) -> bool:
        """Whether the memory also fades with time."""
        return self._predictors.clock is not None

    @functools.cached_property
    def prior(self) -> xr.Dataset:
        """Draws from the prior, named as in `posterior`: 1,000, or fewer for very many clusters.

        A parameter with an improper prior is NaN, and so is what depends on it.
        """
        if isinstance(self._prior_source, xr.Dataset):
            return self._prior_source
        count = min(max(1_000_000 // self.posterior["p0"][0, 0].size, 100), 1000)
        return sample_prior(0, self._prior_source, self.data, count)

    def urns(self, num_draws: int | None = None) -> AnyUrn:
        """Return posterior draws as urns.

        Args:
            num_draws: the most to return, evenly spaced over all chains. By default, all.

        Returns:
            An `Urn`, or a `MultiscaleUrn`, of batch shape (draws, clusters) or (draws, 1). With a
            formula, b0 is that where every term is 0, which may be far from the data. An urn holds
            neither a clock nor a reinforcement: pass those by step to whatever takes it. Its own
            lam and gamma leave them out, and so are not the fit's.

        Example:
            >>> rp.fit(rp.example_data("seattle_rain")).urns(10).batch_shape
            (10, 1)
        """
        return as_urns(self.posterior, optional_count("num_draws", num_draws))

    def model(self, data: SequencesLike | None = None, *, observed: bool = True) -> None:
        """This fit's own NumPyro model: `rp.model` with its options, centres, knots and levels.

        Clusters and categories are matched with the fit's by label. A cluster that the fit lacks
        gets parameters of its own from the model, at sites such as "new_p0". Simulated codes are
        positions in the fit's categories. A file keeps priors of your own only in words, so after
        `load` their parameters must be given, as `Predictive` and `log_likelihood` do.

        Args:
            data: the clusters, their lengths, covariates and times. By default, those fitted.
            observed: if False, the observations are simulated, and those of `data` are ignored.

        Example:
            >>> from numpyro import infer
            >>> fit = rp.fit(rp.example_data("seattle_rain"), "partial")
            >>> week = rp.Sequences.from_arrays({"2016": ["dry"] * 7})
            >>> predictive = infer.Predictive(fit.model, fit.get_samples(10))
            >>> predictive(jax.random.key(0), week, observed=False)["draws"].shape
            (10, 1, 7)
        """
        data = self.data if data is None else in_categories_of(self.data, data, observed)
        # In copies, since JAX may have kept these very arrays in another precision.
        run_model(jax.tree.map(np.array, self._specification), self.data, data, observed)

    def get_samples(self, num_draws: int | None = None) -> dict[str, np.ndarray]:
        """Return posterior draws for NumPyro's `Predictive` and `log_likelihood` on `model`.

        Args:
            num_draws: the most to return, evenly spaced over all chains. By default, all.

        Returns:
            Each site's draws along a first axis, as `MCMC.get_samples` gives them. With a formula,
            the sites whose names begin with `term_` record how its terms were centred and coded.

        Example:
            >>> rp.fit(rp.example_data("seattle_rain")).get_samples()["p0"].shape
            (4000, 2)
        """
        draws = evenly_spaced(with_scales(self.posterior), optional_count("num_draws", num_draws))
        for name, value in design_sites(self._predictors, self.data).items():
            draws[name] = np.repeat(value[None], len(draws["beta"]), axis=0)
        return {str(name): values for name, values in draws.items()}

    def summary(self, level: float = 0.95, by_cluster: bool | None = None) -> Summary:
        """Tabulate the estimates, with equal-tailed intervals, ESS and R-hat.

        Args:
            level: the probability inside each interval. One under 0.5 is taken for a significance
                level.
            by_cluster: whether to list each cluster's own parameters. By default, if they are few.

        Returns:
            A data frame, which prints with the priors, the scale, the half-life and any warnings.
            It has a row for every category, and prints those of the 20 commonest.

        Example:
            >>> table = rp.fit(rp.example_data("seattle_rain")).summary()
            >>> print(f"{table.loc['lam', 'median']:.0f}")
            5
        """
        return self._summary(self.posterior, checked_level(level), by_cluster)

    def _summary(self, posterior: xr.Dataset, level: float, by_cluster: bool | None) -> Summary:
        data, leading = self.data, self._leading
        if by_cluster is None:
            by_cluster = len(data.lengths) * data.num_colours <= _MOST_CELLS_SHOWN
        listed = self.posterior.drop_vars(_STAND_INS, errors="ignore")
        own = [name for name, x in listed.data_vars.items() if "cluster" in x.dims]
        hidden = [] if by_cluster else own
        if len(hidden) == len(listed.data_vars):
            hidden = [name for name in own if "category" in self.posterior[name].dims]
        shown = posterior.drop_vars([*hidden, *_STAND_INS], errors="ignore")
        table = Summary(estimates(shown, level))
        below: list[Any] = beside_terms(self.posterior, self._predictors, data, level, leading)
        printed = shown
        if len(leading) < data.num_colours and "category" in shown.dims:
            is_whole = shown.sizes["category"] == data.num_colours
            printed = shown.isel(category=leading) if is_whole else shown
            below.append(
                f"These are the {len(leading)} commonest of {data.num_colours:,} categories. The "
                "data frame of summary() has them all."
            )
        if "b0" in printed and self.scale == "pinned at |b0| = 1":
            printed = printed.drop_vars("b0")
        if hidden:
            below.append(f"For each cluster's {', '.join(map(str, hidden))}, pass by_cluster=True.")
        clock = self._predictors.clock
        if clock is not None and clock.is_dated:
            below.append("The table has half_life in days.")
        below += [f"Priors: {'; '.join(self.priors)}.", f"Scale: {self.scale}."]
        below += [*remarks(self.posterior, self._predictors, level), *warning_blocks(self.warnings)]
        table.attrs = {"above": [self._heading()], "below": below}
        table.attrs["unprinted"] = tuple(sorted(set(table.index) - set(row_names(printed))))
        return table

    def to_arviz(
        self, log_likelihood: str | bool = False, *, predictive_draws: int | None = None
    ) -> xr.DataTree:
        """Hand the fit to ArviZ, with its prior, and data simulated from prior and posterior.

        Args:
            log_likelihood: add the group that `az.loo` needs, by "cluster", or by "observation"
                (also True), each given those before it. By observation, the posterior's data sets
                are then simulated one step ahead, each observation given the real ones before it.
            predictive_draws: the data sets to simulate from each chain, or 0 for none. By
                default about 100 in all, and fewer for large data. With a log-likelihood by
                observation the default is one from every draw, as `az.loo_pit` needs.

        Returns:
            What the installed ArviZ wants: a `DataTree`, or `InferenceData` before version 1. It
            is a copy. Its group "log_prior" serves `az.psense_summary`, with a log-likelihood.

        Example:
            >>> tree = rp.fit(rp.example_data("seattle_rain")).to_arviz()
            >>> tree["posterior_predictive"]["draws"].shape
            (4, 25, 1461)
        """
        groups = {name: getattr(self, name) for name in storage.GROUPS}
        groups["observed_data"] = export.observed_dataset(self.data)
        if self._predictors.inputs:
            groups["constant_data"] = export.constant_dataset(self.data, self._predictors)
        groups = {name: group.copy(deep=True) for name, group in groups.items()}
        spec, size = self._specification, self.posterior["p0"].size
        if has_all_priors(spec) and (self.pooling == "partial" or size <= MOST_KEPT):
            groups["log_prior"] = log_priors(self.posterior, spec, len(self.data.lengths))
        if log_likelihood:
            unit = "observation" if log_likelihood is True else log_likelihood
            groups["log_likelihood"] = export.log_likelihood_dataset(
                self.posterior, self.data, self._predictors, unit
            )
        groups |= export.predictive_datasets(
            groups, self.data, self._predictors, predictive_draws, self.seed
        )
        return export.for_arviz(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `load`. If that is interrupted, an older file stays as it was."""
        storage.write(path, {name: getattr(self, name) for name in storage.FIELDS})

    @functools.cached_property
    def _specification(self) -> Specification:
        if isinstance(self._prior_source, Specification):
            return self._prior_source
        return recovered_specification(
            self.posterior, self.data, self.pooling, self._predictors, self.priors, self.scale
        )

    @property
    def _leading(self) -> list[int]:
        counts = np.bincount(self.data.codes, minlength=self.data.num_colours)
        return sorted(np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES_SHOWN].tolist())

    def _thinned(self, every: int) -> "Fit":
        """Return the fit as it bears on every so-many-th cluster."""
        if every == 1:
            return self
        data, spec = self.data, self._specification
        rows = np.arange(0, len(data.lengths), every)
        places = places_of(data, rows)
        predictors, B0 = self._predictors.take(places), spec.B0
        times = None if data.times is None else data.times[places]
        return dataclasses.replace(
            self,
            posterior=self.posterior.isel(cluster=rows, missing_dims="ignore"),
            data=Sequences(data.codes[places], data.lengths[rows], data.categories, times=times),
            _predictors=predictors,
            _prior_source=dataclasses.replace(
                spec, predictors=predictors, B0=B0[rows] if np.ndim(B0) > 1 else B0
            ),
        )

    @property
    def _doubts(self) -> list[RpurnWarning]:
        return [self._warning_classes.get(x, RpurnWarning)(x) for x in self.warnings]

    def _heading(self) -> str:
        sizes = self.posterior.sizes
        model = [POOLING_IN_WORDS[self.pooling]]
        if self.memories > 1:
            model.append(f"{self.memories} memories")
        if self.formula is not None:
            model.append(f"p0 moves with {self.formula}")
        if self.reinforcement is not None:
            model.append(f"alpha moves with {self.reinforcement}")
        if self.clock:
            model.append("a clock")
        if {"alpha_mean", "beta_mean"} & {*self.posterior}:
            model.append("a memory for each cluster, partially pooled")
        return (
            f"Fit: {'; '.join(model)}; {counted(sizes['chain'], 'chain')} of "
            f"{sizes['draw']:,} draws from the {self.sampler!r} sampler."
        )

    def _blocks(self) -> list[Block]:
        return self._summary(self.posterior.isel(category=self._leading), 0.95, None)._blocks()


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one.

    Args:
        path: the netCDF file.

    Returns:
        The fit, with its data.

    Example:
        >>> rp.fit(rp.example_data("seattle_rain")).save("fit.nc")
        >>> rp.load("fit.nc").data.categories
        ('dry', 'wet')
    """
    fields = storage.read(path)
    return Fit(_prior_source=fields.pop("prior"), **fields)


def check_fit(fit: object) -> None:
    check_type("fit", fit, Fit, "the result of fit or load")
