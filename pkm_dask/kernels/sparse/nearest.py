"""Distances from sparse rows to dense centres, as |x|^2 - 2 x . c + |c|^2 in float64."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array, frozen
from pkm_dask.core.heavy import heavy_among, split_heavy, squared_distances
from pkm_dask.core.sparse_rows import Entries, Matrix, SparseRows
from pkm_dask.kernels.assign.nearest import Nearest, nearest_centers
from pkm_dask.kernels.jit import simd as v
from pkm_dask.kernels.jit.compile import inlined, loop
from pkm_dask.kernels.jit.scalars import lesser

_ENTRIES_AHEAD, _SLAB_ENTRIES = 12, 2**17
# Shares of |x|^2 + |c|^2. Below the first a distance has lost digits, and within the second two may tie.
_IMPRECISE, _TIED = 1e-7, 1e-13


def new_products(n_clusters: int) -> Array:
    """(K+,): scratch space for `multiply_row`, which stores four vectors at a time."""
    return np.zeros(n_clusters + 4 * v.FLOATS)


@inlined
def multiply_row(entries: Entries, i: int, table: Array, products: Array) -> None:
    """Find row i's dot product with every centre.

    entries (n + 1,), (E,) and (E,), and table (D, K), so that an entry needs one short run of it.
    Writes products (K+,).
    """
    (starts, features, values), n_clusters, step = entries, table.shape[1], v.width(products)
    for j in range(0, n_clusters, 4 * step):
        a = b = c = d = v.fill(products, 0)
        left = n_clusters - j
        for entry in range(starts[i], starts[i + 1]):
            coming = features[np.uintp(lesser(entry + _ENTRIES_AHEAD, len(features) - 1))] * n_clusters + j
            v.prefetch(table, coming)
            v.prefetch(table, coming + lesser(left, 4 * step) - 1)
            x, at = v.fill(products, values[np.uintp(entry)]), features[np.uintp(entry)] * n_clusters + j
            a = v.add_product(a, x, v.load_doubles(table, at, left))
            b = v.add_product(b, x, v.load_doubles(table, at + step, left - step))
            if left > 2 * step:
                c = v.add_product(c, x, v.load_doubles(table, at + 2 * step, left - 2 * step))
                d = v.add_product(d, x, v.load_doubles(table, at + 3 * step, left - 3 * step))
        v.store(products, j, a)
        v.store(products, j + step, b)
        v.store(products, j + 2 * step, c)
        v.store(products, j + 3 * step, d)


@inlined
def row_square(entries: Entries, i: int) -> float:
    """The squared length of row i, in float64.

    entries (n + 1,), (E,) and (E,). Writes nothing.
    """
    starts, _, values = entries
    square = 0.0
    for entry in range(starts[i], starts[i + 1]):
        square += np.float64(values[np.uintp(entry)]) ** 2
    return square


@inlined
def _from_differences(entries: Entries, i: int, table: Array, j: int) -> float:
    """The squared distance from row i to centre j, feature by feature.

    entries (n + 1,), (E,) and (E,), table (D, K). Writes nothing.
    """
    (starts, features, values), entry, distance = entries, np.intp(entries[0][i]), 0.0
    for f in range(len(table)):
        difference = np.float64(table[f, j])
        if entry < starts[i + 1] and features[entry] == f:
            difference, entry = difference - values[entry], entry + 1
        distance += difference**2
    return distance


@loop
def _measure(entries: Entries, table: Array, norms: Array, products: Array, out: Array) -> None:
    """Find the squared distance from every row to every centre.

    entries (n + 1 or more,), (E,) and (E,), table (D, K), norms (K,). Writes products (K+,) and out (n, K).
    """
    for i in range(len(out)):
        multiply_row(entries, i, table, products)
        square, least, n_tied = row_square(entries, i), np.inf, 0
        for j in range(len(norms)):
            out[i, j] = square - 2 * products[j] + norms[j]
            least = lesser(least, out[i, j] + _TIED * (square + norms[j]))
        for j in range(len(norms)):
            n_tied += out[i, j] <= least
        for j in range(len(norms)):
            if out[i, j] < _IMPRECISE * (square + norms[j]) or (n_tied > 1 and out[i, j] <= least):
                out[i, j] = _from_differences(entries, i, table, j)


@dataclass(frozen=True)
class CenterTable:
    table: Array
    """(D, K), in the centres' own type, with zeros for the heavy features."""
    norms: Array
    """(K,): their squared lengths, in float64."""
    heavy: Array
    heavy_values: Array
    """(H,) and (K, H): the positions of the heavy features, and the centres there."""

    @classmethod
    def of(cls, centers: Array) -> "CenterTable":
        """The centres in the form that sparse rows need.

        centers (K, D). Writes nothing.
        """
        light, values = split_heavy(centers, heavy := heavy_among(centers))
        return cls(frozen(light.T), np.einsum("jf,jf->j", light, light, dtype=np.float64), heavy, values)

    def __len__(self) -> int:
        return len(self.norms)

    def slabs(self, X: SparseRows) -> Iterator[tuple[slice, Array]]:
        """Runs of rows with their squared distances, from the differences where rounding could matter.

        X (n, D). Writes nothing. Yields a slice and (its rows, K).
        """
        X, apart = split_heavy(X, self.heavy)
        (starts, features, values), size = X.entries, max(_SLAB_ENTRIES // len(self), 1)
        for start in range(0, len(X), size):
            distances = np.empty((min(size, len(X) - start), len(self)))
            entries = starts[start:], features, values
            _measure(entries, frozen(self.table), frozen(self.norms), new_products(len(self)), distances)
            if len(self.heavy):
                distances += squared_distances(apart[start : start + size], self.heavy_values)
            yield slice(start, start + len(distances)), distances

    def nearest(self, X: SparseRows, prices: Array | None = None) -> Nearest:
        """Every row's nearest centre, or that of least squared distance plus price.

        X (n, D), prices (K,). Writes nothing.
        """
        result = Nearest.blank(len(X))
        for rows, distances in self.slabs(X):
            costs = distances if prices is None else distances + prices
            winners = np.arange(len(costs)), costs.argmin(axis=1)
            result.labels[rows], result.squared_distances[rows] = winners[1], distances[winners]
            least, costs[winners] = costs[winners], np.inf
            with np.errstate(invalid="ignore"):
                result.margins[rows] = costs.min(axis=1) - least
        return result


def nearest_to(X: Matrix, centers: Array) -> Nearest:
    """Every row's nearest centre, for dense or sparse rows.

    X (n, D), centers (K, D). Writes nothing.
    """
    return CenterTable.of(centers).nearest(X) if isinstance(X, SparseRows) else nearest_centers(X, centers)
