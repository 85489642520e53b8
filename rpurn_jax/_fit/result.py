"""The result of a Bayesian fit."""

import dataclasses
import functools
import os
from typing import Any

import jax
import xarray as xr

from rpurn_jax._core.arguments import whole_number
from rpurn_jax._core.urn import Urn
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._display import Block, Displayed, counted, warning_blocks
from rpurn_jax._fit import export, storage
from rpurn_jax._fit.summary import Summary, estimates, remarks
from rpurn_jax._model.draws import as_urns
from rpurn_jax._model.priors import sample_prior
from rpurn_jax._model.specification import Specification

POOLING_IN_WORDS = {
    "complete": "one p0 for all clusters",
    "partial": "a p0 for each cluster, partially pooled",
    "none": "a separate p0 for each cluster",
}
_ABOUT = ("pooling", "sampler", "priors", "scale", "warnings", "seed", "version")
_MOST_CELLS_SHOWN = 24


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """Draws from p(parameters | data), as `fit` and `load` return them.

    Attributes:
        posterior: alpha, beta, gamma, lam, p0 and b0, over (chain, draw), and then cluster and
            category where they apply. Partial pooling adds p0_mean and concentration. gamma and
            lam are NaN in draws with beta >= 1.
        sample_stats: the sampler's statistics, over (chain, draw).
        data: what was fitted.
        pooling: "complete", "partial" or "none".
        sampler: the one that made these draws, "laplace" or "nuts".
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

    @functools.cached_property
    def prior(self) -> xr.Dataset:
        """Draws from the prior, named as in `posterior`: 1,000, or fewer for very many clusters."""
        if isinstance(self._prior_source, xr.Dataset):
            return self._prior_source
        count = min(max(1_000_000 // self.posterior["p0"][0, 0].size, 100), 1000)
        return sample_prior(jax.random.key(0), self._prior_source, self.data, count)

    def urns(self, num_draws: int | None = None) -> Urn:
        """Return posterior draws as urns, of batch shape (draws, clusters) or (draws, 1).

        Args:
            num_draws: the most to return, evenly spaced over all chains.
        """
        if num_draws is not None:
            num_draws = whole_number("num_draws", num_draws, minimum=1)
        return as_urns(self.posterior, num_draws)

    def summary(self, level: float = 0.95, by_cluster: bool | None = None) -> Summary:
        """Return a data frame of estimates, equal-tailed intervals, ESS and R-hat.

        It prints with the priors, the scale, the memory's half-life and any warnings.

        Args:
            level: the probability inside each interval.
            by_cluster: whether to list each cluster's own parameters. By default, if they are few.
        """
        if by_cluster is None:
            by_cluster = self.data.counts.size <= _MOST_CELLS_SHOWN
        own = [name for name, x in self.posterior.data_vars.items() if "cluster" in x.dims]
        hidden = [] if by_cluster else own
        if len(hidden) == len(self.posterior.data_vars):
            hidden = [name for name in own if "category" in self.posterior[name].dims]
        table = Summary(estimates(self.posterior.drop_vars(hidden), level))
        left_out = f"For each cluster's {', '.join(map(str, hidden))}, pass by_cluster=True."
        table.attrs = {
            "above": [self._heading()],
            "below": [
                *[left_out] * bool(hidden),
                f"Priors: {'; '.join(self.priors)}.",
                f"Scale: {self.scale}.",
                *remarks(self.posterior),
                *warning_blocks(self.warnings),
            ],
        }
        return table

    def to_arviz(self, log_likelihood: str | bool = False) -> Any:
        """Return the fit as the installed ArviZ wants it: a DataTree, or InferenceData before 1.0.

        Args:
            log_likelihood: add the group that `az.loo` needs, by "cluster", or by "observation"
                (also True), each given those before it.
        """
        groups = {
            "posterior": self.posterior,
            "sample_stats": self.sample_stats,
            "observed_data": export.observed_dataset(self.data),
        }
        if log_likelihood:
            unit = "observation" if log_likelihood is True else log_likelihood
            groups["log_likelihood"] = export.log_likelihood_dataset(
                self.posterior, self.data, unit
            )
        return export.for_arviz(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `load`. If that is interrupted, an older file stays as it was."""
        groups = {name: getattr(self, name) for name in storage.GROUPS}
        storage.write(path, groups, self.data, {name: getattr(self, name) for name in _ABOUT})

    def _heading(self) -> str:
        sizes = self.posterior.sizes
        return (
            f"Fit: {POOLING_IN_WORDS[self.pooling]}; {counted(sizes['chain'], 'chain')} of "
            f"{sizes['draw']:,} draws from the {self.sampler!r} sampler."
        )

    def _blocks(self) -> list[Block]:
        return self.summary()._blocks()


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one."""
    groups, data, about = storage.read(path)
    about = {name: tuple(x) if isinstance(x, list) else x for name, x in about.items()}
    prior = groups.pop("prior")
    return Fit(groups["posterior"], groups["sample_stats"], data, _prior_source=prior, **about)


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of fit or load, got {type(fit).__name__}.")
