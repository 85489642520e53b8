"""The priors and values that a user gives, each checked against the data."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist

from rpurn_jax._core.arguments import (
    as_floats,
    check_choice,
    check_non_negative,
)
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._model.covariates import Design

PRIOR_NAMES = ("alpha", "beta", "b0", "p0", "concentration", "coefficient")


def check_for_several_memories(beta: Any, highest: float, B0: Any, pin: dict[str, Any]) -> None:
    if B0 is not None:
        raise ValueError("Several memories all start empty, so leave out B0.")
    if "alpha" in pin:
        raise ValueError("With several memories there are several alphas, so pin b0_total.")
    if highest > 1:
        raise ValueError(
            "With several memories beta is at most 1, but its prior or value passes 1."
        )
    if isinstance(beta, np.ndarray) and (np.diff(beta) <= 0).any():
        raise ValueError(f"priors['beta'] must rise from the shortest memory on, got {beta}.")
    if isinstance(beta, dist.Distribution) and any(map(np.ptp, jax.tree.leaves(beta.support))):
        raise ValueError("The priors on the memories' betas must all have the same range.")


def checked_coefficient_prior(prior: Any, data: Sequences, design: Design | None) -> Any:
    if design is None:
        raise ValueError("priors has 'coefficient', but there is no formula.")
    shape, is_law = (len(design.terms), data.num_colours), isinstance(prior, dist.Distribution)
    if is_law and prior.support is not dist.constraints.real:
        raise ValueError(
            "The prior on coefficient must be for single real numbers, as Normal and StudentT "
            f"are, got {type(prior).__name__}."
        )
    given = prior.shape() if is_law else (prior := as_floats("priors['coefficient']", prior)).shape
    if given not in ((), (shape[0], 1), shape):
        raise ValueError(
            f"The prior on coefficient must have shape (), {shape[0], 1} or {shape}, for the terms "
            f"{listed(design.terms, 12)} and the categories, got {given}."
        )
    middle = np.broadcast_to(np.asarray(getattr(prior, "loc", 0) if is_law else prior), shape)
    if not np.isfinite(middle).all() or (middle.any(1) & (np.ptp(middle, axis=1) == 0)).any():
        raise ValueError(
            "Only differences between categories count, so a term's coefficients cannot all be "
            f"centred on one value but 0. Give priors['coefficient'] finite values, as {shape}."
        )
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), prior)


def checked_prior(name: str, prior: Any, data: Sequences, memories: int) -> Any:
    check_choice("A name in priors", name, PRIOR_NAMES)
    by_memory = name in ("alpha", "beta") and memories > 1
    shape = (data.num_colours,) if name in ("b0", "p0") else (memories,) * by_memory
    if not isinstance(prior, dist.Distribution):
        value = checked_values(f"priors[{name!r}]", prior, data, [shape])
        if name == "p0" and abs(value.sum() - 1) > 0.01:
            raise ValueError(f"priors['p0'] must sum to 1, but sums to {value.sum():g}.")
        if name in ("b0", "concentration") and not value.any():
            raise ValueError(f"priors[{name!r}] must not be 0.")
        return value / value.sum() if name == "p0" else value
    if by_memory and isinstance(prior, dist.Independent):
        prior = prior.base_dist
    if prior.shape() != shape and not (prior.shape() == () and (by_memory or name == "b0")):
        raise ValueError(f"The prior on {name} must have shape {shape}, got {prior.shape()}.")
    if name == "p0" and not isinstance(prior.support, type(dist.constraints.simplex)):
        raise ValueError("The prior on p0 must live on the simplex, as a Dirichlet does.")
    if prior.support.is_discrete or bounds(prior)[0] < 0:  # type: ignore[union-attr]
        raise ValueError(
            f"The prior on {name} must be continuous and never negative, "
            f"got {type(prior).__name__} on {prior.support}."
        )
    # As host float64, the prior's numbers follow whichever precision the model runs in.
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), prior)


def checked_values(
    name: str, value: Any, data: Sequences, shapes: list[tuple[int, ...]]
) -> np.ndarray:
    if isinstance(value, Mapping) and set(value) == set(data.categories):
        value = [value[category] for category in data.categories]
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, got {value!r}.") from None
    if array.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {allowed}, got {array.shape}.")
    check_non_negative(name, array)
    return array


def bounds(prior: Any) -> tuple[float, float]:
    if not isinstance(prior, dist.Distribution):
        return prior.min(), prior.max()
    support = getattr(prior.support, "base_constraint", prior.support)
    if isinstance(support, type(dist.constraints.simplex)):
        return 0.0, 1.0
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.min(np.asarray(lower)), np.max(np.asarray(upper))


def checked_pin(pin: Any, priors: dict[str, Any], data: Sequences) -> dict[str, np.ndarray]:
    if pin is None:
        return {} if "b0" in priors else {"b0_total": np.array(1.0)}
    if not isinstance(pin, Mapping) or len(pin) != 1:
        raise ValueError(f"pin must be {{'b0_total': value}} or {{'alpha': value}}, got {pin!r}.")
    ((name, value),) = pin.items()
    check_choice("The name in pin", name, ("b0_total", "alpha"))
    for clash in {"b0", name} & priors.keys():
        raise ValueError(f"pin sets the scale through {name}, so priors cannot also set {clash}.")
    value = checked_values(f"pin[{name!r}]", value, data, [()])
    if value == 0:
        raise ValueError(f"pin[{name!r}] must be positive, got 0.")
    return {name: value}
