"""Matrices of clusters by categories, which are sparse if they are large and mostly 0.

Both kinds have NumPy's arithmetic, so the same code serves them. Here is the little that differs.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.csr_array
Index: TypeAlias = np.ndarray | slice

ALL = slice(None)
_ALWAYS_DENSE, _CELLS_PER_ENTRY = 1_000_000, 10
_BLOCK_CELLS = 1_000_000


def is_mostly_empty(shape: tuple[int, ...], entries: int) -> bool:
    return shape[0] * shape[1] > max(_ALWAYS_DENSE, _CELLS_PER_ENTRY * entries)


def compact(matrix: Any) -> Matrix:
    """Return any of SciPy's formats as the kind that suits it."""
    if not sparse.issparse(matrix):
        return matrix
    return matrix.tocsr() if is_mostly_empty(matrix.shape, matrix.nnz) else matrix.toarray()


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def tally(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Matrix:
    """Count how often each cell is named."""
    if is_mostly_empty(shape, len(rows)):
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    counts = np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1])
    return counts.reshape(shape).astype(float)


def stacked(matrices: Sequence[Matrix], axis: int = 0) -> Matrix:
    if not any(map(sparse.issparse, matrices)):
        return np.concatenate(matrices, axis)
    return compact((sparse.hstack if axis else sparse.vstack)([*map(sparse.csr_array, matrices)]))


def row_sums(matrix: Matrix) -> np.ndarray:
    # A product is several times as fast as a sum over a short axis.
    return matrix @ np.ones(matrix.shape[1])


def row_shares(counts: Matrix) -> Matrix:
    if isinstance(counts, np.ndarray):
        return counts / row_sums(counts)[:, None]
    # SciPy would multiply by the reciprocal, and then n / n need not be 1.
    shares = counts.data / row_sums(counts).repeat(np.diff(counts.indptr))
    return sparse.csr_array((shares, counts.indices, counts.indptr), counts.shape)


def summed(matrix: Matrix, into: np.ndarray, weights: np.ndarray) -> Matrix:
    """Add each row, times its weight, to the row of the result that `into` names."""
    return compact(sparse.csc_array((weights, into, np.arange(len(into) + 1))) @ matrix)


def block(matrix: Matrix, rows: Index = ALL, columns: Index = ALL) -> np.ndarray:
    """Return these rows and columns in full. A dense matrix may have leading axes."""
    if isinstance(matrix, np.ndarray):
        return matrix[..., columns][..., rows, :]
    return matrix[rows][:, columns].toarray()


def row_blocks(count: int, width: int) -> Iterator[np.ndarray]:
    """Cut so many rows into runs that are small enough to hold in full."""
    size = max(_BLOCK_CELLS // width, 1)
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


class Residuals(NamedTuple):
    """`matrix - left @ right`, which would fill a sparse matrix if it were worked out."""

    matrix: Matrix
    left: Matrix
    right: np.ndarray

    def rows(self, chosen: Index = ALL) -> np.ndarray:
        return block(self.matrix, chosen) - self.left[chosen] @ self.right

    @property
    def transposed(self) -> "Residuals":
        return Residuals(compact(self.matrix.T), self.right.T, dense(self.left).T)

    def scaled(self, by_row: np.ndarray, by_column: np.ndarray | float = 1.0) -> "Residuals":
        matrix, left = self.matrix * by_row[:, None] * by_column, self.left * by_row[:, None]
        return Residuals(compact(matrix), compact(left), self.right * by_column)

    def column_squares(self) -> np.ndarray:
        matrix, left, right = self
        if isinstance(matrix, np.ndarray):
            return np.einsum("ij,ij->j", values := self.rows(), values)
        own = (matrix**2).sum(0)
        squares = own + (right * (left.T @ left @ right - 2 * dense(left.T @ matrix))).sum(0)
        return np.where(squares > 1e-12 * own, squares, 0)

    def squared_gram(self) -> float:
        """Return the sum of the squared inner products of the rows, or as well of the columns."""
        matrix, left, right = self
        if isinstance(matrix, np.ndarray):
            values = self.rows()
            gram = values.T @ values if len(values) > values.shape[1] else values @ values.T
            return float(np.vdot(gram, gram))
        if matrix.shape[0] < matrix.shape[1]:
            return self.transposed.squared_gram()
        left = dense(left)
        columns, crossed, total = matrix.T.tocsr(), matrix.T @ left, 0.0
        rest = crossed - right.T @ (left.T @ left)
        for rows in row_blocks(*columns.shape[:1] * 2):
            gram = dense(columns[rows] @ matrix) - rest[rows] @ right - right.T[rows] @ crossed.T
            total += float(np.vdot(gram, gram))
        return total
