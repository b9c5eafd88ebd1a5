"""The heavy features of sparse rows, such as a time beside word counts.

Sparse rows are measured as |x|^2 - 2 x . c + |c|^2, in which a huge feature drowns the digits of the others.
So those few are set apart as dense columns, and measured by their differences.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, operand, sums_by_label

Rows = TypeVar("Rows", bound=Matrix)
_MOST_HEAVY, _HEAVY_RATIO = 256, 1e4
_ROUNDING = 1e-13


def heavy_features(squares: Array) -> Array:
    """The positions of those whose sum of squares dwarfs that of all but the largest few together."""
    n_light = len(squares) - min(_MOST_HEAVY, len(squares) // 8)
    least = squares.min(where=squares > 0, initial=np.inf)
    light = np.partition(squares, n_light - 1)[:n_light].sum()
    return np.flatnonzero(squares > _HEAVY_RATIO * max(light, least))


def heavy_among(points: Matrix) -> Array:
    """The heavy features of some rows or centres."""
    with np.errstate(over="ignore"):
        if isinstance(points, SparseRows):
            squares = np.square(points.values, dtype=np.float64)
            return heavy_features(np.bincount(points.features, squares, points.shape[1]))
        return heavy_features(np.einsum("jf,jf->f", points, points, dtype=np.float64))


def split_heavy(rows: Rows, heavy: Array) -> tuple[Rows, Array]:
    """The rows with zeros for these features, and those features as (n, len(heavy)) in float64."""
    if not len(heavy):
        return rows, np.empty((len(rows), 0))
    is_light = np.ones(rows.shape[1], bool)
    is_light[heavy] = False
    light: Any = (
        rows.with_values(np.where(is_light[rows.features], rows.values, 0))
        if isinstance(rows, SparseRows)
        else np.where(is_light, rows, 0)
    )
    return light, np.ascontiguousarray(dense(rows.take(heavy, axis=1)), np.float64)


def squared_distances(rows: Array, points: Array) -> Array:
    """(n, K), from the differences. For a few features or a few rows."""
    from scipy.spatial.distance import cdist

    return cdist(rows, points, "sqeuclidean")


@dataclass(frozen=True)
class SparsePoints:
    """Sparse points to measure rows against."""

    matrix: Any
    """(D, points): -2 times their light features, transposed."""
    norms: Array
    heavy: Array
    heavy_values: Array

    @classmethod
    def of(cls, points: SparseRows) -> "SparsePoints":
        light, values = split_heavy(points.astype(np.float64), heavy := heavy_among(points))
        return cls((-2 * light.matrix.T).tocsr(), light.row_totals(np.square(light.values)), heavy, values)

    def squared_distances(self, rows: Matrix) -> Array:
        """(n, points) in float64. It is exactly 0 between rows that are equal."""
        light, values = split_heavy(SparseRows.of(operand(rows)).astype(np.float64), self.heavy)
        norms = light.row_totals(np.square(light.values))[:, None] + self.norms
        distances = (light.matrix @ self.matrix).toarray() + norms
        distances[distances < _ROUNDING * norms] = 0
        return distances + squared_distances(values, self.heavy_values) if len(self.heavy) else distances


@dataclass(frozen=True)
class HeavyMoments:
    """The clusters' masses (K,), their means (K, H) on the heavy features, and the error about those."""

    masses: Array
    means: Array
    error: float

    @classmethod
    def of(cls, values: Array, weights: Array, labels: Array, n_clusters: int) -> "HeavyMoments":
        """A row whose label is negative is left out."""
        masses = np.bincount(labels + 1, weights, n_clusters + 1)[1:]
        means = np.zeros((n_clusters, values.shape[1]))
        if not values.size:
            return cls(masses, means, 0.0)
        # The second turn takes the rounding out of the first.
        for _ in range(2):
            sums = sums_by_label(values - means[labels], labels, weights, n_clusters)
            means += sums / np.where(masses > 0, masses, 1)[:, None]
        return cls(
            masses, means, float((weights * (labels >= 0)) @ np.square(values - means[labels]).sum(axis=1))
        )

    def __add__(self, other: "HeavyMoments") -> "HeavyMoments":
        masses, apart = self.masses + other.masses, other.means - self.means
        shares = other.masses / np.where(masses > 0, masses, 1)
        between = float(np.einsum("j,jf,jf->", self.masses * shares, apart, apart))
        return HeavyMoments(masses, self.means + shares[:, None] * apart, self.error + other.error + between)
