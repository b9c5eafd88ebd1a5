"""The pass that labels every row for the first time, so that every row enters the sums.

Short runs of rows are added up in the data's own type, which for float32 is twice as fast, and those partial
sums are merged in float64.
"""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.partition import Moves
from pkm_dask.kernels.assign.lloyd import Assignment, reassign
from pkm_dask.kernels.assign.nearest import Loops, find_nearest, loops_for, new_tile
from pkm_dask.kernels.assign.tiles import Tile, list_rows, take_roots
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros
from pkm_dask.kernels.jit.compile import inner, kernel, loop

_CHECK_EVERY_ROWS = 512
_MIN_RUN_ROWS = 64
_FEW_ROWS = 512


@inner
def _add_tile(X: Array, weights: Array, labels: Array, anchors: Array, run: Array, sizes: Array) -> float:
    """Add w (x - anchor) to the run of each row's cluster.

    X (t, D), weights (t,), labels (t,), anchors (K, D+). Writes run (K, D+) and sizes (K, 2). Returns the sum
    of w |x - anchor|^2.
    """
    n_features, step, stride = X.shape[1], v.width(X), run.shape[1]
    errors, last = v.fill(X, 0), stride - step
    # A load can have to wait until the addresses of earlier stores are known, so read the labels ahead.
    final = len(X) - 1
    coming = labels[0], labels[min(1, final)], labels[min(2, final)]
    for i in range(len(X)):
        j, weight = np.uintp(coming[0]), weights[i]
        coming = coming[1], coming[2], labels[np.uintp(min(i + 3, final))]
        row, cluster, factor = i * n_features, np.intp(j) * stride, v.fill(X, weight)
        x = v.subtract(v.load_first(X, row + last, n_features - last), v.load(anchors, cluster + last))
        v.store(run, cluster + last, v.add_product(v.load(run, cluster + last), factor, x))
        squares, other_squares = v.add_product(v.fill(X, 0), x, x), v.fill(X, 0)
        for f in range(0, last, step):
            # Memory is idle during this loop, so it fetches half of the next tile.
            v.prefetch(X, X.size + (row + f) // 2)
            x = v.subtract(v.load(X, row + f), v.load(anchors, cluster + f))
            v.store(run, cluster + f, v.add_product(v.load(run, cluster + f), factor, x))
            squares, other_squares = other_squares, v.add_product(squares, x, x)
        errors = v.add_product(errors, factor, v.add(squares, other_squares))
        sizes[j, 0] += weight
        sizes[j, 1] += weight > 0
    return v.total(errors)


@inner
def _record(tile: Tile, labels: Array, upper: Array, lower: Array) -> None:
    """Keep the tile's winners, and its distances as bounds.

    Writes labels (t,), upper (t,), lower (t,), tile.first and tile.second.
    """
    take_roots(tile, len(labels))
    winner, first, second = tile.winner, tile.first, tile.second
    for r in range(len(labels)):
        labels[r] = np.int32(winner[r])
    for r in range(len(labels)):
        upper[r], lower[r] = first[r], second[r]


@inner
def _end_runs(run: Array, residuals: Array, sizes: Array, merged: Array, min_rows: int) -> None:
    """Move each run of at least `min_rows` into the residuals.

    sizes (K, 2). Writes run (K, D+), residuals (K, D), and merged (K,), which counts the rows moved so far.
    """
    for j in range(len(residuals)):
        if sizes[j, 1] - merged[j] >= min_rows:
            merged[j] = sizes[j, 1]
            for f in range(residuals.shape[1]):
                residuals[j, f] += run[j, f]
                run[j, f] = 0


@kernel
def _assign(
    X: Array, weights: Array, centers: Array, loops: Loops, anchors: Array, run: Array,
    assignment: Assignment, residuals: Array, sizes: Array, merged: Array,
) -> float:  # fmt: skip
    """Label every row, and sum each cluster about its anchor: its centre, rounded to the rows' type.

    X (n, D), weights (n,), centers (K, D), anchors (K, D+). Writes the assignment, run (K, D+),
    residuals (K, D), sizes (K, 2) and merged (K,). Returns the sum of w |x - anchor|^2.
    """
    tile, (labels, upper, lower) = new_tile(loops.build, X, centers, loops.method), assignment
    error = 0.0
    for start in range(0, len(X), len(tile.rows)):
        rows = tile.rows[: list_rows(tile, start, len(X))]
        stop = start + len(rows)
        find_nearest(loops.find, X, rows, centers, tile)
        _record(tile, labels[start:stop], upper[start:stop], lower[start:stop])
        error += _add_tile(X[start:stop], weights[start:stop], labels[start:stop], anchors, run, sizes)
        if stop % _CHECK_EVERY_ROWS == 0 or stop == len(X):
            _end_runs(run, residuals, sizes, merged, _MIN_RUN_ROWS if stop < len(X) else 1)
    return error


@loop
def _refer_to_centers(centers: Array, anchors: Array, residuals: Array, sizes: Array) -> float:
    """Restate the residuals, which were taken about the anchors, about the exact centres.

    centers (K, D), anchors (K, D+), sizes (K, 2). Writes residuals (K, D). Returns the change of error.
    """
    change = 0.0
    for j in range(len(centers)):
        for f in range(centers.shape[1]):
            rounding = anchors[j, f] - centers[j, f]
            change += rounding * (2 * residuals[j, f] + sizes[j, 0] * rounding)
            residuals[j, f] += sizes[j, 0] * rounding
    return change


def assign(X: Array, weights: Array, centers: Array) -> tuple[Assignment, Moves]:
    """Give every row its nearest centre, and sum each cluster.

    X (n, D) and weights (n,) are frozen; centers (K, D). Writes nothing.
    """
    # On a few rows the general pass is as quick, which saves compiling this one.
    if len(X) > _FEW_ROWS and (found := _assign_in_runs(X, weights, centers)):
        return found
    assignment = Assignment.blank(X)
    return assignment, reassign(X, weights, centers, np.zeros((len(centers), 3)), assignment)


def _assign_in_runs(X: Array, weights: Array, centers: Array) -> tuple[Assignment, Moves] | None:
    assignment = Assignment(np.empty(len(X), np.int32), *np.empty((2, len(X)), X.dtype))
    residuals, sizes = np.zeros(centers.shape), np.zeros((len(centers), 2))
    centers = np.array(centers, order="C")
    both = aligned_zeros(X, 2 * len(centers), v.padded(X.shape[1], X.dtype))
    anchors, run = both[: len(centers)], both[len(centers) :]
    with np.errstate(over="ignore"):
        anchors[:, : X.shape[1]] = centers
    error = _assign(
        X,
        weights,
        centers,
        loops_for(X, centers),
        anchors,
        run,
        assignment,
        residuals,
        sizes,
        np.zeros(len(centers)),
    )
    if not (1e-25 * max(sizes[:, 0].sum(), len(X)) < error < np.inf and np.isfinite(residuals).all()):
        # The squares may have left float32's range. The general pass adds in float64 throughout.
        return None
    error += _refer_to_centers(centers, anchors, residuals, sizes)
    return assignment, Moves(residuals, sizes, error, int(sizes[:, 1].sum()), len(X))
