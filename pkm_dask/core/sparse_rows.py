"""Rows that are mostly zeros, and the few operations that must work on either kind of row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from pkm_dask.core.arrays import Array, frozen

Entries = tuple[Array, Array, Array]
"""What a compiled kernel takes: where each row starts, and each entry's feature and value."""
_MOST_DENSITY, _LEAST_FEATURES = 0.2, 64
_PARTS = ("starts", "features", "values", "width")


def is_worth_keeping_sparse(n_entries: float, shape: tuple[int, ...]) -> bool:
    """Otherwise the dense kernels are faster, in little more memory."""
    return shape[1] >= _LEAST_FEATURES and n_entries <= _MOST_DENSITY * shape[0] * shape[1]


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A CSR matrix with sorted, distinct, valid int32 indices, which has a length like an array of rows."""

    matrix: Any

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        """The caller's matrix is left as it is. Kernels check no bounds, so this raises ``ValueError``."""
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else sparse.csr_array(matrix)
        return cls.of_entries((matrix.indptr, matrix.indices, matrix.data), matrix.shape[1])

    @classmethod
    def of_entries(cls, entries: Entries, n_features: int) -> "SparseRows":
        starts, features, values = entries
        if starts[0] or (starts[1:] < starts[:-1]).any() or starts[-1] > min(len(features), len(values)):
            raise ValueError("the starts of its rows (indptr) do not fit its entries")
        features, values = features[: starts[-1]], values[: starts[-1]]
        if len(features) and not 0 <= features.min() <= features.max() < n_features:
            raise ValueError(f"an index lies outside its {n_features:,} columns")
        if max(len(features), n_features) >= 2**31:
            raise ValueError("a block of it has more than 2^31 columns or entries")
        # SciPy has no float16, and would add up repeated small integers in their own type.
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        indices = (each.astype(np.int32, copy=False) for each in (features, starts))
        matrix = sparse.csr_array((values, *indices), shape=(len(starts) - 1, n_features))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return cls(matrix)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: slice | Array) -> "SparseRows":
        return SparseRows(self.matrix[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.matrix.dtype

    @property
    def entries(self) -> Entries:
        starts, features = (each.astype(np.int32, copy=False) for each in (self.matrix.indptr, self.features))
        return frozen(starts), frozen(features), frozen(self.values)

    @property
    def features(self) -> Array:
        return self.matrix.indices

    @property
    def values(self) -> Array:
        return self.matrix.data

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.entries)

    def for_entries(self, by_row: Array) -> Array:
        return np.repeat(by_row, np.diff(self.matrix.indptr))

    def row_totals(self, by_entry: Array) -> Array:
        return self.with_values(by_entry).matrix @ np.ones(self.shape[1])

    def with_values(self, values: Array) -> "SparseRows":
        return SparseRows(sparse.csr_array((values, self.features, self.matrix.indptr), shape=self.shape))

    def astype(self, dtype: DTypeLike, copy: bool = False) -> "SparseRows":
        return self.with_values(self.values.astype(dtype, copy=copy))

    def take(self, positions: Array, axis: int) -> "SparseRows":
        return SparseRows.of(self.matrix[:, positions] if axis else self.matrix[positions])


Matrix = Array | SparseRows


def dense(rows: Matrix) -> Array:
    return rows.matrix.toarray() if isinstance(rows, SparseRows) else rows


def of_kind(rows: Any, is_sparse: bool) -> Matrix:
    """From an array, `SparseRows`, or any library's sparse matrix."""
    if not isinstance(rows, SparseRows) and (is_sparse or hasattr(rows, "tocsr")):
        rows = SparseRows.of(rows)
    return rows if is_sparse else dense(rows)


def operand(rows: Matrix) -> Any:
    """What NumPy's ``@`` and scikit-learn take."""
    return rows.matrix if isinstance(rows, SparseRows) else rows


def stored_values(rows: Matrix) -> Array:
    return rows.values if isinstance(rows, SparseRows) else rows


def stacked(parts: Sequence[Any]) -> Any:
    """Like ``np.concatenate``. The result is sparse if any part is."""
    if not any(isinstance(part, SparseRows) for part in parts):
        return np.concatenate(parts)
    return SparseRows.of(sparse.vstack([sparse.csr_array(operand(part)) for part in parts], "csr"))


def times_rows(rows: Matrix, factors: Array, out: Array | None = None) -> Matrix:
    """Each row times its factor. Dense rows are written to `out`."""
    if isinstance(rows, SparseRows):
        return rows.with_values(rows.values * rows.for_entries(factors))
    return np.multiply(rows, factors[:, None], out=out)


def sums_by_label(rows: Matrix, labels: Array, factors: Array, n_clusters: int) -> Any:
    """(K, D) in float64, and sparse for sparse rows. A row whose label is negative is left out."""
    (some,) = np.nonzero(labels >= 0)
    places = labels[some].astype(np.int32), some.astype(np.int32)
    return sparse.csr_array((factors[some], places), shape=(n_clusters, len(rows))) @ operand(rows)


def as_arrays(name: str, rows: Matrix) -> dict[str, Array]:
    """Plain arrays to store, whose names start with this one."""
    if not isinstance(rows, SparseRows):
        return {name: rows}
    return dict(
        zip((f"{name}_{part}" for part in _PARTS), (*rows.entries, np.array(rows.shape[1:])), strict=True)
    )


def from_arrays(name: str, arrays: Mapping[str, Array]) -> Any:
    """What `as_arrays` was given, or None if it is not among them."""
    if f"{name}_width" not in arrays:
        return arrays.get(name)
    starts, features, values, (width,) = (arrays[f"{name}_{part}"] for part in _PARTS)
    return SparseRows.of_entries((starts, features, values), int(width))
