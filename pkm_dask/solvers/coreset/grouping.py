"""Dividing weighted points into many small groups, quickly, and never across given regions."""

import math

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, sums_by_label
from pkm_dask.kernels.assign.nearest import nearest_centers
from pkm_dask.kernels.stats.moments import moments_of, squared_lengths

# For more groups, a region is first cut into the square root of their number.
_MOST_AT_ONCE = 256
_STEPS, _TRAINING_ROWS = 3, 8
_SLAB_ROWS = 4096
# A region's groups grow by this power of its error.
_SHARE_POWER = 0.7


def group_means(points: Matrix, labels: Array, weights: Array) -> Matrix:
    """The weighted mean of each group, sparse for sparse points. `labels` number them without gaps."""
    masses = np.bincount(labels, weights)
    means = sums_by_label(points, labels, weights / masses[labels], len(masses))
    return (SparseRows.of(means) if isinstance(points, SparseRows) else means).astype(points.dtype)


def squares_from(points: Matrix, others: Matrix, labels: Array) -> Array:
    """The squared distance of each point from the one of the `others` that its label names."""
    squares = np.empty(len(points))
    if isinstance(points, SparseRows) and isinstance(others, SparseRows):
        values = points.values.astype(np.float64)
        facing = others.matrix[points.for_entries(labels), points.features] if len(values) else values
        own = others.row_totals(np.square(others.values, dtype=np.float64))
        return np.maximum(own[labels] + points.row_totals(values * (values - 2 * facing)), 0)
    for start in range(0, len(points), _SLAB_ROWS):
        some = slice(start, start + _SLAB_ROWS)
        gaps = np.subtract(dense(points[some]), dense(others[labels[some]]), dtype=np.float64)
        squares[some] = np.einsum("if,if->i", gaps, gaps)
    return squares


def group_labels(
    points: Matrix, weights: Array, regions: Array, count: int, rng: np.random.Generator
) -> Array:
    """Labels without gaps, for about `count` groups. Each region gets at least one.

    points (n, D), weights (n,) above zero, regions (n,).
    """
    _, regions, sizes = np.unique(regions, return_inverse=True, return_counts=True)
    errors = np.bincount(
        regions, weights * squares_from(points, group_means(points, regions, weights), regions)
    )
    labels, n_groups = np.empty(len(points), np.intp), 0
    members = np.split(np.argsort(regions, kind="stable"), np.cumsum(sizes)[:-1])
    for rows, share in zip(members, _shares(errors, sizes, count), strict=True):
        labels[rows] = n_groups + (own := _split(points[rows], weights[rows], share, rng))
        n_groups += own.max() + 1
    return labels


def _shares(errors: Array, sizes: Array, count: int) -> list[int]:
    """The groups of each region. What one cannot use, for want of points, goes to the others."""
    wanted, low, high = (errors / (errors.max() or 1)) ** _SHARE_POWER, 0.0, 2.0**20 * count
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(middle * wanted, 1, sizes).sum() <= count else (low, middle)
    return np.clip(low * wanted, 1, sizes).astype(int).tolist()


def _split(points: Matrix, weights: Array, count: int, rng: np.random.Generator) -> Array:
    if count == 1 or count >= len(points):
        return np.arange(len(points)) * (count > 1)
    if count > _MOST_AT_ONCE:
        regions = _split(points, weights, math.isqrt(count), rng)
        return group_labels(points, weights, regions, count, rng) if regions.any() else regions
    # Half by weight and half by error, so that a few far points get a group of their own.
    points, weights = points if isinstance(points, SparseRows) else frozen(points), frozen(weights)
    moments = moments_of(points, weights)
    squares = squared_lengths(points, moments.mean, np.full(points.shape[1], 1 / moments.spread))
    chances = weights / moments.mass * (1 + squares)
    with np.errstate(divide="ignore", over="ignore"):
        drawn = np.argsort(rng.exponential(size=len(points)) / chances, kind="stable")[
            : _TRAINING_ROWS * count
        ]
    centers, training = points[drawn[:count]], points[drawn]
    for _ in range(_STEPS):
        centers = group_means(training, _nearest(training, centers), weights[drawn])
    return _nearest(points, centers)


def _nearest(points: Matrix, centers: Matrix) -> Array:
    """Numbered without gaps."""
    if isinstance(points, SparseRows) and isinstance(centers, SparseRows):
        halves, columns = centers.row_totals(np.square(centers.values)) / 2, centers.matrix.T.tocsr()
        slabs = (points.matrix[at : at + _SLAB_ROWS] for at in range(0, len(points), _SLAB_ROWS))
        labels = np.concatenate([((slab @ columns).toarray() - halves).argmax(axis=1) for slab in slabs])
    else:
        labels = nearest_centers(frozen(dense(points)), dense(centers)).labels
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
