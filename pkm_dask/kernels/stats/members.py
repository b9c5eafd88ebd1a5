"""Sums over the rows of each cluster, in float64."""

from collections.abc import Sequence

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.kernels.assign.nearest import squared_distance
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros, padded_copy
from pkm_dask.kernels.jit.compile import loop

_MEANS_IN_CACHE = 64


@loop
def _add_offsets(X: Array, labels: Array, factors: Array, centers: Array, sums: Array) -> None:
    """Add factor * (x - c) to the sum of each row's cluster, for each set of factors.

    X (n, D), labels (n,), factors (sets, n), centers (K, D+). Writes sums (sets x K, D+).
    """
    n_features, depth = X.shape[1], centers.shape[1]
    for i in range(len(X)):
        cluster = labels[i] * depth
        for which in range(len(factors)):
            factor, at = v.fill(sums, factors[which, i]), which * centers.size + cluster
            for f in range(0, n_features, v.width(sums)):
                v.prefetch(X, (i + 4) * n_features + f)
                x = v.subtract(
                    v.load_doubles(X, i * n_features + f, n_features - f), v.load(centers, cluster + f)
                )
                v.store(sums, at + f, v.add_product(v.load(sums, at + f), factor, x))


@loop
def _add_distances(X: Array, weights: Array, labels: Array, centers: Array, sums: Array) -> None:
    """Add each row's weighted distance from its centre to its cluster's sum.

    X (n, D), weights (n,), labels (n,), centers (K, D). Writes sums (K,).
    """
    for i in range(len(X)):
        sums[labels[i]] += weights[i] * np.sqrt(squared_distance(X, i, centers, labels[i]))


def offset_sums(X: Array, labels: Array, centers: Array, factors: Sequence[Array]) -> Array:
    """The sum of factor * (x - c) over each cluster's rows, for each set of factors.

    X (n, D), labels (n,), centers (K, D), factors (sets, n). Writes nothing. Returns (sets, K, D).
    """
    padded = padded_copy(centers)
    sums = aligned_zeros(np.empty(0), len(factors) * len(padded), padded.shape[1])
    _add_offsets(X, labels, np.stack(factors), padded, sums)
    return sums.reshape(len(factors), *padded.shape)[..., : X.shape[1]]


def distance_sums(X: Array, weights: Array, labels: Array, centers: Array) -> Array:
    """The sum of w |x - c| over each cluster's rows.

    X (n, D), weights (n,), labels (n,), centers (K, D). Writes nothing. Returns (K,).
    """
    sums = np.zeros(len(centers))
    _add_distances(X, weights, labels, frozen(centers), sums)
    return sums


@loop
def _raise_ratios(means: Array, spreads: Array, worst: Array) -> None:
    """Raise each cluster's worst ratio to the square of its largest overlap with another.

    means (K, D), spreads (K,). Writes worst (K,).
    """
    for start in range(0, len(means), _MEANS_IN_CACHE):
        for i in range(start, len(means)):
            for j in range(start, min(start + _MEANS_IN_CACHE, i)):
                square = squared_distance(means, i, means, j)
                if square > 0:
                    ratio = (spreads[i] + spreads[j]) ** 2 / square
                    worst[i], worst[j] = max(worst[i], ratio), max(worst[j], ratio)


def worst_overlaps(means: Array, spreads: Array) -> Array:
    """For each cluster, the largest sum of its spread and another's, over the distance between them.

    means (K, D), spreads (K,). Writes nothing. Returns (K,).
    """
    worst = np.zeros(len(means))
    _raise_ratios(frozen(means), frozen(spreads), worst)
    return np.sqrt(worst)
