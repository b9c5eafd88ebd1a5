"""The measures that need no classes. SSE is weighted; for the others every row counts once."""

import numpy as np
from scipy.spatial.distance import cdist

from pkm_dask.engine.blocks import Block
from pkm_dask.kernels.compile import Array
from pkm_dask.kernels.members import distance_sums
from pkm_dask.kernels.nearest import nearest_centers

_CENTERS_AT_ONCE = 512


def spread_sums(block: Block, *, centers: Array, means: Array) -> Array:
    """For each cluster, the sum of its rows' distances from their mean."""
    return distance_sums(block.X, nearest_centers(block.X, centers).labels, means)


def davies_bouldin(means: Array, spreads: Array, counts: Array) -> float | None:
    """The standard definition. It needs two clusters that have rows."""
    means, spreads = means[counts > 0], spreads[counts > 0]
    if len(means) < 2:
        return None
    worst = np.empty(len(means))
    for start in range(0, len(means), _CENTERS_AT_ONCE):
        some = slice(start, start + _CENTERS_AT_ONCE)
        distances = cdist(means[some], means)
        worst[some] = ((spreads[some, None] + spreads) / np.where(distances > 0, distances, np.inf)).max(
            axis=1
        )
    return float(worst.mean())
