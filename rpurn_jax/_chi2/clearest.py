"""The one difference that a verdict names, and that its plot must therefore show."""

import numpy as np

from rpurn_jax._chi2.result import Chi2Result

_MOST_CLUSTERS = 20
_UNUSUAL_RESIDUAL = 2


def furthest_clusters(test: Chi2Result) -> np.ndarray:
    """Return the positions of the clusters with the smallest p-values, the smallest first."""
    return test.clusters["pvalue"].to_numpy().argsort(kind="stable")[:_MOST_CLUSTERS]


def clearest_cell(test: Chi2Result) -> tuple[int, int]:
    """Return the positions of a cluster, from among the furthest, and of a category."""
    assert test.expected is not None
    rows, (_, k) = np.sort(furthest_clusters(test)), test.expected.shape
    frequencies = test.intervals["frequency"].to_numpy().reshape(-1, k)[rows]
    gaps = abs(frequencies - test.expected.to_numpy()[rows])
    surprise = np.nan_to_num(abs(test.residuals.to_numpy()[rows]))
    # The largest gap that is beyond chance, or else the one that comes nearest to that.
    clear = surprise > _UNUSUAL_RESIDUAL
    place, column = divmod(int((gaps * clear if clear.any() else surprise).argmax()), k)
    # Two categories mirror each other, and the plots show the second.
    return int(rows[place]), 1 if k == 2 else column
