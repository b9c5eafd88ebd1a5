"""Fuzzy c-means memberships (eq. 4). They follow from the centres, so no sweep has to keep them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pkm_dask.kernels.compile import Array, loop
from pkm_dask.kernels.nearest import squared_distance
from pkm_dask.kernels.soft import SoftSums, slab_sums, slabs
from pkm_dask.kernels.summary import Additive


@loop
def _complete_distances(
    X: Array, centers: Array, row_norms: Array, center_norms: Array, products: Array
) -> None:
    """Turn x . c into |x - c|^2, measuring directly wherever the subtraction would lose most digits."""
    for i in range(len(X)):
        for j in range(len(centers)):
            norms = row_norms[i] + center_norms[j]
            estimate = norms - 2 * products[i, j]
            products[i, j] = estimate if estimate > 1e-5 * norms else squared_distance(X, i, centers, j)


def _distance_slabs(X: Array, centers: Array, mean: Array) -> Iterator[tuple[slice, Array, Array]]:
    centers = np.array(centers, np.float64, order="C")
    offsets = centers - mean
    center_norms = np.square(offsets).sum(axis=1)
    for rows, slab in slabs(X, mean, 1.0, len(centers), np.float64):
        distances = slab @ offsets.T
        _complete_distances(X[rows], centers, np.einsum("ij,ij->i", slab, slab), center_norms, distances)
        yield rows, slab, distances


def distances_to(X: Array, centers: Array) -> Array:
    """(rows, K) Euclidean distances, in the type of X."""
    result = np.empty((len(X), len(centers)), X.dtype)
    for rows, _, squared in _distance_slabs(X, centers, centers.mean(axis=0)):
        result[rows] = np.sqrt(squared)
    return result


def _memberships(distances: Array, m: float) -> Array:
    """Powers of ratios to the least distance stay within [0, 1], however near m is to 1."""
    least = distances.min(axis=1, keepdims=True)
    closeness = np.divide(least, distances, out=np.ones_like(distances), where=distances > least)
    closeness **= 1 / (m - 1)
    closeness /= closeness.sum(axis=1, keepdims=True)
    return closeness


def memberships_of(X: Array, centers: Array, m: float) -> Array:
    result = np.empty((len(X), len(centers)), X.dtype)
    for rows, _, distances in _distance_slabs(X, centers, centers.mean(axis=0)):
        result[rows] = _memberships(distances, m)
    return result


@dataclass(frozen=True)
class FuzzyStep(Additive):
    sums: SoftSums
    """Weighted by u^m."""
    objective: float
    """Eq. 3, at the centres that were given."""
    sizes: Array
    """The sum of w u."""


def fuzzy_step(X: Array, weights: Array, centers: Array, mean: Array, m: float) -> FuzzyStep:
    total = FuzzyStep(SoftSums.zero(*centers.shape), 0.0, np.zeros(len(centers)))
    for rows, slab, distances in _distance_slabs(X, centers, mean):
        memberships = _memberships(distances, m)
        powers = memberships**m
        objective = float(np.einsum("i,ij,ij->", weights[rows], powers, distances))
        total += FuzzyStep(
            slab_sums(slab, 1.0, weights[rows], powers), objective, weights[rows] @ memberships
        )
    return total
