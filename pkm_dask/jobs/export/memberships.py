"""Rows with their memberships, a few at a time, since a whole block by K may not fit in memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.jobs.export.files import MEMBERSHIP
from pkm_dask.jobs.export.rows import as_lists
from pkm_dask.readers.ids import in_arrow
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.result import Result

_PORTION_BYTES = 2**26


class Memberships:
    """They travel as the table's last column, of lists, until `spread` gives each cluster a column."""

    def __init__(self, result: Result, scratch: Path) -> None:
        if "probabilities" not in result:
            raise InputError(
                f"{result.location} was written without its probabilities. Get them with `pkm predict`."
            )
        self._layout, self._scratch = result.layout, scratch
        self._stored = StoredArray(result.location / "probabilities")
        array = self._stored.open()
        self._dtype, self._width = array.dtype, array.chunks[-1]
        self.names = [MEMBERSHIP.format(cluster) for cluster in range(array.shape[-1])]
        self._step = max(1, _PORTION_BYTES // (len(self.names) * self._dtype.itemsize))

    def added_to(self, table: pa.Table, block: int, kept: Array | slice) -> Iterator[pa.Table]:
        """A chunk has all of a block's rows for a few clusters, so the block is transposed through a file."""
        n_clusters, size = len(self.names), self._dtype.itemsize
        chunks = [
            (first, min(first + self._width, n_clusters)) for first in range(0, n_clusters, self._width)
        ]
        with tempfile.SpooledTemporaryFile(_PORTION_BYTES, dir=self._scratch) as file:
            for first, last in chunks:
                values = self._stored.read_region((*self._layout.regions[block], slice(first, last)))
                file.write(values.reshape(-1, last - first)[kept].tobytes())
            for start in range(0, len(table), self._step):
                rows = table.slice(start, self._step)
                shares = np.empty((len(rows), n_clusters), self._dtype)
                for first, last in chunks:
                    file.seek((first * len(table) + start * (last - first)) * size)
                    content = file.read(len(rows) * (last - first) * size)
                    shares[:, first:last] = np.frombuffer(content, self._dtype).reshape(len(rows), -1)
                yield rows.append_column(self.names[0], as_lists(shares))

    def spread(self, table: pa.Table) -> pa.Table:
        shares = np.asarray(table.columns[-1].combine_chunks().flatten()).reshape(len(table), -1)
        columns = list(map(in_arrow, np.ascontiguousarray(shares.T)))
        fields = (pa.field(name, columns[0].type) for name in self.names)
        return pa.table([*table.columns[:-1], *columns], pa.schema([*list(table.schema)[:-1], *fields]))
