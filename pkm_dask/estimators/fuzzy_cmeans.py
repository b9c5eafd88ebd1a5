"""Fuzzy c-means as a scikit-learn estimator."""

from dataclasses import dataclass
from typing import Any

from pkm_dask.estimators.base import Clusterer
from pkm_dask.settings import Settings


@dataclass(repr=False, eq=False, kw_only=True)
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

    _kind = "FuzzyCMeans"

    m: float = Settings.m

    def _settings(self, **own: Any) -> Settings:
        return super()._settings(solver="fcm")
