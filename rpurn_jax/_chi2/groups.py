"""The test of whether groups of clusters differ, with the clusters as the independent units.

A group's shares are its counts over its observations. Their covariance is the sandwich with Bell
and McCaffrey's correction for leverage (CR2), on Satterthwaite's degrees of freedom.

The p-value is that of a permutation test, or with many clusters that of Rao and Scott's F
distribution. The statistic is studentised. So the permutation test is exact if the groups' clusters
are alike in every way, and stays close to right if they only have the same shares.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from rpurn_jax._chi2.result import (
    Chi2Result,
    labels,
    leading_categories,
    small_counts_doubt,
    wilson,
)
from rpurn_jax._chi2.small_counts import chi2_tail, lam_interval
from rpurn_jax._data.labels import chosen_positions, positions
from rpurn_jax._data.matrices import (
    ALL,
    Matrix,
    Residuals,
    block,
    compact,
    dense,
    row_shares,
    row_sums,
    summed,
)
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
_F_METHOD = "Rao and Scott's F test"


class Sandwich(NamedTuple):
    """Groups of clusters.

    Attributes:
        sizes: (groups,), the observations.
        shares: (groups, k).
        leverage: (clusters,), each one's part of its group's observations.
        influence: (clusters, k). A group's covariance is the sum of their outer products.
        starts: (groups,), the first cluster of each, as they stand group after group.
    """

    sizes: np.ndarray
    shares: np.ndarray
    leverage: np.ndarray
    influence: Residuals
    starts: np.ndarray

    def _by_group(self, influence: Residuals) -> Iterator[Residuals]:
        matrix, left, right = influence
        weights = row_sums(left)[:, None]
        for group, (start, end) in enumerate(itertools.pairwise([*self.starts, len(weights)])):
            yield Residuals(compact(matrix[start:end]), weights[start:end], right[group, None])

    @property
    def variances(self) -> np.ndarray:
        return np.array([x.column_squares() for x in self._by_group(self.influence)])

    @property
    def df(self) -> np.ndarray:
        """Each group's degrees of freedom, which its clusters' lengths decide."""
        odds = self.leverage**2 / (1 - self.leverage)
        own, first, second = np.add.reduceat([self.leverage**2, odds, odds**2], self.starts, axis=1)
        return 1 / (own + np.maximum(first**2 - second, 0))

    def f_df(self, pooled: np.ndarray) -> tuple[float, float]:
        """Return both df of `_pearson`'s ratio, by Rao and Scott's second-order correction."""
        sizes = self.sizes.repeat(np.diff(self.starts, append=len(self.leverage)))
        whitened = self.influence.scaled(np.sqrt(sizes), np.sqrt(_inverse(pooled)))
        lengths = [x.transposed.column_squares() for x in self._by_group(whitened)]
        traces, fourths = np.add.reduceat(np.concatenate(lengths) ** [[1], [2]], self.starts, 1)
        squares = [x.squared_gram() for x in self._by_group(whitened)]
        # The statistic's variance has a term for each pair of groups. All are in one square.
        part = self.sizes / self.sizes.sum()
        square = whitened.scaled(np.sqrt(sizes / self.sizes.sum())).squared_gram()
        mean, square = (1 - part) @ traces, square + (1 - 2 * part) @ squares
        # A cluster's product with itself is noise, which among many categories would swamp the
        # rest. Where the clusters are few it is left in, as a caution.
        own = (1 - part) ** 2 @ fourths if self.df.min() >= _ENOUGH_DF else 0
        most = (len(part) - 1) * (np.count_nonzero(pooled) - 1)
        is_known = min(mean**2, square) > own * (1 + 1e-9)
        numerator = min((mean**2 - own) / (square - own), most) if is_known else 1.0
        return float(numerator), float(numerator * _satterthwaite(1 - part, self.df))


def _pearson(
    sizes: np.ndarray, shares: np.ndarray, spreads: np.ndarray, pooled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Pearson's statistic for the groups' totals, and its mean if they are alike.

    A group's spread is the sum of its shares' variances over the pooled shares. No group counts
    as steadier than independent draws. Clusters that all happen to miss a rare category would
    otherwise seem to prove its absence.
    """
    rest = 1 - sizes / sizes.sum(-1, keepdims=True)
    statistic = (sizes * ((shares - pooled) ** 2 @ _inverse(pooled))).sum(-1)
    return statistic, (rest * np.maximum(sizes * spreads, np.count_nonzero(pooled) - 1)).sum(-1)


def _inverse(pooled: np.ndarray) -> np.ndarray:
    """Return 0 for a category that never occurs, which then has no part in the test."""
    return 1 / np.where(pooled > 0, pooled, np.inf)


def compare_groups(
    table: Table, groups: tuple[Hashable, ...], benchmark: Hashable | None, level: float, seed: int
) -> tuple[Chi2Result, list[RpurnWarning]]:
    """Test that the groups, given by a label for each cluster, have the same shares."""
    names = sorted_labels(dict.fromkeys(groups))
    membership = positions(groups, names)
    num_clusters, seen = np.bincount(membership), table.counts.sum(0) > 0
    _check(names, num_clusters, seen)
    counts = table.counts[membership.argsort(kind="stable")]
    summary, pooled = sandwich(counts, num_clusters), counts.sum(0) / counts.sum()
    variances, df = summary.variances, (len(names) - 1) * (int(seen.sum()) - 1)
    statistic, mean = _pearson(summary.sizes, summary.shares, variances @ _inverse(pooled), pooled)
    ratio, (ratio_df, lam_df) = float(statistic / mean), summary.f_df(pooled)
    tail = float(special.fdtrc(ratio_df, lam_df, ratio))
    pvalue, method = _pvalue(counts, num_clusters, tail, summary.df.min(), seed)
    lam = float(mean / df)

    # A share that no cluster varies in, such as 0, has no variance of its own to go by.
    usual = lam * pooled * (1 - pooled) / summary.sizes[:, None]
    variances = np.where(variances > 1e-24, variances, usual)

    index, categories = labels(names, "group"), labels(table.categories, "category")
    by_cluster, left_out = cluster_table(index[membership], table.counts, table.categories)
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
    expected = np.outer(summary.sizes / lam, pooled[seen])
    return result, [*doubts, *small_counts_doubt([expected]), *left_out]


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


def sandwich(counts: Matrix, num_clusters: np.ndarray) -> Sandwich:
    """Summarise counts of shape (clusters, k), of which each group has the next so many."""
    groups, lengths = np.arange(len(num_clusters)).repeat(num_clusters), row_sums(counts)
    sizes, ones = np.bincount(groups, lengths), np.ones(len(groups))
    shares, leverage = dense(summed(counts, groups, ones)) / sizes[:, None], lengths / sizes[groups]
    members = sparse.csr_array((ones, groups, np.arange(len(groups) + 1)))
    residuals = Residuals(row_shares(counts), compact(members), shares)
    influence = residuals.scaled(leverage / np.sqrt(1 - leverage))
    return Sandwich(sizes, shares, leverage, influence, num_clusters.cumsum() - num_clusters)


def _satterthwaite(parts: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the df of a sum over the first axis, of variances in proportion to `parts`."""
    return parts.sum(0) ** 2 / (parts**2 / df).sum(0)


def _pvalue(
    counts: Matrix, num_clusters: np.ndarray, approximate: float, least_df: float, seed: int
) -> tuple[float, str]:
    """Return the p-value and its method.

    `approximate` is the studentised statistic's tail under the F distribution, and `least_df` the
    fewest degrees of freedom of any group.
    """
    if least_df >= _ENOUGH_DF:
        return approximate, _F_METHOD

    beyond, tried, is_exact = _permutation_test(counts, num_clusters, seed)
    if is_exact:
        pvalue, permutations = beyond / tried, f"all {tried:,} permutations"
    else:
        pvalue, permutations = (beyond + 1) / (tried + 1), f"{tried:,} random permutations"
    method = f"a permutation test of the clusters, with {permutations}"
    # Permuting hands a small group the spread of a large one, which may be less than its own.
    if num_clusters.max() >= _UNBALANCED * num_clusters.min() and approximate > pvalue:
        return approximate, f"{_F_METHOD}, which was more cautious than {method}"
    tail = max(approximate, _smallest_pvalue(num_clusters))
    if beyond == 0 and tail < pvalue:
        return tail, f"{_F_METHOD}, since none of {permutations} was as extreme"
    return pvalue, method


def _permutation_test(counts: Matrix, num_clusters: np.ndarray, seed: int) -> tuple[int, int, bool]:
    """Return how many permutations reach the observed ratio, of how many, and if that is all."""
    pooled, chunk = counts.sum(0) / counts.sum(), max(_CHUNK_CELLS // counts.size, 1)
    most = int(np.clip(_CELLS // counts.size, _FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS))
    frequencies, lengths, inverse = row_shares(counts), row_sums(counts), _inverse(pooled)
    norms, starts = frequencies**2 @ inverse, num_clusters.cumsum() - num_clusters

    def ratios(orders: np.ndarray) -> np.ndarray:
        sizes = np.add.reduceat(lengths[orders], starts, axis=1)
        leverage = lengths[orders] / sizes.repeat(num_clusters, 1)
        odds, ends = leverage**2 / (1 - leverage), np.tile(num_clusters, len(orders)).cumsum()
        shares, weighted = (
            dense(sparse.csr_array((x.ravel(), orders.ravel(), np.append(0, ends))) @ frequencies)
            for x in (leverage, odds)
        )
        total, own = np.add.reduceat([odds, odds * norms[orders]], starts, axis=2).reshape(2, -1)
        spreads = own + (shares * (total[:, None] * shares - 2 * weighted)) @ inverse
        shares, spreads = shares.reshape(*sizes.shape, -1), spreads.reshape(sizes.shape)
        return np.divide(*_pearson(sizes, shares, spreads, pooled))

    (observed,) = ratios(np.arange(len(lengths))[None])

    def reaching(orders: np.ndarray) -> int:
        return int((ratios(orders) >= observed * (1 - 1e-9) - 1e-12).sum())

    if _log_assignments(num_clusters) <= np.log(most):
        orders = _every_assignment(num_clusters)
        beyond = sum(reaching(orders[i : i + chunk]) for i in range(0, len(orders), chunk))
        return beyond, len(orders), True
    rng, beyond, tried = np.random.default_rng(seed), 0, 0
    while tried < most and beyond < _ENOUGH_BEYOND:
        orders = np.tile(np.arange(len(lengths)), (min(chunk, most - tried), 1))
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


def cluster_table(
    groups: pd.Index, counts: Matrix, categories: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[RpurnWarning]]:
    """Return each row's group, size and shares, and a warning of any categories left out."""
    colours, left_out = leading_categories(counts, "The table of clusters has")
    leading = {"group": groups, "n": row_sums(counts).astype(np.int64)}
    shares = block(row_shares(counts), ALL, colours)
    names = (categories[i] for i in np.arange(len(categories))[colours])
    return share_table(leading, shares, names), left_out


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
