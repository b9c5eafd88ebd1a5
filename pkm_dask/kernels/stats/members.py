"""Sums over the rows of each cluster, in float64."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.blas import single_threaded_blas
from pkm_dask.kernels.assign.nearest import squared_distance
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros, padded_copy
from pkm_dask.kernels.jit.compile import loop

_TILE, _PAIRS_AT_ONCE = 1024, 128
_SLAB_ENTRIES = 2**18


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
def _raise_ratios(
    means: Array, clusters: Array, spreads: Array, floors: Array, products: Array, unit: float,
    top: int, left: int, worst: Array,
) -> None:  # fmt: skip
    """Raise each cluster's worst ratio to the square of its largest overlap within a tile of pairs.

    means (K, D), clusters (n,), spreads (n,), floors (n,), products (rows, columns). Writes worst (n,).

    A squared distance is at least two floors plus `unit` products. Few pairs can win at that, and only
    they are measured.
    """
    for row in range(len(products)):
        i = top + row
        for first in range(left, min(left + products.shape[1], i), _PAIRS_AT_ONCE):
            near = products[row, first - left : first - left + _PAIRS_AT_ONCE]
            their_floors, their_spreads, their_worst = floors[first:], spreads[first:], worst[first:]
            floor, spread, own, n_hopeful = floors[i], spreads[i], worst[i], 0
            # Without a branch, so that it is vectorized.
            for at in range(len(near)):
                least = floor + their_floors[at] + unit * near[at]
                n_hopeful += (spread + their_spreads[at]) ** 2 > min(own, their_worst[at]) * least
            for j in range(first, min(first + len(near), i) if n_hopeful else first):
                least, reach = floor + floors[j] + unit * near[j - first], (spread + spreads[j]) ** 2
                if reach > min(worst[i], worst[j]) * least:
                    square = squared_distance(means, clusters[i], means, clusters[j])
                    if square > 0:
                        worst[i], worst[j] = max(worst[i], reach / square), max(worst[j], reach / square)


def _narrowed(means: Array, clusters: Array) -> tuple[Array, float]:
    """Those means in float32, about a point among them, and the scale that they were divided by."""
    # A median, since one far mean must not cost the others their digits.
    origin = np.median(means[clusters[:: len(clusters) // 5 + 1]], axis=0)
    step = max(1, _SLAB_ENTRIES // means.shape[1])
    slabs = [slice(first, first + step) for first in range(0, len(clusters), step)]
    scale = max(float(np.abs(means[clusters[slab]] - origin).max()) for slab in slabs) or 1.0
    narrow = np.empty((len(clusters), means.shape[1]), np.float32)
    for slab in slabs:
        narrow[slab] = (means[clusters[slab]] - origin) / scale
    return narrow, scale


def worst_overlaps(means: Array, spreads: Array, clusters: Array | None = None, n_threads: int = 1) -> Array:
    """For each of the clusters, the largest sum of its spread and another's, over the distance between them.

    means (K, D), spreads (K,), clusters (n,), by default all. Writes nothing. Returns (n,).

    Products in float32 only rule pairs out, so neither their rounding nor the threads change a bit.
    """
    clusters = np.arange(len(means)) if clusters is None else clusters
    (narrow, scale), limits = _narrowed(means, clusters), np.finfo(np.float32)
    squares = np.einsum("ij,ij->i", narrow, narrow, dtype=float)
    rounding = (means.shape[1] + 8) * (float(limits.eps) * squares + float(limits.tiny))
    floors, unit = (squares - rounding) * scale**2, -2 * scale**2
    means, spreads = frozen(means), spreads[clusters]

    def worst_in(tops: range) -> Array:
        worst = np.zeros(len(clusters))
        with single_threaded_blas():
            for top in tops:
                for left in range(0, top + 1, _TILE):
                    products = narrow[top : top + _TILE] @ narrow[left : left + _TILE].T
                    _raise_ratios(means, clusters, spreads, floors, products, unit, top, left, worst)
        return worst

    # BLAS's own threads would spin between the tiles, which is several times as slow on a busy machine.
    tops = range(0, len(clusters), _TILE)
    with ThreadPoolExecutor(n_threads) as pool:
        parts = pool.map(worst_in, (tops[first::n_threads] for first in range(min(n_threads, len(tops)))))
        return np.sqrt(reduce(np.maximum, parts))
