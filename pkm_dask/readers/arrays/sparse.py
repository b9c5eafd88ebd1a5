"""A sparse matrix in a file, as a variable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.errors import InputError
from pkm_dask.kernels.sparse_rows import SparseRows, operand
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
        return SparseRows.of(self.matrix[start:stop])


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
        """That takes all of it in memory."""
        limits.check_loaded_size(self.file, _LOADED_ENTRY_BYTES * self.n_entries + 8 * max(self.shape))
        matrix = operand(self.rows.read(0, self.shape[0])).T.tocsr()
        return SparseCells(_InMemory(matrix), matrix.shape, self.n_entries, self.file)


def loaded_sparse(name: str, matrix: Any, file: Location) -> Variable:
    """From any SciPy format. An invalid matrix raises ``ValueError``, where converting it could crash."""
    if matrix.ndim != 2:
        raise InputError(f"The sparse array in {file} has shape {matrix.shape}, not rows and features.")
    limits.check_loaded_size(file, 8 * matrix.shape[0])
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    cells = SparseCells(_InMemory(matrix.tocsr()), matrix.shape, matrix.nnz, file)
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
    rows = CompressedRows(
        _Vector(indptr.cells), _Vector(indices.cells), _Vector(data.cells), shape, data.size, file
    )
    return Variable(name, SparseCells(rows, shape, data.size, file), shape, data.dtype, "copy here")
