"""Maximum likelihood."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from rpurn_jax._core.arguments import check_choice
from rpurn_jax._core.urn import Urn
from rpurn_jax._data.sequences import SequencesLike, as_sequences
from rpurn_jax._display import Block, Displayed, warning_blocks
from rpurn_jax._mle.surface import Surface
from rpurn_jax._model.specification import check_two_categories
from rpurn_jax._warnings import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    RpurnWarning,
    sentences,
    warn,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MLE(Displayed):
    """The urn that maximises the likelihood over 0 <= beta <= 1, with |b0| = 1 and B0 = 0.

    Attributes:
        urn: the estimate.
        log_likelihood: the maximum.
        stderr: standard errors from the observed information, in the shape of `urn`. They are
            NaN for an estimate on a boundary, where they have no meaning.
        converged: whether a Newton step from here would gain next to nothing.
        on_boundary: the names of the parameters at an end of their range.
        categories: the labels of b0.
        warnings: reasons for doubt, in sentences.
    """

    urn: Urn
    log_likelihood: float
    stderr: Urn
    converged: bool
    on_boundary: tuple[str, ...]
    categories: tuple
    warnings: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        names = ["alpha", "beta", *(f"b0[{x}]" for x in self.categories if self.urn.b0.ndim == 1)]
        columns = {
            title: [float(x) for x in (urn.alpha, urn.beta, *urn.b0.ravel())[: len(names)]]
            for title, urn in (("estimate", self.urn), ("stderr", self.stderr))
        }
        heading = f"Maximum log-likelihood {self.log_likelihood:.3f}, with |b0| = 1."
        return [heading, pd.DataFrame(columns, names), *warning_blocks(self.warnings)]


def fit_mle(data: SequencesLike, pooling: str = "complete") -> MLE:
    """Maximise the exact likelihood over alpha >= 0, 0 <= beta <= 1 and p0.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        pooling: "complete" for one p0, or "none" for one in each cluster. The second makes lambda
            too small unless the clusters are long: do not test with it.

    Returns:
        The estimate, with standard errors. Reasons for doubt are in its `warnings`, and are also
        emitted, as `IdentifiabilityWarning` or `ConvergenceWarning`.

    Example:
        >>> mle = rp.fit_mle(rp.example_data("seattle_rain"))
        >>> print(f"{mle.urn.beta:.2f} ± {mle.stderr.beta:.2f}")
        0.44 ± 0.07
    """
    data = as_sequences(data)
    check_choice("pooling", pooling, ("complete", "none"))
    check_two_categories(data)
    with jax.enable_x64(True):
        surface = Surface(data, pooling == "none")
        point = max((surface.climb(beta) for beta in (0.3, 0.9, 0.995)), key=surface.value)
        point, free = surface.snapped(point)
        errors, p0_errors, gain = surface.standard_errors(point, free)
        alpha, beta, p0 = surface.parameters(point)
        value = surface.value(point)
    p0, p0_errors = np.where(surface.seen, p0, 0), np.where(surface.seen, p0_errors, np.nan)
    if pooling == "complete":
        p0, p0_errors = p0[0], p0_errors[0]
    # If no cluster ever changes its category, the likelihood rises for ever with alpha.
    converged = gain < 1e-3 and ((data.counts > 0).sum(1) > 1).any()
    boundaries = {
        "alpha is 0: there is no sign of memory, and beta is not identified.": alpha == 0,
        "beta is at 0, the end of its range: a Markov chain.": beta == 0 < alpha,
        "beta is at 1, the end of its range: a Pólya urn, which has no lambda.": beta == 1,
    }
    doubts: list[RpurnWarning] = [IdentifiabilityWarning(x) for x, at in boundaries.items() if at]
    if not converged:
        doubts.append(
            ConvergenceWarning(
                "The search found no clear maximum, so the estimates are unreliable."
            )
        )
    warn(doubts)
    inside = {"alpha": free[0], "beta": free[1], "b0": surface.seen.all()}
    return MLE(
        urn=Urn(alpha, beta, p0),
        log_likelihood=value,
        stderr=Urn.tree_unflatten(None, (*errors, p0_errors, np.zeros_like(p0))),
        converged=bool(converged),
        on_boundary=tuple(name for name, is_inside in inside.items() if not is_inside),
        categories=data.categories,
        warnings=sentences(doubts),
    )
