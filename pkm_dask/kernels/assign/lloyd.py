"""The step between vertices, where P is a label a row: Lloyd's step, with Hamerly's bounds.

Only rows that change cluster enter the sums. They enter relative to the current centres, so neither an
offset in the data nor a far outlier costs the other clusters any digits.
"""

from typing import Any, NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Moves
from pkm_dask.kernels.assign.nearest import Loops, find_nearest, loops_for, nearest_centers, new_tile
from pkm_dask.kernels.assign.tiles import Tile, take_roots
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import padded_copy
from pkm_dask.kernels.jit.compile import inlined, inner, kernel
from pkm_dask.kernels.jit.scalars import greater

UNASSIGNED = -1
# Bounds are kept in the data's type, so each update rounds them outwards.
_OUTWARDS = 2.0**-22
Totals = tuple[Array, Array]
"""The `residuals` (K, D+) and `sizes` (K, 2) of `Moves`."""


class Assignment(NamedTuple):
    labels: Array
    """(n,)."""
    upper: Array
    """(n,): no less than the distance to the row's own centre."""
    lower: Array
    """(n,): no more than the distance to any other."""

    @classmethod
    def blank(cls, X: Array) -> "Assignment":
        """No row has a cluster yet.

        X (n, D). Writes nothing.
        """
        return cls(
            np.full(len(X), UNASSIGNED, np.int32), np.empty(len(X), X.dtype), np.empty(len(X), X.dtype)
        )


def drift_between(before: Array, after: Array) -> Array:
    """Each centre's move, the longest move of another, and the distance to the nearest other.

    before (K, D), after (K, D). Writes nothing. Returns (K, 3).
    """
    drift = np.zeros((len(after), 3))
    drift[:, 0] = moves = np.sqrt(np.square(after - before).sum(axis=1))
    if len(after) > 1:
        runner_up, longest = np.argpartition(moves, -2)[-2:]
        drift[:, 1] = moves[longest]
        drift[longest, 1] = moves[runner_up]
    # The margin is an estimate, so give up a little of it to keep a bound.
    rounding = 1e-12 * np.square(after - after.mean(axis=0)).sum(axis=1)
    drift[:, 2] = np.sqrt(np.maximum(nearest_centers(after, after).margins - rounding, 0)) * (1 - _OUTWARDS)
    return drift


@inlined
def add_row(
    X: Array, i: int, weight: float, centers: Array, j: int, totals: Totals, place: int, errors: Any
) -> Any:
    """Add row i to cluster j's totals, which are at `place`, or take it out if the weight is negative.

    X (n, D), centers (K, D+). Writes totals (m, D+) and (m, 2).

    `errors` is the running sum of w |x - c|^2, spread over the lanes. Returns it with this row added.
    """
    residuals, sizes = totals
    n_features, step = X.shape[1], v.width(residuals)
    factor, squares = v.fill(residuals, weight), v.fill(residuals, 0)
    other_squares = squares
    row, cluster, own = i * n_features, j * residuals.shape[1], place * residuals.shape[1]
    last = residuals.shape[1] - 8
    for f in range(0, last, step):
        x = v.subtract(v.load_doubles(X, row + f, step), v.load(centers, cluster + f))
        v.store(residuals, own + f, v.add_product(v.load(residuals, own + f), factor, x))
        squares, other_squares = other_squares, v.add_product(squares, x, x)
    for offset in range(0, 8, step):
        f = last + offset
        x = v.subtract(v.load_doubles(X, row + f, n_features - f), v.load(centers, cluster + f))
        v.store(residuals, own + f, v.add_product(v.load(residuals, own + f), factor, x))
        squares = v.add_product(squares, x, x)
    sizes[np.uintp(place), 0] += weight
    sizes[np.uintp(place), 1] += (weight > 0) - (weight < 0)
    return v.add_product(errors, factor, v.add(squares, other_squares))


@inner
def _find_unsettled(assignment: Assignment, drift: Array, start: int, found: Array) -> tuple[int, int]:
    """Widen the bounds from row `start` on, until `found` is full of rows that they no longer settle.

    drift (K, 3). Writes found (T,) and the assignment's bounds. Returns the count found, and the next row.
    """
    (labels, uppers, lowers), count, i = assignment, 0, start
    while i < len(labels) and count < len(found):
        found[np.uintp(count)] = i
        at = np.uintp(i)
        i += 1
        if labels[at] == UNASSIGNED:
            count += 1
            continue
        j = np.uintp(labels[at])
        upper = (uppers[at] + drift[j, 0]) * (1 + _OUTWARDS)
        lower = greater(lowers[at] - drift[j, 1], drift[j, 2] - upper) * (1 - _OUTWARDS)
        uppers[at], lowers[at] = upper, lower
        count += not upper < lower
    return count, i


@inner
def _move_rows(
    X: Array, weights: Array, rows: Array, centers: Array, tile: Tile, assignment: Assignment, totals: Totals
) -> tuple[float, int]:
    """Send the listed rows to the tile's winners, and renew their bounds.

    X (n, D), weights (n,), rows (t,), centers (K, D+). Writes the assignment, totals (K, D+) and (K, 2),
    tile.first and tile.second. Returns the change of error, and the count of rows with weight that moved.
    """
    (labels, upper, lower), first, second = assignment, tile.first, tile.second
    take_roots(tile, len(rows))
    errors, n_moved = v.fill(centers, 0), 0
    for r in range(len(rows)):
        i, nearest = np.uintp(rows[r]), int(tile.winner[r])
        own: Any = np.int64(labels[i])
        upper[i], lower[i] = first[r], second[r]
        if nearest != own:
            if own != UNASSIGNED:
                errors = add_row(X, rows[r], -weights[i], centers, own, totals, own, errors)
            errors = add_row(X, rows[r], weights[i], centers, nearest, totals, nearest, errors)
            labels[i] = nearest
            n_moved += weights[i] > 0
    return v.total(errors), n_moved


@kernel
def _reassign(
    X: Array,
    weights: Array,
    centers: Array,
    loops: Loops,
    drift: Array,
    assignment: Assignment,
    totals: Totals,
) -> tuple[float, int, int]:
    """Send each row that its bounds do not settle to its nearest centre.

    X (n, D), weights (n,), centers (K, D+), drift (K, 3). Writes the assignment, and totals (K, D+)
    and (K, 2). Returns the change of error, and the counts of rows that moved and that were measured.
    """
    tile = new_tile(loops.build, X, centers, loops.method)
    error, n_moved, n_measured, position = 0.0, 0, 0, 0
    while position < len(X):
        count, position = _find_unsettled(assignment, drift, position, tile.rows)
        if count:
            rows = tile.rows[:count]
            find_nearest(loops.find, X, rows, centers, tile)
            change, moved = _move_rows(X, weights, rows, centers, tile, assignment, totals)
            error, n_moved, n_measured = error + change, n_moved + moved, n_measured + count
    return error, n_moved, n_measured


def reassign(X: Array, weights: Array, centers: Array, drift: Array, assignment: Assignment) -> Moves:
    """Send each row to its nearest centre.

    X (n, D) and weights (n,) are frozen; centers (K, D), drift (K, 3). Writes the assignment.
    """
    residuals, sizes = padded_copy(np.zeros(centers.shape)), np.zeros((len(centers), 2))
    loops = loops_for(X, centers)
    counts = _reassign(
        X, weights, padded_copy(centers), loops, np.array(drift), assignment, (residuals, sizes)
    )
    return Moves(residuals[:, : X.shape[1]], sizes, *counts)
