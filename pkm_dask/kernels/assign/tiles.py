"""Fast estimates of the two least squared distances, for a tile of rows, in the data's own type.

Each of three loops works out |c|^2 - 2 x . c, with x and c measured from the centres' mean so that an offset
in the data costs no digits. Ranking has the vector lanes run across rows, and so needs no shuffles.

- FUSED, for most shapes, transposes a few rows, and ranks the centres in vector registers.
- DOTS, for few centres of many features, takes dot products straight from the block.
- PRODUCT, for centres that outgrow the cache, makes one BLAS product for each tile.
"""

from typing import Any, NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros
from pkm_dask.kernels.jit.compile import addressed, inlined, inner, linked
from pkm_dask.kernels.jit.scalars import lesser

FUSED, DOTS, PRODUCT = range(3)
_GROUP = 5
_TILE_ROWS = 128
LONG_TILE_ROWS = 512
_MAX_FUSED_ENTRIES = 2**21
_MIN_SCORED_FEATURES = 192
Ranking = tuple[Any, Any, Any]
"""In each lane: the lowest score, the next lowest, and the centre of the lowest."""


class Tile(NamedTuple):
    """The centres in the form that the loops need, and scratch space for T rows."""

    origin: Array
    """(D+,): the centres' mean."""
    factors: Array
    """(K+, D+): -2 (c - origin). K is padded with centres that never win.

    For the fused loop it is (K+ / group, D x group): each row interleaves a group of centres.
    """
    center_norms: Array
    """(K+,): |c - origin|^2."""
    rows: Array
    """(T,): for the caller to list the rows in."""
    starts: Array
    """(T + 2 V,): where each row starts in the flattened block."""
    columns: Array
    """(D+, T) for a product, (D+, 2 V) for the fused loop, and else empty: x - origin, transposed."""
    scores: Array
    """(K+, T). The fused loop keeps them only for wide rows, where they shorten the check of a near tie."""
    row_norms: Array
    """(T,): |x - origin|^2."""
    first: Array
    """(T,): the lowest score."""
    second: Array
    """(T,): the next lowest."""
    winner: Array
    """(T,): the centre of the lowest, as a float."""
    prices: Array
    """(K,), in float64: zeros, unless they have been added to `center_norms`."""


def choose_method(centers: Array) -> int:
    """The quickest of the three loops for this shape.

    centers (K, D). Writes nothing.
    """
    n_clusters, n_features = centers.shape
    if n_clusters <= 2 * _GROUP and n_features >= 96:
        # Too few centres to repay transposing the rows.
        return DOTS
    # Once the centres outgrow the cache, BLAS's blocking repays its copies.
    return FUSED if centers.size <= _MAX_FUSED_ENTRIES else PRODUCT


@addressed
def build_tile(X: Array, centers: Array, method: int) -> Tile:
    """A new tile for these centres, in the type of the rows.

    X (n, D), centers (K, D or D+). Writes nothing.
    """
    n_clusters, n_features, step = len(centers), X.shape[1], v.width(X)
    depth = -(-n_features // step) * step
    padded = -(-n_clusters // _GROUP) * _GROUP
    if method == FUSED:
        padded = lesser(padded, -(-n_clusters // (_GROUP - 1)) * (_GROUP - 1))
    group = 1 if method != FUSED else _GROUP - 1 if padded % _GROUP else _GROUP
    size = LONG_TILE_ROWS if method == PRODUCT or n_features <= 16 else _TILE_ROWS
    origin, norms = _scratch(X, 1, depth)[0], _scratch(X, 1, padded)[0]
    factors = _scratch(X, padded // group, group * n_features if method == FUSED else depth)
    _measure_from_mean(centers, n_features, origin, factors, norms)
    columns = _scratch(X, 0 if method == DOTS else depth, size if method == PRODUCT else 2 * step)
    keeps_scores = method != FUSED or n_features >= _MIN_SCORED_FEATURES
    scores, rows = _scratch(X, padded if keeps_scores else 0, size), _scratch(X, 4, size)
    indices = np.empty(2 * size + 2 * step, np.intp)
    return Tile(
        origin,
        factors,
        norms,
        indices[:size],
        indices[size:],
        columns,
        scores,
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        np.zeros(n_clusters),
    )


_scratch = linked(aligned_zeros)


@inner
def _measure_from_mean(centers: Array, n_features: int, origin: Array, factors: Array, norms: Array) -> None:
    """Put the centres in the form of a `Tile`.

    centers (K, D or D+). Writes origin (D+,), factors (as in `Tile`) and norms (K+,), which start as zeros.
    """
    n_clusters = len(centers)
    # Differences are added up, so that an offset costs the mean no digits.
    for j in range(n_clusters):
        for f in range(n_features):
            origin[f] += (centers[j, f] - centers[0, f]) * (1 / n_clusters)
    for f in range(n_features):
        origin[f] += centers[0, f]
    group = len(norms) // len(factors)
    for j in range(n_clusters):
        norm, panel = 0.0, factors[j // group, j % group :]
        for f in range(n_features):
            offset = centers[j, f] - origin[f]
            panel[np.uintp(f * group)] = -2 * offset
            norm += offset * offset
        norms[j] = norm
    for j in range(n_clusters, len(norms)):
        norms[j] = np.inf


@inlined
def transpose(X: Array, starts: Array, origin: Array, columns: Array, norms: Array) -> None:
    """Copy as many rows as `columns` is wide, less the origin, and find their squared lengths.

    X (n, D), starts (width or more,), origin (D+,). Writes columns (D+, width) and norms (width or more,).
    """
    n_features, size, step = X.shape[1], columns.shape[1], v.width(X)
    for first in range(0, size, step):
        squares = v.fill(X, 0)
        if n_features > 3:
            for feature in range(0, n_features, step):
                squares = v.add(squares, v.transpose_square(X, starts, first, feature, origin, columns))
        else:
            for f in range(n_features):
                for r in range(first, first + step):
                    columns[f, np.uintp(r)] = X.flat[np.uintp(starts[np.uintp(r)] + f)] - origin[f]
                x = v.load(columns, f * size + first)
                squares = v.add_product(squares, x, x)
        v.store(norms, first, squares)


@inlined
def _unranked(like: Array) -> Ranking:
    """A ranking that any score beats.

    like (any shape) gives the type. Writes nothing.
    """
    return v.fill(like, np.inf), v.fill(like, np.inf), v.fill(like, 0)


@inlined
def _rank(score: Any, index: Any, ranking: Ranking) -> Ranking:
    """The ranking after one more centre's score."""
    first, second, winner = ranking
    loser = v.where_less(score, first, first, score)
    return (
        v.where_less(score, first, score, first),
        v.where_less(loser, second, loser, second),
        v.where_less(score, first, index, winner),
    )


@inlined
def _keep_scores(scores: Any, tile: Tile, j: int, r: int) -> None:
    """Store centre j's scores for two vectors of rows, from row r on.

    Writes tile.scores.
    """
    at = j * tile.scores.shape[1] + r
    v.store(tile.scores, at, scores[0])
    v.store(tile.scores, at + v.width(tile.scores), scores[1])


@inlined
def _rank_pair(scores: Any, index: Any, rankings: tuple[Ranking, Ranking]) -> tuple[Ranking, Ranking]:
    """`_rank` for two vectors of rows."""
    return _rank(scores[0], index, rankings[0]), _rank(scores[1], index, rankings[1])


@inlined
def _keep_pair(tile: Tile, r: int, rankings: tuple[Ranking, Ranking]) -> None:
    """Store the rankings of two vectors of rows, from row r on.

    Writes tile.first, tile.second and tile.winner.
    """
    for half in range(2):
        at = r + half * v.width(tile.first)
        v.store(tile.first, at, rankings[half][0])
        v.store(tile.second, at, rankings[half][1])
        v.store(tile.winner, at, rankings[half][2])


@inlined
def _pair(like: Array, value: float) -> Any:
    """Two vectors with the value in every lane.

    like (any shape) gives the type. Writes nothing.
    """
    return v.fill(like, value), v.fill(like, value)


@inlined
def _add_products(scores: Any, x: Any, panel: Array, at: int) -> Any:
    """The scores plus one factor times two vectors of rows.

    panel (D x group,). Writes nothing.
    """
    factor = v.fill(panel, panel[np.uintp(at)])
    return v.add_product(scores[0], factor, x[0]), v.add_product(scores[1], factor, x[1])


@inlined
def _add_feature(sums: Any, columns: Array, panel: Array, f: int, group: int) -> Any:
    """The sums of a group of centres, with feature f added.

    columns (D+, 2 V), panel (D x group,). Writes nothing.
    """
    step, at = v.width(columns), f * group
    x = v.load(columns, 2 * step * f), v.load(columns, 2 * step * f + step)
    return (
        _add_products(sums[0], x, panel, at),
        _add_products(sums[1], x, panel, at + 1),
        _add_products(sums[2], x, panel, at + 2),
        _add_products(sums[3], x, panel, at + 3),
        _add_products(sums[4], x, panel, at + 4) if group == _GROUP else sums[4],
    )


@inlined
def _rank_groups(X: Array, tile: Tile, r: int, group: int, whole: int) -> None:
    """Rank every group of centres for the two vectors of rows in `tile.columns`.

    X (n, D). `whole` is D, rounded down to fours. Writes tile.first, tile.second, tile.winner and any
    tile.scores, from row r on.
    """
    columns, norms, n_features, step = tile.columns, tile.center_norms, X.shape[1], v.width(X)
    coming, offset, line = r + 2 * step, 0, 64 // X.itemsize
    rankings = _unranked(norms), _unranked(norms)
    for index in range(len(tile.factors)):
        j, panel = index * group, tile.factors[index]
        sums = (
            _pair(norms, norms[j]),
            _pair(norms, norms[j + 1]),
            _pair(norms, norms[j + 2]),
            _pair(norms, norms[j + 3]),
            _pair(norms, norms[j + group - 1]),
        )
        for f in range(0, whole, 4):
            # Memory is idle during this loop, so the first steps also fetch the next rows.
            if coming < r + 4 * step:
                v.prefetch(X, tile.starts[np.uintp(coming)] + offset)
                v.prefetch(X, tile.starts[np.uintp(coming)] + offset + line)
                offset += 2 * line
                coming, offset = coming + (offset >= n_features), offset * (offset < n_features)
            for ahead in range(4):
                sums = _add_feature(sums, columns, panel, f + ahead, group)
        for ahead in range(3):
            if whole + ahead < n_features:
                sums = _add_feature(sums, columns, panel, whole + ahead, group)
        if whole and len(tile.scores):
            _keep_scores(sums[0], tile, j, r)
            _keep_scores(sums[1], tile, j + 1, r)
            _keep_scores(sums[2], tile, j + 2, r)
            _keep_scores(sums[3], tile, j + 3, r)
            if group == _GROUP:
                _keep_scores(sums[4], tile, j + 4, r)
        rankings = _rank_pair(sums[0], v.fill(norms, j), rankings)
        rankings = _rank_pair(sums[1], v.fill(norms, j + 1), rankings)
        rankings = _rank_pair(sums[2], v.fill(norms, j + 2), rankings)
        rankings = _rank_pair(sums[3], v.fill(norms, j + 3), rankings)
        if group == _GROUP:
            rankings = _rank_pair(sums[4], v.fill(norms, j + 4), rankings)
    _keep_pair(tile, r, rankings)


@inlined
def _rank_fused(X: Array, tile: Tile, r: int) -> None:
    """Rank two vectors of rows against four or five centres at a time. The sums stay in registers.

    X (n, D). Writes the tile, as `_rank_groups` does.
    """
    # Each call is compiled for its constants. Without the main loop, narrow rows need fewer registers.
    whole = X.shape[1] & -4
    if len(tile.center_norms) != _GROUP * len(tile.factors):
        _rank_groups(X, tile, r, _GROUP - 1, whole)
    elif whole:
        _rank_groups(X, tile, r, _GROUP, whole)
    else:
        _rank_groups(X, tile, r, _GROUP, 0)


@inlined
def _add_dots(sums: Any, x: Any, factors: Array, at: int) -> Any:
    """Two rows' dot products with one centre, with a vector of features added.

    factors (K+, D+). Writes nothing.
    """
    factor = v.load(factors, at)
    return v.add_product(sums[0], factor, x[0]), v.add_product(sums[1], factor, x[1])


@inlined
def _keep_totals(sums: Any, into: Array, r: int) -> None:
    """Store the totals of two vectors, for rows r and r + 1.

    Writes into (T,).
    """
    into[np.uintp(r)], into[np.uintp(r + 1)] = v.total(sums[0]), v.total(sums[1])


@inlined
def _add_vector(sums: Any, X: Array, tile: Tile, rows: tuple[int, int], f: int, count: int, at: int) -> Any:
    """Add `count` features of two rows, from f on, to five pairs of dot products and a pair of squares.

    X (n, D). Writes nothing.
    """
    factors, depth, shift = tile.factors, len(tile.origin), v.load(tile.origin, f)
    x = (
        v.subtract(v.load_first(X, rows[0] + f, count), shift),
        v.subtract(v.load_first(X, rows[1] + f, count), shift),
    )
    return (
        _add_dots(sums[0], x, factors, at),
        _add_dots(sums[1], x, factors, at + depth),
        _add_dots(sums[2], x, factors, at + 2 * depth),
        _add_dots(sums[3], x, factors, at + 3 * depth),
        _add_dots(sums[4], x, factors, at + 4 * depth),
        (v.add_product(sums[5][0], x[0], x[0]), v.add_product(sums[5][1], x[1], x[1])),
    )


@inner
def _score_by_dots(X: Array, tile: Tile, n_rows: int) -> None:
    """Score two rows against five centres at a time, straight from the block, with the lanes across features.

    X (n, D). Writes tile.scores and tile.row_norms.
    """
    scores, starts, depth, step = tile.scores, tile.starts, len(tile.origin), v.width(X)
    last, zeros = depth - step, _pair(X, 0)
    for r in range(0, n_rows, 2):
        rows, coming, next_coming = (starts[r], starts[r + 1]), starts[r + 4], starts[r + 5]
        for j in range(0, len(tile.factors), _GROUP):
            sums = zeros, zeros, zeros, zeros, zeros, zeros
            # Only the last vector is masked: the masks would push the sums out of the registers.
            for f in range(0, last, step):
                v.prefetch(X, coming + f)
                v.prefetch(X, next_coming + f)
                sums = _add_vector(sums, X, tile, rows, f, step, j * depth + f)
            sums = _add_vector(sums, X, tile, rows, last, X.shape[1] - last, j * depth + last)
            _keep_totals(sums[0], scores[j], r)
            _keep_totals(sums[1], scores[j + 1], r)
            _keep_totals(sums[2], scores[j + 2], r)
            _keep_totals(sums[3], scores[j + 3], r)
            _keep_totals(sums[4], scores[j + 4], r)
            _keep_totals(sums[5], tile.row_norms, r)


@inner
def _rank_scores(tile: Tile, n_rows: int) -> None:
    """Add the centres' norms to the products, and rank them.

    Writes tile.scores, tile.first, tile.second and tile.winner.
    """
    scores, norms = tile.scores, tile.center_norms
    for r in range(0, n_rows, 2 * v.width(scores)):
        rankings = _unranked(norms), _unranked(norms)
        for j in range(len(norms)):
            at, norm = j * scores.shape[1] + r, v.fill(norms, norms[j])
            pair = v.add(v.load(scores, at), norm), v.add(v.load(scores, at + v.width(scores)), norm)
            _keep_scores(pair, tile, j, r)
            rankings = _rank_pair(pair, v.fill(norms, j), rankings)
        _keep_pair(tile, r, rankings)


@inlined
def list_rows(tile: Tile, start: int, n_rows: int) -> int:
    """List as many rows as fit the tile, from `start` on.

    Writes tile.rows. Returns their count.
    """
    count = lesser(len(tile.rows), n_rows - start)
    for r in range(count):
        tile.rows[r] = start + r
    return count


@inner
def locate(X: Array, rows: Array, starts: Array) -> None:
    """Find where each row starts in the flattened block.

    X (n, D), rows (t,). Writes starts (T or more,).
    """
    for r in range(len(rows)):
        starts[np.uintp(r)] = rows[np.uintp(r)] * X.shape[1]
    # Past the last row, the loops run on the rows that follow it in the block, which are likely to be next.
    for r in range(len(rows), len(starts)):
        starts[np.uintp(r)] = lesser(rows[-1] + 1 + r - len(rows), len(X) - 1) * X.shape[1]


@inner
def rank_fused(X: Array, rows: Array, tile: Tile) -> None:
    """Fill the tile's `row_norms`, `first`, `second` and `winner` by the fused loop.

    X (n, D), rows (t,). Writes the tile.
    """
    locate(X, rows, tile.starts)
    for r in range(0, len(rows), 2 * v.width(X)):
        transpose(X, tile.starts[r:], tile.origin, tile.columns, tile.row_norms[r:])
        _rank_fused(X, tile, r)


@inner
def rank_by_dots(X: Array, rows: Array, tile: Tile) -> None:
    """Like `rank_fused`, by dot products straight from the block.

    X (n, D), rows (t,). Writes the tile.
    """
    locate(X, rows, tile.starts)
    _score_by_dots(X, tile, -(-len(rows) // v.width(X)) * v.width(X))
    _rank_scores(tile, len(rows))


@linked
def rank_by_product(X: Array, rows: Array, tile: Tile) -> None:
    """Like `rank_fused`, by one BLAS product.

    X (n, D), rows (t,). Writes the tile.
    """
    locate(X, rows, tile.starts)
    transpose(X, tile.starts, tile.origin, tile.columns, tile.row_norms)
    np.dot(tile.factors, tile.columns, tile.scores)
    _rank_scores(tile, len(rows))


@inlined
def take_roots(tile: Tile, n_rows: int) -> None:
    """Turn squared distances into distances.

    Writes tile.first and tile.second.
    """
    for r in range(0, n_rows, v.width(tile.first)):
        v.store(tile.first, r, v.root(v.load(tile.first, r)))
        v.store(tile.second, r, v.root(v.load(tile.second, r)))
