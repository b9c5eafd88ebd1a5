"""The measures that need no classes. A weight counts as that many copies of its row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.geometry import lengths_of
from pkm_dask.core.heavy import heavy_among, split_heavy
from pkm_dask.core.sparse_rows import Matrix, SparseRows, sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.assign.nearest import Nearest
from pkm_dask.kernels.stats.members import distance_sums, offset_sums, worst_overlaps

_MOST_DIRECTIONS = 2**22


def sums_directions(n_clusters: int, n_features: int) -> bool:
    """They may save a pass, but double the summary. Beside labelling with many centres, a pass is cheap."""
    return n_clusters * n_features <= _MOST_DIRECTIONS


@dataclass(frozen=True)
class Spreads(Additive):
    """Weighted sums over each cluster's rows, measured from its centre. r is a row's distance from it."""

    offsets: Any
    """(K, D): of x - c. For sparse rows it is a sparse matrix, of x itself."""
    directions: Array | None
    """(K, D): of (x - c) / r, for dense rows, if `sums_directions`."""
    distances: Array
    inverses: Array
    """Of 1 / r."""

    @classmethod
    def of(cls, X: Matrix, weights: Array, nearest: Nearest, centers: Any) -> "Spreads":
        distances = np.sqrt(nearest.squared_distances)
        inverses = weights / np.maximum(distances, 1e-150)
        if isinstance(X, SparseRows):
            offsets, directions = sums_by_label(X, nearest.labels, weights, len(centers)), None
        elif sums_directions(*centers.shape):
            offsets, directions = offset_sums(X, nearest.labels, centers, [weights, inverses])
        else:
            (offsets,), directions = offset_sums(X, nearest.labels, centers, [weights]), None
        return cls(
            offsets,
            directions,
            *(np.bincount(nearest.labels, each, len(centers)) for each in (weights * distances, inverses)),
        )

    def means(self, centers: Array, masses: Array) -> Array:
        """A run that stops on `tol` leaves each centre a little off the mean of its rows."""
        if isinstance(self.offsets, np.ndarray):
            return centers + self.offsets / _divisors(masses)
        means = self.offsets.toarray()
        means /= _divisors(masses)
        means[masses == 0] = centers[masses == 0]
        return means

    def about_means(self, masses: Array) -> Array | None:
        """What `spread_sums` would give, by Taylor's formula. None unless four digits of each are certain."""
        if self.directions is None:
            return None
        shifts = self.offsets / _divisors(masses)
        # The rest of the series lies between zero and this. It is nearer to this, the more features there
        # are.
        rest = np.square(shifts).sum(axis=1) * self.inverses / 2
        if (rest > 1e-4 * self.distances).any():
            return None
        return self.distances - (shifts * self.directions).sum(axis=1) + rest * (1 - 1 / shifts.shape[1])


def _divisors(masses: Array) -> Array:
    return np.where(masses > 0, masses, 1)[:, None]


def spread_sums(block: Block, *, labels_of: Callable[[Block], Array], means: Array) -> Array:
    """For each cluster, the weighted sum of its rows' distances from their mean. Label -1 is in none."""
    rows, labels, weights = block.rows, labels_of(block), block.weights
    if (labels < 0).any():
        labels, weights = np.maximum(labels, 0), frozen(weights * (labels >= 0))
    if not isinstance(rows, SparseRows):
        return distance_sums(rows, weights, labels, means)
    heavy = heavy_among(means)
    (rows, apart), (means, heavy_means) = split_heavy(rows, heavy), split_heavy(means, heavy)
    own = means[rows.for_entries(labels), rows.features]
    squares = (
        rows.row_totals(np.square(rows.values - own) - np.square(own)) + np.square(lengths_of(means))[labels]
    )
    squares = np.maximum(squares, 0) + np.square(apart - heavy_means[labels]).sum(axis=1)
    return np.bincount(labels, weights * np.sqrt(squares), len(means))


def davies_bouldin(means: Array, spreads: Array, masses: Array) -> float | None:
    """The standard definition. It needs two clusters that have weight."""
    filled = np.flatnonzero(masses > 0)
    return float(worst_overlaps(means, spreads, filled, CPU_COUNT).mean()) if len(filled) > 1 else None
