"""What a reader should be told beside the estimates: how the memory fades, and for whom."""

import numpy as np
import xarray as xr
from scipy import special

from rpurn_jax._display import number
from rpurn_jax._model.clock import Clock, rate_of, rounded
from rpurn_jax._model.draws import b0_total
from rpurn_jax._model.predictors import Predictors

_LONG_TAIL = "lam has so long a tail that its mean and sd say little: read its median and interval."
_AT_ZERO = "p0 is that where every term is 0, and p0_centred that at their means."
_OWN_LAM = (
    "lam and gamma are for these clusters' own lengths, times and covariates. The paper's formulas "
    "for them do not hold here."
)
_CLEAR_OF_ZERO = 0.2
# The scale on which each pooled parameter is normal, and the way back.
_LINKS = {"alpha": (np.log, np.exp), "beta": (special.logit, special.expit)}


def remarks(posterior: xr.Dataset, predictors: Predictors, level: float = 0.95) -> list[str]:
    """Describe the memory, and say how to read lambda and p0."""
    lam = posterior["lam"]
    long_tail = bool((lam.std(("chain", "draw")) > lam.mean(("chain", "draw"))).any())
    clock, alpha = predictors.clock, _typical_alpha(posterior, predictors)
    # What a typical step leaves of the memory.
    kept = posterior["beta"] * (0.5 ** (clock.typical / posterior["half_life"]) if clock else 1)
    if "memory" in posterior.dims:
        sentences = _of_several(alpha, kept, b0_total(posterior["b0"]))
    else:
        sentences = _of_one(posterior, alpha, kept)
    if clock is not None and posterior["alpha"].any():
        sentences += _of_clock(posterior, clock, level)
    sentences += _of_population(posterior)
    if predictors.generalise:
        sentences.append(_OWN_LAM)
    if long_tail:
        sentences.append(_LONG_TAIL)
    if "coefficient" in posterior:
        sentences.append(_AT_ZERO)
    return sentences


def _typical_alpha(posterior: xr.Dataset, predictors: Predictors) -> xr.DataArray:
    if (design := predictors.reinforcement) is None:
        return posterior["alpha"]
    logs = posterior["reinforcement"].to_numpy() @ design.centre
    return posterior["alpha"] * xr.DataArray(np.exp(logs), dims=("chain", "draw"))


def fades_by(posterior: xr.Dataset) -> str | None:
    """Return "time", "steps" or "both" for a fit with a clock, or None if the data cannot tell."""
    if not posterior["alpha"].any():
        return None
    by_steps = is_clear_of_zero(-xr.apply_ufunc(np.log, _shortest_beta(posterior).clip(1e-300)))
    if is_clear_of_zero(rate_of(posterior["half_life"])):
        return "both" if by_steps else "time"
    return "steps" if by_steps else None


def _shortest_beta(posterior: xr.Dataset) -> xr.DataArray:
    return posterior.get("beta_mean", posterior["beta"]).isel(memory=0, missing_dims="ignore")


def _of_clock(posterior: xr.Dataset, clock: Clock, level: float) -> list[str]:
    half_life, shortest = posterior["half_life"], _shortest_beta(posterior)
    middle, *ends = half_life.quantile([0.5, (1 - level) / 2, (1 + level) / 2]).to_numpy()
    unit, length = clock.natural_unit(middle)
    time = f"{rounded(middle / length)} {unit}"
    if ends[0] < ends[1]:
        time += f" ({100 * level:g}%: {' to '.join(rounded(x / length) for x in ends)})"
    steps = f"{_half_life(shortest)} steps" if float(shortest.median()) < 1 else ""
    if (verdict := fades_by(posterior)) == "both":
        return [
            f"The memory fades both by time and by steps: it halves every {time}, and also every "
            f"{steps}."
        ]
    if verdict == "time":
        return [
            f"The memory fades by time: it halves every {time}. There is no clear sign that it "
            "also fades by steps."
        ]
    if verdict == "steps":
        return [
            f"The memory fades by steps: it halves every {steps}. There is no clear sign that it "
            f"also fades by time, where its half-life is at least {clock.in_words(ends[0])}."
        ]
    return [
        "The data cannot tell whether the memory fades by time or by steps. In time, its half-life "
        f"is at least {clock.in_words(ends[0])}."
    ]


def population_range(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Return the ends between which nine clusters in ten have their pooled "alpha" or "beta"."""
    link, inverse = _LINKS[name]
    mean, spread = (float(posterior[f"{name}_{x}"].median()) for x in ("mean", "spread"))
    return inverse(link(mean) + spread * special.ndtri([0.05, 0.95]))


def _of_population(posterior: xr.Dataset) -> list[str]:
    """Say how far the clusters' pooled memories differ."""
    sentences = []
    for name in _LINKS:
        if (spread := posterior.get(f"{name}_spread")) is None:
            continue
        low, high = map(rounded, population_range(posterior, name))
        sentences.append(
            f"The clusters differ in {name}: nine in ten have one between {low} and {high}."
            if is_clear_of_zero(spread)
            else f"There is no clear sign that the clusters differ in {name}: {name}_spread is "
            f"under {rounded(float(spread.quantile(0.975)))}."
        )
    return sentences


def is_clear_of_zero(draws: xr.DataArray) -> bool:
    """Return whether the posterior of a positive quantity stays away from 0, in most clusters."""
    lower, median = draws.quantile([0.025, 0.5], ("chain", "draw"))
    return bool((lower > _CLEAR_OF_ZERO * median).mean() >= 0.5)


def _of_several(alpha: xr.DataArray, beta: xr.DataArray, total: xr.DataArray) -> list[str]:
    count = beta.sizes["memory"]
    if float(beta.max()) >= 1:
        return ["With beta at 1, the longest memory never fades."]
    odds = alpha / (1 - beta)
    shares = odds / (total + odds.sum("memory"))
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
    return is_clear_of_zero((short * long / (short + long + 1e-300) * gaps**2).min("memory"))


def _half_life(rate: xr.DataArray) -> str:
    return number(round(np.log(0.5) / np.log(max(float(rate.median()), 1e-300)), 1))


def _of_one(posterior: xr.Dataset, alpha: xr.DataArray, beta: xr.DataArray) -> list[str]:
    strength = alpha / b0_total(posterior["b0"][:, :50]).median()
    if not strength.any():
        return ["alpha is 0, so the observations leave no memory."]
    if float(beta.std(("chain", "draw")).min()) > 0.15 and float(strength.median()) < 0.1:
        return ["alpha is near 0, so there is little memory, and beta is not identified."]
    if float(beta.median()) >= 1:
        return ["With beta at 1 or more, the memory never fades."]
    steps = "typical steps" if "half_life" in posterior else "steps"
    return [
        f"Half-life of the memory, in {steps}: {_half_life(beta)} for an observation's weight, and "
        f"{_half_life(posterior['gamma'])} for the correlation."
    ]
