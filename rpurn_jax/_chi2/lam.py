"""Values of lambda with their origin, and those from a number or an urn."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rpurn_jax import theory
from rpurn_jax._core.multiscale import AnyUrn, MultiscaleUrn, long_run
from rpurn_jax._core.packing import bucket
from rpurn_jax._core.urn import Urn, cluster_count
from rpurn_jax._data.labels import has_labels, required_positions
from rpurn_jax._data.table import Table
from rpurn_jax._warnings import IdentifiabilityWarning, RpurnWarning
from rpurn_jax.theory._on_host import empty_start_lam

_MEMORIES_NEEDED = 5


class Unevenness(NamedTuple):
    """How lambda varies around its mean. Every figure is 1 if it does not, and never less.

    Attributes:
        of_categories, of_clusters: the mean square of lambda over its squared mean. Each
            multiplies the variance of a statistic that sums over them.
        by_category, by_row: the factor on the lambda of each.
    """

    of_categories: float = 1.0
    of_clusters: float = 1.0
    by_category: np.ndarray | float = 1.0
    by_row: np.ndarray | float = 1.0


class Source(NamedTuple):
    """Values of lambda, shape (draws, rows), with their origin and any doubts.

    The draws are equally likely unless they have `chances`, and are then in rising order. In a
    p-value, each also counts in proportion to lambda ** tilt.
    """

    draws: np.ndarray
    words: str
    doubts: tuple[RpurnWarning, ...] = ()
    tilt: float = 0.0
    chances: np.ndarray | None = None
    unevenness: Unevenness = Unevenness()

    @property
    def mean(self) -> np.ndarray:
        return self.draws.mean(0) if self.chances is None else self.chances @ self.draws

    def doubting(self, doubts: tuple[RpurnWarning, ...]) -> "Source":
        return self._replace(doubts=(*self.doubts, *doubts))

    def quantiles(self, levels: list[float]) -> np.ndarray:
        """Return quantiles of the mean over the rows."""
        means = self.draws.mean(1)
        if self.chances is None:
            return np.quantile(means, levels)
        return np.interp(levels, self.chances.cumsum() - self.chances / 2, means)


def from_number(lam: Any, table: Table) -> Source:
    clusters = list(dict.fromkeys(table.clusters))
    lam = lam.to_pandas() if hasattr(lam, "coords") else lam
    if isinstance(lam, Mapping) or (isinstance(lam, pd.Series) and has_labels(lam.index, clusters)):
        labels, given = zip(*lam.items(), strict=True)
        lam = [given[i] for i in required_positions(clusters, labels, "lam")]
    try:
        values = np.broadcast_to(np.asarray(lam, float), len(clusters))
    except (TypeError, ValueError):
        raise ValueError(
            "lam must be a number, one for each cluster, an Urn, a Fit, 'spectrum', 'fit' or "
            f"'clusters', got {lam!r}."
        ) from None
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise ValueError(f"lam must be positive and finite, got {values[bad][0]:g}.")
    # Two periods of one cluster share its lambda.
    return Source(np.resize(values, (1, len(table.counts))), "given")


def from_urn(urn: AnyUrn, table: Table, finite: bool) -> Source:
    urn = type(urn)(*(np.asarray(x, float) for x in jax.tree.leaves(urn)))
    rows = np.zeros(len(table.counts), int)
    if urn.batch_shape not in ((), (1,)):
        # Two periods of one cluster share its urn.
        rows = np.arange(len(rows)) % cluster_count(urn, len(set(table.clusters)))
    if (urn.beta >= 1).any():
        raise ValueError(
            f"The test needs beta < 1, but the urn has beta = {urn.beta.max():g}. Its frequencies "
            "do not tend to p0, so no lambda can correct Pearson's statistic."
        )
    if not urn.b0.any(-1).all():
        raise ValueError("The test needs |b0| > 0: without it, one colour takes over.")
    urns = _with_batch(urn, (1, rows.max() + 1))
    with jax.enable_x64(True):
        lam = lam_by_row(urns, rows, table.sizes) if finite else np.array(urns.lam)[:, rows]
        gamma = (
            urns.gamma
            if isinstance(urns, Urn)
            else long_run(urns.alpha, urns.beta, urns.b0.sum(-1)).gamma
        )
    doubts = short_clusters(np.array(gamma)[0, rows], table.sizes)
    return Source(lam, "the urn's, at these lengths" if finite else "the urn's limit", doubts)


def start_differs(urns: AnyUrn) -> bool:
    """Return whether B0 is out of proportion to b0, so that lambda_N depends on the colours."""
    if isinstance(urns, MultiscaleUrn) or not urns.B0.any():
        return False
    share = urns.B0.sum(-1, keepdims=True) / urns.b0.sum(-1, keepdims=True)
    return not np.allclose(urns.B0, share * urns.b0)


def _with_batch(urn: AnyUrn, shape: tuple[int, int]) -> AnyUrn:
    scalars = 2 if isinstance(urn, Urn) else 0
    fields = enumerate(jax.tree.leaves(urn))
    return type(urn)(
        *(np.broadcast_to(x, shape + x.shape[-1:] * (i >= scalars)) for i, x in fields)
    )


def lam_by_row(urns: AnyUrn, rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return lambda_N for urns of batch (draws, columns), where a row uses column `rows[row]`."""
    lengths = np.minimum(sizes, 2**30).astype(int)
    if rows.any():
        own = jax.tree.map(lambda x: x[:, rows] if x.shape[1] > 1 else x, _simplest(urns))
        return _compiled_lam(own, lengths)
    urns = _simplest(jax.tree.map(lambda x: x[:, :1], urns))
    alpha, beta, b0, *B0 = (x[:, 0] for x in jax.tree.leaves(urns))
    distinct, which = np.unique(lengths, return_inverse=True)
    lam = None if np.any(B0) else empty_start_lam((alpha.T / b0.sum(-1)).T, beta, distinct)
    if lam is None:
        lam = _compiled_lam(urns, np.resize(distinct, bucket(len(distinct))))
    return lam[:, which]


def _simplest(urns: AnyUrn) -> AnyUrn:
    """Where only the totals matter, let two equal colours stand for any number."""
    if start_differs(urns):
        return urns
    alpha, beta, *balls = jax.tree.leaves(urns)
    halves = (np.repeat(x.sum(-1, keepdims=True) / 2, 2, -1) for x in balls)
    return type(urns)(alpha, beta, *halves)


def _compiled_lam(urns: AnyUrn, lengths: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.array(theory.finite_lam(urns, lengths))


def short_clusters(gamma: np.ndarray, sizes: np.ndarray) -> tuple[RpurnWarning, ...]:
    memory = 1 / np.maximum(1 - gamma, 1e-16)
    short = sizes < _MEMORIES_NEEDED * memory
    if not short.any():
        return ()
    who = (
        "The sequence is" if len(sizes) == 1 else f"{short.sum():,} of {len(sizes):,} clusters are"
    )
    doubt = (
        f"{who} short against the memory, 1 / (1 - gamma) = {np.median(memory[short]):,.0f} steps: "
        f"under {_MEMORIES_NEEDED} times as long. Lambda then rests on the urn's form, and memory "
        "is hard to tell from a real difference. Longer clusters, or groups= (--group), would "
        "settle it."
    )
    return (IdentifiabilityWarning(doubt),)
