"""The table of estimates, and what a reader should be told beside it."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from rpurn_jax._core.arguments import check_probability
from rpurn_jax._display import Block, Displayed, number
from rpurn_jax._sampling.diagnostics import ess_bulk, ess_tail, r_hat

_CHUNK = 256
_LONG_TAIL = "lam has so long a tail that its mean and sd say little: read its median and interval."
_CLUSTER_VALUES_CHECKED = 1000


class Summary(Displayed, pd.DataFrame):
    """A data frame that prints with its context."""

    def _blocks(self) -> list[Block]:
        return [*self.attrs["above"], pd.DataFrame(self), *self.attrs["below"]]


def estimates(posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """Return a row for each parameter. Draws at which one is undefined are left out."""
    check_probability("level", level)
    names, columns = [], []
    for name, array in posterior.data_vars.items():
        labels = itertools.product(*(array[axis].to_numpy() for axis in array.dims[2:]))
        names += [f"{name}[{', '.join(map(str, x))}]" if x else name for x in labels]
        columns += _chunks(array)
    table = pd.concat([_describe(draws, level) for draws in columns])
    return table.set_axis(names)


def _chunks(array: xr.DataArray) -> list[np.ndarray]:
    flat = array.to_numpy().reshape(*array.shape[:2], -1)
    return np.split(flat, range(_CHUNK, flat.shape[-1], _CHUNK), axis=-1)


def _describe(draws: np.ndarray, level: float) -> pd.DataFrame:
    flat = pd.DataFrame(draws.reshape(-1, draws.shape[-1]))
    table = {"mean": flat.mean(), "sd": flat.std(), "median": flat.median()}
    for share in ((1 - level) / 2, (1 + level) / 2):
        table[f"{100 * share:g}%"] = flat.quantile(share)
    for diagnostic in (ess_bulk, ess_tail, r_hat):
        table[diagnostic.__name__] = pd.Series(np.nan, flat.columns)
        if (varies := _varies(draws)).any():
            table[diagnostic.__name__][varies] = diagnostic(draws[..., varies])
    return pd.DataFrame(table)


def _varies(draws: np.ndarray) -> np.ndarray:
    """Return which quantities can be diagnosed: those that are neither fixed nor undefined."""
    return np.ptp(draws, axis=(0, 1)) > 1e-12 * abs(draws).max((0, 1))


def worst_mixing(arrays: Iterable[xr.DataArray]) -> tuple[float, float]:
    """Return the largest R-hat and the smallest bulk effective sample size."""
    chunks = [x[..., _varies(x)] for array in arrays for x in _chunks(array) if _varies(x).any()]
    return (
        max((float(r_hat(x).max()) for x in chunks), default=1.0),
        min((float(ess_bulk(x).min()) for x in chunks), default=np.inf),
    )


def sampling_warnings(posterior: xr.Dataset, statistics: xr.Dataset) -> list[str]:
    """Say in plain words what was poor about the sampling."""
    shared = [x for x in posterior.data_vars.values() if "cluster" not in x.dims]
    own = [x for name, x in posterior.data_vars.items() if "cluster" in x.dims and name != "b0"]
    values = sum(x[0, 0].size for x in own)
    own = [x.isel(cluster=slice(None, None, 1 + values // _CLUSTER_VALUES_CHECKED)) for x in own]
    found = []
    # Among thousands of values a few pass 1.01 by chance, so those by cluster get more room.
    for what, arrays, limit, fewest in (
        ("the shared parameters", shared, 1.01, 400),
        ("the clusters' own parameters", own, 1.05, 100),
    ):
        largest, smallest = worst_mixing(arrays)
        if largest > limit:
            found.append(
                f"The chains disagree about {what} (R-hat {largest:.4f}, above {limit}), so the "
                "estimates may be wrong. Ask for more draws."
            )
        elif smallest < fewest:
            found.append(
                f"The chains are worth only {smallest:.0f} independent draws of {what}, so the "
                "intervals are rough. Ask for more draws."
            )
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        found.append(
            f"NUTS diverged in {count} of {statistics['diverging'].size} draws, so it may have "
            "missed part of the posterior. Firmer priors may help."
        )
    if "acceptance_rate" in statistics and statistics["acceptance_rate"].mean() < 0.02:
        found.append("The chains hardly moved, so the estimates are not to be trusted.")
    return found


def model_warnings(posterior: xr.Dataset, longest: int) -> list[str]:
    """Say where the posterior leaves beta or lambda without their usual meaning."""
    beta = posterior["beta"]
    if (undefined := float((beta >= 1).mean())) > 0:
        return [
            f"beta is 1 or more in {undefined:.1%} of the draws. There the frequencies have no "
            "fixed limit, and lambda is undefined: its figures come from the other draws."
        ]
    if (share := float((beta > 1 - 1 / longest).mean())) > 0.25 and longest > 4:
        return [
            f"The posterior is piled against beta = 1: in {share:.0%} of the draws the memory "
            "outlasts the longest cluster. The data cannot rule out a Pólya urn, whose "
            "frequencies never settle, so lambda and the test are not to be believed."
        ]
    return []


def remarks(posterior: xr.Dataset) -> list[str]:
    """Describe the memory, and say how to read lambda."""
    beta, gamma, lam = (posterior[name] for name in ("beta", "gamma", "lam"))
    strength = posterior["alpha"] / posterior["b0"][:, :50].sum("category").median()
    if not strength.any():
        return ["alpha is 0, so the observations leave no memory."]
    if float(beta.std(("chain", "draw")).min()) > 0.15 and float(strength.median()) < 0.1:
        return ["alpha is near 0, so there is little memory, and beta is not identified."]
    if float(beta.median()) >= 1:
        return ["With beta at 1 or more, the memory never fades."]
    weight, correlation = (
        number(round(np.log(0.5) / np.log(max(float(x.median()), 1e-300)), 1))
        for x in (beta, gamma)
    )
    return [
        f"Half-life of the memory, in steps: {weight} for an observation's weight, and "
        f"{correlation} for the correlation.",
        *[_LONG_TAIL] * bool((lam.std(("chain", "draw")) > lam.mean(("chain", "draw"))).any()),
    ]
