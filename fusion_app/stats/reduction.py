"""Principal components of rows that arrive a block at a time (Smith et al. 2014)."""

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import blas_for_gram

BLOCK_COLUMNS = 2048


def column_blocks(n_columns: int) -> list[slice]:
    """Slices that keep the temporary arrays of a pass over the columns small."""
    return [slice(start, start + BLOCK_COLUMNS) for start in range(0, n_columns, BLOCK_COLUMNS)]


def pooled_covariance(values: Array, weights: Array) -> Array:
    """The weighted mean outer product of the columns, precise enough to show a lost dimension."""
    covariance = np.zeros((len(values), len(values)))
    with blas_for_gram(len(values)):
        for columns in column_blocks(values.shape[1]):
            block = values[:, columns] * np.sqrt(weights[columns])
            covariance += block @ block.T
    return np.asarray(covariance / weights.sum())


class IncrementalReduction:
    """The strongest row combinations of a stack of blocks, in memory that does not grow.

    `rows` is always an orthonormal combination of the rows added, so white noise stays white.
    It is their exact PCA for as long as they number at most `max_rows`.

    Parameters
    ----------
    max_rows : int
    weights : (columns,) array
        Each column's weight in the covariance.

    Attributes
    ----------
    rows : (at most max_rows, columns) float32 array
        Strongest first.
    eigenvalues : array
        The weighted mean square of each of `rows`.
    sum_of_squares : (columns,) array
        Of everything added.
    n_rows_added : int
    """

    def __init__(self, max_rows: int, weights: Array) -> None:
        self._storage = np.zeros((max_rows, len(weights)), dtype=np.float32)
        self._root_weights = np.sqrt(weights / weights.sum())
        self.rows: Array = self._storage[:0]
        self.eigenvalues: Array = np.empty(0)
        self.sum_of_squares: Array = np.zeros(len(weights))
        self.n_rows_added = 0

    def add(self, block: Array) -> None:
        """Take in a (rows, columns) array."""
        size = len(self.rows) + len(block)
        gram = np.zeros((size, size))
        with blas_for_gram(size):
            for columns in column_blocks(block.shape[1]):
                stacked = np.vstack([self.rows[:, columns], block[:, columns]], dtype=np.float64)
                stacked *= self._root_weights[columns]
                gram += stacked @ stacked.T
            eigenvalues, axes = np.linalg.eigh(gram)
        n_kept = min(size, len(self._storage))
        strongest = np.ascontiguousarray(axes.T[::-1][:n_kept], dtype=np.float32)
        for columns in column_blocks(block.shape[1]):
            stacked = np.vstack([self.rows[:, columns], block[:, columns]], dtype=np.float32)
            self._storage[:n_kept, columns] = strongest @ stacked
        self.rows = self._storage[:n_kept]
        self.eigenvalues = eigenvalues[::-1][:n_kept]
        self.sum_of_squares += np.einsum("ij,ij->j", block, block, dtype=np.float64)
        self.n_rows_added += len(block)
