"""The test of whether groups of clusters differ, with the clusters as the independent units.

A group's shares are its counts over its observations. Their covariance is the sandwich with Bell
and McCaffrey's correction for leverage (CR2), on Satterthwaite's degrees of freedom.

The p-value is that of a permutation test, or with many clusters that of Rao and Scott's F
distribution. The statistic is studentised. So the permutation test is exact if the groups' clusters
are alike in every way, and stays close to right if they only have the same shares.
"""

import itertools
import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from rpurn_jax._chi2.result import Chi2Result, labels, small_counts_doubt, wilson
from rpurn_jax._chi2.small_counts import chi2_tail, lam_interval
from rpurn_jax._data.labels import chosen_positions, positions
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._data.sequences import sorted_labels
from rpurn_jax._data.table import Table
from rpurn_jax._warnings import RpurnWarning, SmallSampleWarning

_MOST_GROUPS_IN_PAIRS = 10
_FEWEST_DF = 2

_MOST_PERMUTATIONS, _FEWEST_PERMUTATIONS = 20_000, 1000
_ENOUGH_BEYOND = 400
_CELLS, _CHUNK_CELLS = 100_000_000, 200_000
_ENOUGH_DF = 200
_UNBALANCED = 2
_F_METHOD = "Rao and Scott's F law"


class Sandwich(NamedTuple):
    """Groups of clusters, with any leading axes of their counts.

    Attributes:
        sizes: (..., groups), the observations.
        shares: (..., groups, k).
        leverage: (..., clusters), each one's part of its group's observations.
        influence: (..., clusters, k). A group's covariance is the sum of their outer products.
        starts: (groups,), the first cluster of each, as they stand group after group.
    """

    sizes: np.ndarray
    shares: np.ndarray
    leverage: np.ndarray
    influence: np.ndarray
    starts: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return np.add.reduceat(self.influence**2, self.starts, axis=-2)

    @property
    def df(self) -> np.ndarray:
        """Each group's degrees of freedom, which its clusters' lengths decide."""
        odds = self.leverage**2 / (1 - self.leverage)
        own, first, second = np.add.reduceat([self.leverage**2, odds, odds**2], self.starts, axis=1)
        return 1 / (own + np.maximum(first**2 - second, 0))

    def pearson(self, pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Pearson's statistic for the groups' totals, and its mean if they are alike.

        No group counts as steadier than independent draws. Clusters that all happen to miss a
        rare category would otherwise seem to prove its absence.
        """
        rest = 1 - self.sizes / self.sizes.sum(-1, keepdims=True)
        statistic = (self.sizes * ((self.shares - pooled) ** 2 @ (1 / pooled))).sum(-1)
        spread = np.maximum(self.sizes * (self.variances @ (1 / pooled)), len(pooled) - 1)
        return statistic, (rest * spread).sum(-1)

    def f_df(self, pooled: np.ndarray) -> tuple[float, float]:
        """Return both df of their ratio, as an F, by Rao and Scott's second-order correction."""
        form = np.diag(self.sizes) - np.outer(self.sizes, self.sizes) / self.sizes.sum()
        whitened = self.influence / np.sqrt(pooled)
        if len(pooled) > len(whitened):
            # A rotation into the space that the clusters span keeps the covariances small.
            whitened = whitened @ np.linalg.qr(whitened.T).Q
        covariances = [x.T @ x for x in np.split(whitened, self.starts[1:])]
        flat = np.reshape(covariances, (len(covariances), -1))
        mean, square = form.diagonal() @ np.trace(covariances, 0, 1, 2), form**2 * (flat @ flat.T)
        numerator = mean**2 / square.sum() if mean > 0 else 1.0
        return numerator, float(numerator * _satterthwaite(form.diagonal() / self.sizes, self.df))


def compare_groups(
    table: Table, groups: tuple[Hashable, ...], benchmark: Hashable | None, level: float, seed: int
) -> tuple[Chi2Result, list[RpurnWarning]]:
    """Test that the groups, given by a label for each cluster, have the same shares."""
    names = sorted_labels(dict.fromkeys(groups))
    membership = positions(groups, names)
    num_clusters, seen = np.bincount(membership), table.counts.sum(0) > 0
    _check(names, num_clusters, seen)
    counts = table.counts[membership.argsort(kind="stable")]
    summary, overall = sandwich(counts, num_clusters), counts.sum(0) / counts.sum()
    of_seen = summary._replace(shares=summary.shares[:, seen], influence=summary.influence[:, seen])
    pooled = overall[seen]
    (statistic, mean), df = of_seen.pearson(pooled), (len(names) - 1) * (int(seen.sum()) - 1)
    ratio, (ratio_df, lam_df) = float(statistic / mean), of_seen.f_df(pooled)
    tail = float(special.fdtrc(ratio_df, lam_df, ratio))
    pvalue, method = _pvalue(counts[:, seen], num_clusters, ratio, tail, summary.df.min(), seed)
    lam = float(mean / df)

    # A share that no cluster varies in, such as 0, has no variance of its own to go by.
    usual = lam * overall * (1 - overall) / summary.sizes[:, None]
    variances = np.where(summary.variances > 1e-24, summary.variances, usual)

    index, categories = labels(names, "group"), labels(table.categories, "category")
    own = {"group": index[membership], "n": table.sizes.astype(np.int64)}
    by_cluster = share_table(own, table.counts / table.sizes[:, None], table.categories)
    sizes = {"num_clusters": num_clusters, "n": summary.sizes.astype(np.int64)}
    shares = pd.DataFrame(summary.shares, index, categories)
    first = None if benchmark is None else chosen_positions("benchmark", [benchmark], names)[0]
    pairs = compared_pairs(len(names), first)
    differences = difference_intervals(
        pairs,
        np.diff(summary.shares[pairs], axis=0),
        variances[pairs].sum(0),
        _satterthwaite(1 / summary.sizes[pairs], summary.df[pairs]),
        level,
        index,
        categories,
    )
    which = f"all {len(names):,} groups"
    if len(names) == 2:
        which = f"the groups {quoted(names[0])} and {quoted(names[1])}"
    result = Chi2Result(
        statistic=float(statistic),
        df=df,
        lam=lam,
        lam_interval=lam_interval(lam, lam_df, level),
        pvalue=pvalue,
        pearson_pvalue=float(chi2_tail(statistic, df)),
        effective_size=float(counts.sum() / lam),
        clusters=by_cluster.set_axis(labels(table.clusters, "cluster")),
        residuals=pd.DataFrame(_residuals(summary, variances), index, categories),
        intervals=share_intervals(shares, summary.sizes, variances, summary.df, lam, level),
        null=f"{which} have the same long-run distribution",
        lam_source="from the spread between the clusters of each group",
        method=method,
        level=level,
        groups=share_table(sizes, summary.shares, table.categories).set_axis(index),
        differences=differences,
        between="groups",
    )
    doubts = map(SmallSampleWarning, _doubts(names, num_clusters, summary, level))
    return result, [*doubts, *small_counts_doubt(np.outer(summary.sizes / lam, pooled))]


def _check(names: tuple[Hashable, ...], num_clusters: np.ndarray, seen: np.ndarray) -> None:
    if len(names) < 2:
        raise ValueError(
            f"A test between groups needs at least 2, but every cluster is in {listed(names)}. "
            "To compare the clusters, pass p0='common' (--p0 common)."
        )
    if alone := [names[i] for i in np.flatnonzero(num_clusters < 2)]:
        raise ValueError(
            f"Each group needs at least 2 clusters, whose spread gives its variance, but there is "
            f"only one in {listed(alone)}. To compare single sequences, pass p0='common' "
            "(--p0 common) in place of the groups."
        )
    if seen.sum() < 2:
        raise ValueError("Only one category was observed, so there is nothing to test.")


def sandwich(counts: np.ndarray, num_clusters: np.ndarray) -> Sandwich:
    """Summarise counts of shape (..., clusters, k), of which each group has the next so many."""
    starts, lengths = num_clusters.cumsum() - num_clusters, counts.sum(-1)
    sizes = np.add.reduceat(lengths, starts, axis=-1)
    shares = np.add.reduceat(counts, starts, axis=-2) / sizes[..., None]
    leverage = lengths / sizes.repeat(num_clusters, -1)
    residuals = counts / lengths[..., None] - shares.repeat(num_clusters, -2)
    influence = residuals * (leverage / np.sqrt(1 - leverage))[..., None]
    return Sandwich(sizes, shares, leverage, influence, starts)


def _satterthwaite(parts: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the df of a sum over the first axis, of variances in proportion to `parts`."""
    return parts.sum(0) ** 2 / (parts**2 / df).sum(0)


def _pvalue(
    counts: np.ndarray,
    num_clusters: np.ndarray,
    observed: float,
    approximate: float,
    least_df: float,
    seed: int,
) -> tuple[float, str]:
    """Return the p-value and its method, for counts in which every category occurs.

    `observed` is their studentised statistic, `approximate` its tail under the F distribution,
    and `least_df` the fewest degrees of freedom of any group.
    """
    if least_df >= _ENOUGH_DF:
        return approximate, _F_METHOD

    beyond, tried, is_exact = _permutation_test(counts, num_clusters, observed, seed)
    if is_exact:
        pvalue, method = beyond / tried, f"all {tried:,} ways to deal the clusters into the groups"
    else:
        pvalue = (beyond + 1) / (tried + 1)
        method = f"{tried:,} random deals of the clusters into the groups"
    # Permuting hands a small group the spread of a large one, which may be less than its own.
    if num_clusters.max() >= _UNBALANCED * num_clusters.min() and approximate > pvalue:
        return approximate, f"{_F_METHOD}, which gave more than {method}"
    tail = max(approximate, _smallest_pvalue(num_clusters))
    if beyond == 0 and tail < pvalue:
        return tail, f"{_F_METHOD}, since none of {method} differed as much"
    return pvalue, method


def _permutation_test(
    counts: np.ndarray, num_clusters: np.ndarray, observed: float, seed: int
) -> tuple[int, int, bool]:
    """Return how many permutations reach the observed ratio, of how many, and if that is all."""
    pooled, chunk = counts.sum(0) / counts.sum(), max(_CHUNK_CELLS // counts.size, 1)
    most = int(np.clip(_CELLS // counts.size, _FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS))

    def reaching(orders: np.ndarray) -> int:
        ratios = np.divide(*sandwich(counts[orders], num_clusters).pearson(pooled))
        return int((ratios >= observed * (1 - 1e-9) - 1e-12).sum())

    if _log_assignments(num_clusters) <= np.log(most):
        orders = _every_assignment(num_clusters)
        beyond = sum(reaching(orders[i : i + chunk]) for i in range(0, len(orders), chunk))
        return beyond, len(orders), True
    rng, beyond, tried = np.random.default_rng(seed), 0, 0
    while tried < most and beyond < _ENOUGH_BEYOND:
        orders = np.tile(np.arange(len(counts)), (min(chunk, most - tried), 1))
        beyond, tried = beyond + reaching(rng.permuted(orders, axis=1)), tried + len(orders)
    return beyond, tried, False


def _every_assignment(num_clusters: np.ndarray) -> np.ndarray:
    """Return an order of the clusters for each way to fill the groups, one after another."""
    total, first = num_clusters.sum(), num_clusters[0]
    if len(num_clusters) == 1:
        return np.arange(total)[None]
    chosen = np.array(list(itertools.combinations(range(total), first)))
    left = np.ones((len(chosen), total), bool)
    np.put_along_axis(left, chosen, False, axis=1)
    rest = left.nonzero()[1].reshape(len(chosen), -1)
    later = _every_assignment(num_clusters[1:])
    return np.hstack([chosen.repeat(len(later), 0), rest[:, later].reshape(-1, total - first)])


def _log_assignments(num_clusters: np.ndarray) -> float:
    return special.gammaln(num_clusters.sum() + 1) - special.gammaln(num_clusters + 1).sum()


def _smallest_pvalue(num_clusters: np.ndarray) -> float:
    """Return the permutation test's least p-value. Groups of one size can swap their clusters."""
    swaps = special.gammaln(np.bincount(num_clusters) + 1).sum()
    return math.exp(swaps - _log_assignments(num_clusters))


def too_few_clusters(num_clusters: np.ndarray, level: float) -> bool:
    """Whether no permutation at all could reject at this coverage."""
    return _smallest_pvalue(num_clusters) >= (1 - level) * (1 - 1e-9)


def _residuals(summary: Sandwich, variances: np.ndarray) -> np.ndarray:
    """Return each group's shares less those of all groups together, in standard errors."""
    part = (summary.sizes / summary.sizes.sum())[:, None]
    difference = summary.shares - (part * summary.shares).sum(0)
    variance = (1 - 2 * part) * variances + (part**2 * variances).sum(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(abs(difference) < 1e-12, 0, difference / np.sqrt(variance.clip(0)))


def share_intervals(
    shares: pd.DataFrame,
    sizes: np.ndarray,
    variances: np.ndarray,
    df: np.ndarray,
    lam: float,
    level: float,
) -> pd.DataFrame:
    """Return Wilson's intervals, at the number of independent observations with that variance."""
    binomial = (shares * (1 - shares)).to_numpy()
    usual = np.ones(binomial.shape) * lam / sizes[:, None]
    inverse_size = np.divide(variances, binomial, out=usual, where=binomial > 0)
    # A few clusters can agree by luck, so that number is never more than the real one.
    inverse_size = np.maximum(inverse_size, 1 / sizes[:, None])
    widths = special.stdtrit(df, (1 + level) / 2)[:, None] ** 2 * inverse_size
    columns = wilson(shares.to_numpy(), widths)
    columns |= {"stderr": np.sqrt(variances).ravel(), "df": df.repeat(shares.shape[1])}
    return pd.DataFrame(columns, pd.MultiIndex.from_product(shares.axes))


def compared_pairs(count: int, benchmark: int | None) -> np.ndarray:
    """Return references and groups, shape (2, pairs).

    With no benchmark, each is compared with those before it, or with the first if there are many.
    """
    if benchmark is None and count <= _MOST_GROUPS_IN_PAIRS:
        return np.array(np.triu_indices(count, 1))
    first = benchmark or 0
    return np.array([np.full(count - 1, first), np.delete(np.arange(count), first)])


def difference_intervals(
    pairs: np.ndarray,
    difference: np.ndarray,
    variances: np.ndarray,
    df: np.ndarray,
    level: float,
    groups: pd.Index,
    categories: pd.Index,
    most: float = 1,
) -> pd.DataFrame:
    """Return t intervals within +-`most`, for differences of shape (pairs, k)."""
    k = len(categories)
    difference, stderr, df = difference.ravel(), np.sqrt(variances).ravel(), df.repeat(k)
    reach = special.stdtrit(df, (1 + level) / 2) * stderr
    lower, upper = (np.clip(difference + x, -most, most) for x in (-reach, reach))
    reference, group = pairs.repeat(k, axis=1)
    index = pd.MultiIndex(
        [groups, groups, categories],
        [group, reference, np.resize(np.arange(k), len(group))],
        names=["group", "reference", "category"],
    )
    columns = {"difference": difference, "lower": lower, "upper": upper, "stderr": stderr, "df": df}
    return pd.DataFrame(columns, index)


def share_table(leading: dict[str, Any], shares: np.ndarray, categories: Iterable) -> pd.DataFrame:
    """Return these columns, and then one for each category."""
    table = pd.DataFrame(shares, columns=[f"share[{label}]" for label in categories])
    return pd.concat([pd.DataFrame(leading), table], axis=1)


def _doubts(
    names: tuple[Hashable, ...], num_clusters: np.ndarray, summary: Sandwich, level: float
) -> tuple[str, ...]:
    doubts = []
    if too_few_clusters(num_clusters, level):
        smallest = _smallest_pvalue(num_clusters)
        doubts.append(
            f"With so few clusters no p-value can be under {smallest:.2g}, so the test cannot "
            f"reject at {100 * (1 - level):g}% however much the groups differ. Collect "
            "more clusters."
        )
    if thin := [names[i] for i in np.flatnonzero(summary.df < _FEWEST_DF - 1e-9)]:
        doubts.append(
            f"One or two clusters hold most of the observations in {listed(thin)}, so the "
            "intervals are rough. More clusters of like length would steady them."
        )
    return tuple(doubts)
