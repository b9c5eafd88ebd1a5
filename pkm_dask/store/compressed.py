"""Sparse rows as the three vectors of the CSR format: read from anywhere, and written to our store."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pkm_dask.core.sparse_rows import Matrix, SparseRows
from pkm_dask.engine.blocks import RowReader
from pkm_dask.errors import InputError
from pkm_dask.store.appending import RowAppender, Target
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.location import Location

_VECTORS = ("indptr", "indices", "data")


@dataclass(frozen=True)
class CompressedRows:
    indptr: RowReader
    indices: RowReader
    data: RowReader
    shape: tuple[int, int]
    n_entries: int
    origin: Location

    @classmethod
    def stored_at(cls, location: Location, shape: tuple[int, int]) -> "CompressedRows":
        indptr, indices, data = (StoredArray(location / name) for name in _VECTORS)
        return cls(indptr.rows(), indices.rows(), data.rows(), shape, data.open().shape[0], location)

    def read(self, start: int, stop: int) -> Any:
        starts = self.indptr.read(start, min(stop, self.shape[0]) + 1).astype(np.int64)
        first, end = int(starts[0]), int(starts[-1])
        try:
            if not 0 <= first <= end <= self.n_entries or (first and not start):
                raise ValueError("the starts of its rows (indptr) do not fit its entries")
            entries = starts - first, self.indices.read(first, end), self.data.read(first, end)
            return SparseRows.of_entries(entries, self.shape[1])
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{self.origin} is not a valid sparse matrix: {error}. Write it again."
            ) from None


class CompressedAppender:
    """One stream of sparse rows, into a group that is laid out as AnnData's are."""

    def __init__(self, location: Location, sample: Matrix) -> None:
        self._location, self._n_rows, self._n_features, self._n_entries = location, 0, sample.shape[1], 0
        self._vectors = [
            RowAppender(Target.create(location / name, np.empty(0, dtype), of_entries=True))
            for name, dtype in zip(_VECTORS, ("int64", "int32", sample.dtype.name), strict=True)
        ]
        self._vectors[0].append(np.zeros(1, np.int64))

    def append(self, rows: Matrix) -> None:
        assert isinstance(rows, SparseRows)
        starts, features, values = rows.entries
        ends = starts[1:].astype(np.int64) + self._n_entries
        for vector, part in zip(self._vectors, (ends, features, values), strict=True):
            vector.append(part)
        self._n_rows, self._n_entries = self._n_rows + len(rows), self._n_entries + len(values)

    def close(self) -> CompressedRows:
        for vector in self._vectors:
            vector.close()
        shape = self._n_rows, self._n_features
        attributes = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": shape}
        (self._location / "zarr.json").write_json(
            {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        )
        return CompressedRows.stored_at(self._location, shape)
