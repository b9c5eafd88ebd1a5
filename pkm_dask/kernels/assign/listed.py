"""A step on a sparse P: each row chooses among the centres on its list."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pkm_dask.caching import computed_once, fields_only
from pkm_dask.core.arrays import Array
from pkm_dask.kernels.assign.lloyd import UNASSIGNED, Totals, add_row
from pkm_dask.kernels.assign.touched import UNTOUCHED, Touched, touch
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_empty, aligned_zeros, padded_copy
from pkm_dask.kernels.jit.compile import inlined, loop

# Below this many rows, the factors of rows that all move at once would overshoot.
_LEAST_COUNT = 8


@dataclass(frozen=True)
class ScaledCenters:
    """The centres of one step, and the factors on a squared distance for joining and for staying."""

    centers: Array
    """(K, D)."""
    factors: Array
    """(K, 2)."""
    dtype: np.dtype[Any]
    """Of the rows."""
    prices: Array | float = 0.0
    """(K,): what to add to a squared distance."""

    @classmethod
    def plain(cls, centers: Array, dtype: np.dtype[Any]) -> "ScaledCenters":
        """Factors of 1, which make Lloyd's step.

        centers (K, D). Writes nothing.
        """
        return cls(centers, np.ones((len(centers), 2)), dtype)

    @classmethod
    def allowing_for_shifts(cls, centers: Array, counts: Array, dtype: np.dtype[Any]) -> "ScaledCenters":
        """Hartigan's factors: a row draws its own centre towards it, which hides moves that would lower J.

        centers (K, D), counts (K,). Writes nothing.
        """
        counts = np.maximum(counts, _LEAST_COUNT)
        return cls(centers, np.column_stack([counts / (counts + 1), counts / (counts - 1)]), dtype)

    @computed_once
    def prepared(self) -> tuple[Array, Array, Array]:
        """Padded centres in float64 and the rows' type, and the factors and prices. Blocks share them."""
        n_clusters, n_features = self.centers.shape
        anchors = aligned_zeros(np.empty(0, self.dtype), n_clusters, v.padded(n_features, self.dtype))
        anchors[:, :n_features] = self.centers
        terms = np.empty((n_clusters, 3))
        terms[:, :2], terms[:, 2] = self.factors, self.prices
        return padded_copy(self.centers), anchors, terms

    # Another processor may need other padding.
    __getstate__ = fields_only


@inlined
def measure_four(X: Array, i: int, anchors: Array, listed: Array, distances: Array, first: int) -> None:
    """Find the squared distances from row i to four centres on its list, from place `first` on.

    X (n, D), anchors (K, D+), listed (L,). Writes distances (L,).
    """
    n_features, depth = X.shape[1], anchors.shape[1]
    starts = (
        listed[first] * depth,
        listed[first + 1] * depth,
        listed[first + 2] * depth,
        listed[first + 3] * depth,
    )
    a = b = c = d = v.fill(X, 0)
    for f in range(0, depth, v.width(X)):
        x = v.load_first(X, i * n_features + f, n_features - f)
        v.prefetch(X, (i + 4) * n_features + f)
        p, q = v.subtract(x, v.load(anchors, starts[0] + f)), v.subtract(x, v.load(anchors, starts[1] + f))
        r, s = v.subtract(x, v.load(anchors, starts[2] + f)), v.subtract(x, v.load(anchors, starts[3] + f))
        a, b = v.add_product(a, p, p), v.add_product(b, q, q)
        c, d = v.add_product(c, r, r), v.add_product(d, s, s)
    v.put_totals(distances, first, a, b, c, d)


@loop
def _choose(
    X: Array, weights: Array, lists: Array, labels: Array, scaled: tuple[Array, Array, Array],
    distances: Array, places: Array, totals: Totals,
) -> tuple[float, int, int]:  # fmt: skip
    """Send each row to the centre on its list that costs least.

    X (n, D), weights (n,), lists (n, L), scaled (K, D+), (K, D+) and (K, 3). Writes labels (n,),
    distances (L,), places (K,), and totals (K, D+) and (K, 2). Returns the change of error, the count of rows
    with weight that moved, and that of the clusters touched.
    """
    centers, anchors, factors = scaled
    errors, n_moved, n_touched = v.fill(centers, 0), 0, 0
    for i in range(len(X)):
        for first in range(0, lists.shape[1], 4):
            measure_four(X, i, anchors, lists[i], distances, first)
        own = labels[i]
        chosen, least = lists[i, 0], np.inf
        for place in range(lists.shape[1]):
            j = lists[i, np.uintp(place)]
            cost = distances[np.uintp(place)] * factors[np.uintp(j), np.uintp(j == own)]
            cost += factors[np.uintp(j), 2]
            chosen, least = j if cost < least else chosen, min(cost, least)
        if chosen != own:
            if own != UNASSIGNED:
                n_touched = touch(places, own, totals, n_touched)
                errors = add_row(X, i, -weights[i], centers, own, totals, places[own], errors)
            n_touched = touch(places, chosen, totals, n_touched)
            errors = add_row(X, i, weights[i], centers, chosen, totals, places[chosen], errors)
            labels[i] = chosen
            n_moved += weights[i] > 0
    return v.total(errors), n_moved, n_touched


def choose_among(X: Array, weights: Array, lists: Array, labels: Array, scaled: ScaledCenters) -> Touched:
    """Send each row to the centre on its list that costs least.

    X (n, D), weights (n,), lists (n, L), where L is a multiple of four. Writes labels (n,).
    """
    prepared, places = scaled.prepared, np.full(len(scaled.centers), UNTOUCHED, np.int32)
    residuals, sizes = aligned_empty(*prepared[0].shape), np.empty((len(places), 2))
    error, n_moved, count = _choose(
        X, weights, lists, labels, prepared, np.empty(lists.shape[1], X.dtype), places, (residuals, sizes)
    )
    return Touched(places, residuals[:count], sizes[:count], error, n_moved, len(X))
