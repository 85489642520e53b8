"""Whether terms separate the categories, so that the likelihood rises for ever along them.

Each function takes the pairs of a category and a row of terms that occur, sorted by category.
"""

import numpy as np
from scipy import optimize

# Each category costs a few linear programmes, whose time grows quickly with the terms.
_MOST_TERMS, _MOST_CATEGORIES = 64, 10
_ADDED, _TOLERANCE = 200, 1e-7


def threshold(
    values: np.ndarray, codes: np.ndarray
) -> tuple[float, float, np.ndarray, np.ndarray] | None:
    """Return the ends of a gap that no category crosses, and the categories below and above it."""
    seen, starts = np.unique(codes, return_index=True)
    least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    order = np.lexsort((most, least))
    reached, following = np.maximum.accumulate(most[order])[:-1], least[order][1:]
    if not (gaps := reached <= following).any():
        return None
    i = gaps.argmax()
    return reached[i], following[i], seen[order[: i + 1]], seen[order[i + 1 :]]


def separating_terms(
    values: np.ndarray, rows: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, int] | None:
    """Return terms of which some sum parts one of the leading categories from the rest, and it."""
    seen, sizes = np.unique(codes, return_counts=True)
    if not 1 < values.shape[1] <= _MOST_TERMS or len(seen) < 2:
        return None
    x = np.column_stack([np.ones(len(values)), (values - values.mean(0)) / values.std(0)])
    leading = seen[np.argsort(-sizes, kind="stable")]
    for code in leading[: _MOST_CATEGORIES if len(seen) > 2 else 1]:
        if (weights := _plane(x, rows, np.where(codes == code, 1.0, -1.0))) is not None:
            return np.flatnonzero(abs(weights[1:]) > 1e-3 * abs(weights[1:]).max()), code
    return None


def _plane(x: np.ndarray, rows: np.ndarray, signs: np.ndarray) -> np.ndarray | None:
    """Return weights that put no row on the wrong side of 0, and some on the right side.

    The programme maximises the summed margins. It heeds only rows that have been on the wrong side,
    so its size does not grow with the data.
    """
    total, heeded = np.bincount(rows, signs, len(x)) @ x, np.zeros(len(rows), bool)
    while True:
        sides = signs[heeded, None] * x[rows[heeded]]
        weights = optimize.linprog(-total, -sides, np.zeros(len(sides)), bounds=(-1, 1)).x
        if weights is None or (margins := signs * (x @ weights)[rows]).max() < 1e3 * _TOLERANCE:
            return None
        if not len(wrong := np.flatnonzero((margins < -_TOLERANCE) & ~heeded)):
            return weights
        # From the worst to the mildest, since the worst are often alike.
        heeded[wrong[np.argsort(margins[wrong])][:: 1 + len(wrong) // _ADDED]] = True
