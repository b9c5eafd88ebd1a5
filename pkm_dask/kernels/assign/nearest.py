"""Each row's nearest centre.

Where rounding could have changed the winner of the fast estimate, the row is measured again in float64. So
the label is the exact nearest centre (the first of equals), whatever the loop, the tile or the data's offset.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.kernels.assign import tiles
from pkm_dask.kernels.assign.tiles import Tile, list_rows, rank_by_dots, rank_by_product, rank_fused
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.cache import mark_compiled
from pkm_dask.kernels.jit.compile import addressed, addressed_loop, inlined, inner, kernel
from pkm_dask.kernels.jit.internals import address_of, emit_call
from pkm_dask.kernels.jit.scalars import lesser


@inlined
def squared_distance(X: Array, i: int, centers: Array, j: int) -> float:
    """From row i to centre j, in float64 and from the differences.

    X (n, D), centers (K, D or D+). Writes nothing.
    """
    n_features, step = X.shape[1], v.width(centers)
    squares = other_squares = v.fill(centers, 0)
    row, center, last = i * n_features, j * centers.shape[1], (n_features - 1) & -step
    for f in range(0, last, step):
        x = v.subtract(v.load_doubles(X, row + f, step), v.load(centers, center + f))
        squares, other_squares = other_squares, v.add_product(squares, x, x)
    left = n_features - last
    x = v.subtract(v.load_doubles(X, row + last, left), v.load_doubles(centers, center + last, left))
    return v.total(v.add(v.add_product(squares, x, x), other_squares))


@inner
def _measure_exactly(
    X: Array, i: int, centers: Array, prices: Array, scores: Array, limit: float
) -> tuple[int, float, float]:
    """Row i's label, and its least and next squared distance plus price, all in float64.

    X (n, D), centers (K, D or D+), prices (K,), scores (K+ or 0,). Writes nothing.

    If there are `scores`, centres that score above `limit` are passed over.
    """
    label, first, second = 0, np.inf, np.inf
    for j in range(len(centers)):
        # With few features and many centres, the first feature alone rules out nearly all.
        if (len(scores) and scores[j] > limit) or (X[i, 0] - centers[j, 0]) ** 2 > second:
            continue
        distance = squared_distance(X, i, centers, j) + prices[j]
        if distance < first:
            label, first, second = j, distance, first
        elif distance < second:
            second = distance
    return label, first, second


@inner
def _least(values: Array) -> float:
    """The smallest value, or infinity if there is none.

    values (K+ or 0,). Writes nothing.
    """
    least = np.inf
    for value in values:
        least = lesser(least, value)
    return least


@inner
def _bracket(X: Array, rows: Array, centers: Array, tile: Tile) -> None:
    """Follow the ranking: make the tile's `winner` exact, and turn its scores into squared distances.

    X (n, D), rows (t,), centers (K, D or D+). Writes tile.winner, tile.first, tile.second and tile.row_norms.

    `first` is then no less than that to the winner, and `second` no more than that to any other centre.
    `row_norms` holds the best estimate of the difference between them.
    """
    first, second, norms = tile.first, tile.second, tile.row_norms
    error = (4.0 + np.sqrt(X.shape[1])) * np.finfo(X.dtype).eps
    floor = np.finfo(X.dtype).tiny / error
    zero, one = v.fill(X, 0), v.fill(X, 1)
    ties = zero
    for r in range(0, len(rows), v.width(X)):
        norm, near, far = v.load(norms, r), v.load(first, r), v.load(second, r)
        base = v.add_product(v.fill(X, floor), v.fill(X, 4 * error), norm)
        above = v.add_product(base, v.add(near, norm), v.fill(X, 1 + error))
        below = v.add_product(v.subtract(zero, base), v.add(far, norm), v.fill(X, 1 - error))
        v.store(norms, r, v.subtract(far, near))
        v.store(first, r, above)
        v.store(second, r, below)
        ties = v.where_less(above, below, ties, one)
    if v.total(ties) > 0:
        for r in range(len(rows)):
            if not first[r] < second[r]:
                # The limit lies more than two rounding errors above the runner-up's score.
                scores = tile.scores[:, r]
                limit = _least(scores) + 3 * (first[r] - second[r] + 2 * norms[r])
                tile.winner[r], least, following = _measure_exactly(
                    X, rows[r], centers, tile.prices, scores, limit
                )
                norms[r] = following - least
                first[r] = least * (1 + error) + floor
                second[r] = lesser(following * (1 - error), np.finfo(X.dtype).max)


@addressed_loop
def _find_fused(X: Array, rows: Array, centers: Array, tile: Tile) -> None:
    """`find_nearest` by the fused loop.

    X (n, D), rows (t,), centers (K, D or D+). Writes the tile.
    """
    rank_fused(X, rows, tile)
    _bracket(X, rows, centers, tile)


@addressed_loop
def _find_by_dots(X: Array, rows: Array, centers: Array, tile: Tile) -> None:
    """`find_nearest` by dot products.

    X (n, D), rows (t,), centers (K, D or D+). Writes the tile.
    """
    rank_by_dots(X, rows, tile)
    _bracket(X, rows, centers, tile)


@addressed
def _find_by_product(X: Array, rows: Array, centers: Array, tile: Tile) -> None:
    """`find_nearest` by one BLAS product.

    X (n, D), rows (t,), centers (K, D or D+). Writes the tile.
    """
    rank_by_product(X, rows, tile)
    _bracket(X, rows, centers, tile)


class Loops(NamedTuple):
    """The addresses that `new_tile` and `find_nearest` take. So only the method in use is compiled, once."""

    method: int
    build: int
    find: int


def loops_for(X: Array, centers: Array) -> Loops:
    """The loops that suit these rows and centres, which are compiled if need be.

    X (n, D), centers (K, D). Writes nothing.
    """
    return loops_of(X.dtype, tiles.choose_method(centers))


@functools.cache
def loops_of(dtype: np.dtype[Any], method: int) -> Loops:
    element = from_dtype(dtype)
    X, centers = types.Array(element, 2, "C", readonly=True), types.float64[:, ::1]
    find = {tiles.FUSED: _find_fused, tiles.DOTS: _find_by_dots, tiles.PRODUCT: _find_by_product}[method]
    loops = Loops(
        method,
        address_of(tiles.build_tile, (X, centers, types.intp)),
        address_of(find, (X, types.intp[::1], centers, _tile_type(element))),
    )
    mark_compiled(dtype)
    return loops


def _tile_type(element: Any) -> Any:
    vector, matrix = element[::1], element[:, ::1]
    return types.NamedTuple(
        (vector, matrix, vector, *[types.intp[::1]] * 2, matrix, matrix, *[vector] * 4, types.float64[::1]),
        Tile,
    )


@v.intrinsic
def new_tile(typing: Any, build: Any, X: Any, centers: Any, method: Any) -> Any:
    """Call `build_tile` by its address.

    X (n, D), centers (K, D or D+). Writes nothing.
    """
    return _tile_type(X.dtype)(build, X, types.float64[:, ::1], types.intp), emit_call


@v.intrinsic
def find_nearest(typing: Any, find: Any, X: Any, rows: Any, centers: Any, tile: Any) -> Any:
    """Find the listed rows' nearest centres, by the loop at the address `find`.

    X (n, D), rows (t,), centers (K, D or D+). Writes the tile, which is left as `_bracket` describes.
    """
    return types.none(find, X, types.intp[::1], types.float64[:, ::1], _tile_type(X.dtype)), emit_call


class Nearest(NamedTuple):
    labels: Array
    """(n,)."""
    squared_distances: Array
    """(n,): to the nearest centre, in float64."""
    margins: Array
    """(n,): how much greater the squared distance to the next centre is: the row's smallest multiplier."""

    @classmethod
    def blank(cls, n_rows: int) -> "Nearest":
        return cls(np.empty(n_rows, np.int32), np.empty(n_rows), np.empty(n_rows))


@inner
def _record(X: Array, rows: Array, centers: Array, tile: Tile, result: Nearest) -> None:
    """Keep the tile's winners and margins, and measure the distance to each winner.

    X (n, D), rows (t,), centers (K, D). Writes the result, at these rows.
    """
    for r in range(len(rows)):
        i, label = np.uintp(rows[r]), int(tile.winner[r])
        result.labels[i], result.margins[i] = label, tile.row_norms[r]
        result.squared_distances[i] = squared_distance(X, rows[r], centers, label)


@kernel
def measure_into(X: Array, centers: Array, loops: Loops, result: Nearest) -> None:
    """Find every row's nearest centre.

    X (n, D), centers (K, D). Writes the result.
    """
    tile = new_tile(loops.build, X, centers, loops.method)
    for start in range(0, len(X), len(tile.first)):
        rows = tile.rows[: list_rows(tile, start, len(X))]
        find_nearest(loops.find, X, rows, centers, tile)
        _record(X, rows, centers, tile, result)


def nearest_centers(X: Array, centers: Array) -> Nearest:
    """Every row's nearest centre.

    X (n, D), centers (K, D). Writes nothing.
    """
    result = Nearest.blank(len(X))
    measure_into(frozen(X), np.array(centers, np.float64, order="C"), loops_for(X, centers), result)
    return result


@kernel
def _measure_with_prices(X: Array, centers: Array, prices: Array, loops: Loops, result: Nearest) -> None:
    """Find every row's centre of least squared distance plus price. No price is below zero.

    X (n, D), centers (K, D), prices (K,). Writes the result.
    """
    tile = new_tile(loops.build, X, centers, loops.method)
    for j in range(len(prices)):
        tile.prices[j] = prices[j]
        tile.center_norms[j] += prices[j]
    for start in range(0, len(X), len(tile.first)):
        rows = tile.rows[: list_rows(tile, start, len(X))]
        find_nearest(loops.find, X, rows, centers, tile)
        _record(X, rows, centers, tile, result)
        for r in range(len(rows)):
            i = np.uintp(start + r)
            least = result.squared_distances[i] + prices[np.uintp(result.labels[i])]
            result.margins[i] = max(tile.second[r] - least, 0.0)


def cheapest_centers(X: Array, centers: Array, prices: Array) -> Nearest:
    """Every row's centre of least squared distance plus price. Its margin has prices, and errs downwards.

    X (n, D), centers (K, D), prices (K,). Writes nothing.
    """
    result, exact = Nearest.blank(len(X)), np.array(centers, np.float64, order="C")
    _measure_with_prices(frozen(X), exact, prices - prices.min(), loops_for(X, centers), result)
    return result
