"""A quick clustering, for dividing rows or centres into regions."""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Partition
from pkm_dask.kernels.assign.first_pass import assign


def coarse_centers(X: Array, weights: Array, count: int, n_steps: int, rng: np.random.Generator) -> Array:
    """From rows drawn by weight. In many dimensions, k-means++ would spend centres on lone far rows."""
    waits = rng.exponential(size=len(X)) / weights
    centers = X[np.resize(np.argsort(waits, kind="stable"), count)].astype(np.float64)
    for _ in range(n_steps):
        centers = Partition.counted(centers, assign(X, weights, centers)[1]).means
    return centers
