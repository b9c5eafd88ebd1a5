"""Which of one set of centres corresponds to which of another, without a K x K matrix."""

import numpy as np

from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.nearest import nearest_centers


def order_of(given: Array, centers: Array) -> Array:
    """Each centre takes the number of the nearest given one that is still free, the closest pairs first."""
    order, free, waiting = np.empty(len(given), np.intp), np.arange(len(given)), np.arange(len(centers))
    while len(waiting):
        nearest = nearest_centers(centers[waiting], given[free])
        closest_first = np.argsort(nearest.squared_distances, kind="stable")
        taken, first = np.unique(nearest.labels[closest_first], return_index=True)
        order[free[taken]] = waiting[closest_first[first]]
        free, waiting = np.delete(free, taken), np.delete(waiting, closest_first[first])
    return order
