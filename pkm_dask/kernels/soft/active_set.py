"""One iteration of the paper's solvers on one block, in float64.

The projection matrix Q is block diagonal, so eq. 30 is, for each row, the mean of the gradient over the row's
free entries less the gradient. A pass finishes the step that the driver chose, finds the next direction, and
sums that direction. The driver then knows the centres after any step, and needs no second pass.

In shapes, W is D + 1, padded. The extra column carries the mass.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.soft import SoftSums
from pkm_dask.kernels.assign.nearest import squared_distance
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import padded_copy
from pkm_dask.kernels.jit.compile import inlined, kernel, loop

# Relative differences below this are rounding: between breakpoints, and between a row's gradients.
TIE = 1e-12
NO_ROW = -1


class Iterate(NamedTuple):
    probabilities: Array
    """(n, K)."""
    direction: Array
    """(n, K)."""
    free: Array
    """(n, K + 1): the count of a row's free entries, then their columns. Only `fmsagp` keeps it."""


@dataclass(frozen=True)
class Direction:
    """What the driver needs to choose a step."""

    rates: SoftSums
    """Over the direction."""
    max_step: float
    n_soft: int
    n_remaining: int
    first_soft: tuple[int, int] | None
    """The block and position of the first soft row."""
    sums: SoftSums | None = None
    """Over P, if they were asked for."""

    def __add__(self, other: "Direction") -> "Direction":
        return Direction(
            self.rates + other.rates,
            min(self.max_step, other.max_step),
            self.n_soft + other.n_soft,
            self.n_remaining + other.n_remaining,
            self.first_soft or other.first_soft,
            self.sums and other.sums and self.sums + other.sums,
        )


@inlined
def _copy_row(X: Array, i: int, mean: Array, row: Array, centered: Array) -> None:
    """Copy row i in float64, as it is and centred.

    X (n, D), mean (W,). Writes row (W,) and centered (W,).

    `centered` is x - mean, and then a 1 for the mass, since `mean` is followed by a -1.
    """
    n_features = X.shape[1]
    for f in range(0, len(row), v.width(row)):
        x = v.load_doubles(X, i * n_features + f, n_features - f)
        v.store(row, f, x)
        v.store(centered, f, v.subtract(x, v.load(mean, f)))


@inlined
def _add_square(squares: Any, row: Array, centers: Array, j: int, f: int) -> Any:
    """The squares plus those of one vector of differences from centre j, from feature f on.

    row (W,), centers (K, W). Writes nothing.
    """
    difference = v.subtract(v.load(row, f), v.load(centers, j * len(row) + f))
    return v.add_product(squares, difference, difference)


@inlined
def _find_gradients(row: Array, centers: Array, columns: Array, gradient: Array) -> None:
    """Find the row's squared distance to the centre of each column.

    row (W,), centers (K, W), columns (up to K,). Writes gradient (K,), at those columns.

    Four columns at a time keep the processor busy. All is padded, so no load needs a mask.
    """
    last = len(columns) - 1
    for at in range(0, len(columns), 4):
        j = columns[at], columns[min(at + 1, last)], columns[min(at + 2, last)], columns[min(at + 3, last)]
        a = b = c = d = v.fill(row, 0)
        for f in range(0, len(row), v.width(row)):
            a, b = _add_square(a, row, centers, j[0], f), _add_square(b, row, centers, j[1], f)
            c, d = _add_square(c, row, centers, j[2], f), _add_square(d, row, centers, j[3], f)
        gradient[j[0]], gradient[j[1]] = v.total(a), v.total(b)
        gradient[j[2]], gradient[j[3]] = v.total(c), v.total(d)


@inlined
def _add_share(sums: Array, j: int, row: Array, share: float) -> None:
    """Add a share of the row to cluster j's sum.

    row (W,). Writes sums (K, W).
    """
    factor, first = v.fill(row, share), j * len(row)
    for f in range(0, len(row), v.width(row)):
        v.store(sums, first + f, v.add_product(v.load(sums, first + f), factor, v.load(row, f)))


@inlined
def _list_free(P: Array, direction: Array, i: int, released: int, free: Array, at: int) -> None:
    """Derive row i's free entries from the active set (eq. 27).

    P (n, K), direction (n, K). Writes free (n or 1, K + 1), in row `at`.
    """
    count = 0
    for j in range(P.shape[1]):
        # A released entry is still zero until its first step.
        if P[i, j] > 0 or direction[i, j] > 0 or j == released:
            count += 1
            free[at, count] = j
    free[at, 0] = count


@inlined
def _step_row(P: Array, direction: Array, i: int, step: float, free: Array, at: int) -> None:
    """Step row i along its direction, by eq. 31.

    Writes P (n, K), direction (n, K), which it clears, and free (n or 1, K + 1), in row `at`.

    An entry that reaches zero leaves the free list, which is all that eq. 39 does to Q.
    """
    count = 0
    for position in range(1, free[at, 0] + 1):
        j = free[at, position]
        change = step * direction[i, j]
        P[i, j] = 0.0 if -change >= P[i, j] * (1 - TIE) else P[i, j] + change
        direction[i, j] = 0.0
        if P[i, j] > 0:
            count += 1
            free[at, count] = j
    free[at, 0] = count
    if count == 1:
        P[i, free[at, 1]] = 1.0


@inlined
def _project_row(P: Array, direction: Array, i: int, gradient: Array, free: Array, at: int) -> float:
    """Find row i's direction and its maximum step, by eq. 30 and eq. 34.

    P (n, K), gradient (K,), free (n or 1, K + 1). Writes direction (n, K). Returns the step.
    """
    count, reference = free[at, 0], gradient[free[at, 1]]
    # Differences first, so that the direction sums to zero even when it is tiny beside the gradient.
    mean = widest = 0.0
    for position in range(1, count + 1):
        difference = gradient[free[at, position]] - reference
        mean += difference / count
        widest = max(widest, abs(difference))
    max_step = np.inf
    if widest > TIE * reference:
        for position in range(1, count + 1):
            j = free[at, position]
            direction[i, j] = mean - (gradient[j] - reference)
            if direction[i, j] < 0:
                max_step = min(max_step, -P[i, j] / direction[i, j])
    return max_step


@loop
def _iterate(
    X: Array,
    weights: Array,
    scratch: tuple[Array, Array, Array, Array, Array],
    centers: Array,
    iterate: Iterate,
    step: float,
    release: tuple[int, int],
    fast: bool,
    rates: Array,
) -> tuple[float, int, int, int]:
    """Step each row along its direction, then find its next direction and add that to the rates.

    X (n, D), weights (n,), centers (K, W), scratch (W,), (W,), (W,), (K,) and (K,). Writes the iterate,
    rates (K, W), and the scratch but for its first and last, which are the mean and every column's number.

    Returns the maximum step, the count of soft rows, their free entries beyond one each, and the first of
    them.
    """
    P, direction, free = iterate
    mean, row, centered, gradient, every = scratch
    max_step, n_soft, n_remaining, first_soft = np.inf, 0, 0, NO_ROW
    for i in range(len(X)):
        at = i if fast else 0
        if fast and free[i, 0] == 1 and i != release[0]:
            continue
        if not fast or free[i, 0] == 0:
            _list_free(P, direction, i, NO_ROW, free, at)
        _step_row(P, direction, i, step, free, at)
        if i == release[0]:
            if free[at, 0] == 1:
                _list_free(P, direction, i, release[1], free, at)
            else:
                # A tie: d = 0 away from a vertex. J is concave, so going to a vertex cannot raise it.
                P[i, :] = 0.0
                P[i, free[at, 1]], free[at, 0] = 1.0, 1
        if fast and free[i, 0] == 1:
            continue
        _copy_row(X, i, mean, row, centered)
        _find_gradients(row, centers, free[i, 1 : free[i, 0] + 1] if fast else every, gradient)
        max_step = min(max_step, _project_row(P, direction, i, gradient, free, at))
        if free[at, 0] > 1:
            for position in range(1, free[at, 0] + 1):
                j = free[at, position]
                _add_share(rates, j, centered, weights[i] * direction[i, j])
            n_soft, n_remaining = n_soft + 1, n_remaining + free[at, 0] - 1
            first_soft = i if first_soft == NO_ROW else first_soft
    return max_step, n_soft, n_remaining, first_soft


def start_from(P: Array, *, fast: bool) -> Iterate:
    """An iterate with no direction yet. A count of zero marks a free list that is still to be derived.

    P (n, K), which is not copied. Writes nothing.
    """
    return Iterate(P, np.zeros_like(P), np.zeros((len(P), P.shape[1] + 1 if fast else 0), np.int32))


def iterate_block(
    X: Array,
    weights: Array,
    mean: Array,
    centers: Array,
    before: Iterate,
    step: float,
    release: tuple[int, int],
    block: int,
) -> tuple[Iterate, Direction]:
    """Step along the old direction, then find the new one.

    X (n, D), weights (n,), mean (D,), centers (K, D). Writes nothing.

    `release` is a row and a column. If the row is at a vertex, that constraint is dropped; if it is soft, its
    tie is broken.
    """
    fast = before.free.shape[1] > 0
    after = Iterate(*(np.array(part, order="C") for part in before))
    working = after if fast else after._replace(free=np.zeros((1, len(centers) + 1), np.int32))
    n_clusters, n_features = centers.shape
    padded = padded_copy(np.zeros((2 * n_clusters + 3, n_features + 1)))
    points, rates, (origin, row, centered) = padded[:n_clusters], padded[n_clusters:-3], padded[-3:]
    points[:, :n_features], origin[:n_features], origin[n_features] = centers, mean, -1
    scratch = origin, row, centered, np.empty(n_clusters), np.arange(n_clusters, dtype=np.int32)
    max_step, n_soft, n_remaining, first = _iterate(
        X, weights, scratch, points, working, step, release, fast, rates
    )
    sums = SoftSums(rates[:, :n_features], rates[:, n_features])
    return after, Direction(sums, max_step, n_soft, n_remaining, None if first == NO_ROW else (block, first))


@dataclass(frozen=True, order=True)
class Multiplier:
    """An element of q (eq. 32). Merging keeps the lowest."""

    value: float
    block: int
    row: int
    column: int

    def __add__(self, other: "Multiplier") -> "Multiplier":
        return min(self, other)


@kernel
def lowest_multiplier(X: Array, P: Array, centers: Array, floor: float) -> tuple[float, int, int]:
    """The lowest multiplier with its row and column, or zero if none is negative. At a vertex, q = g - g_own.

    X (n, D), P (n, K), centers (K, D). Writes nothing.
    """
    lowest = (0.0, NO_ROW, NO_ROW)
    for i in range(len(X)):
        own = squared_distance(X, i, centers, P[i].argmax())
        for j in range(len(centers)):
            multiplier = squared_distance(X, i, centers, j) - own
            if multiplier < min(lowest[0], -2 * TIE * own - floor):
                lowest = (multiplier, i, j)
    return lowest
