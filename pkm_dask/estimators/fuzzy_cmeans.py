"""Fuzzy c-means as a scikit-learn estimator."""

from typing import Any, Literal

import numpy as np

from pkm_dask.estimators.base import Clusterer
from pkm_dask.settings import DEFAULT_FUZZINESS, DEFAULT_TOL


class FuzzyCMeans(Clusterer):
    """Fuzzy c-means: each row belongs to every cluster by a degree.

    It takes the same input as `PKMeans`, which describes the parameters and attributes not listed here.

    Parameters
    ----------
    m : float
        The fuzziness, above 1. Near 1 the memberships are nearly one-hot.
    tol : float
        Stop when no centre moves by more than this share of the centres' distance from the mean.

    Attributes
    ----------
    probabilities_ : array of shape (n_samples, n_clusters)
        The memberships. Each row sums to 1.
    objective_history_ : ndarray of shape (n_iter_,)
        The fuzzy objective, by which `n_init` chooses. `inertia_` is the k-means error of `labels_`.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        m: float = DEFAULT_FUZZINESS,
        init: Any = "auto",
        tol: float = DEFAULT_TOL,
        max_iter: int | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        n_init: int | Literal["auto"] = "auto",
        standardize: bool = False,
        missing: Literal["error", "drop"] = "error",
        feature_dim: str | int | None = None,
        block_rows: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.m = m
        self.init = init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_init = n_init
        self.standardize = standardize
        self.missing = missing
        self.feature_dim = feature_dim
        self.block_rows = block_rows
        self.verbose = verbose

    def _solver_settings(self) -> dict[str, Any]:
        return {"solver": "fcm", "m": self.m}
