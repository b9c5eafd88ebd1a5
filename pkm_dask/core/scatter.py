"""The scatter matrix, which is the sum of w (x - mean)(x - mean)', and its product with a few vectors."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense

_SLAB_ROWS = 1024


@dataclass(frozen=True)
class Scatter:
    moments: Moments
    matrix: Array

    @classmethod
    def of(cls, X: Matrix, weights: Array, moments: Moments) -> "Scatter":
        matrix = np.zeros((X.shape[1], X.shape[1]))
        for start in range(0, len(X), _SLAB_ROWS):
            slab = dense(X[start : start + _SLAB_ROWS]) - moments.mean
            slab *= np.sqrt(weights[start : start + _SLAB_ROWS, None])
            matrix += slab.T @ slab
        return cls(moments, matrix)

    def __add__(self, other: "Scatter") -> "Scatter":
        moments, apart = self.moments + other.moments, other.moments.mean - self.moments.mean
        between = self.moments.mass * (other.moments.mass / (moments.mass or 1))
        return Scatter(moments, self.matrix + other.matrix + np.outer(between * apart, apart))


def scatter_times(X: Matrix, weights: Array, mean: Array, basis: Array) -> Array:
    """(D, vectors), in float64. Sparse rows are centred after the products."""
    if isinstance(X, SparseRows):
        scores = (X.matrix @ basis - mean @ basis) * weights[:, None]
        return X.matrix.T @ scores - np.outer(mean, scores.sum(axis=0))
    total = np.zeros(basis.shape)
    for start in range(0, len(X), _SLAB_ROWS):
        slab = X[start : start + _SLAB_ROWS] - mean
        total += slab.T @ (slab @ basis * weights[start : start + _SLAB_ROWS, None])
    return total
