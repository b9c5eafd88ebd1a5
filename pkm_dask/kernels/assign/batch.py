"""One batch of a streaming descent: its rows choose their centres, and each cluster sums what it got.

All sums are whole numbers of some unit. They come out the same in any order, so a batch may be cut into as
many tasks as there are threads.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.summary import Additive
from pkm_dask.kernels.assign.listed import measure_four
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.compile import inlined, loop

MASS, SQUARED_WEIGHT, ERROR, UTILITY, SCATTER, LENGTH = range(6)
"""The columns of the totals: sums of w, w^2, w |x - c|^2, w times the margin, w ((x - c) . axis)^2 and
w |x - c|."""
N_TOTALS = 6
MOST_UNITS = 2.0**31 - 2**8
_MOST_IN_A_TOTAL = 2.0**46


class Targets(NamedTuple):
    anchors: Array
    """(K, D+): the centres, in the rows' type."""
    axes: Array
    """(K, D+) in that type: a direction of length 1 for each cluster. With no rows, none is tracked."""
    handicaps: Array
    """(K,): what to take off a squared distance to each centre."""
    scales: Array
    """(K, N_TOTALS): one over each total's unit. That of the length serves the vectors too."""


@dataclass(frozen=True)
class BatchSums(Additive):
    residuals: Array
    """(K, D+) int32: the sum of w (x - c). It has wrapped round if the total length exceeds `MOST_UNITS`."""
    sided: Array
    """(K or 0, D+) int32: the same, with each term signed by the row's side of the cluster's axis."""
    totals: Array
    """(K, N_TOTALS) int64."""

    @classmethod
    def zero(cls, targets: Targets) -> "BatchSums":
        """Sums of no rows.

        targets.anchors (K, D+). Writes nothing.
        """
        residuals, sided = (np.zeros(each.shape, np.int32) for each in (targets.anchors, targets.axes))
        return cls(residuals, sided, np.zeros(targets.scales.shape, np.int64))


@inlined
def _along_axis(X: Array, i: int, targets: Targets, j: int) -> float:
    """The offset of row i from centre j, along that cluster's axis.

    X (n, D). Writes nothing.
    """
    n_features, depth, products = X.shape[1], targets.anchors.shape[1], v.fill(X, 0)
    for f in range(0, depth, v.width(X)):
        x = v.load_first(X, i * n_features + f, n_features - f)
        offset = v.subtract(x, v.load(targets.anchors, j * depth + f))
        products = v.add_product(products, offset, v.load(targets.axes, j * depth + f))
    return v.total(products)


@inlined
def _add_offset(X: Array, i: int, factor: float, anchors: Array, j: int, sums: Array) -> None:
    """Add factor * (x - c), rounded, to cluster j's sum.

    X (n, D), anchors (K, D+). Writes sums (K, D+).
    """
    n_features, depth, scale = X.shape[1], anchors.shape[1], v.fill(X, factor)
    for f in range(0, depth, v.width(X)):
        x = v.load_first(X, i * n_features + f, n_features - f)
        v.add_rounded(sums, j * depth + f, v.multiply(v.subtract(x, v.load(anchors, j * depth + f)), scale))


@loop
def _add_rows(
    X: Array, rows: Array, weights: Array, lists: Array, targets: Targets, distances: Array,
    sums: tuple[Array, Array, Array],
) -> None:  # fmt: skip
    """Give each listed row to the best centre on its list, and add it to that cluster's sums.

    X (n, D), rows (m,), weights (n,), lists (m, 4). Writes distances (4,) and sums (those of `BatchSums`).
    """
    (residuals, sided, totals), (anchors, axes, handicaps, scales) = sums, targets
    for place in range(len(rows)):
        i, weight = rows[place], weights[rows[place]]
        measure_four(X, i, anchors, lists[place], distances, 0)
        j, square, least, following = lists[place, 0], np.float64(distances[0]), np.inf, np.inf
        for rank in range(4):
            other = lists[place, rank]
            cost = distances[rank] - handicaps[other]
            if cost < least:
                j, square, least, following = other, np.float64(distances[rank]), cost, least
            elif cost < following and other != j:
                following = cost
        along = _along_axis(X, i, targets, j) if len(axes) else 0.0
        error, length = max(least, square / 2), weight * np.sqrt(square)
        amounts = weight, weight**2, weight * error, weight * (following - least), weight * along**2, length
        for column in range(N_TOTALS):
            amount = amounts[column] * scales[j, column]
            totals[j, column] += np.int64(amount + 0.5 if amount < _MOST_IN_A_TOTAL else _MOST_IN_A_TOTAL)
        if length * scales[j, LENGTH] < MOST_UNITS:
            _add_offset(X, i, weight * scales[j, LENGTH], anchors, j, residuals)
            if len(axes):
                _add_offset(X, i, np.copysign(weight * scales[j, LENGTH], along), anchors, j, sided)


def add_batch(X: Array, rows: Array, weights: Array, lists: Array, targets: Targets, sums: BatchSums) -> None:
    """Give each listed row to the best centre on its list, and add it to that cluster's sums.

    X (n, D), rows (m,), weights (n,), lists (m, 4). Writes the sums.
    """
    _add_rows(
        X, rows, weights, lists, targets, np.empty(4, X.dtype), (sums.residuals, sums.sided, sums.totals)
    )


@loop
def _move(points: Array, anchors: Array, pulls: Array, sums: Array, gains: Array, out: Array) -> None:
    """Move each point by its share of the way to its anchor, and by a multiple of its sum.

    points (K, D), anchors (K, D), pulls (K,), sums (K, D), gains (K,). Writes out (K, D).
    """
    for j in range(len(points)):
        for f in range(points.shape[1]):
            out[j, f] = points[j, f] + pulls[j] * (anchors[j, f] - points[j, f]) + gains[j] * sums[j, f]


def moved_towards(points: Array, anchors: Array, pulls: Array, sums: Array, gains: Array) -> Array:
    """Move each point by its share of the way to its anchor, and by a multiple of its sum.

    points (K, D), anchors (K, D), pulls (K,), sums (K, D), gains (K,). Writes nothing.
    """
    out = np.empty(points.shape)
    _move(points, anchors, pulls, sums, gains, out)
    return out
