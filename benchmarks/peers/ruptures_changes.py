"""Changes in the categories' indicators, by the ruptures package with Schwarz's penalty."""

import numpy as np
import ruptures


def ruptures_changes(codes: np.ndarray) -> list[int]:
    """Return the steps that PELT finds, with the segments no shorter than `rp.changes` allows."""
    shares = np.bincount(codes) / len(codes)
    seen = np.flatnonzero(shares)
    # Whitened so, the fall in the squared error at a split is Pearson's statistic.
    signal = (codes[:, None] == seen) / np.sqrt(shares[seen])
    search = ruptures.KernelCPD("linear", min_size=len(codes) // 20).fit(signal)
    # A change adds k - 1 shares and a time.
    return search.predict(pen=len(seen) * np.log(len(codes)))[:-1]
