"""The batched solver's step on a soft P, of which only the free entries are kept.

Rows and centres are measured from the data's mean, in units of its spread. So step lengths are relative, and
float32 neither overflows nor loses digits to an offset.
"""

from typing import Any, NamedTuple

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.moments import Moments
from pkm_dask.core.soft import SoftSums
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.aligned import aligned_zeros
from pkm_dask.kernels.jit.compile import inlined, loop
from pkm_dask.kernels.jit.scalars import greater, lesser

_RUN_ROWS = 1024


class SparseP(NamedTuple):
    """The entries above zero, row after row."""

    counts: Array
    """(n,)."""
    entry_columns: Array
    """(E,)."""
    entry_values: Array
    """(E,)."""

    @classmethod
    def full(cls, P: Array) -> "SparseP":
        """From a dense P in which no entry is zero.

        P (n, K). Writes nothing.
        """
        n_rows, n_clusters = P.shape
        columns = np.tile(np.arange(n_clusters, dtype=index_type(n_clusters)), n_rows)
        return cls(np.full(n_rows, n_clusters, columns.dtype), columns, P.ravel())

    def dense(self, n_clusters: int, rows: Array | None = None) -> Array:
        """The chosen rows of P, or all of them, with their zeros.

        rows (chosen,). Writes nothing. Returns (chosen or n, K).
        """
        rows = np.arange(len(self.counts)) if rows is None else rows
        counts, ends = self.counts[rows].astype(np.intp), np.cumsum(self.counts, dtype=np.intp)[rows]
        entries = np.arange(counts.sum()) + np.repeat(ends - np.cumsum(counts), counts)
        P = np.zeros((len(rows), n_clusters), self.entry_values.dtype)
        P[np.repeat(np.arange(len(rows)), counts), self.entry_columns[entries]] = self.entry_values[entries]
        return P


def index_type(n_clusters: int) -> np.dtype[np.unsignedinteger]:
    return np.min_scalar_type(n_clusters)


class _Work(NamedTuple):
    mean: Array
    """(D,)."""
    factors: Array
    """(K, D+): -2 c."""
    norms: Array
    """(K,): |c|^2."""
    row: Array
    """(D+,): the row in hand."""
    products: Array
    """(K + 4,): -2 x . c for each of its entries."""
    point: Array
    """(K + 8,): its entries before the projection."""
    run: Array
    """(K x D+,): the sums of the latest rows, in the data's type."""
    sums: Array
    """(K x D+,): those of the earlier rows, in float64."""
    masses: Array
    """(K,)."""


@inlined
def _find_products(work: _Work, columns: Array) -> None:
    """Multiply the row in hand by the factors of these columns, four at a time.

    columns (up to K,). Writes work.products.
    """
    row, factors, last, depth = work.row, work.factors, len(columns) - 1, len(work.row)
    for at in range(0, len(columns), 4):
        first, second = np.intp(columns[at]) * depth, np.intp(columns[lesser(at + 1, last)]) * depth
        third, fourth = (
            np.intp(columns[lesser(at + 2, last)]) * depth,
            np.intp(columns[lesser(at + 3, last)]) * depth,
        )
        a = b = c = d = v.fill(row, 0)
        for f in range(0, depth, v.width(row)):
            x = v.load(row, f)
            a, b = (
                v.add_product(a, x, v.load(factors, first + f)),
                v.add_product(b, x, v.load(factors, second + f)),
            )
            c, d = (
                v.add_product(c, x, v.load(factors, third + f)),
                v.add_product(d, x, v.load(factors, fourth + f)),
            )
        v.put_totals(work.products, at, a, b, c, d)


@inlined
def _simplex_floor(point: Array, count: int) -> float:
    """What to take from each entry to project them onto the simplex, by Michelot's method.

    point (K + 8,) has `count` entries, padded to whole vectors with some that are far too low.
    Writes nothing.
    """
    # The entry of least gradient is not negative, so the floor is at least -1.
    floor, n_free, zero, one = -1.0, count + 1.0, v.fill(point, 0), v.fill(point, 1)
    while True:
        floors, sums, counts = v.fill(point, floor), zero, zero
        for at in range(0, count, v.width(point)):
            values = v.load(point, at)
            sums = v.add(sums, v.where_less(floors, values, values, zero))
            counts = v.add(counts, v.where_less(floors, values, one, zero))
        above = v.total(counts)
        if above >= n_free:
            return floor
        floor, n_free = greater(floor, (v.total(sums) - 1) / above), above


@inlined
def _project_row(work: _Work, columns: Array, values: Array, step: float, after: SparseP, start: int) -> int:
    """Project p - step x g onto the simplex, for the row in hand.

    columns (up to K,), values (as many,). Writes work.products, work.point, and the entries of `after` from
    `start` on. Returns how many entries are left.
    """
    point, count, least = work.point, len(columns), np.inf
    _find_products(work, columns)
    v.store(point, count // v.width(point) * v.width(point), v.fill(point, -2))
    for at in range(count):
        # The gradient, less the |x|^2 that the projection would remove anyway.
        point[at] = gradient = work.products[at] + work.norms[columns[at]]
        least = lesser(least, gradient)
    for at in range(count):
        point[at] = values[at] - step * (point[at] - least)
    floor, end = _simplex_floor(point, count), start
    for at in range(count):
        after.entry_columns[np.uintp(end)], after.entry_values[np.uintp(end)] = columns[at], point[at] - floor
        end += point[at] - floor > 1e-30
    return end - start


@loop
def _step_rows(
    X: Array,
    weights: Array,
    scales: tuple[float, float],
    before: SparseP,
    step: float,
    after: SparseP,
    work: _Work,
) -> int:
    """Step every row, and sum each cluster over the new P.

    X (n, D), weights (n,). `scales` multiply the rows and the weights. Writes `after`, and `work` but for its
    mean, factors and norms. Returns the count of entries.
    """
    row, run, depth, source, end = work.row, work.run, len(work.row), 0, 0
    for i in range(len(X)):
        for f in range(X.shape[1]):
            row[f] = (X[i, f] - work.mean[f]) * scales[0]
        count: Any = np.intp(before.counts[i])
        columns, values = (
            before.entry_columns[source : source + count],
            before.entry_values[source : source + count],
        )
        source += count
        if count > 1 and step > 0:
            count = _project_row(work, columns, values, step, after, end)
        else:
            for at in range(count):
                after.entry_columns[np.uintp(end + at)] = columns[at]
                after.entry_values[np.uintp(end + at)] = values[at]
        if count == 1:
            after.entry_values[end] = 1
        for at in range(end, end + count):
            j, share = (
                after.entry_columns[np.uintp(at)],
                weights[i] * scales[1] * after.entry_values[np.uintp(at)],
            )
            work.masses[j] += share
            factor, first = v.fill(row, share), np.intp(j) * depth
            for f in range(0, depth, v.width(row)):
                v.store(run, first + f, v.add_product(v.load(run, first + f), factor, v.load(row, f)))
        after.counts[i] = count
        end += count
        if i % _RUN_ROWS == _RUN_ROWS - 1 or i == len(X) - 1:
            for at in range(len(run)):
                work.sums[at] += run[at]
                run[at] = 0
    return end


def take_step(
    X: Array, weights: Array, P: SparseP, centers: Array, moments: Moments, step: float
) -> tuple[SparseP, SoftSums]:
    """Each row becomes the projection of p - step x g onto the face of the simplex that it is on.

    X (n, D), weights (n,), centers (K, D). Writes nothing.
    """
    (n_clusters, n_features), offsets = centers.shape, (centers - moments.mean) / moments.spread
    depth = v.padded(n_features, X.dtype)
    vectors = aligned_zeros(X, 2 * n_clusters + 1, depth)
    vectors[:n_clusters, :n_features] = -2 * offsets
    work = _Work(
        np.array(moments.mean), vectors[:n_clusters], np.square(offsets).sum(axis=1), vectors[-1],
        np.zeros(n_clusters + 4, X.dtype), np.zeros(n_clusters + 8), vectors[n_clusters:-1].ravel(),
        np.zeros(n_clusters * depth), np.zeros(n_clusters),
    )  # fmt: skip
    # Weights go through float32 as shares of the largest, which cannot overflow.
    unit, after = float(weights.max(initial=0)) or 1.0, SparseP(*map(np.empty_like, P))
    n_entries = _step_rows(
        X, weights, (1 / moments.spread, 1 / unit), SparseP(*map(frozen, P)), step, after, work
    )
    for entries in after[1:]:
        entries.resize(n_entries, refcheck=False)
    sums = work.sums.reshape(n_clusters, depth)[:, :n_features]
    return after, SoftSums(sums * (moments.spread * unit), work.masses * unit)
