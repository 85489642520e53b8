"""Coefficients as a reader wants them: odds ratios against a reference category, and factors."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rpurn_jax._data.messages import quoted
from rpurn_jax._data.sequences import Sequences
from rpurn_jax._display import Block, printable
from rpurn_jax._model.covariates import Design


def reference_of(data: Sequences) -> int:
    """Return the first category that occurs, as in a logistic regression."""
    return int(data.codes.min())


def odds_ratio_blocks(
    logs: Mapping[str, np.ndarray], design: Design, data: Sequences, colours: Iterable[int]
) -> list[Block]:
    """Return a heading and a table. `logs` has each column's log odds ratios by term and colour."""
    reference, colours = reference_of(data), np.array(list(colours))
    others = colours != reference
    rise, columns = _for_a_rise({name: x[:, others] for name, x in logs.items()}, design)
    labels = [printable(data.categories[i], 12) for i in colours[others]]
    names = [f"{printable(term, 34)}, {label}" for term in design.terms for label in labels]
    heading = (
        f"Odds ratios of the long-run frequencies, against {quoted(data.categories[reference])}, "
        f"for {rise} in each term:"
    )
    return [heading, pd.DataFrame(columns, names)]


def factor_blocks(logs: Mapping[str, np.ndarray], reinforcement: Design) -> list[Block]:
    """Return a heading and a table. `logs` has each column's log factors on alpha, by term."""
    rise, columns = _for_a_rise({name: x[:, None] for name, x in logs.items()}, reinforcement)
    heading = f"Factors on alpha, which holds where every term is 0, for {rise} in each term:"
    return [heading, pd.DataFrame(columns, [printable(x, 48) for x in reinforcement.terms])]


def _for_a_rise(
    logs: Mapping[str, np.ndarray], design: Design
) -> tuple[str, dict[str, np.ndarray]]:
    """Return the rise in words, and flat columns of factors, given their logs for a rise of 1."""
    # For a rise of 1, an income's ratio would print as 1, and a rate's as millions.
    is_awkward = (design.units > 200) | (design.units < 0.1)
    rises = np.where(is_awkward, 10 ** np.floor(np.log10(design.units)), 1)[:, None]
    with np.errstate(over="ignore"):
        columns = {name: np.exp(rises * x).ravel() for name, x in logs.items()}
    if not is_awkward.any():
        return "a rise of 1", columns
    return "the given rise", {
        "rise": np.repeat(rises, next(iter(logs.values())).shape[1]),
        **columns,
    }
