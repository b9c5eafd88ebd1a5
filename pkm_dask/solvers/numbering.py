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


def order_by_members(
    given: Array, centers: Array, before: Array, after: Array, weights: Array
) -> tuple[Array, list[int]]:
    """Each centre takes the number of the given one with which it shares most weight, the largest first.

    `before` and `after` label the same points by the two. Also gives the numbers that are reused: those whose
    old and new cluster each have most of their weight elsewhere.
    """
    k = len(given)
    pairs, places = np.unique(before.astype(np.int64) * k + after, return_inverse=True)
    shared, order, is_taken, kept = (
        np.bincount(places, weights),
        np.full(k, -1),
        np.zeros(k, bool),
        np.zeros(k),
    )
    for at in np.argsort(-shared, kind="stable"):
        number, center = divmod(pairs[at], k)
        if order[number] < 0 and not is_taken[center]:
            order[number], is_taken[center], kept[number] = center, True, shared[at]
    if (left := np.flatnonzero(~is_taken)).size:
        order[order < 0] = left[order_of(given[order < 0], centers[left])]
    smaller = np.minimum(np.bincount(before, weights, k), np.bincount(after, weights, k)[order])
    # A centre that has not moved reuses nothing, even if it has no rows.
    return order, np.flatnonzero((2 * kept <= smaller) & (given != centers[order]).any(axis=1)).tolist()
