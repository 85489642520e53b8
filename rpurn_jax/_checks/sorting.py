"""Signs that rows were sorted by category, and so are not in time order."""

import numpy as np
from scipy import special

from rpurn_jax._data.sequences import Sequences

_ADVICE = (
    "The rows may be sorted by category and not in time order. That looks like very strong "
    "memory, and would make the fit and the corrected test meaningless."
)


def sorting_warnings(data: Sequences) -> list[str]:
    changes = np.append(False, data.codes[1:] != data.codes[:-1])
    changes[data.starts] = False
    returns = changes.sum() - ((data.counts > 0).sum(1) - 1).sum()
    # A very sticky urn also makes few runs, but not in one order in many clusters.
    few_clusters = len(data.lengths) < 20 and len(data.codes) >= 30
    if few_clusters and changes.any() and returns == 0:
        return [f"No cluster ever returns to a category that it has left. {_ADVICE}"]
    if data.ties is not None and _one_way(data, changes & data.ties):
        return [f"Among rows with the same time, the categories come in a fixed order. {_ADVICE}"]
    if _one_way(data, changes):
        return [f"The categories follow one another in a fixed order. {_ADVICE}"]
    return []


def _one_way(data: Sequences, changes: np.ndarray) -> bool:
    """Return whether changes from i to j far outnumber those from j to i, as no urn's do."""
    at = np.flatnonzero(changes)
    before, after = data.codes[at - 1].astype(int), data.codes[at].astype(int)
    pairs = np.minimum(before, after) * data.num_colours + np.maximum(before, after)
    _, pair, totals = np.unique(pairs, return_inverse=True, return_counts=True)
    net = np.bincount(pair, np.sign(after - before))
    if not len(at) or abs(net).sum() < 0.6 * len(at):
        return False
    # Bowker's test of symmetry.
    return bool(special.chdtrc(len(totals), (net**2 / totals).sum()) < 1e-4)
