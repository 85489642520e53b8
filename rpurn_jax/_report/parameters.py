"""The estimates that describe the whole data set, however many clusters it has."""

import numpy as np
import pandas as pd
import xarray as xr

from rpurn_jax._display import Block, printable
from rpurn_jax._fit.remarks import remarks
from rpurn_jax._fit.result import Fit
from rpurn_jax._fit.summary import estimates, odds_ratios, reinforcement_factors

SCALARS = ("alpha", "beta", "gamma", "lam")
_POPULATION = ("alpha_mean", "alpha_spread", "beta_mean", "beta_spread")


def memory_estimates(fit: Fit, level: float) -> pd.DataFrame:
    """Return a row for each of SCALARS, and each memory.

    Where clusters have their own, it is for their median.
    """
    draws = {name: fit.posterior[name] for name in SCALARS}
    for name in _by_cluster(fit):
        draws[name] = draws[name].median("cluster", skipna=False)
    return estimates(xr.Dataset(draws), level)


def population_estimates(fit: Fit, level: float) -> pd.DataFrame | None:
    """Return a row for each mean and spread of a pooled memory, if the model has one."""
    names = [name for name in _POPULATION if name in fit.posterior]
    return estimates(fit.posterior[names], level) if names else None


def half_life_unit(fit: Fit) -> tuple[str, float]:
    """Return the name and the length of the unit that suits a clock's half-life."""
    assert fit._predictors.clock is not None
    return fit._predictors.clock.natural_unit(float(fit.posterior["half_life"].median()))


def half_life_estimates(fit: Fit, level: float) -> pd.DataFrame | None:
    """Return a row for the half-life, named with its natural unit, if the model has a clock."""
    if not fit.clock:
        return None
    unit, length = half_life_unit(fit)
    return estimates(fit.posterior[["half_life"]] / length, level).set_axis([f"half_life[{unit}]"])


def reinforcement_estimates(fit: Fit, level: float) -> pd.DataFrame | None:
    """Return a row for each term's log factor on alpha, if the model has a reinforcement."""
    return None if fit.reinforcement is None else estimates(fit.posterior[["reinforcement"]], level)


def factor_estimates(fit: Fit, level: float) -> pd.DataFrame | None:
    """Return the median and the interval of each term's factor on alpha, for a rise of 1."""
    if (logs := reinforcement_estimates(fit, level)) is None:
        return None
    with np.errstate(over="ignore"):
        factors = logs[["median", *ends_of(logs)]].apply(np.exp)
    return factors.rename(index=lambda x: x.replace("reinforcement", "reinforcement_factor", 1))


def ends_of(table: pd.DataFrame) -> list[str]:
    """Return the names of the columns that bound the intervals."""
    return [column for column in table.columns if column.endswith("%")]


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
    parts = _whole_memory(fit, level), shares, p0_estimates(fit, level, colours, "_centred")
    table = pd.concat(parts).drop(columns="ess_tail")
    table["ess_bulk"] = table["ess_bulk"].round()
    table["r_hat"] = table["r_hat"].map("{:.3f}".format, na_action="ignore")
    sentences = [f"Scale: {fit.scale}.", *remarks(fit.posterior, fit._predictors, level)]
    if not fit._predictors.generalise:
        sentences.append("lam is a limit: a test uses its value at the real lengths.")
    if own := _by_cluster(fit):
        sentences.append(f"Each cluster has its own {', '.join(own)}: these are their medians.")
    if shares is not None and len(colours) < fit.data.num_colours:
        sentences.append(f"p0 is shown for the {len(colours)} commonest categories.")
    return [fit._heading(), table, *_effects(fit, level, colours), " ".join(sentences)]


def describe_memory(fit: Fit, level: float, colours: list[int]) -> list[Block]:
    """Return the fit for a reader who is new to the urn, without the sampler's figures."""
    table = _whole_memory(fit, level)
    lower, upper = ends_of(table)
    figures = ", ".join(
        f"{name} {row['median']:.3g} ({row[lower]:.3g} to {row[upper]:.3g})"
        for name, row in table.iterrows()
        if name != "gamma"
    )
    own = _by_cluster(fit)
    medians = (
        [f"Each cluster has its own {', '.join(own)}: these are their medians."] if own else []
    )
    clock = ", and halves with each half-life of time" if fit.clock else ""
    return [
        "Memory: the urn is a model in which each observation makes its own category likelier, by "
        f"a weight alpha that shrinks by beta each step{clock}. Estimates: {figures}. "
        + " ".join([*medians, *remarks(fit.posterior, fit._predictors, level)]),
        *_effects(fit, level, colours),
    ]


def describe_sampler(fit: Fit, level: float) -> str:
    table = pd.concat([_whole_memory(fit, level), reinforcement_estimates(fit, level)])
    return (
        f"{fit._heading()} For the memory, R-hat is at most {table['r_hat'].max():.3f} (1.01 is "
        f"good), and the draws are worth {table['ess_bulk'].min():,.0f} independent ones."
    )


def _whole_memory(fit: Fit, level: float) -> pd.DataFrame:
    parts = memory_estimates, half_life_estimates, population_estimates
    return pd.concat([part(fit, level) for part in parts])


def _effects(fit: Fit, level: float, colours: list[int]) -> list[Block]:
    blocks: list[Block] = []
    if (design := fit._predictors.reinforcement) is not None:
        blocks += reinforcement_factors(fit.posterior, design, level)
    if (design := fit._predictors.design) is not None:
        blocks += odds_ratios(fit.posterior, design, fit.data, level, colours)
    return blocks


def _by_cluster(fit: Fit) -> list[str]:
    return [name for name in SCALARS if "cluster" in fit.posterior[name].dims]
