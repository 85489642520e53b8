"""The p-value for a difference between groups, from dealing the clusters into them afresh.

The statistic is studentised. So the test is exact if the groups' clusters are alike in every way,
and stays close to right if they only have the same shares.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from rpurn_jax._chi2.sandwich import sandwich

_MOST_DEALS, _FEWEST_DEALS = 20_000, 1000
_ENOUGH_BEYOND = 400
_CELLS, _CHUNK_CELLS = 100_000_000, 200_000
_ENOUGH_DF = 200
_UNBALANCED = 2
_F_LAW = "Rao and Scott's F law"


def groups_pvalue(
    counts: np.ndarray,
    num_clusters: np.ndarray,
    observed: float,
    approximate: float,
    least_df: float,
    seed: int,
) -> tuple[float, str]:
    """Return the p-value and its method, for counts in which every category occurs.

    `observed` is their studentised statistic, `approximate` its tail under the F law, and
    `least_df` the fewest degrees of freedom of any group.
    """
    if least_df >= _ENOUGH_DF:
        return approximate, _F_LAW

    beyond, dealt, is_exact = _deal(counts, num_clusters, observed, seed)
    if is_exact:
        pvalue, method = beyond / dealt, f"all {dealt:,} ways to deal the clusters into the groups"
    else:
        pvalue = (beyond + 1) / (dealt + 1)
        method = f"{dealt:,} random deals of the clusters into the groups"
    # Dealing hands a small group the spread of a large one, which may be less than its own.
    if num_clusters.max() >= _UNBALANCED * num_clusters.min() and approximate > pvalue:
        return approximate, f"{_F_LAW}, which gave more than {method}"
    tail = max(approximate, smallest_pvalue(num_clusters))
    if beyond == 0 and tail < pvalue:
        return tail, f"{_F_LAW}, since none of {method} differed as much"
    return pvalue, method


def _deal(
    counts: np.ndarray, num_clusters: np.ndarray, observed: float, seed: int
) -> tuple[int, int, bool]:
    """Return how many deals reach the observed ratio, out of how many, and whether that is all."""
    pooled, chunk = counts.sum(0) / counts.sum(), max(_CHUNK_CELLS // counts.size, 1)
    most = int(np.clip(_CELLS // counts.size, _FEWEST_DEALS, _MOST_DEALS))

    def reaching(deals: np.ndarray) -> int:
        ratios = np.divide(*sandwich(counts[deals], num_clusters).pearson(pooled))
        return int((ratios >= observed * (1 - 1e-9) - 1e-12).sum())

    if _log_deals(num_clusters) <= np.log(most):
        deals = np.array(list(_every_deal(range(len(counts)), num_clusters.tolist())))
        beyond = sum(reaching(deals[i : i + chunk]) for i in range(0, len(deals), chunk))
        return beyond, len(deals), True
    rng, beyond, dealt = np.random.default_rng(seed), 0, 0
    while dealt < most and beyond < _ENOUGH_BEYOND:
        deals = np.tile(np.arange(len(counts)), (min(chunk, most - dealt), 1))
        beyond, dealt = beyond + reaching(rng.permuted(deals, axis=1)), dealt + len(deals)
    return beyond, dealt, False


def smallest_pvalue(num_clusters: np.ndarray) -> float:
    """Return the chance of the most extreme deal. Groups of one size can swap their clusters."""
    swaps = special.gammaln(np.bincount(num_clusters) + 1).sum()
    return math.exp(swaps - _log_deals(num_clusters))


def too_few_clusters(num_clusters: np.ndarray, level: float) -> bool:
    """Whether no deal at all could reject at this coverage."""
    return smallest_pvalue(num_clusters) >= (1 - level) * (1 - 1e-9)


def _log_deals(num_clusters: np.ndarray) -> float:
    return special.gammaln(num_clusters.sum() + 1) - special.gammaln(num_clusters + 1).sum()


def _every_deal(clusters: range | list[int], num_clusters: list[int]) -> Iterator[tuple[int, ...]]:
    if len(num_clusters) == 1:
        yield tuple(clusters)
        return
    for first in itertools.combinations(clusters, num_clusters[0]):
        rest = sorted({*clusters} - {*first})
        yield from (first + others for others in _every_deal(rest, num_clusters[1:]))
