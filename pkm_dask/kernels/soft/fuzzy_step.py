"""One iteration of fuzzy c-means (eq. 4) on a block. The memberships never leave the cache.

With r = (least distance / distance)^(1 / (m - 1)) and s the row's sum of r, a membership is u = r / s, and
u^m = r x ratio x s^-m. So an entry needs one power, and none if 1 / (m - 1) is whole. Lanes run across rows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.soft import SoftSums
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.core.summary import Additive
from pkm_dask.kernels.assign.tiles import locate, transpose
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros
from pkm_dask.kernels.jit.compile import inlined, inner, kernel
from pkm_dask.kernels.jit.powers import as_whole, power
from pkm_dask.kernels.soft.memberships import memberships_from
from pkm_dask.kernels.soft.sums import soft_sums
from pkm_dask.kernels.sparse.nearest import CenterTable

# Odd multiples of 32: with a power of two, the rows of a tile would compete for the same cache lines.
_NARROW_TILE, _WIDE_TILE = 288, 96


@dataclass(frozen=True)
class FuzzyStep(Additive):
    sums: SoftSums
    """Weighted by u^m."""
    objective: float
    """Eq. 3, at the centres that were given."""
    sizes: Array
    """(K,): the sum of w u."""


class _Fuzziness(NamedTuple):
    m: float
    whole_m: int
    exponent: float
    whole_exponent: int
    least_ratio: float
    """Below it, u^m would leave the range of the type, and counts as zero."""
    largest_sum: float
    """Likewise for s."""


class _Tile(NamedTuple):
    """Scratch space for T rows."""

    columns: Array
    """(D+, T): x - origin."""
    powers: Array
    """(K, T): the distances, and then w u^m."""
    closeness: Array
    """(K, T): r."""
    norms: Array
    """(T,): |x - origin|^2."""
    weights: Array
    """(T,)."""
    factors: Array
    """(2, T): w / s, and w s^-m."""


@inlined
def _add_squares(sums: Any, x: Any, centers: Array, at: int) -> Any:
    """The sums plus the squared differences of two vectors of rows from one entry of a centre.

    centers (K, D). Writes nothing.
    """
    center = v.fill(centers, centers.flat[np.uintp(at)])
    first, second = v.subtract(x[0], center), v.subtract(x[1], center)
    return v.add_product(sums[0], first, first), v.add_product(sums[1], second, second)


@inlined
def _keep(sums: Any, distances: Array, at: int) -> None:
    """Store two vectors side by side.

    Writes distances (K, T).
    """
    v.store(distances, at, sums[0])
    v.store(distances, at + v.width(distances), sums[1])


@inner
def _measure(X: Array, coming: int, columns: Array, centers: Array, distances: Array) -> None:
    """Find squared distances from the differences, two vectors of rows against four centres at a time.

    X (n, D), columns (D+, T), centers (K, D). Writes distances (K, T).

    Memory would be idle meanwhile, so the next tile is fetched, from position `coming` of X.
    """
    (n_clusters, n_features), size, step = centers.shape, columns.shape[1], v.width(columns)
    stride = -(-2 * step // ((n_clusters + 3) // 4))
    for r in range(0, size, 2 * step):
        for first in range(0, n_clusters, 4):
            last = n_clusters - 1
            j = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
            a = b = c = d = v.fill(columns, 0), v.fill(columns, 0)
            for f in range(n_features):
                v.prefetch(X, coming)
                coming += stride
                x = v.load(columns, f * size + r), v.load(columns, f * size + r + step)
                a = _add_squares(a, x, centers, j[0] * n_features + f)
                b = _add_squares(b, x, centers, j[1] * n_features + f)
                c = _add_squares(c, x, centers, j[2] * n_features + f)
                d = _add_squares(d, x, centers, j[3] * n_features + f)
            _keep(a, distances, j[0] * size + r)
            _keep(b, distances, j[1] * size + r)
            _keep(c, distances, j[2] * size + r)
            _keep(d, distances, j[3] * size + r)


@inner
def _share_out(tile: _Tile, fuzziness: _Fuzziness, totals: Array) -> None:
    """Turn the tile's distances into r, r x ratio and each row's factors.

    Writes tile.closeness, tile.powers, tile.factors and totals (3,). To those it adds the sums over the rows
    of J, w x the least distance, and w |x - origin|^2.
    """
    powers, size = tile.powers, len(tile.norms)
    zero, one, floor = v.fill(powers, 0), v.fill(powers, 1), v.fill(powers, fuzziness.least_ratio)
    objective = nearest = norms = zero
    for r in range(0, size, v.width(powers)):
        least, total, weight = v.load(powers, r), zero, v.load(tile.weights, r)
        for at in range(r, powers.size, size):
            least = v.where_less(v.load(powers, at), least, v.load(powers, at), least)
        for at in range(r, powers.size, size):
            distance = v.load(powers, at)
            ratio = v.where_less(least, distance, v.divide(least, distance), one)
            raised = power(
                powers, v.where_less(floor, ratio, ratio, one), fuzziness.exponent, fuzziness.whole_exponent
            )
            closeness = v.where_less(floor, ratio, raised, zero)
            total = v.add(total, closeness)
            v.store(tile.closeness, at, closeness)
            v.store(powers, at, v.multiply(closeness, ratio))
        factor = v.divide(weight, power(powers, total, fuzziness.m, fuzziness.whole_m))
        factor = v.where_less(total, v.fill(powers, fuzziness.largest_sum), factor, zero)
        v.store(tile.factors, r, v.divide(weight, total))
        v.store(tile.factors, size + r, factor)
        objective = v.add_product(objective, v.multiply(factor, total), least)
        nearest, norms = (
            v.add_product(nearest, weight, least),
            v.add_product(norms, weight, v.load(tile.norms, r)),
        )
    totals[0] += v.total(objective)
    totals[1] += v.total(nearest)
    totals[2] += v.total(norms)


@inner
def _weigh(tile: _Tile, sizes: Array, masses: Array) -> None:
    """Turn the tile's powers into w u^m, and add up each cluster's w u and w u^m.

    Writes tile.powers, sizes (K,) and masses (K,).
    """
    powers, size = tile.powers, len(tile.norms)
    for j in range(len(powers)):
        shares = mass = v.fill(powers, 0)
        for r in range(0, size, v.width(powers)):
            shares = v.add_product(shares, v.load(tile.closeness, j * size + r), v.load(tile.factors, r))
            weighted = v.multiply(v.load(powers, j * size + r), v.load(tile.factors, size + r))
            mass = v.add(mass, weighted)
            v.store(powers, j * size + r, weighted)
        sizes[j] += v.total(shares)
        masses[j] += v.total(mass)


@inlined
def _add_products(sums: Any, powers: Any, columns: Array, at: int) -> Any:
    """The sums plus two clusters' powers times one feature of a vector of rows.

    columns (D+, T). Writes nothing.
    """
    x = v.load(columns, at)
    return v.add_product(sums[0], powers[0], x), v.add_product(sums[1], powers[1], x)


@inner
def _add_sums(tile: _Tile, run: Array, sums: Array) -> None:
    """Add the tile's w u^m (x - origin) to each cluster's sum.

    Writes sums (K, D), and run (K, D+) as scratch space.

    It takes two clusters by four features at a time. On a product so flat, BLAS loses by its copies.
    """
    powers, columns, size = tile.powers, tile.columns, len(tile.norms)
    for f in range(0, sums.shape[1], 4):
        for j in range(0, len(powers), 2):
            other = min(j + 1, len(powers) - 1)
            a = b = c = d = v.fill(powers, 0), v.fill(powers, 0)
            for r in range(0, size, v.width(powers)):
                pair, at = (v.load(powers, j * size + r), v.load(powers, other * size + r)), f * size + r
                a, b = _add_products(a, pair, columns, at), _add_products(b, pair, columns, at + size)
                c = _add_products(c, pair, columns, at + 2 * size)
                d = _add_products(d, pair, columns, at + 3 * size)
            v.put_totals(run, j * run.shape[1] + f, a[0], b[0], c[0], d[0])
            v.put_totals(run, other * run.shape[1] + f, a[1], b[1], c[1], d[1])
    for j in range(len(sums)):
        for f in range(sums.shape[1]):
            sums[j, f] += run[j, f]


@kernel
def _step_tiles(
    X: Array, weights: Array, unit: float, origin: Array, centers: Array, fuzziness: _Fuzziness, tile: _Tile,
    run: Array, results: tuple[Array, Array, Array, Array],
) -> None:  # fmt: skip
    """Sum one iteration over the block, a tile at a time, with the weights as shares of `unit`.

    X (n, D), weights (n,), origin (D+,), centers (K, D) less the origin. Writes the tile, run (K, D+), and
    results (K, D), (K,), (K,) and (3,): the sums, masses, sizes and totals.
    """
    (sums, masses, sizes, totals), size = results, len(tile.norms)
    rows, starts = np.empty(size, np.intp), np.empty(size, np.intp)
    for start in range(0, len(X), size):
        count = min(size, len(X) - start)
        for r in range(size):
            rows[r], tile.weights[r] = start + r, weights[start + r] / unit if r < count else 0
        locate(X, rows[:count], starts)
        transpose(X, starts, origin, tile.columns, tile.norms)
        _measure(X, (start + size) * X.shape[1], tile.columns, centers, tile.powers)
        _share_out(tile, fuzziness, totals)
        _weigh(tile, sizes, masses)
        _add_sums(tile, run, sums)


def _step_in_own_type(
    X: Array, weights: Array, centers: Array, mean: Array, m: float
) -> tuple[FuzzyStep, bool]:
    """Also says whether float32 can have had the range and the digits."""
    (n_clusters, n_features), exponent, limits = centers.shape, 1 / (m - 1), np.finfo(X.dtype)
    depth, size = v.padded(n_features, X.dtype), _NARROW_TILE if n_features <= 256 else _WIDE_TILE
    origin, scratch = aligned_zeros(X, 1, depth)[0], aligned_zeros(X, depth + 2 * n_clusters + 4, size)
    origin[:n_features] = mean
    columns, powers, closeness, rest = np.split(scratch, np.cumsum([depth, n_clusters, n_clusters]))
    tile, run = (
        _Tile(columns, powers, closeness, rest[0], rest[1], rest[2:]),
        np.empty((n_clusters, depth), X.dtype),
    )
    least_ratio, largest_sum = float(limits.tiny) ** (0.7 / (exponent + 1)), float(limits.max) ** (0.99 / m)
    fuzziness = _Fuzziness(float(m), as_whole(m), exponent, as_whole(exponent), least_ratio, largest_sum)
    sums, (masses, sizes), totals = np.zeros(centers.shape), np.zeros((2, n_clusters)), np.zeros(3)
    # Weights go through float32 as shares of the largest, which cannot overflow.
    unit, offsets = (
        float(weights.max(initial=0)) or 1.0,
        (centers - origin[:n_features]).astype(X.dtype, order="C"),
    )
    _step_tiles(X, weights, unit, origin, offsets, fuzziness, tile, run, (sums, masses, sizes, totals))
    sums += masses[:, None] * (origin[:n_features] - mean)
    objective, nearest, norms = totals.tolist()
    is_sound = max(1e-6 * norms, 1e-20 * sizes.sum()) <= nearest < np.inf and np.isfinite(sums.sum() + norms)
    return FuzzyStep(SoftSums(sums * unit, masses * unit), objective * unit, sizes * unit), bool(is_sound)


def _sparse_step(X: SparseRows, weights: Array, centers: Array, mean: Array, m: float) -> FuzzyStep:
    powers, objective, sizes = np.empty((len(X), len(centers))), 0.0, np.zeros(len(centers))
    for rows, distances in CenterTable.of(centers).slabs(X):
        memberships = memberships_from(distances, m)
        powers[rows] = memberships**m
        objective += float(np.einsum("i,ij,ij->", weights[rows], powers[rows], distances))
        sizes += weights[rows] @ memberships
    return FuzzyStep(soft_sums(X, weights, powers, mean), objective, sizes)


def fuzzy_step(X: Matrix, weights: Array, centers: Array, mean: Array, m: float) -> FuzzyStep:
    """The sums of one iteration, from these centres.

    X (n, D) and weights (n,) are frozen; centers (K, D), mean (D,). Writes nothing.
    """
    if isinstance(X, SparseRows):
        return _sparse_step(X, weights, centers, mean, m)
    # u^m can be as small as K^-m.
    if X.dtype == np.float32 and m * np.log2(len(centers)) < 36:
        with np.errstate(all="ignore"):
            step, is_sound = _step_in_own_type(X, weights, centers, mean, m)
        if is_sound:
            return step
    return _step_in_own_type(frozen(X.astype(np.float64, copy=False)), weights, centers, mean, m)[0]
