"""The step between vertices, where P is a label a row: Lloyd's step, with Hamerly's bounds.

Only rows that change cluster enter the sums. They enter relative to the current centres, so neither an
offset in the data nor a far outlier costs the other clusters any digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkm_dask.kernels import lanes as v
from pkm_dask.kernels.compile import Array, inlined, kernel, loop
from pkm_dask.kernels.nearest import Tile, choose_method, find_nearest, nearest_centers, new_tile
from pkm_dask.kernels.summary import Additive

UNASSIGNED = -1
# Bounds are kept in the data's type, so each update rounds them outwards.
_OUTWARDS = 2.0**-22


@dataclass(frozen=True)
class Moves(Additive):
    """What changed when rows went to their nearest centres."""

    pulls: Array
    """(K, D): the change in the sum of w (x - c)."""
    sizes: Array
    """(K, 2): the change in mass, and in the count of rows that have weight."""
    error: float
    """The change in the sum of w |x - c|^2."""
    n_moved: int
    n_measured: int


class Assignment(NamedTuple):
    labels: Array
    bounds: Array
    """(rows, 2): above the distance to the own centre, and below the distance to any other."""

    @classmethod
    def blank(cls, X: Array) -> "Assignment":
        return cls(np.full(len(X), UNASSIGNED, np.int32), np.empty((len(X), 2), X.dtype))


def drift_between(before: Array, after: Array) -> Array:
    """(K, 3): each centre's move, the longest move of another, and the distance to the nearest other."""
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
def _add_row(X: Array, i: int, weight: float, centers: Array, j: int, pulls: Array, sizes: Array) -> float:
    """Returns w |x - c|^2."""
    n_features, step = X.shape[1], v.width(pulls)
    whole = n_features - n_features % step
    error = 0.0
    if whole:
        factor, squares = v.fill(pulls, weight), v.fill(pulls, 0)
        for f in range(0, whole, step):
            at = j * n_features + f
            x = v.subtract(v.load_doubles(X, i * n_features + f), v.load(centers, at))
            v.store(pulls, at, v.add_product(v.load(pulls, at), factor, x))
            squares = v.add_product(squares, x, x)
        error = v.total(squares)
    row, cluster = np.uintp(i), np.uintp(j)
    for f in range(np.uintp(whole), np.uintp(n_features)):
        difference = np.float64(X[row, f]) - centers[cluster, f]
        pulls[cluster, f] += weight * difference
        error += difference * difference
    sizes[cluster, 0] += weight
    sizes[cluster, 1] += np.sign(weight)
    return weight * error


@loop
def _find_unsettled(labels: Array, bounds: Array, drift: Array, start: int, found: Array) -> tuple[int, int]:
    """Widen the bounds from row `start` on, until `found` is full of rows that they no longer settle."""
    count, i = 0, start
    while i < len(labels) and count < len(found):
        found[np.uintp(count)] = i
        at = np.uintp(i)
        i += 1
        if labels[at] == UNASSIGNED:
            count += 1
            continue
        j = np.uintp(labels[at])
        upper = (bounds[at, 0] + drift[j, 0]) * (1 + _OUTWARDS)
        lower = max(bounds[at, 1] - drift[j, 1], drift[j, 2] - upper) * (1 - _OUTWARDS)
        bounds[at, 0], bounds[at, 1] = upper, lower
        count += not upper < lower
    return count, i


@loop
def _move_rows(
    X: Array, weights: Array, rows: Array, tile: Tile, assignment: Assignment, pulls: Array, sizes: Array
) -> tuple[float, int]:
    centers, nearest, first, second = tile.centers, tile.labels, tile.first, tile.second
    labels, bounds = assignment
    for r in range(len(rows)):
        first[r], second[r] = np.sqrt(first[r]), np.sqrt(second[r])
    error, n_moved = 0.0, 0
    for r in range(len(rows)):
        i = np.uintp(rows[r])
        bounds[i, 0], bounds[i, 1] = first[r], second[r]
        if nearest[r] != labels[i]:
            if labels[i] != UNASSIGNED:
                error += _add_row(X, rows[r], -weights[i], centers, labels[i], pulls, sizes)
            error += _add_row(X, rows[r], weights[i], centers, nearest[r], pulls, sizes)
            labels[i] = nearest[r]
            n_moved += weights[i] > 0
    return error, n_moved


@kernel
def _reassign(
    X: Array, weights: Array, centers: Array, drift: Array, assignment: Assignment, pulls: Array, sizes: Array
) -> tuple[float, int, int]:
    tile = new_tile(X, centers, choose_method(X, len(centers)))
    unsettled = np.empty(len(tile.labels), np.intp)
    error, n_moved, n_measured, position = 0.0, 0, 0, 0
    while position < len(X):
        count, position = _find_unsettled(assignment.labels, assignment.bounds, drift, position, unsettled)
        if count:
            find_nearest(X, unsettled[:count], tile)
            change, moved = _move_rows(X, weights, unsettled[:count], tile, assignment, pulls, sizes)
            error, n_moved, n_measured = error + change, n_moved + moved, n_measured + count
    return error, n_moved, n_measured


def reassign(X: Array, weights: Array, centers: Array, drift: Array, assignment: Assignment) -> Moves:
    """Send each row to its nearest centre, updating `assignment` in place. X and weights are frozen."""
    pulls, sizes = np.zeros(centers.shape), np.zeros((len(centers), 2))
    counts = _reassign(X, weights, np.array(centers, order="C"), np.array(drift), assignment, pulls, sizes)
    return Moves(pulls, sizes, *counts)


def follow_rows(centers: Array, sizes: Array, objective: float, moves: Moves) -> tuple[Array, Array, float]:
    """Put each centre at the mean of its rows again. Returns the new centres, sizes and J."""
    sizes = sizes + moves.sizes
    filled = (sizes[:, 1] > 0) & (sizes[:, 0] > 0)
    sizes[sizes[:, 1] == 0, 0] = 0
    shifts = moves.pulls * (filled / np.where(filled, sizes[:, 0], 1))[:, None]
    return centers + shifts, sizes, max(objective + moves.error - float((shifts * moves.pulls).sum()), 0.0)
