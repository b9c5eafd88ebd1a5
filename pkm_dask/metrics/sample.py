"""What is too costly to work out on all rows: the silhouette, and a picture."""

from functools import partial

import numpy as np

from pkm_dask.engine.blocks import Block
from pkm_dask.engine.sweep import Sweeper
from pkm_dask.kernels.blas import single_threaded_blas
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.nearest import nearest_centers
from pkm_dask.store.result import Preview

_ROWS = 4000
_MAX_ENTRIES = 2**21
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def sampled_rows(block: Block, *, n_rows: int) -> Array:
    """This block's part of an even sample from `n_rows` rows, the same under any blocks and any k."""
    share = max(min(_ROWS, _MAX_ENTRIES // block.X.shape[1]), 100) / n_rows
    # Multiples of the golden ratio spread evenly, and fall in step with no period in the data.
    return block.X[block.positions().astype(np.uint64) * _GOLDEN <= share * 2.0**64]


def silhouette(sweeper: Sweeper, centers: Array, n_rows: int) -> float | None:
    from sklearn import config_context
    from sklearn.metrics import silhouette_score

    rows = np.concatenate(sweeper.collect("silhouette", partial(sampled_rows, n_rows=n_rows)))
    with single_threaded_blas(), config_context(working_memory=32):
        labels = nearest_centers(rows, centers).labels
        if not 1 < len(np.unique(labels)) < len(rows):
            return None
        return float(silhouette_score(rows - centers.mean(axis=0), labels))


def preview_of(rows: Array, centers: Array) -> Preview | None:
    if len(rows) == 0:
        return None
    mean = rows.mean(axis=0, dtype=np.float64)
    centered = rows - mean
    with single_threaded_blas():
        axes = _leading_axes(centered)
        points = centered @ axes
        explained = np.square(points).sum(axis=0) / (np.einsum("if,if->", centered, centered) or 1.0)
        return Preview(points, nearest_centers(rows, centers).labels, (centers - mean) @ axes, explained)


def _leading_axes(centered: Array) -> Array:
    """(D, 2), by subspace iteration: a full SVD of a wide sample takes seconds. A missing axis is zero."""
    basis = np.random.default_rng(0).standard_normal((centered.shape[1], 8))
    for _ in range(6):
        basis = np.linalg.qr(centered.T @ (centered @ basis))[0]
    leading = (basis @ np.linalg.svd(centered @ basis, full_matrices=False)[2].T)[:, :2]
    return np.pad(leading, ((0, 0), (0, 2 - leading.shape[1])))
