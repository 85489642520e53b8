"""The tables of estimates."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._display import Block, Displayed
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.odds import factor_blocks, odds_ratio_blocks, reference_of
from rpurn_jax._model.predictors import Predictors
from rpurn_jax._sampling.diagnostics import ess_tail, r_hat_and_ess_bulk

_CHUNK = 32
_COEFFICIENT = (
    "A coefficient is the change in a category's log share, against the mean of all, for a rise "
    "of 1 in the term. It is not a log odds ratio: the difference between two of them is."
)


class Summary(Displayed, pd.DataFrame):
    """A data frame that prints with its context."""

    def _blocks(self) -> list[Block]:
        below = (x if isinstance(x, str) else pd.DataFrame(**x) for x in self.attrs["below"])
        table = pd.DataFrame(self)
        shown = table[~table.index.isin(self.attrs.get("unprinted", ()))]
        return [*self.attrs["above"], shown, *below]


def beside_terms(
    posterior: xr.Dataset, predictors: Predictors, data: Sequences, level: float, colours: list[int]
) -> list[str | dict]:
    """Return what a `Summary` says of them. Tables are plain, since pandas compares `attrs`."""
    blocks: list[Block] = []
    if predictors.design is not None:
        blocks += [_COEFFICIENT, *odds_ratios(posterior, predictors.design, data, level, colours)]
    if predictors.reinforcement is not None:
        blocks += reinforcement_factors(posterior, predictors.reinforcement, level)
    return [x if isinstance(x, str) else x.to_dict("split") for x in blocks]


def odds_ratios(
    posterior: xr.Dataset, design: Design, data: Sequences, level: float, colours: Sequence[int]
) -> list[Block]:
    """Return the colours' odds ratios against the reference, with equal-tailed intervals."""
    draws = posterior["coefficient"].to_numpy()
    ratios = draws[..., list(colours)] - draws[..., [reference_of(data)]]
    return odds_ratio_blocks(_quantiles(ratios, level), design, data, colours)


def reinforcement_factors(posterior: xr.Dataset, design: Design, level: float) -> list[Block]:
    """Return the terms' factors on alpha, with equal-tailed intervals."""
    return factor_blocks(_quantiles(posterior["reinforcement"].to_numpy(), level), design)


def _quantiles(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    ends = (1 - level) / 2, (1 + level) / 2
    names = "median", *(f"{100 * share:g}%" for share in ends)
    return dict(zip(names, np.quantile(draws, (0.5, *ends), axis=(0, 1)), strict=True))


def estimates(posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """Return a row for each parameter. Draws at which one is undefined are left out."""
    chunks = (x for array in posterior.data_vars.values() for x in in_chunks(array))
    return pd.concat([_describe(draws, level) for draws in chunks]).set_axis(row_names(posterior))


def row_names(posterior: xr.Dataset) -> list[str]:
    return [
        f"{name}[{', '.join(map(str, labels))}]" if labels else str(name)
        for name, array in posterior.data_vars.items()
        for labels in itertools.product(*(array[axis].to_numpy() for axis in array.dims[2:]))
    ]


def in_chunks(array: xr.DataArray) -> list[np.ndarray]:
    flat = array.to_numpy().reshape(*array.shape[:2], -1)
    return np.split(flat, range(_CHUNK, flat.shape[-1], _CHUNK), axis=-1)


def _describe(draws: np.ndarray, level: float) -> pd.DataFrame:
    flat = pd.DataFrame(draws.reshape(-1, draws.shape[-1]))
    table = {"mean": flat.mean(), "sd": flat.std(), "median": flat.median()}
    for share in ((1 - level) / 2, (1 + level) / 2):
        table[f"{100 * share:g}%"] = flat.quantile(share)
    mixing = np.full((3, draws.shape[-1]), np.nan)
    if (free := varies(draws)).any():
        r_hat, bulk = r_hat_and_ess_bulk(draws[..., free])
        mixing[:, free] = bulk, ess_tail(draws[..., free]), r_hat
    return pd.DataFrame(table).assign(ess_bulk=mixing[0], ess_tail=mixing[1], r_hat=mixing[2])


def varies(draws: np.ndarray) -> np.ndarray:
    """Return which quantities can be diagnosed: those that are neither fixed nor undefined."""
    return np.ptp(draws, axis=(0, 1)) > 1e-12 * abs(draws).max((0, 1))
