"""Writing streams of rows to the arrays of a data set store, a whole chunk at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.location import Location

CHUNK_BYTES = 2 << 20
MAX_CHUNK_ROWS = 16384
_CHUNK_ENTRIES = 2**18
# The length that an array is given until its stream of rows ends.
_OPEN_ENDED = 1 << 48


def rows_per_chunk(row_bytes: int) -> int:
    return min(MAX_CHUNK_ROWS, 1 << max(0, (CHUNK_BYTES // row_bytes).bit_length() - 1))


@dataclass(frozen=True)
class Target:
    """An array that is being filled, by one stream or by several."""

    array: StoredArray
    dtype: np.dtype[Any] | None
    """None for text."""
    chunk_rows: int
    starts: tuple[int, ...]
    """The first row of each file, and last the number of rows."""

    @classmethod
    def create(
        cls,
        location: Location,
        sample: NDArray[Any],
        counts: Sequence[int] = (_OPEN_ENDED,),
        *,
        of_entries: bool = False,
    ) -> "Target":
        """For rows like the sample's. The features alone are not compressed, as sweeps read them.

        `of_entries` is for one of the long vectors of a sparse matrix.
        """
        is_matrix, starts = sample.ndim == 2, (0, *itertools.accumulate(counts))
        chunk_rows = rows_per_chunk(sample.shape[1] * sample.itemsize) if is_matrix else MAX_CHUNK_ROWS
        chunk_rows = _CHUNK_ENTRIES if of_entries else chunk_rows
        dtype = None if sample.dtype.kind in "OTU" else sample.dtype.newbyteorder("=")
        array = StoredArray.create(
            location,
            (starts[-1], *sample.shape[1:]),
            str if dtype is None else dtype,
            chunks=(chunk_rows, *sample.shape[1:]),
            dims=(location.name,) if of_entries else ("sample", "feature")[: sample.ndim],
            compress=not is_matrix,
        )
        return cls(array, dtype, chunk_rows, starts)

    def write(self, start: int, rows: NDArray[Any]) -> None:
        """One chunk."""
        if self.dtype is None:
            self.array.write((slice(start, start + len(rows)),), rows)
            return
        index, chunks = [start // self.chunk_rows, 0][: rows.ndim], (self.chunk_rows, *rows.shape[1:])
        self.array.write_chunk(index, rows.astype(self.dtype, copy=False), chunks, compress=rows.ndim == 1)

    def stitch(self, start: int, edges: Sequence[StoredArray]) -> None:
        self.write(start, np.concatenate([edge.read_region() for edge in edges]))


class RowAppender:
    """One stream of rows, from row `start` on."""

    def __init__(self, target: Target, start: int = 0, edge_folder: Location | None = None) -> None:
        """Parts of chunks that other streams share go to `edge_folder`, and `edges` lists them by chunk."""
        self._target, self._position, self._edge_folder = target, start, edge_folder
        self._pending: list[NDArray[Any]] = []
        self.edges: list[tuple[int, StoredArray]] = []

    def append(self, rows: NDArray[Any]) -> None:
        size = self._target.chunk_rows
        while len(rows):
            lacking = size - self._position % size
            self._pending.append(rows[:lacking])
            self._position, rows = self._position + len(self._pending[-1]), rows[lacking:]
            if self._position % size == 0:
                self._flush()

    def close(self) -> StoredArray:
        self._flush()
        array = self._target.array
        if self._target.starts[-1] == _OPEN_ENDED:
            # Zarr's own resize would visit every chunk of the open-ended shape.
            document = (array.location / "zarr.json").read_json()
            (array.location / "zarr.json").write_json(
                {**document, "shape": [self._position, *document["shape"][1:]]}
            )
        return array

    def _flush(self) -> None:
        if not self._pending:
            return
        rows = self._pending[0] if len(self._pending) == 1 else np.concatenate(self._pending)
        start, size, self._pending = self._position - len(rows), self._target.chunk_rows, []
        if self._edge_folder and len(rows) < size:
            self.edges.append(
                (start - start % size, StoredArray.save(self._edge_folder / f"edge-{start}", rows))
            )
        else:
            self._target.write(start, rows)
