"""The measures that need no classes. SSE is weighted; for the others every row counts once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import lengths_of
from pkm_dask.core.sparse_rows import Matrix, SparseRows, sums_by_label
from pkm_dask.core.summary import Additive
from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.assign.nearest import Nearest
from pkm_dask.kernels.stats.members import distance_sums, offset_sums, worst_overlaps


@dataclass(frozen=True)
class Spreads(Additive):
    """Sums over each cluster's rows, measured from its centre. r is a row's distance from there."""

    offsets: Any
    """(K, D): of x - c. For sparse rows it is a sparse matrix, of x itself."""
    directions: Array | None
    """(K, D): of (x - c) / r, for dense rows."""
    distances: Array
    inverses: Array
    """Of 1 / r."""

    @classmethod
    def of(cls, X: Matrix, nearest: Nearest, centers: Any) -> "Spreads":
        distances = np.sqrt(nearest.squared_distances)
        inverses = 1 / np.maximum(distances, 1e-150)
        if isinstance(X, SparseRows):
            offsets, directions = sums_by_label(X, nearest.labels, np.ones(len(X)), len(centers)), None
        else:
            offsets, directions = offset_sums(X, nearest.labels, centers, [np.ones(len(X)), inverses])
        return cls(
            offsets,
            directions,
            *(np.bincount(nearest.labels, each, len(centers)) for each in (distances, inverses)),
        )

    def means(self, centers: Array, counts: Array) -> Array:
        """A run that stops on `tol` leaves each centre a little off the mean of its rows."""
        if self.directions is not None:
            return centers + self.offsets / np.maximum(counts, 1)[:, None]
        means = self.offsets.toarray()
        means /= np.maximum(counts, 1)[:, None]
        means[counts == 0] = centers[counts == 0]
        return means

    def about_means(self, counts: Array) -> Array | None:
        """What `spread_sums` would give, by Taylor's formula. None unless four digits of each are certain."""
        if self.directions is None:
            return None
        shifts = self.offsets / np.maximum(counts, 1)[:, None]
        # The rest of the series lies between zero and this. It is nearer to this, the more features there
        # are.
        rest = np.square(shifts).sum(axis=1) * self.inverses / 2
        if (rest > 1e-4 * self.distances).any():
            return None
        return self.distances - (shifts * self.directions).sum(axis=1) + rest * (1 - 1 / shifts.shape[1])


def spread_sums(block: Block, *, labels_of: Callable[[Block], Array], means: Array) -> Array:
    """For each cluster, the sum of its rows' distances from their mean."""
    rows, labels = block.rows, labels_of(block)
    if not isinstance(rows, SparseRows):
        return distance_sums(rows, labels, means)
    own = means[rows.for_entries(labels), rows.features]
    squares = (
        rows.row_totals(np.square(rows.values - own) - np.square(own)) + np.square(lengths_of(means))[labels]
    )
    return np.bincount(labels, np.sqrt(np.maximum(squares, 0)), len(means))


def davies_bouldin(means: Array, spreads: Array, counts: Array) -> float | None:
    """The standard definition. It needs two clusters that have rows."""
    means, spreads = means[counts > 0], spreads[counts > 0]
    return float(worst_overlaps(means, spreads).mean()) if len(means) > 1 else None
