"""Lambda for each row of a table, from a number, an urn or the posterior of a fit.

Each gives a `Source`, as `spectrum.py` does from the data itself. Lambda_N is the inflation of
Pearson's statistic in a cluster of N observations, and lambda is its limit.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rpurn_jax import theory
from rpurn_jax._chi2.nulls import Null
from rpurn_jax._chi2.processes import LocalShard
from rpurn_jax._core.devices import gathered
from rpurn_jax._core.long_run import long_run
from rpurn_jax._core.packing import bucket
from rpurn_jax._core.urn import AnyUrn, MultiscaleUrn, Urn, check_starts_empty, cluster_count
from rpurn_jax._data.agreement import check_alike
from rpurn_jax._data.labels import has_labels, required_positions
from rpurn_jax._data.messages import option, quoted
from rpurn_jax._data.table import Table
from rpurn_jax._fit.result import POOLING_IN_WORDS, Fit
from rpurn_jax._model.draws import as_urns, b0_total, inflation_of
from rpurn_jax._warnings import IdentifiabilityWarning, MisfitWarning, RpurnWarning
from rpurn_jax.theory._on_host import empty_start_lam

_MEMORIES_NEEDED = 5

_MOST_DRAWS = 2000
_MOST_VALUES = 5_000_000
# The default prior leans to short memory, so with little data the plain average rejects too often.
# A tilt of 1 would be flat in log lambda, which loses much power. See docs/calibration.md.
_TILT = 0.2


class DesignEffects(NamedTuple):
    """How lambda, the mean design effect, varies. Each figure is 1 if it does not, and never less.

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
    design_effects: DesignEffects = DesignEffects()

    @property
    def mean(self) -> np.ndarray:
        return self.draws.mean(0) if self.chances is None else self.chances @ self.draws

    def doubting(self, doubts: tuple[RpurnWarning, ...]) -> "Source":
        return self._replace(doubts=(*self.doubts, *doubts))

    def quantiles(self, levels: list[float], means: np.ndarray | None = None) -> np.ndarray:
        """Return quantiles of the mean over the rows, or of another mean of each draw."""
        means = self.draws.mean(1) if means is None else means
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
    return Source(np.resize(values, (1, len(table.clusters))), "given")


def from_urn(urn: AnyUrn, table: Table, finite: bool) -> Source:
    check_starts_empty("lam", urn)
    urn = type(urn)(*(np.asarray(x, float) for x in jax.tree.leaves(urn)))
    rows = np.zeros(len(table.clusters), int)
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
        lam = _lam_by_row(urns, rows, table.sizes) if finite else np.array(urns.lam)[:, rows]
        gamma = (
            urns.gamma
            if isinstance(urns, Urn)
            else long_run(urns.alpha, urns.beta, urns.b0.sum(-1)).gamma
        )
    doubts = _short_clusters(np.array(gamma)[0, rows], table.sizes)
    return Source(lam, "the urn's, at these lengths" if finite else "the urn's limit", doubts)


def _with_batch(urn: AnyUrn, shape: tuple[int, int]) -> AnyUrn:
    scalars = 2 if isinstance(urn, Urn) else 0
    fields = [
        np.broadcast_to(x, shape if i < scalars else (*shape, x.shape[-1]))
        for i, x in enumerate(jax.tree.leaves(urn))
    ]
    return type(urn)(*fields)


def from_fit(fit: Fit, null: Null, shard: LocalShard) -> Source:
    """Return lambda_N for each row. Across processes, a fit may hold each one's own clusters."""
    shard, posterior = shard.for_fit_of(fit.data), fit.posterior
    shared = {
        f"draws of {name} in the fit": posterior[name].to_numpy()
        for name in ("beta", "p0", "p0_mean")
        if name in posterior and "cluster" not in posterior[name].dims
    }
    check_alike(shared, shard.mesh, " Pass the mesh to fit too.")
    several = shard.mesh is not None or len(fit.data.lengths) > 1
    own = float(posterior["lam"].isnull().mean()), len(fit.data.lengths), fit._doubts
    shares, sizes, own_doubts = zip(*gathered(own, shard.mesh), strict=True)
    if (beyond := np.average(shares, weights=sizes)) > 0.5:
        raise ValueError(
            f"The test needs beta < 1, but the fit has beta >= 1 in {beyond:.0%} of its draws."
        )
    is_generalised = fit._predictors.generalise
    lam, gamma = _at_own_steps(fit, null.table) if is_generalised else _of_urns(fit, null, shard)
    doubts = [*{str(x): x for each in own_doubts for x in each}.values()]
    doubts += _short_clusters(gamma, null.table.sizes)
    if beyond:
        doubts.append(
            IdentifiabilityWarning(
                "The p-value averages over the draws with beta >= 1 too, at these lengths."
            )
        )
    model = f", with {POOLING_IN_WORDS[fit.pooling]}" if several else ""
    words = f"fitted from the order of the observations{model}"
    words += ", at the fitted times and covariates" * is_generalised
    tilt = _TILT if fit._default_memory_prior else 0
    return Source(lam, words, (*doubts, *_unsuitable_model(fit, several)), tilt)


def _at_own_steps(fit: Fit, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the same as `_of_urns`, for a fit with a clock or a reinforcement."""
    data, posterior = fit.data, fit.posterior
    places = required_positions(table.clusters, data.clusters, "The fit")
    if (differs := table.sizes != data.lengths[places]).any():
        row = differs.argmax()
        raise ValueError(
            "With a clock or a reinforcement, lambda holds only for the times and covariates that "
            f"were fitted. The cluster {quoted(table.clusters[row])} had "
            f"{data.lengths[places[row]]:,} observations in the fit, and has "
            f"{table.sizes[row]:,.0f} here. Fit the data that you test, or use lam='spectrum'."
        )
    most = min(_MOST_DRAWS, max(_MOST_VALUES // len(data.lengths), 200))
    every = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // most)
    lam, gamma = inflation_of(posterior.thin(draw=every), fit._predictors, data, by_cluster=True)
    return lam[:, places], np.median(gamma[:, places], 0)


def _of_urns(fit: Fit, null: Null, shard: LocalShard) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's lambda_N, shape (draws, rows), and its median gamma."""
    table, posterior = null.table, fit.posterior
    own_memory = "cluster" in posterior["lam"].dims
    if "B0" not in posterior:
        # From an empty start p0 does not matter, so two equal colours stand for all.
        if not own_memory:
            posterior = posterior.isel(cluster=slice(1), missing_dims="ignore")
        halves = (b0_total(posterior["b0"]) / 2).expand_dims(category=2, axis=-1)
        posterior = posterior[["alpha", "beta"]].assign(b0=halves)
    cells = len(table.clusters) * len(table.categories)
    urns = as_urns(posterior, min(_MOST_DRAWS, max(_MOST_VALUES // cells, 200)))
    off_centre, totals = _start_differs(urns), (0 * urns.b0 if urns.B0 is None else urns.B0).sum(-1)
    own_start = totals.shape[1] > 1 and (off_centre or not np.allclose(totals, totals[:, :1]))
    rows, labels = shard.rows(table)
    places = columns = np.zeros(len(rows), int)
    if own_memory or own_start:
        places = columns = required_positions(labels, fit.data.clusters, "The fit")
    if off_centre and len(rows):
        # How far B0 pulls the counts from p0 depends on p0, and a p-value assumes the null's.
        alpha, beta, b0, B0 = (x[:, places % x.shape[1]] for x in jax.tree.leaves(urns))
        B0 = B0[..., required_positions(table.categories, fit.data.categories, "The fit")]
        urns = Urn(alpha, beta, b0.sum(-1, keepdims=True) * null.implied_p0[rows], B0)
        columns = np.arange(len(rows))
    lam = _lam_by_row(urns, columns, table.sizes[rows]) if len(rows) else np.empty((len(totals), 0))
    gamma = np.atleast_1d(fit.posterior["gamma"].median(("chain", "draw")))
    return shard.by_row(rows, lam.T).T, shard.by_row(rows, gamma[places % len(gamma)])


def _unsuitable_model(fit: Fit, several: bool) -> list[RpurnWarning]:
    """Say how the fit's model confuses memory with the departures under test."""
    first = fit.posterior.isel(chain=0, cluster=slice(1), missing_dims="ignore")
    fixed = [
        name
        for name in ("p0", "p0_mean", "concentration")
        if (draws := first.get(f"{name}_centred", first.get(name))) is not None
        and (draws.to_numpy() == draws.to_numpy()[0]).all()
    ]
    advice = f"Use {option('pooling', 'partial')}."
    doubts = {
        "complete pooling, which takes differences between clusters for memory. That inflates "
        f"lambda and hides the differences under test. {advice}": several
        and fit.pooling == "complete",
        "no pooling, which takes memory for differences between clusters, so the test rejects "
        f"too often unless they are long. {advice}": several and fit.pooling == "none",
        f"{' and '.join(fixed)} fixed. Any departure from that is taken for memory, which "
        "inflates lambda and hides the departure.": bool(fixed),
        "covariates. It allows for the memory alone, so a departure that the covariates explain "
        "counts as real. Their coefficients are the adjusted answer.": fit.formula is not None,
    }
    return [
        MisfitWarning(f"Lambda comes from a fit with {x}") for x, holds in doubts.items() if holds
    ]


def _lam_by_row(urns: AnyUrn, rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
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
    if _start_differs(urns):
        return urns
    alpha, beta, *balls = jax.tree.leaves(urns)
    halves = (np.repeat(x.sum(-1, keepdims=True) / 2, 2, -1) for x in balls)
    return type(urns)(alpha, beta, *halves)


def _start_differs(urns: AnyUrn) -> bool:
    """Return whether B0 is out of proportion to b0, so that lambda_N depends on the colours."""
    if isinstance(urns, MultiscaleUrn) or not urns.B0.any():
        return False
    share = urns.B0.sum(-1, keepdims=True) / urns.b0.sum(-1, keepdims=True)
    return not np.allclose(urns.B0, share * urns.b0)


def _compiled_lam(urns: AnyUrn, lengths: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.array(theory.finite_lam(urns, lengths))


def _short_clusters(gamma: np.ndarray, sizes: np.ndarray) -> tuple[RpurnWarning, ...]:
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
