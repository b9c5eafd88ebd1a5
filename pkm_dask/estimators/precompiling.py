"""Compile the kernels ahead of their use, by small fits that take each path."""

import warnings

import numpy as np
from scipy import sparse

from pkm_dask.core.arrays import frozen
from pkm_dask.estimators import FuzzyCMeans, PKMeans
from pkm_dask.events import Listener, Stage
from pkm_dask.kernels.assign import nearest, tiles
from pkm_dask.kernels.assign.ranked import ranked_centers
from pkm_dask.kernels.stats import members
from pkm_dask.kernels.stats.one_hot import one_hot_frame

# Rows, features and an estimator: small, wide, a working set, many clusters, a stream, and the other solvers.
_FITS = (
    (1000, 4, PKMeans(3)),
    (200, 100, PKMeans(3)),
    (70_000, 4, PKMeans(3, init="sample")),
    (40_000, 8, PKMeans(300, init="sample", effort="fast")),
    (33_000, 128, PKMeans(256, effort="fast")),
    (600, 2, PKMeans(300, relocate=False)),
    (1000, 2, PKMeans(2, solver="fmsagp")),
    (200, 4, FuzzyCMeans(3)),
    (4000, 4, PKMeans(3, balance=True, trim=0.01, effort="fast")),
    (200, 4, PKMeans(3, metric="cosine", pca=2)),
)
_SPARSE_FITS = (
    PKMeans(3),
    PKMeans(3, metric="cosine"),
    PKMeans(3, kernel="rbf"),
    PKMeans(3, balance=True),
    FuzzyCMeans(3),
)


def compile_kernels(listener: Listener) -> None:
    for dtype in (np.float32, np.float64):
        listener(Stage(f"compiling for {dtype.__name__} data"))
        nearest.loops_of(np.dtype(dtype), tiles.PRODUCT)
        for n_rows, n_features, estimator in _FITS:
            X = frozen(np.random.default_rng(0).random((n_rows, n_features)).astype(dtype))
            with warnings.catch_warnings(action="ignore"):
                estimator.set_params(random_state=0).fit(X).transform(X[:2])
        rows = sparse.random_array((200, 100), density=0.1, format="csr", dtype=dtype)
        for estimator in _SPARSE_FITS:
            with warnings.catch_warnings(action="ignore"):
                estimator.set_params(random_state=0).fit(rows).transform(rows[:2])
        ranked_centers(X, X[:20], 2)
        # What only the command needs, to score and write a result.
        labels, centers = np.zeros(len(X), np.int32), np.ones((2, X.shape[1]))
        members.offset_sums(X, labels, centers, [np.ones(len(X))])
        members.distance_sums(X, frozen(np.ones(len(X))), labels, centers)
        members.worst_overlaps(centers, np.ones(2))
        one_hot_frame(labels, 0, (len(labels), 2), dtype)
