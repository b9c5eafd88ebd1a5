"""The sums over the rows of each cluster that lie beyond a plane through it."""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Moves
from pkm_dask.kernels.assign.lloyd import Totals, add_row
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import padded_copy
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
            add_row(X, i, weights[i], means, j, totals, unused)


def sums_beyond(X: Array, weights: Array, labels: Array, planes: Planes) -> Moves:
    """The sums of the rows that would split off, measured from the planes' means.

    X (n, D), weights (n,), labels (n,). Writes nothing.
    """
    residuals, sizes = padded_copy(np.zeros(planes.means.shape)), np.zeros((len(planes.means), 2))
    _add_beyond(
        X,
        weights,
        labels,
        padded_copy(planes.means),
        padded_copy(planes.normals),
        np.array(planes.offsets),
        (residuals, sizes),
    )
    return Moves(residuals[:, : X.shape[1]], sizes, 0.0, 0, len(X))
