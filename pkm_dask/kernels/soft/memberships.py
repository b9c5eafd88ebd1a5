"""A model's distances and fuzzy memberships (eq. 4), in float64. A stored model's must never change."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.kernels.assign.nearest import squared_distance
from pkm_dask.kernels.jit.compile import loop
from pkm_dask.kernels.soft.sums import slabs
from pkm_dask.kernels.sparse.nearest import CenterTable

_ENTRIES_AT_ONCE = 2**18


@loop
def _complete_distances(
    X: Array, centers: Array, row_norms: Array, center_norms: Array, products: Array
) -> None:
    """Turn x . c into |x - c|^2, measuring directly wherever the subtraction would lose most digits.

    X (n, D), centers (K, D), row_norms (n,), center_norms (K,). Writes products (n, K).
    """
    for i in range(len(X)):
        for j in range(len(centers)):
            norms = row_norms[i] + center_norms[j]
            estimate = norms - 2 * products[i, j]
            products[i, j] = estimate if estimate > 1e-5 * norms else squared_distance(X, i, centers, j)


def _distance_slabs(X: Matrix, centers: Any) -> Iterator[tuple[slice, Array]]:
    if isinstance(X, SparseRows):
        yield from centers.slabs(X)
        return
    mean = centers.mean(axis=0)
    centers = np.require(centers, np.float64, ["C", "A", "W"])
    offsets = centers - mean
    center_norms = np.square(offsets).sum(axis=1)
    for rows, slab in slabs(X, mean, len(centers)):
        distances = slab @ offsets.T
        _complete_distances(X[rows], centers, np.einsum("ij,ij->i", slab, slab), center_norms, distances)
        yield rows, distances


def distances_to(X: Matrix, centers: Array | CenterTable) -> Array:
    """Euclidean distances, in the type of X. Sparse rows take a `CenterTable`.

    X (n, D), centers (K, D). Writes nothing. Returns (n, K).
    """
    result = np.empty((len(X), len(centers)), X.dtype)
    for rows, squared in _distance_slabs(X, centers):
        result[rows] = np.sqrt(squared, out=squared)
    return result


def memberships_from(distances: Array, m: float) -> Array:
    """Memberships from squared distances.

    distances (n, K). Writes nothing. Returns (n, K).

    Powers of ratios to the least distance stay within [0, 1], however near m is to 1.
    """
    least = distances.min(axis=1, keepdims=True)
    closeness = np.divide(least, distances, out=np.ones_like(distances), where=distances > least)
    closeness **= 1 / (m - 1)
    closeness /= closeness.sum(axis=1, keepdims=True)
    return closeness


def memberships_of(X: Matrix, centers: Array | CenterTable, m: float) -> Array:
    """Memberships, in the type of X. Sparse rows take a `CenterTable`.

    X (n, D), centers (K, D). Writes nothing. Returns (n, K).
    """
    result, size = np.empty((len(X), len(centers)), X.dtype), max(_ENTRIES_AT_ONCE // len(centers), 1)
    for rows, distances in _distance_slabs(X, centers):
        for at in range(0, len(distances), size):
            result[rows][at : at + size] = memberships_from(distances[at : at + size], m)
    return result
