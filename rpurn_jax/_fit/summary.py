"""The table of estimates, and what a reader should be told beside it."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from rpurn_jax._core.arguments import check_probability
from rpurn_jax._display import Block, Displayed, number
from rpurn_jax._sampling.diagnostics import ess_bulk, ess_tail, r_hat

_CHUNK = 256
_LONG_TAIL = "lam has so long a tail that its mean and sd say little: read its median and interval."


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
        columns += in_chunks(array)
    table = pd.concat([_describe(draws, level) for draws in columns])
    return table.set_axis(names)


def in_chunks(array: xr.DataArray) -> list[np.ndarray]:
    flat = array.to_numpy().reshape(*array.shape[:2], -1)
    return np.split(flat, range(_CHUNK, flat.shape[-1], _CHUNK), axis=-1)


def _describe(draws: np.ndarray, level: float) -> pd.DataFrame:
    flat = pd.DataFrame(draws.reshape(-1, draws.shape[-1]))
    table = {"mean": flat.mean(), "sd": flat.std(), "median": flat.median()}
    for share in ((1 - level) / 2, (1 + level) / 2):
        table[f"{100 * share:g}%"] = flat.quantile(share)
    for diagnostic in (ess_bulk, ess_tail, r_hat):
        table[diagnostic.__name__] = pd.Series(np.nan, flat.columns)
        if (free := varies(draws)).any():
            table[diagnostic.__name__][free] = diagnostic(draws[..., free])
    return pd.DataFrame(table)


def varies(draws: np.ndarray) -> np.ndarray:
    """Return which quantities can be diagnosed: those that are neither fixed nor undefined."""
    return np.ptp(draws, axis=(0, 1)) > 1e-12 * abs(draws).max((0, 1))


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
