"""Which centres lie in groups that are far from each other."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pkm_dask.core.arrays import Array
from pkm_dask.core.geometry import lengths_of
from pkm_dask.kernels.transport.islands import Islands
from pkm_dask.solvers.kmeans.center_index import CenterIndex

_NEIGHBOURS, _LEAST_CENTERS = 8, 3
# Two centres are linked if they are within so many times the distance from either to its second nearest.
APART, FAR_APART = 2, 8


def groups_of(centers: Array, link: float) -> Array:
    """(K,): each centre's group, numbered from 0. Few centres are taken as one."""
    if (k := len(centers)) <= _NEIGHBOURS:
        return np.zeros(k, int)
    near = CenterIndex(centers).lists(centers, _NEIGHBOURS)
    lengths = np.column_stack([lengths_of(centers - centers[others]) for others in near.T])
    scales = np.sort(lengths, axis=1)[:, 2]
    ends, places = np.nonzero(lengths <= link * np.minimum(scales[:, None], scales[near]))
    links = sparse.coo_array((np.ones(len(ends)), (ends.astype(np.int32), near[ends, places])), (k, k))
    return connected_components(links, directed=False)[1]


def islands_of(centers: Array, link: float, drift: float = 0.0) -> Islands | None:
    """The larger groups among the K + 1 columns, if there are two or more. Each may drift so far."""
    is_island = np.bincount(groups := groups_of(centers, link)) >= _LEAST_CENTERS
    if (count := int(is_island.sum())) < 2:
        return None
    numbers = np.where(is_island, np.cumsum(is_island) - 1, count)[groups]
    return Islands(np.append(numbers, count), np.append(np.full(count, drift), 0))
