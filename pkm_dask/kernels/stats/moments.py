"""The mean and spread of each feature, in one pass."""

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.heavy import heavy_among, split_heavy
from pkm_dask.core.moments import Moments
from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import padded_copy
from pkm_dask.kernels.jit.compile import loop
from pkm_dask.kernels.jit.scalars import lesser

_ROWS_AT_ONCE = 16


@loop
def _add_powers(X: Array, weights: Array, origin: Array, sums: Array, squares: Array) -> None:
    """Add up w (x - origin) and w (x - origin)^2, a few rows at a time so that the sums stay in registers.

    X (n, D), weights (n,), origin (D+,). Writes sums (D+,) and squares (D+,).
    """
    n_features = X.shape[1]
    for start in range(0, len(X), _ROWS_AT_ONCE):
        for f in range(0, n_features, v.width(sums)):
            shift, total, square = v.load(origin, f), v.load(sums, f), v.fill(sums, 0)
            for i in range(start, lesser(start + _ROWS_AT_ONCE, len(X))):
                v.prefetch(X, (i + _ROWS_AT_ONCE) * n_features + f)
                x = v.subtract(v.load_doubles(X, i * n_features + f, n_features - f), shift)
                weighted = v.add_product(v.fill(sums, 0), v.fill(sums, weights[np.uintp(i)]), x)
                total, square = v.add(total, weighted), v.add_product(square, weighted, x)
            v.store(sums, f, total)
            v.store(squares, f, v.add(square, v.load(squares, f)))


@loop
def _measure_lengths(X: Array, origin: Array, factors: Array, lengths: Array) -> None:
    """Find the squared length of (x - origin) * factors for each row.

    X (n, D), origin (D+,), factors (D+,). Writes lengths (n,).
    """
    n_features, zero = X.shape[1], v.fill(origin, 0)
    for i in range(len(X)):
        squares = other_squares = zero
        for f in range(0, n_features, v.width(origin)):
            x = v.subtract(v.load_doubles(X, i * n_features + f, n_features - f), v.load(origin, f))
            x = v.add_product(zero, x, v.load(factors, f))
            squares, other_squares = other_squares, v.add_product(squares, x, x)
        lengths[i] = v.total(v.add(squares, other_squares))


def squared_lengths(X: Matrix, origin: Array, factors: Array) -> Array:
    """The squared length of (x - origin) * factors for each row.

    X (n, D), origin (D,), factors (D,). Writes nothing. Returns (n,).
    """
    if isinstance(X, SparseRows):
        with np.errstate(over="ignore"):
            heavy = heavy_among((origin * factors)[None]) if origin.any() else np.empty(0, int)
            (X, apart), shifts = split_heavy(X, heavy), split_heavy((origin * factors)[None], heavy)[0][0]
            values = X.values * factors[X.features]
            totals = X.row_totals(values * (values - 2 * shifts[X.features])) + np.square(shifts).sum()
            return np.maximum(totals, 0) + np.square((apart - origin[heavy]) * factors[heavy]).sum(axis=1)
    lengths = np.empty(len(X))
    origin, factors = padded_copy(np.stack([origin, factors]))
    _measure_lengths(X, origin, factors, lengths)
    return lengths


def _sparse_moments(X: SparseRows, weights: Array, mass: float) -> tuple[Array, Array]:
    def by_feature(values: Array) -> Array:
        return X.with_values(values).matrix.T @ weights

    with np.errstate(over="ignore", invalid="ignore"):
        mean, absent = by_feature(X.values) / (mass or 1.0), mass - by_feature(np.ones(len(X.values)))
        absent[absent < 1e-12 * mass] = 0
        # Without its rounding, a constant feature's mean leaves a scatter of exactly zero.
        mean += (by_feature(X.values - mean[X.features]) - absent * mean) / (mass or 1.0)
        return mean, by_feature(np.square(X.values - mean[X.features])) + absent * np.square(mean)


def moments_of(X: Matrix, weights: Array) -> Moments:
    """The mean and the scatter of each feature. A value that is not finite shows in the scatter.

    X (n, D), weights (n,). Writes nothing.
    """
    mass = float(weights.sum())
    if isinstance(X, SparseRows):
        return Moments(len(X), int(np.count_nonzero(weights)), mass, *_sparse_moments(X, weights, mass))
    # Measuring from one of the rows keeps a constant feature's scatter at exactly zero.
    origin = X[weights.argmax()].astype(np.float64) if mass else np.zeros(X.shape[1])
    padded = padded_copy(np.stack([origin, np.zeros_like(origin), np.zeros_like(origin)]))
    _add_powers(X, weights, *padded)
    sums, squares = padded[1:, : X.shape[1]]
    with np.errstate(over="ignore", invalid="ignore"):
        offset = sums / (mass or 1.0)
        scatter = np.maximum(squares - offset * sums, 0)
        return Moments(len(X), int(np.count_nonzero(weights)), mass, origin + offset, scatter)
