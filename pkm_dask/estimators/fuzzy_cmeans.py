"""Fuzzy c-means as a scikit-learn estimator."""

from dataclasses import dataclass
from typing import Any

from pkm_dask.estimators.base import Clusterer
from pkm_dask.settings import Settings


@dataclass(repr=False, eq=False, kw_only=True)
class FuzzyCMeans(Clusterer):
    """Fuzzy c-means: each row belongs to every cluster by a degree.

    It takes the same input as `PKMeans`, and has the same methods and attributes.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    m : float, default=2.0
        The fuzziness, above 1. Near 1 the memberships are nearly one-hot.
    tol : float, default=2e-5
        Stop when no centre moves by more than this share of the centres' distance from the mean.
    init, max_iter, random_state, n_init
        How to start and when to give up, as for `PKMeans`.
    standardize, metric, pca, whiten, kernel, gamma, landmarks, log, column_weights
        The feature map, as for `PKMeans`.
    categorical, missing, feature_dim, block_rows
        How to read X, as for `PKMeans`.
    verbose, checkpoint, checkpoint_every, worker_timeout
        How to run, as for `PKMeans`.

    Attributes
    ----------
    probabilities_ : array of shape (n_samples, n_clusters)
        The memberships. Each row sums to 1.
    objective_history_ : ndarray of shape (n_iter_,)
        The fuzzy objective, by which `n_init` chooses. `inertia_` is the k-means error of `labels_`.

    See Also
    --------
    PKMeans : Minimises the k-means error, and gives each row one cluster.

    Examples
    --------
    >>> import numpy as np
    >>> from pkm_dask import FuzzyCMeans
    >>> X = np.array([[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]])
    >>> model = FuzzyCMeans(2, random_state=0).fit(X)
    >>> model.labels_
    array([0, 0, 0, 1, 1, 1], dtype=int32)
    >>> model.predict_proba([[1, 2], [5.5, 2]]).round(2).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """

    _kind = "FuzzyCMeans"

    m: float = Settings.m

    def _settings(self, **own: Any) -> Settings:
        return super()._settings(solver="fcm")
