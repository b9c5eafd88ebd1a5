"""Spherical k-means: rows and centres have length 1, so |x - c|^2 = 2 - 2 cos(x, c).

A cluster's best centre is then the direction of its mean, and J is the k-means error plus a `shortfall`.
"""

import numpy as np

from pkm_dask.core.arrays import Array


def lengths_of(points: Array) -> Array:
    return np.sqrt(np.einsum("jf,jf->j", points, points))


def directions_of(points: Array) -> Array:
    """Where rows cancel, every direction is as good as another. It is then that of the first feature."""
    lengths = lengths_of(points)
    directions = points / np.where(lengths > 0, lengths, 1)[:, None]
    directions[lengths == 0, 0] = 1
    return directions


def shortfall(masses: Array, means: Array) -> Array:
    """How much each cluster's error rises when its centre moves from its mean out to the sphere."""
    return np.maximum(masses, 0) * np.square(1 - lengths_of(means))
