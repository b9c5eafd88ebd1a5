"""The per-cluster sums of a dense, soft P."""

from collections.abc import Iterator

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.heavy import heavy_among, split_heavy
from pkm_dask.core.soft import SoftSums
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.kernels.jit.compile import loop

_SLAB_ENTRIES = 2**17


@loop
def normalise(X: Array, mean: Array, factor: float, out: Array) -> None:
    """Shift the rows by the mean, and scale them.

    X (n, D), mean (D,). Writes out (n, D).
    """
    for i in range(len(X)):
        for f in range(X.shape[1]):
            out[i, f] = (X[i, f] - mean[f]) * factor


def slab_rows(n_features: int, n_clusters: int) -> int:
    # Each slab also costs a pass over the centres, which a few hundred rows outweigh.
    return max(min(n_features, n_clusters * 32, 512), _SLAB_ENTRIES // (n_features + n_clusters), 16)


def slabs(X: Array, mean: Array, n_clusters: int) -> Iterator[tuple[slice, Array]]:
    """Runs of rows that fit the cache, as x - mean in float64. Each overwrites the one before.

    X (n, D), mean (D,). Writes nothing. Yields a slice and (its rows, D).
    """
    size = slab_rows(X.shape[1], n_clusters)
    scratch, origin = np.empty((min(size, len(X)), X.shape[1])), np.array(mean)
    for start in range(0, len(X), size):
        rows = slice(start, min(start + size, len(X)))
        slab = scratch[: rows.stop - start]
        normalise(X[rows], origin, 1.0, slab)
        yield rows, slab


def soft_sums(X: Matrix, weights: Array, P: Array, mean: Array) -> SoftSums:
    """Each cluster's sum of w p (x - mean), and its mass.

    X (n, D), weights (n,), P (n, K) in float64, mean (D,). Writes nothing.
    """
    if isinstance(X, SparseRows):
        weighted = P * weights[:, None]
        masses, heavy = weighted.sum(axis=0), heavy_among(mean[None])
        sums = weighted.T @ X.matrix - masses[:, None] * mean
        sums[:, heavy] = weighted.T @ (split_heavy(X, heavy)[1] - mean[heavy])
        return SoftSums(sums, masses)
    total = SoftSums.zero(P.shape[1], X.shape[1])
    for rows, slab in slabs(X, mean, P.shape[1]):
        weighted = P[rows] * weights[rows, None]
        total += SoftSums(weighted.T @ slab, weighted.sum(axis=0))
    return total
