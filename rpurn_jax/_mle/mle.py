"""Maximum likelihood."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from rpurn_jax._core.arguments import check_choice
from rpurn_jax._core.multiscale import AnyUrn, MultiscaleUrn
from rpurn_jax._core.urn import Urn
from rpurn_jax._data.messages import listed
from rpurn_jax._data.sequences import Sequences, SequencesLike, as_sequences
from rpurn_jax._display import Block, Displayed, warning_blocks
from rpurn_jax._mle.limits import CONVERGED_GAIN
from rpurn_jax._mle.surface import Surface, Values, whitening
from rpurn_jax._model.covariates import Design, empty_cells
from rpurn_jax._model.specification import checked_structure
from rpurn_jax._warnings import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    RpurnWarning,
    sentences,
    warn,
)

# An effect or a standard error this large means no finite estimate. It is for one standard
# deviation of the part of a term that the others do not explain.
_UNBOUNDED = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MLE(Displayed):
    """The urn that maximises the likelihood over 0 <= beta <= 1, with |b0| = 1 and B0 = 0.

    Attributes:
        urn: the estimate, which for several memories is a `MultiscaleUrn`. With a formula, its b0
            is that where every term is 0.
        log_likelihood: the maximum.
        stderr: standard errors from the observed information, in the shape of `urn`. They are
            NaN for an estimate on a boundary, where they have no meaning.
        converged: whether a Newton step from here would gain next to nothing.
        on_boundary: the names of the parameters at an end of their range.
        categories: the labels of b0.
        warnings: reasons for doubt, in sentences.
        formula: that of the covariates, or None.
        coefficient, coefficient_stderr: with a formula, frames by term and category.
    """

    urn: AnyUrn
    log_likelihood: float
    stderr: AnyUrn
    converged: bool
    on_boundary: tuple[str, ...]
    categories: tuple
    warnings: tuple[str, ...]
    formula: str | None = None
    coefficient: pd.DataFrame | None = None
    coefficient_stderr: pd.DataFrame | None = None

    def _blocks(self) -> list[Block]:
        indices = [f"[{j}]" for j in range(self.urn.alpha.size)] if self.urn.alpha.ndim else [""]
        names = [name + index for name in ("alpha", "beta") for index in indices]
        names += [f"b0[{x}]" for x in self.categories if self.urn.b0.ndim == 1]
        columns = {
            title: np.hstack([urn.alpha, urn.beta, urn.b0.ravel()])[: len(names)]
            for title, urn in (("estimate", self.urn), ("stderr", self.stderr))
        }
        table = pd.DataFrame(columns, names)
        if self.coefficient is not None and self.coefficient_stderr is not None:
            names = [
                f"coefficient[{x}, {y}]" for x in self.coefficient.index for y in self.categories
            ]
            values = [x.to_numpy().ravel() for x in (self.coefficient, self.coefficient_stderr)]
            table = pd.concat([table, pd.DataFrame(np.transpose(values), names, table.columns)])
        heading = f"Maximum log-likelihood {self.log_likelihood:.3f}, with |b0| = 1."
        return [heading, table, *warning_blocks(self.warnings)]


def fit_mle(
    data: SequencesLike, pooling: str = "complete", *, memories: int = 1, formula: str | None = None
) -> MLE:
    """Maximise the exact likelihood over alpha >= 0, 0 <= beta <= 1 and p0.

    Args:
        data: `Sequences`, or codes of shape (clusters, steps).
        pooling: "complete" for one p0, or "none" for one in each cluster. The second makes lambda
            too small unless the clusters are long: do not test with it.
        memories, formula: as in `fit`.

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
    memories, design = checked_structure(data, pooling, memories, formula)
    with jax.enable_x64(True):
        surface = Surface(data, pooling == "none", memories, design)
        point, free = surface.snapped(surface.maximum())
        errors, gain = surface.standard_errors(point, free)
        values, log_likelihood = surface.values(point), surface.log_likelihood(point)
    errors = errors._replace(p0=np.where(surface.seen, errors.p0, np.nan))

    unbounded = [] if design is None else _unbounded(design, data, values, errors)
    # If no cluster ever changes its category, the likelihood rises for ever with alpha.
    converged = gain < CONVERGED_GAIN and ((data.counts > 0).sum(1) > 1).any() and not unbounded
    doubts = [*_boundaries(values), *unbounded]
    if not converged and not unbounded:
        doubts.append(
            ConvergenceWarning(
                "The search found no clear maximum, so the estimates are unreliable."
            )
        )
    warn(doubts)
    inside = {"alpha": free[:memories], "beta": free[memories:], "b0": surface.seen}
    order, pool = (
        np.argsort(values.beta, kind="stable"),
        0 if pooling == "complete" else slice(None),
    )

    def as_urn(x: Values) -> AnyUrn:
        if memories > 1:
            return MultiscaleUrn.tree_unflatten(None, (x.alpha[order], x.beta[order], x.p0[pool]))
        alpha, beta, b0 = x.alpha.reshape(()), x.beta.reshape(()), x.p0[pool]
        return Urn.tree_unflatten(None, (alpha, beta, b0, np.zeros_like(b0)))

    def by_term(x: Values) -> pd.DataFrame | None:
        if design is None:
            return None
        known = np.where(surface.seen.any(0), x.coefficient, np.nan)
        columns = pd.Index(data.categories, name="category", tupleize_cols=False)
        return pd.DataFrame(known, pd.Index(design.terms, name="term"), columns)

    return MLE(
        urn=as_urn(values),
        log_likelihood=log_likelihood,
        stderr=as_urn(errors),
        converged=bool(converged),
        on_boundary=tuple(name for name, is_inside in inside.items() if not is_inside.all()),
        categories=data.categories,
        warnings=sentences(doubts),
        formula=formula,
        coefficient=by_term(values),
        coefficient_stderr=by_term(errors),
    )


def _boundaries(values: Values) -> list[RpurnWarning]:
    alpha, beta, several = values.alpha, values.beta, len(values.alpha) > 1
    which = "A memory's " * several
    boundaries = {
        "alpha is 0: there is no sign of memory, and beta is not identified.": not alpha.any(),
        f"A memory has alpha 0, so it is not needed. Try memories={np.count_nonzero(alpha)}.": (
            alpha.any() and not alpha.all()
        ),
        f"{which}beta is at 0, the end of its range: a Markov chain.": alpha[beta == 0].any(),
        f"{which}beta is at 1, the end of its range: a Pólya urn, which has no lambda.": 1 in beta,
    }
    return [IdentifiabilityWarning(x) for x, holds in boundaries.items() if holds]


def _unbounded(
    design: Design, data: Sequences, values: Values, errors: Values
) -> list[RpurnWarning]:
    """Name the covariates that rule a category out, so that a coefficient runs off for ever."""
    advice = "So a coefficient has no finite estimate, and those shown mean little. Use fit."
    own_spread = 1 / np.linalg.norm(whitening(design), axis=1, keepdims=True)
    wide = (np.fmax(abs(values.coefficient), errors.coefficient) * own_spread > _UNBOUNDED).any(1)
    if not wide.any() and not np.isnan(errors.coefficient).any():
        return []
    terms = listed([design.terms[i] for i in np.flatnonzero(wide)])
    separated = IdentifiabilityWarning(f"Some values of {terms} rule a category out. {advice}")
    return empty_cells(design, data, advice) or [separated] * bool(wide.any())
