"""Cluster numbers that follow from where the centres are, not from the path that led there."""

import numpy as np

from pkm_dask.kernels.compile import Array


def standard_order(centers: Array) -> Array:
    """Along one fixed direction, so that rounding does not change the order, and repeated centres last.

    No two features count in a rational ratio, so centres on a grid do not tie.
    """
    direction = 1 + np.sin(np.arange(1, centers.shape[1] + 1)) / 2
    places = ((centers - centers.mean(axis=0)) * direction).sum(axis=1)
    is_repeat = np.ones(len(centers), bool)
    is_repeat[np.unique(places, return_index=True)[1]] = False
    return np.lexsort((places, is_repeat))
