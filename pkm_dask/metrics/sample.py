"""What is too costly to work out on all rows: the silhouette, and a picture."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.core.scatter import scatter_times
from pkm_dask.core.sparse_rows import Matrix, SparseRows, operand, stacked
from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.sparse.nearest import nearest_to
from pkm_dask.kernels.stats.moments import moments_of
from pkm_dask.store.result import Preview

_ROWS = 4000
_MAX_ENTRIES = 2**21
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def sampled_rows(block: Block, *, n_rows: int) -> Matrix:
    """This block's part of an even sample from `n_rows` rows, the same under any blocks and any k."""
    wanted = _ROWS if isinstance(block.values, SparseRows) else _MAX_ENTRIES // block.values.shape[1]
    share = max(min(_ROWS, wanted), 100) / n_rows
    # Multiples of the golden ratio spread evenly, and fall in step with no period in the data.
    return block.values[block.positions().astype(np.uint64) * _GOLDEN <= share * 2.0**64]


def silhouette(sweeper: Sweeper, centers: Array, n_rows: int) -> float | None:
    from sklearn import config_context
    from sklearn.metrics import silhouette_score

    rows = stacked(sweeper.collect("silhouette", partial(sampled_rows, n_rows=n_rows)))
    with single_threaded_blas(), config_context(working_memory=32):
        labels = nearest_to(rows, centers).labels
        if not 1 < len(np.unique(labels)) < len(rows):
            return None
        points = rows.matrix if isinstance(rows, SparseRows) else rows - centers.mean(axis=0)
        return float(silhouette_score(points, labels))


def preview_of(rows: Matrix, centers: Array) -> Preview | None:
    if len(rows) == 0:
        return None
    ones = frozen(np.ones(len(rows)))
    moments = moments_of(rows if isinstance(rows, SparseRows) else frozen(rows), ones)
    with single_threaded_blas():
        axes = _leading_axes(partial(scatter_times, rows, ones, moments.mean), rows.shape[1])
        middle = moments.mean @ axes
        points = operand(rows) @ axes - middle
        explained = np.square(points).sum(axis=0) / (moments.total_scatter or 1.0)
        return Preview(points, nearest_to(rows, centers).labels, centers @ axes - middle, explained)


def _leading_axes(scatter: Callable[[Array], Array], n_features: int) -> Array:
    """(D, 2), by subspace iteration: a full SVD of a wide sample takes seconds. A missing axis is zero."""
    basis = np.random.default_rng(0).standard_normal((n_features, 8))
    for _ in range(6):
        basis = np.linalg.qr(scatter(basis))[0]
    leading = (basis @ np.linalg.eigh(basis.T @ scatter(basis))[1])[:, :-3:-1]
    return np.pad(leading, ((0, 0), (0, 2 - leading.shape[1])))
