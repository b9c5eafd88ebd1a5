"""A sparse matrix in a file, as a variable."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pkm_dask.core.sparse_rows import SparseRows, operand
from pkm_dask.engine.blocks import RowReader
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.variable import Cells, Variable, as_native
from pkm_dask.store.arrays import Region
from pkm_dask.store.compressed import CompressedRows
from pkm_dask.store.location import Location

_LOADED_ENTRY_BYTES = 12


@dataclass(frozen=True)
class _Vector:
    cells: Cells

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return as_native(self.cells.read((slice(start, stop),)))


@dataclass(frozen=True)
class _InMemory:
    matrix: Any

    def read(self, start: int, stop: int) -> Any:
        # SciPy's own slice copies the entries.
        starts = self.matrix.indptr[start : stop + 1]
        span = slice(starts[0], starts[-1])
        entries = starts - starts[0], self.matrix.indices[span], self.matrix.data[span]
        return SparseRows.of_entries(entries, self.matrix.shape[1])


@dataclass(frozen=True)
class SparseCells:
    rows: RowReader
    """Of `SparseRows`."""
    shape: tuple[int, int]
    n_entries: int
    file: Location

    def read(self, region: Region) -> NDArray[Any]:
        return operand(self.rows.read(region[0].start, region[0].stop))[:, region[1]].toarray()

    def transposed(self) -> "SparseCells":
        rows = self.rows.cells.rows if isinstance(self.rows, _Transposed) else _Transposed(self)
        return SparseCells(rows, self.shape[::-1], self.n_entries, self.file)


@dataclass(frozen=True)
class _Transposed:
    """At the first read, it takes all of the matrix into memory."""

    cells: SparseCells

    @cached_property
    def _loaded(self) -> _InMemory:
        cells = self.cells
        limits.check_loaded_size(cells.file, _LOADED_ENTRY_BYTES * cells.n_entries + 8 * max(cells.shape))
        return _InMemory(operand(cells.rows.read(0, cells.shape[0])).T.tocsr())

    def read(self, start: int, stop: int) -> Any:
        return self._loaded.read(start, stop)


def _by_rows(matrix: Any) -> Any:
    """Triplets that are in the order of their rows need no second copy."""
    if matrix.format != "coo" or (matrix.row[1:] < matrix.row[:-1]).any():
        return matrix.tocsr()
    starts = np.searchsorted(matrix.row, np.arange(matrix.shape[0] + 1, dtype=matrix.row.dtype))
    return sparse.csr_array((matrix.data, matrix.col, starts.astype(matrix.col.dtype)), matrix.shape)


def loaded_sparse(name: str, matrix: Any, file: Location) -> Variable:
    """From any SciPy format. An invalid matrix raises ``ValueError``, where converting it could crash."""
    if matrix.ndim != 2:
        raise InputError(f"The sparse array in {file} has shape {matrix.shape}, not rows and features.")
    limits.check_loaded_size(file, 8 * matrix.shape[0])
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    cells = SparseCells(_InMemory(_by_rows(matrix)), matrix.shape, matrix.nnz, file)
    return Variable(name, cells, matrix.shape, matrix.dtype, "copy here")


def streamed_sparse(
    name: str, shape: tuple[int, int], vector: Callable[[str], Variable], file: Location
) -> Variable:
    """From the vectors of the CSR format."""
    indptr, indices, data = map(vector, ("indptr", "indices", "data"))
    are_whole = indptr.dtype.kind in "iu" and indices.dtype.kind in "iu"
    if not (are_whole and indptr.shape == (shape[0] + 1,) and indices.shape == data.shape == (data.size,)):
        raise InputError(
            f"{file} is not a valid sparse matrix: {indptr}, {indices} and {data} do not fit {shape}."
        )
    for each in (indptr, indices, data):
        each.check_size(file)
    rows = CompressedRows(
        _Vector(indptr.cells), _Vector(indices.cells), _Vector(data.cells), shape, data.size, file
    )
    return Variable(name, SparseCells(rows, shape, data.size, file), shape, data.dtype, "copy here")


def transposed(variable: Variable) -> Variable:
    assert isinstance(variable.cells, SparseCells)
    return replace(variable, cells=variable.cells.transposed(), shape=variable.shape[::-1])
