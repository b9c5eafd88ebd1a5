"""Cluster numbers that follow from where the centres are, not from the path that led there."""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.kernels.assign.nearest import nearest_centers


def standard_order(centers: Array) -> Array:
    """Along one fixed direction, so that rounding does not change the order, and repeated centres last.

    No two features count in a rational ratio, so centres on a grid do not tie.
    """
    direction = 1 + np.sin(np.arange(1, centers.shape[1] + 1)) / 2
    # From a middling centre, since one that lies far off would carry their mean with it.
    middle = centers[np.argsort((centers * direction).sum(axis=1), kind="stable")[len(centers) // 2]]
    places = ((centers - middle) * direction).sum(axis=1)
    is_repeat = np.ones(len(centers), bool)
    is_repeat[np.unique(places, return_index=True)[1]] = False
    return np.lexsort((places, is_repeat))


def order_of(given: Array, centers: Array) -> Array:
    """Each centre takes the number of the nearest given one that is still free, the closest pairs first.

    With fewer centres than given ones, a number that none takes has -1.
    """
    order, free, waiting = np.full(len(given), -1), np.arange(len(given)), np.arange(len(centers))
    while len(waiting):
        nearest = nearest_centers(centers[waiting], given[free])
        closest_first = np.argsort(nearest.squared_distances, kind="stable")
        taken, first = np.unique(nearest.labels[closest_first], return_index=True)
        order[free[taken]] = waiting[closest_first[first]]
        free, waiting = np.delete(free, taken), np.delete(waiting, closest_first[first])
    return order
