"""The equal-weighted cosine test of econometrics, for categories."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, stats


def cosine_pvalue(paths: Sequence[np.ndarray], statistic: float, df: int) -> float:
    """Divide Pearson's statistic by the mean square of each path's first 0.4 N^(2/3) cosines."""
    colours, counts = np.unique(np.concatenate(paths), return_counts=True)
    whitened = ((x[:, None] == colours) / np.sqrt(counts / counts.sum()) for x in paths)
    slow = np.concatenate(
        [fft.dct(x, norm="ortho", axis=0)[1 : 1 + int(0.4 * len(x) ** (2 / 3))] for x in whitened]
    )
    own_df = len(slow) * (len(colours) - 1)
    return float(stats.f.sf(statistic / df / ((slow**2).sum() / own_df), df, own_df))
