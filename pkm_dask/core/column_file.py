"""A matrix that is made a few rows at a time, and wanted a few columns at a time."""

import tempfile
import weakref
from collections.abc import Iterable

import numpy as np

from pkm_dask.core.arrays import Array


class ColumnFile:
    """Holds the matrix in a temporary file, each run of rows with its columns one after another."""

    def __init__(self, runs: Iterable[Array]) -> None:
        self._file = tempfile.TemporaryFile(prefix="pkm-dask-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._runs: list[tuple[int, int]] = []
        for run in runs:
            self._runs.append((self._file.tell(), len(run)))
            self._file.write(np.ascontiguousarray(run.T).data)
            self._width, self._dtype = run.shape[1], run.dtype

    def read(self, columns: slice) -> Array:
        first, stop, _ = columns.indices(self._width)
        parts = []
        for start, n_rows in self._runs:
            column_bytes = n_rows * self._dtype.itemsize
            self._file.seek(start + first * column_bytes)
            content = self._file.read((stop - first) * column_bytes)
            parts.append(np.frombuffer(content, self._dtype).reshape(stop - first, n_rows).T)
        return np.concatenate(parts)
