"""Priors written as text, such as beta=Beta(8,2)."""

import re
from argparse import ArgumentTypeError
from itertools import zip_longest
from typing import Any, NamedTuple

from rpurn_jax._cli import values

# NumPyro's names, with its arguments in its order.
FAMILIES = {
    "Beta": "a,b",
    "Dirichlet": "a1,...,ak",
    "Exponential": "rate",
    "Gamma": "shape,rate",
    "HalfCauchy": "scale",
    "HalfNormal": "scale",
    "LogNormal": "mu,sigma",
    "Normal": "mu,sigma",
    "StudentT": "df,mu,sigma",
    "Uniform": "low,high",
}
SPELLINGS = ", ".join(f"{family}({arguments})" for family, arguments in FAMILIES.items())


class Law(NamedTuple):
    family: str
    arguments: list[float]


def parse(text: str) -> tuple[str, Law | float | values.Weights]:
    """Return a parameter's name, with its law or the value that fixes it."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise ArgumentTypeError(
            f"expected the like of 'beta=Beta(8,2)' or alpha=0.5, got {text!r}."
        )
    if call := re.fullmatch(r"(\w+) *\((.*)\)", value):
        return name, _law(call[1], [values.number(x) for x in values.items(call[2])])
    if name in ("alpha", "beta", "reinforcement") and "," in value:
        return name, [values.number(x) for x in values.items(value)]
    return name, values.weights(value) if name in ("b0", "p0") else values.number(value)


def _law(spelled: str, arguments: list[float]) -> Law:
    family = next((name for name in FAMILIES if name.lower() == spelled.lower()), None)
    if family is None:
        raise ArgumentTypeError(f"there is no prior {spelled!r}. The priors are {SPELLINGS}.")
    expected = f"expected {family}({FAMILIES[family]})"
    needed = max(len(arguments), 2) if family == "Dirichlet" else FAMILIES[family].count(",") + 1
    if len(arguments) != needed:
        raise ArgumentTypeError(f"{expected}, got the arguments {arguments}.")
    if family == "Uniform" and not 0 <= arguments[0] < arguments[1]:
        raise ArgumentTypeError(f"{expected} with 0 <= low < high, got {arguments}.")
    positive = [
        x for x, name in zip_longest(arguments, FAMILIES[family].split(",")) if name != "mu"
    ]
    if family != "Uniform" and (least := min(x for x in positive if x is not None)) <= 0:
        raise ArgumentTypeError(f"{expected}, in which {least:g} must be positive.")
    return Law(family, arguments)


def build(parsed: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the `priors` argument of `fit`."""
    import numpy as np
    from numpyro import distributions

    priors = {}
    for name, prior in parsed:
        if name in priors:
            raise ValueError(f"--prior sets {name!r} twice.")
        if isinstance(prior, Law):
            family, arguments = getattr(distributions, prior.family), np.array(prior.arguments)
            prior = family(arguments) if prior.family == "Dirichlet" else family(*arguments)
        priors[name] = prior
    return priors
