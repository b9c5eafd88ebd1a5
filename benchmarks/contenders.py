"""Each library with its default settings, as a function from rows, k and a seed to centres."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from harness import timed
from numpy.typing import NDArray

Fit = Callable[[Any, int, int], NDArray[Any]]
EFFORTS = {"fast": "pkm-dask, fast", "default": "pkm-dask", "best": "pkm-dask, best"}
TRAIN_ONLY = ("superkmeans", "lance")
"""They return centres and no labels."""
E_MEANS = {2: "e-means-2", 5: "e-means-5"}
"""By the number of passes."""


def _estimator(kind: Any, **options: Any) -> Fit:
    return lambda X, k, seed: np.asarray(
        kind(n_clusters=k, random_state=seed, **options).fit(X).cluster_centers_
    )


def _faiss(X: NDArray[Any], k: int, seed: int) -> NDArray[Any]:
    import faiss

    model, rows = (
        faiss.Kmeans(X.shape[1], k, seed=seed, min_points_per_centroid=1),
        X.astype("f4", copy=False),
    )
    model.train(rows)
    # It trains on a sample. The others label every row as part of their fit.
    model.assign(rows)
    return model.centroids


def _e_means(X: NDArray[Any], k: int, seed: int, n_passes: int) -> NDArray[Any]:
    """It also gives labels, though not exact ones, so it is not charged for a labelling."""
    from faiss.contrib.e_means import NumpyEmeans

    return NumpyEmeans(X.shape[1], k, nepochs=n_passes, seed=seed).train(X.astype("f4", copy=False))[0]


def _superkmeans(X: NDArray[Any], k: int, seed: int) -> NDArray[Any]:
    from superkmeans import SuperKMeans

    return SuperKMeans(k, X.shape[1], seed=seed).train(X.astype("f4", copy=False))


def _lance(X: NDArray[Any], k: int, seed: int) -> NDArray[Any]:
    """It takes no seed."""
    from lance.util import KMeans

    model = KMeans(k)
    model.fit(X.astype("f4", copy=False))
    return model.centroids.to_numpy_ndarray()


def contender(name: str) -> Fit:
    """Only the named library is imported."""
    warnings.simplefilter("ignore")
    match name:
        case "pkm-dask" | "pkm-dask, fast" | "pkm-dask, best":
            from pkm_dask import PKMeans

            return _estimator(PKMeans, effort=name.partition(", ")[2] or "default")
        case "intelex":
            from sklearnex.cluster import KMeans

            return _estimator(KMeans)
        case "superkmeans":
            return _superkmeans
        case "lance":
            return _lance
        case "scikit-learn" | "scikit-learn-x10":
            from sklearn.cluster import KMeans

            return _estimator(KMeans, n_init=10 if name.endswith("x10") else "auto")
        case "minibatch":
            from sklearn.cluster import MiniBatchKMeans

            return _estimator(MiniBatchKMeans)
        case "bkmeans":
            from bkmeans import BKMeans

            return _estimator(BKMeans)
        case "dask-ml":
            from dask_ml.cluster import KMeans

            return _estimator(KMeans)
        case "faiss":
            return _faiss
        case "e-means-2" | "e-means-5":
            return partial(_e_means, n_passes=int(name[-1]))
    raise SystemExit(f"There is no contender {name!r}.")


def warm_up(fit: Fit, dtype: Any, wrap: Callable[[Any], Any] = lambda rows: rows) -> None:
    """Load, or compile, whatever a first call needs."""
    fit(wrap(np.random.default_rng(0).random((400, 8)).astype(dtype)), 4, 0)


def within(limit: float, fit: Fit, *arguments: Any) -> tuple[float, NDArray[Any] | None]:
    """The seconds, and the centres unless the limit came first. The fit then ends with its process."""
    ended, failures = [], []
    threading.excepthook = lambda failure: failures.append(failure.exc_value)
    fitting = threading.Thread(target=lambda: ended.append(timed(fit, *arguments)), daemon=True)
    fitting.start()
    fitting.join(limit)
    if failures:
        raise RuntimeError(f"failed with {type(failures[0]).__name__}") from failures[0]
    return ended[0] if ended else (limit, None)


def labelling_seconds(X: NDArray[Any], centers: NDArray[Any]) -> float:
    """One exact labelling by pkm-dask's own `predict`, which is faster than a matrix product."""
    from pkm_dask import PKMeans

    model = PKMeans(len(centers), init=centers, max_iter=1).fit(centers)
    model.predict(X[:1000])
    return min(timed(model.predict, X)[0] for _ in range(2))


def true_sse(X: NDArray[Any], centers: NDArray[Any]) -> float:
    """On all rows, in float64, by no contender's code."""
    origin = centers.mean(axis=0, dtype=float)
    centers, total = centers - origin, 0.0
    for start in range(0, len(X), 4096):
        rows = X[start : start + 4096] - origin
        nearest = (np.square(centers).sum(axis=1) - 2 * rows @ centers.T).argmin(axis=1)
        total += np.square(rows - centers[nearest]).sum()
    return float(total)


@contextmanager
def local_client(n_workers: int, **options: Any) -> Iterator[Any]:
    """Single-threaded worker processes on loopback."""
    from distributed import Client, LocalCluster

    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=n_workers, threads_per_worker=1, **quiet, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client
