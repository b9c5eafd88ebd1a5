"""The sums over the rows of each cluster that lie beyond a plane through it."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Moves
from pkm_dask.kernels.assign.lloyd import Totals, add_row
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros, padded_copy
from pkm_dask.kernels.jit.compile import loop


@dataclass(frozen=True)
class Planes:
    """For each cluster, the rows with (x - mean) . normal > offset would split off."""

    means: Array
    """(K, D)."""
    normals: Array
    """(K, D)."""
    offsets: Array
    """(K,)."""

    @computed_once
    def prepared(self) -> tuple[Array, Array, Array]:
        """The means and the normals padded, and the offsets. Blocks share them."""
        return padded_copy(self.means), padded_copy(self.normals), np.array(self.offsets)

    __getstate__ = fields_only


@loop
def _add_beyond(
    X: Array, weights: Array, labels: Array, means: Array, normals: Array, offsets: Array, totals: Totals
) -> None:
    """Add each row that lies beyond its cluster's plane to that cluster's totals.

    X (n, D), weights (n,), labels (n,), means (K, D+), normals (K, D+), offsets (K,). Writes totals (K, D+)
    and (K, 2).
    """
    n_features, unused = X.shape[1], v.fill(means, 0)
    for i in range(len(X)):
        j, products = labels[i], v.fill(means, 0)
        for f in range(0, n_features, v.width(means)):
            at = j * means.shape[1] + f
            x = v.subtract(v.load_doubles(X, i * n_features + f, n_features - f), v.load(means, at))
            products = v.add_product(products, x, v.load(normals, at))
        if v.total(products) > offsets[j]:
            add_row(X, i, weights[i], means, j, totals, j, unused)


def sums_beyond(X: Array, weights: Array, labels: Array, planes: Planes) -> Moves:
    """The sums of the rows that would split off, measured from the planes' means.

    X (n, D), weights (n,), labels (n,). Writes nothing.
    """
    means = planes.prepared[0]
    residuals, sizes = aligned_zeros(means, *means.shape), np.zeros((len(means), 2))
    _add_beyond(X, weights, labels, *planes.prepared, (residuals, sizes))
    return Moves(residuals[:, : X.shape[1]], sizes, 0.0, 0, len(X))
