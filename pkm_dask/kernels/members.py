"""Sums over the rows of each cluster, in float64."""

import numpy as np

from pkm_dask.kernels.compile import Array, frozen, loop
from pkm_dask.kernels.nearest import squared_distance


@loop
def _add_offsets(X: Array, labels: Array, centers: Array, sums: Array) -> None:
    for i in range(len(X)):
        j = np.uintp(labels[i])
        for f in range(X.shape[1]):
            sums[j, f] += X[i, f] - centers[j, f]


@loop
def _add_distances(X: Array, labels: Array, centers: Array, sums: Array) -> None:
    for i in range(len(X)):
        sums[labels[i]] += np.sqrt(squared_distance(X, i, centers, labels[i]))


def offset_sums(X: Array, labels: Array, centers: Array) -> Array:
    sums = np.zeros(centers.shape)
    _add_offsets(X, labels, frozen(centers), sums)
    return sums


def distance_sums(X: Array, labels: Array, centers: Array) -> Array:
    sums = np.zeros(len(centers))
    _add_distances(X, labels, frozen(centers), sums)
    return sums
