"""Each row's nearest centre, a tile of rows at a time.

Distances are first estimated in the data's own type, by whichever loop suits the shape. Where rounding
could have changed the winner, the row is measured again in float64. So the label is always the exact
nearest centre (the first of equals), whatever the loop, the tile or the offset of the data.
"""

from typing import NamedTuple

import numpy as np

from pkm_dask.kernels import lanes as v
from pkm_dask.kernels.compile import Array, frozen, inlined, kernel, loop

NARROW, FEW_CENTERS, PRODUCTS = range(3)
_GROUP = 5
_ROWS_AHEAD_BYTES = 2048


class Tile(NamedTuple):
    """The centres in the forms that the loops need, and scratch space for one tile of T rows."""

    method: int
    error: float
    """Bounds the relative rounding error of an estimate."""
    centers: Array
    """(K, D) float64."""
    origin: Array
    """(D,). Subtracted from rows and centres alike, so that a large offset costs no digits."""
    factors: Array
    """(K padded, D): -2 (c - origin)."""
    center_norms: Array
    steps: Array
    """A vector of zeros and a vector of ones, to load masks from."""
    rows: Array
    """(T, D): x - origin. The narrow loop holds it transposed."""
    row_norms: Array
    scores: Array
    """(K padded, T): -2 (c - origin) . (x - origin)."""
    winner: Array
    labels: Array
    first: Array
    """(T,): no less than the squared distance to the nearest centre."""
    second: Array
    """(T,): no more than the squared distance to any other."""
    gap: Array
    """(T,): the best estimate of the difference between the two."""


@loop
def choose_method(X: Array, n_clusters: int) -> int:
    if X.shape[1] < 16:
        return NARROW
    return FEW_CENTERS if n_clusters <= 2 * _GROUP else PRODUCTS


@loop
def _tile_rows(X: Array, n_clusters: int) -> int:
    """A tile should fit the level 2 cache, unless the centres are so many that repacking them costs more."""
    if n_clusters * X.shape[1] >= 2**17:
        return 512
    fitting = 2**18 // ((X.shape[1] + n_clusters) * X.itemsize)
    return min(256, max(64, fitting // 32 * 32))


@kernel
def new_tile(X: Array, centers: Array, method: int) -> Tile:
    n_clusters, n_features = centers.shape
    padded = -(-n_clusters // _GROUP) * _GROUP if method == FEW_CENTERS else n_clusters
    size = _tile_rows(X, n_clusters) if method == PRODUCTS else 128
    origin = np.zeros(n_features, X.dtype)
    factors = np.zeros((padded, n_features), X.dtype)
    center_norms = np.zeros(n_clusters, X.dtype)
    steps = np.zeros(2 * v.width(X), X.dtype)
    steps[v.width(X) :] = 1
    mean = np.zeros(n_features)
    for j in range(n_clusters):
        for f in range(n_features):
            mean[f] += centers[j, f]
    for f in range(n_features):
        origin[f] = mean[f] / n_clusters
    for j in range(n_clusters):
        for f in range(n_features):
            factors[j, f] = -2.0 * (centers[j, f] - origin[f])
        center_norms[j] = squared_distance(origin.reshape(1, -1), 0, centers, j)
    return Tile(
        method,
        (4.0 + np.sqrt(n_features)) * np.finfo(X.dtype).eps,
        centers,
        origin,
        factors,
        center_norms,
        steps,
        np.zeros(
            (n_features, size) if method == NARROW else (size * (method == PRODUCTS), n_features), X.dtype
        ),
        np.zeros(size, X.dtype),
        np.zeros((0 if method == NARROW else padded, size), X.dtype),
        np.zeros(size, X.dtype),
        np.zeros(size, np.int32),
        np.zeros(size, X.dtype),
        np.zeros(size, X.dtype),
        np.zeros(size, X.dtype),
    )


@inlined
def squared_distance(X: Array, i: int, centers: Array, j: int) -> float:
    """In float64, from the differences."""
    n_features, step = X.shape[1], v.width(centers)
    whole = n_features - n_features % step
    result = 0.0
    if whole:
        squares = v.fill(centers, 0)
        for f in range(0, whole, step):
            x = v.subtract(v.load_doubles(X, i * n_features + f), v.load(centers, j * n_features + f))
            squares = v.add_product(squares, x, x)
        result = v.total(squares)
    for f in range(whole, n_features):
        difference = np.float64(X[i, f]) - centers[j, f]
        result += difference * difference
    return result


@loop
def _center_rows(X: Array, indices: Array, origin: Array, rows: Array, norms: Array) -> None:
    n_features, step = X.shape[1], v.width(X)
    whole = n_features - n_features % step
    ahead = 1 + _ROWS_AHEAD_BYTES // (n_features * X.itemsize)
    for r in range(len(indices)):
        i = indices[r]
        coming = indices[r + ahead] if r + ahead < len(indices) else i + ahead
        squares = v.fill(X, 0)
        for f in range(0, whole, step):
            v.prefetch(X, coming * n_features + f)
            x = v.subtract(v.load(X, i * n_features + f), v.load(origin, f))
            v.store(rows, r * n_features + f, x)
            squares = v.add_product(squares, x, x)
        norm = v.total(squares)
        for f in range(whole, n_features):
            rows[r, f] = X[i, f] - origin[f]
            norm += rows[r, f] * rows[r, f]
        norms[r] = norm


@loop
def _score_few_centers(X: Array, indices: Array, tile: Tile) -> None:
    """Five dot products at once, straight from the block. BLAS would spend longer copying the rows."""
    origin, factors, scores, norms = tile.origin, tile.factors, tile.scores, tile.row_norms
    n_features, step, zero = X.shape[1], v.width(X), v.fill(X, 0)
    last = n_features - step
    # The last load overlaps the one before it; this marks the lanes that are new.
    is_new = v.load(tile.steps, step - (-n_features % step))
    ahead = 1 + _ROWS_AHEAD_BYTES // (n_features * X.itemsize)
    for r in range(len(indices)):
        i = indices[r]
        coming = indices[r + ahead] if r + ahead < len(indices) else i + ahead
        for j in range(0, len(factors), _GROUP):
            a = b = c = d = e = squares = zero
            for start in range(0, n_features, step):
                f = min(start, last)
                v.prefetch(X, coming * n_features + start)
                x = v.subtract(v.load(X, i * n_features + f), v.load(origin, f))
                if start > last:
                    x = v.where_less(zero, is_new, x, zero)
                at = j * n_features + f
                squares = v.add_product(squares, x, x)
                a = v.add_product(a, x, v.load(factors, at))
                b = v.add_product(b, x, v.load(factors, at + n_features))
                c = v.add_product(c, x, v.load(factors, at + 2 * n_features))
                d = v.add_product(d, x, v.load(factors, at + 3 * n_features))
                e = v.add_product(e, x, v.load(factors, at + 4 * n_features))
            norms[r] = v.total(squares)
            scores[j, r], scores[j + 1, r], scores[j + 2, r] = v.total(a), v.total(b), v.total(c)
            scores[j + 3, r], scores[j + 4, r] = v.total(d), v.total(e)


@inlined
def _rank(score: Array, index: Array, ranking: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Fold one centre's scores into the lowest, the next lowest and the index of the lowest."""
    first, second, winner = ranking
    loser = v.where_less(score, first, first, score)
    return (
        v.where_less(score, first, score, first),
        v.where_less(loser, second, loser, second),
        v.where_less(score, first, index, winner),
    )


@inlined
def _keep(tile: Tile, r: int, ranking: tuple[Array, ...]) -> None:
    v.store(tile.first, r, ranking[0])
    v.store(tile.second, r, ranking[1])
    v.store(tile.winner, r, ranking[2])


@loop
def _rank_scores(tile: Tile, n_rows: int) -> None:
    scores, norms = tile.scores, tile.center_norms
    size, step = scores.shape[1], v.width(scores)
    for r in range(0, n_rows, 2 * step):
        low = high = (v.fill(scores, np.inf), v.fill(scores, np.inf), v.fill(scores, 0))
        for j in range(len(norms)):
            norm, index = v.fill(scores, norms[j]), v.fill(scores, j)
            low = _rank(v.add(v.load(scores, j * size + r), norm), index, low)
            high = _rank(v.add(v.load(scores, j * size + r + step), norm), index, high)
        _keep(tile, r, low)
        _keep(tile, r + step, high)


@loop
def _rank_narrow(X: Array, indices: Array, tile: Tile) -> None:
    """With few features the lanes run across rows, and no score ever reaches memory."""
    origin, factors, norms, row_norms = tile.origin, tile.factors, tile.center_norms, tile.row_norms
    n_features, size, step = X.shape[1], len(row_norms), v.width(X)
    columns = tile.rows
    for f in range(n_features):
        for r in range(len(indices)):
            columns[f, r] = X[np.uintp(indices[r]), f] - origin[f]
    for r in range(0, len(indices), step):
        squares = v.fill(X, 0)
        for f in range(n_features):
            x = v.load(columns, f * size + r)
            squares = v.add_product(squares, x, x)
        v.store(row_norms, r, squares)
    for r in range(0, len(indices), 4 * step):
        p = q = s = t = (v.fill(X, np.inf), v.fill(X, np.inf), v.fill(X, 0))
        for j in range(len(norms)):
            a = b = c = d = v.fill(X, norms[j])
            for f in range(n_features):
                factor, at = v.fill(X, factors[j, f]), f * size + r
                a = v.add_product(a, factor, v.load(columns, at))
                b = v.add_product(b, factor, v.load(columns, at + step))
                c = v.add_product(c, factor, v.load(columns, at + 2 * step))
                d = v.add_product(d, factor, v.load(columns, at + 3 * step))
            index = v.fill(X, j)
            p, q, s, t = _rank(a, index, p), _rank(b, index, q), _rank(c, index, s), _rank(d, index, t)
        _keep(tile, r, p)
        _keep(tile, r + step, q)
        _keep(tile, r + 2 * step, s)
        _keep(tile, r + 3 * step, t)


@loop
def measure_exactly(X: Array, i: int, centers: Array) -> tuple[int, float, float]:
    """The plain loop that every fast one must agree with: label, least and next squared distance."""
    label, first, second = 0, np.inf, np.inf
    for j in range(len(centers)):
        distance = squared_distance(X, i, centers, j)
        if distance < first:
            label, first, second = j, distance, first
        elif distance < second:
            second = distance
    return label, first, second


@kernel
def find_nearest(X: Array, indices: Array, tile: Tile) -> None:
    """Fill the tile's `labels`, `first`, `second` and `gap` for at most one tile of rows."""
    if tile.method == NARROW:
        _rank_narrow(X, indices, tile)
    else:
        if tile.method == FEW_CENTERS:
            _score_few_centers(X, indices, tile)
        else:
            _center_rows(X, indices, tile.origin, tile.rows, tile.row_norms)
            np.dot(tile.factors, tile.rows.T, tile.scores)
        _rank_scores(tile, len(indices))
    labels, winner, first, second, norms = tile.labels, tile.winner, tile.first, tile.second, tile.row_norms
    number = X.dtype.type
    error, floor = number(tile.error), number(np.finfo(X.dtype).tiny / tile.error)
    gap, n_doubtful = tile.gap, 0
    for r in range(len(indices)):
        gap[r] = second[r] - first[r]
        near, far, base = first[r] + norms[r], second[r] + norms[r], number(4) * error * norms[r] + floor
        first[r] = near * (number(1) + error) + base
        second[r] = far * (number(1) - error) - base
        labels[r] = np.int32(winner[r])
        n_doubtful += not first[r] < second[r]
    if n_doubtful:
        for r in range(len(indices)):
            if not first[r] < second[r]:
                labels[r], near, far = measure_exactly(X, indices[r], tile.centers)
                gap[r] = far - near
                first[r] = near * (1 + error) + floor
                second[r] = min(far * (1 - error), np.finfo(X.dtype).max)


@kernel
def _measure(X: Array, centers: Array, method: int, labels: Array, distances: Array, margins: Array) -> None:
    tile = new_tile(X, centers, choose_method(X, len(centers)) if method < 0 else method)
    nearest, gap = tile.labels, tile.gap
    for start in range(0, len(X), len(nearest)):
        rows = np.arange(start, min(start + len(nearest), len(X)))
        find_nearest(X, rows, tile)
        _record(X, centers, start, nearest[: len(rows)], gap, labels, distances, margins)


@loop
def _record(
    X: Array,
    centers: Array,
    start: int,
    nearest: Array,
    gap: Array,
    labels: Array,
    distances: Array,
    margins: Array,
) -> None:
    for r in range(len(nearest)):
        labels[start + r], margins[start + r] = nearest[r], gap[r]
        distances[start + r] = squared_distance(X, start + r, centers, nearest[r])


class Nearest(NamedTuple):
    labels: Array
    squared_distances: Array
    """To the nearest centre, in float64."""
    margins: Array
    """How much greater the squared distance to the next centre is: the row's smallest multiplier."""


def nearest_centers(X: Array, centers: Array, method: int = -1) -> Nearest:
    """Measure every row. Tests force a `method`; otherwise the shape chooses it."""
    result = Nearest(np.empty(len(X), np.int32), np.empty(len(X)), np.empty(len(X)))
    _measure(frozen(X), np.array(centers, np.float64, order="C"), method, *result)
    return result
