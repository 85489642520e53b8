"""The table of estimates, and what a reader should be told beside it."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from rpurn_jax._data.sequences import Sequences
from rpurn_jax._display import Block, Displayed, number
from rpurn_jax._model.covariates import Design
from rpurn_jax._model.draws import b0_total
from rpurn_jax._model.odds import odds_ratio_blocks, reference_of
from rpurn_jax._sampling.diagnostics import ess_tail, r_hat_and_ess_bulk

_CHUNK = 32
_LONG_TAIL = "lam has so long a tail that its mean and sd say little: read its median and interval."
_AT_ZERO = "p0 is that where every term is 0, and p0_centred that at their means."
_COEFFICIENT = (
    "A coefficient is the change in a category's log share, against the mean of all, for a rise "
    "of 1 in the term. It is not a log odds ratio: the difference between two of them is."
)
_CLEAR_OF_ZERO = 0.2


class Summary(Displayed, pd.DataFrame):
    """A data frame that prints with its context."""

    def _blocks(self) -> list[Block]:
        below = (x if isinstance(x, str) else pd.DataFrame(**x) for x in self.attrs["below"])
        table = pd.DataFrame(self)
        shown = table[~table.index.isin(self.attrs.get("unprinted", ()))]
        return [*self.attrs["above"], shown, *below]


def beside_coefficients(
    posterior: xr.Dataset, design: Design | None, data: Sequences, level: float, colours: list[int]
) -> list[str | dict]:
    """Return what a `Summary` says of them. Tables are plain, since pandas compares `attrs`."""
    if design is None:
        return []
    blocks = [_COEFFICIENT, *odds_ratios(posterior, design, data, level, colours)]
    return [x if isinstance(x, str) else x.to_dict("split") for x in blocks]


def odds_ratios(
    posterior: xr.Dataset, design: Design, data: Sequences, level: float, colours: Sequence[int]
) -> list[Block]:
    """Return the colours' odds ratios against the reference, with equal-tailed intervals."""
    draws = posterior["coefficient"].to_numpy()
    ratios = draws[..., list(colours)] - draws[..., [reference_of(data)]]
    ends = (1 - level) / 2, (1 + level) / 2
    names = "median", *(f"{100 * share:g}%" for share in ends)
    logs = dict(zip(names, np.quantile(ratios, (0.5, *ends), axis=(0, 1)), strict=True))
    return odds_ratio_blocks(logs, design, data, colours)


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


def remarks(posterior: xr.Dataset) -> list[str]:
    """Describe the memory, and say how to read lambda and p0."""
    lam = posterior["lam"]
    long_tail = bool((lam.std(("chain", "draw")) > lam.mean(("chain", "draw"))).any())
    sentences = _of_several(posterior) if "memory" in posterior.dims else _of_one(posterior)
    if long_tail:
        sentences.append(_LONG_TAIL)
    if "coefficient" in posterior:
        sentences.append(_AT_ZERO)
    return sentences


def _of_several(posterior: xr.Dataset) -> list[str]:
    count, beta = posterior.sizes["memory"], posterior["beta"]
    if float(beta.max()) >= 1:
        return ["With beta at 1, the longest memory never fades."]
    odds = posterior["alpha"] / (1 - beta)
    shares = odds / (b0_total(posterior["b0"]) + odds.sum("memory"))
    held = [f"{x:.0%}" for x in shares.median(set(shares.dims) - {"memory"}).values]
    lives = [_half_life(x) for x in beta.median(set(beta.dims) - {"memory"})]
    sentences = [
        f"From the shortest memory to the longest, the half-lives are {', '.join(lives)} steps, "
        f"and the shares of the urn are {', '.join(held)}."
    ]
    if not _are_distinct(shares, beta):
        last = ("second", "third", "fourth", "fifth")[count - 2]
        sentences.append(
            f"The {last} memory is not needed: the posterior reaches down to where one of the "
            "memories is empty, or two are alike. So each one's alpha and beta say little, though "
            f"lam holds. Try memories={count - 1}."
        )
    return sentences


def _are_distinct(shares: xr.DataArray, beta: xr.DataArray) -> bool:
    """Return whether every memory stays clear both of emptiness and of its neighbours.

    Neighbours' log time scales vary, under their shares, just when both are true. If the data
    needs them, that variance has a posterior well away from 0.
    """
    short, long = (shares.isel(memory=x).drop_vars("memory") for x in (np.s_[:-1], np.s_[1:]))
    gaps = xr.apply_ufunc(np.log1p, -beta).diff("memory").drop_vars("memory")
    spread = (short * long / (short + long + 1e-300) * gaps**2).min("memory")
    lower, median = spread.quantile([0.025, 0.5], ("chain", "draw"))
    return bool((lower > _CLEAR_OF_ZERO * median).mean() >= 0.5)


def _half_life(rate: xr.DataArray) -> str:
    return number(round(np.log(0.5) / np.log(max(float(rate.median()), 1e-300)), 1))


def _of_one(posterior: xr.Dataset) -> list[str]:
    beta = posterior["beta"]
    strength = posterior["alpha"] / b0_total(posterior["b0"][:, :50]).median()
    if not strength.any():
        return ["alpha is 0, so the observations leave no memory."]
    if float(beta.std(("chain", "draw")).min()) > 0.15 and float(strength.median()) < 0.1:
        return ["alpha is near 0, so there is little memory, and beta is not identified."]
    if float(beta.median()) >= 1:
        return ["With beta at 1 or more, the memory never fades."]
    return [
        f"Half-life of the memory, in steps: {_half_life(beta)} for an observation's weight, and "
        f"{_half_life(posterior['gamma'])} for the correlation."
    ]
