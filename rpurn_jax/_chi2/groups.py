"""Whether groups of clusters differ, with the clusters as the independent units."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from rpurn_jax._chi2.assembly import labels, small_counts_doubt, wilson
from rpurn_jax._chi2.permutation import groups_pvalue, smallest_pvalue, too_few_clusters
from rpurn_jax._chi2.result import Chi2Result
from rpurn_jax._chi2.sandwich import Sandwich, sandwich, satterthwaite
from rpurn_jax._chi2.small_counts import chi2_tail, lam_interval
from rpurn_jax._data.labels import positions
from rpurn_jax._data.messages import listed, quoted
from rpurn_jax._data.sequences import sorted_labels
from rpurn_jax._data.table import Table
from rpurn_jax._warnings import RpurnWarning, SmallSampleWarning

_MOST_GROUPS_IN_PAIRS = 10
_FEWEST_DF = 2


def compare_groups(
    table: Table, groups: tuple[Hashable, ...], level: float, seed: int
) -> tuple[Chi2Result, list[RpurnWarning]]:
    """Test that the groups, given by a label for each cluster, have the same shares."""
    names = sorted_labels(dict.fromkeys(groups))
    membership = positions(groups, names)
    num_clusters, seen = np.bincount(membership), table.counts.sum(0) > 0
    _check(names, num_clusters, seen)
    counts = table.counts[membership.argsort(kind="stable")]
    found, overall = sandwich(counts, num_clusters), counts.sum(0) / counts.sum()
    of_seen = found._replace(shares=found.shares[:, seen], influence=found.influence[:, seen])
    pooled = overall[seen]
    (statistic, mean), df = of_seen.pearson(pooled), (len(names) - 1) * (int(seen.sum()) - 1)
    ratio, (ratio_df, lam_df) = float(statistic / mean), of_seen.f_law(pooled)
    tail = float(special.fdtrc(ratio_df, lam_df, ratio))
    pvalue, method = groups_pvalue(counts[:, seen], num_clusters, ratio, tail, found.df.min(), seed)
    lam = float(mean / df)

    # A share that no cluster varies in, such as 0, has no variance of its own to go by.
    usual = lam * overall * (1 - overall) / found.sizes[:, None]
    variances = np.where(found.variances > 1e-24, found.variances, usual)

    index, categories = labels(names, "group"), labels(table.categories, "category")
    shares = [f"share[{label}]" for label in table.categories]
    by_cluster = pd.DataFrame(table.counts / table.sizes[:, None], columns=shares)
    by_cluster.insert(0, "n", table.sizes.astype(np.int64))
    by_cluster.insert(0, "group", index[membership])
    by_group = pd.DataFrame(found.shares, index, shares)
    by_group.insert(0, "n", found.sizes.astype(np.int64))
    by_group.insert(0, "num_clusters", num_clusters)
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
        residuals=pd.DataFrame(_residuals(found, variances), index, categories),
        intervals=_intervals(found, variances, lam, level, index, categories),
        null=f"{which} have the same long-run distribution",
        lam_source="from the spread between the clusters of each group",
        method=method,
        level=level,
        groups=by_group,
        differences=_differences(found, variances, level, index, categories),
    )
    doubts = map(SmallSampleWarning, _doubts(names, num_clusters, found, level))
    return result, [*doubts, *small_counts_doubt(np.outer(found.sizes / lam, pooled))]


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


def _residuals(found: Sandwich, variances: np.ndarray) -> np.ndarray:
    """Return each group's shares less those of all groups together, in standard errors."""
    part = (found.sizes / found.sizes.sum())[:, None]
    difference = found.shares - (part * found.shares).sum(0)
    variance = (1 - 2 * part) * variances + (part**2 * variances).sum(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(abs(difference) < 1e-12, 0, difference / np.sqrt(variance.clip(0)))


def _intervals(
    found: Sandwich,
    variances: np.ndarray,
    lam: float,
    level: float,
    groups: pd.Index,
    categories: pd.Index,
) -> pd.DataFrame:
    """Return Wilson's intervals, at the number of independent observations with that variance."""
    binomial = found.shares * (1 - found.shares)
    usual = np.ones(binomial.shape) * lam / found.sizes[:, None]
    inverse_size = np.divide(variances, binomial, out=usual, where=binomial > 0)
    # A few clusters can agree by luck, so that number is never more than the real one.
    inverse_size = np.maximum(inverse_size, 1 / found.sizes[:, None])
    widths = special.stdtrit(found.df, (1 + level) / 2)[:, None] ** 2 * inverse_size
    columns = wilson(found.shares, widths)
    columns |= {"stderr": np.sqrt(variances).ravel(), "df": found.df.repeat(len(categories))}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([groups, categories]))


def _differences(
    found: Sandwich, variances: np.ndarray, level: float, groups: pd.Index, categories: pd.Index
) -> pd.DataFrame:
    """Compare each group with those before it, or with the first alone if there are many."""
    count, k = found.shares.shape
    references = 1 if count > _MOST_GROUPS_IN_PAIRS else count
    pairs = np.array(np.triu_indices(references, 1, count))
    difference = np.diff(found.shares[pairs], axis=0).ravel()
    stderr = np.sqrt(variances[pairs].sum(0)).ravel()
    df = satterthwaite(1 / found.sizes[pairs], found.df[pairs]).repeat(k)
    reach = special.stdtrit(df, (1 + level) / 2) * stderr
    lower, upper = (np.clip(difference + x, -1, 1) for x in (-reach, reach))
    reference, group = pairs.repeat(k, axis=1)
    index = pd.MultiIndex(
        [groups, groups, categories],
        [group, reference, np.resize(np.arange(k), len(group))],
        names=["group", "reference", "category"],
    )
    columns = {"difference": difference, "lower": lower, "upper": upper, "stderr": stderr, "df": df}
    return pd.DataFrame(columns, index)


def _doubts(
    names: tuple[Hashable, ...], num_clusters: np.ndarray, found: Sandwich, level: float
) -> tuple[str, ...]:
    doubts = []
    if too_few_clusters(num_clusters, level):
        smallest = smallest_pvalue(num_clusters)
        doubts.append(
            f"With so few clusters no p-value can be under {smallest:.2g}, so the test cannot "
            f"reject at {100 * (1 - level):g}% however much the groups differ. Collect "
            "more clusters."
        )
    if thin := [names[i] for i in np.flatnonzero(found.df < _FEWEST_DF - 1e-9)]:
        doubts.append(
            f"One or two clusters hold most of the observations in {listed(thin)}, so the "
            "intervals are rough. More clusters of like length would steady them."
        )
    return tuple(doubts)
