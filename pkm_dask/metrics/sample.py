"""What is too costly to work out on all rows: the silhouette, and a picture."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.heavy import SparsePoints
from pkm_dask.core.scatter import scatter_times
from pkm_dask.core.sparse_rows import Matrix, SparseRows, operand, stacked, sums_by_label
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.soft.memberships import distances_to
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.store.result import Preview

_ROWS, _SLAB_ROWS = 4000, 512
_MAX_ENTRIES = 2**21
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
Labeller = Callable[[Matrix], Array]
"""Gives mapped rows their clusters, or -1."""


def _sample_size(block: Block) -> int:
    wanted = _ROWS if isinstance(block.values, SparseRows) else _MAX_ENTRIES // block.values.shape[1]
    return max(min(_ROWS, wanted), 100)


def _is_drawn(block: Block, chances: Array | float) -> Array:
    """The same rows under any blocks and any k."""
    # Multiples of the golden ratio spread evenly, and fall in step with no period in the data.
    return (block.positions().astype(np.uint64) * _GOLDEN <= chances * 2.0**64) & (block.weights > 0)


def sampled_rows(block: Block, *, n_rows: int) -> Matrix:
    """This block's part of an even sample from `n_rows` rows, without those that have no weight."""
    return block.values[_is_drawn(block, _sample_size(block) / n_rows)]


def _weighted_sample(block: Block, *, mass: float, n_weighted: float) -> tuple[Matrix, Array, Array]:
    """Rows, their weights and their chances. Half are drawn by weight, and half evenly."""
    weights, size = block.weights, _sample_size(block)
    chances = np.minimum(size * (weights / mass + 1 / n_weighted) / 2 + (n_weighted <= size), 1)
    drawn = _is_drawn(block, chances)
    return block.values[drawn], weights[drawn], chances[drawn]


def _distance_sums(rows: Matrix, labels: Array, weights: Array) -> Array:
    """(n, clusters): the weighted sum of each row's distances to the rows of each cluster."""
    starts = range(0, len(rows), _SLAB_ROWS)
    if isinstance(rows, SparseRows):
        points = SparsePoints.of(rows)
        slabs = (np.sqrt(points.squared_distances(rows[at : at + _SLAB_ROWS])) for at in starts)
    else:
        exact = frozen(rows.astype(np.float64))
        slabs = (distances_to(exact[at : at + _SLAB_ROWS], exact) for at in starts)
    return np.concatenate([sums_by_label(slab.T, labels, weights, labels.max() + 1).T for slab in slabs])


def silhouette(sweeper: Sweeper, clusters_of: Labeller, mass: float, n_weighted: float) -> float | None:
    """The mean silhouette, with each weight as that many copies. It needs two clusters."""
    parts = sweeper.collect("silhouette", partial(_weighted_sample, mass=mass, n_weighted=n_weighted))
    rows, weights, chances = map(stacked, zip(*parts, strict=True))
    # Weights that are only shares are first brought to a mean of 1.
    weights = weights / min(mass / n_weighted, 1)
    kept = np.flatnonzero((clusters := clusters_of(rows)) >= 0)
    rows, weights, chances = rows[kept], weights[kept], chances[kept]
    with single_threaded_blas():
        filled, labels = np.unique(clusters[kept], return_inverse=True)
        if len(filled) < 2 or (len(filled) == len(rows) and weights.max() <= 1):
            return None
        sums = _distance_sums(rows, labels, represented := weights / chances)
    masses, own = np.bincount(labels, represented), (np.arange(len(labels)), labels)
    others = masses[labels] - represented + np.maximum(weights - 1, 0)
    within = sums[own] / np.where(others > 0, others, 1)
    sums[own] = np.inf
    beyond = (sums / masses).min(axis=1)
    widths = (beyond - within) / np.maximum(np.maximum(within, beyond), np.finfo(float).tiny)
    return float(np.average(widths * (others > 0), weights=represented))


def preview_of(rows: Matrix, centers: Array, clusters_of: Labeller) -> Preview | None:
    """Without trimmed rows, which would decide the axes."""
    if len(rows) == 0 or not len(kept := np.flatnonzero((clusters := clusters_of(rows)) >= 0)):
        return None
    rows = rows[kept]
    ones = frozen(np.ones(len(rows)))
    moments = moments_of(rows if isinstance(rows, SparseRows) else frozen(rows), ones)
    with single_threaded_blas():
        axes = _leading_axes(partial(scatter_times, rows, ones, moments.mean), rows.shape[1])
        middle = moments.mean @ axes
        points = operand(rows) @ axes - middle
        explained = np.square(points).sum(axis=0) / (moments.total_scatter or 1.0)
        return Preview(points, clusters[kept], centers @ axes - middle, explained)


def _leading_axes(scatter: Callable[[Array], Array], n_features: int) -> Array:
    """(D, 2), by subspace iteration: a full SVD of a wide sample takes seconds. A missing axis is zero."""
    basis = np.random.default_rng(0).standard_normal((n_features, 8))
    for _ in range(6):
        basis = np.linalg.qr(scatter(basis))[0]
    leading = (basis @ np.linalg.eigh(basis.T @ scatter(basis))[1])[:, :-3:-1]
    return np.pad(leading, ((0, 0), (0, 2 - leading.shape[1])))
