"""The estimates that describe the whole data set, however many clusters it has."""

import pandas as pd
import xarray as xr

from rpurn_jax._display import Block, printable
from rpurn_jax._fit.remarks import remarks
from rpurn_jax._fit.result import Fit
from rpurn_jax._fit.summary import estimates, odds_ratios

SCALARS = ("alpha", "beta", "gamma", "lam")


def memory_estimates(fit: Fit, level: float) -> pd.DataFrame:
    """Return a row for each of SCALARS, and each memory.

    Where clusters have their own, it is for their median.
    """
    draws = {name: fit.posterior[name] for name in SCALARS}
    for name in _by_cluster(fit):
        draws[name] = draws[name].median("cluster", skipna=False)
    return estimates(xr.Dataset(draws), level)


def p0_estimates(
    fit: Fit, level: float, colours: list[int], suffix: str = ""
) -> pd.DataFrame | None:
    """Return a row for each of the colours in the common p0, if the model has one."""
    name = ("p0_mean" if fit.pooling == "partial" else "p0") + suffix
    if fit.pooling == "none" or name not in fit.posterior:
        return None
    table = estimates(fit.posterior[[name]].isel(category=colours), level)
    return table.set_axis([f"{name}[{printable(fit.data.categories[i], 20)}]" for i in colours])


def coefficient_estimates(fit: Fit, level: float, colours: list[int]) -> pd.DataFrame | None:
    """Return a row for each term and each of the colours, if the model has a formula."""
    if fit.formula is None:
        return None
    return estimates(fit.posterior[["coefficient"]].isel(category=colours), level)


def describe_fit(fit: Fit, level: float, colours: list[int]) -> list[Block]:
    """Return the fit's table and paragraphs, without its priors and warnings."""
    shares = p0_estimates(fit, level, colours)
    parts = memory_estimates(fit, level), shares, p0_estimates(fit, level, colours, "_centred")
    table = pd.concat(parts).drop(columns="ess_tail")
    table["ess_bulk"] = table["ess_bulk"].round()
    table["r_hat"] = table["r_hat"].map("{:.3f}".format, na_action="ignore")
    sentences = [f"Scale: {fit.scale}.", *remarks(fit.posterior, fit._predictors, level)]
    sentences.append("lam is a limit: a test uses its value at the real lengths.")
    if own := _by_cluster(fit):
        sentences.append(f"Each cluster has its own {', '.join(own)}: these are their medians.")
    if shares is not None and len(colours) < fit.data.num_colours:
        sentences.append(f"p0 is shown for the {len(colours)} commonest categories.")
    return [fit._heading(), table, *_effects(fit, level, colours), " ".join(sentences)]


def describe_memory(fit: Fit, level: float, colours: list[int]) -> list[Block]:
    """Return the fit for a reader who is new to the urn, without the sampler's figures."""
    table = memory_estimates(fit, level)
    lower, upper = (column for column in table.columns if column.endswith("%"))
    figures = ", ".join(
        f"{name} {row['median']:.3g} ({row[lower]:.3g} to {row[upper]:.3g})"
        for name, row in table.iterrows()
        if name != "gamma"
    )
    own = _by_cluster(fit)
    medians = (
        [f"Each cluster has its own {', '.join(own)}: these are their medians."] if own else []
    )
    return [
        "Memory: the urn is a model in which each observation makes its own category likelier, by "
        f"a weight alpha that shrinks by beta each step. Estimates: {figures}. "
        + " ".join([*medians, *remarks(fit.posterior, fit._predictors)]),
        *_effects(fit, level, colours),
    ]


def describe_sampler(fit: Fit, level: float) -> str:
    table = memory_estimates(fit, level)
    return (
        f"{fit._heading()} For the memory, R-hat is at most {table['r_hat'].max():.3f} (1.01 is "
        f"good), and the draws are worth {table['ess_bulk'].min():,.0f} independent ones."
    )


def _effects(fit: Fit, level: float, colours: list[int]) -> list[Block]:
    if fit._predictors.design is None:
        return []
    return odds_ratios(fit.posterior, fit._predictors.design, fit.data, level, colours)


def _by_cluster(fit: Fit) -> list[str]:
    return [name for name in SCALARS if "cluster" in fit.posterior[name].dims]
