"""Rows with their memberships, a few at a time, since a whole block by K may not fit in memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from zarr.codecs import ZstdCodec

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.jobs.export.files import MEMBERSHIP
from pkm_dask.jobs.export.rows import as_lists
from pkm_dask.readers.ids import in_arrow
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.result import Result

_PORTION_BYTES = 2**26
# Parquet's writer keeps this for each column of each row group, until the file ends.
_FOOTER_ENTRY_BYTES = 1000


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
        # A result compresses them by runs only if they are one-hot.
        self._is_one_hot = isinstance(array.compressors[0], ZstdCodec)
        self.names = [MEMBERSHIP.format(cluster) for cluster in range(array.shape[-1])]
        self._step = max(1, _PORTION_BYTES // (len(self.names) * self._dtype.itemsize))

    def require_room_for_footer(self, n_rows: int) -> None:
        """Refuse a Parquet file of so many rows if its footer would outgrow this machine's memory."""
        from distributed.system import MEMORY_LIMIT

        n_groups = max(n_rows / self._step, min(n_rows, len(self._layout.spans)))
        if (needed := n_groups * len(self.names) * _FOOTER_ENTRY_BYTES) > MEMORY_LIMIT:
            raise InputError(
                f"A Parquet file of {n_rows:,} rows with {len(self.names):,} memberships needs "
                f"{needed / 2**30:,.1f} GiB of memory for its footer, and there are "
                f"{MEMORY_LIMIT / 2**30:,.1f}. End the name with .csv, or keep each row's nearest centres "
                "with `pkm predict --top N`."
            )

    def added_to(self, table: pa.Table, block: int, kept: Array | slice) -> Iterator[pa.Table]:
        labels = np.asarray(table["label"])
        follow_labels = self._is_one_hot and labels.min() >= 0
        portions = self._one_hot(labels) if follow_labels else self._read(block, kept, len(table))
        for index, shares in enumerate(portions):
            yield table.slice(index * self._step, self._step).append_column(self.names[0], as_lists(shares))

    def _one_hot(self, labels: Array) -> Iterator[Array]:
        for start in range(0, len(labels), self._step):
            yield (labels[start : start + self._step, None] == np.arange(len(self.names))).astype(self._dtype)

    def _read(self, block: int, kept: Array | slice, n_rows: int) -> Iterator[Array]:
        """A chunk has all of a block's rows for a few clusters, so the block is transposed through a file."""
        n_clusters, size = len(self.names), self._dtype.itemsize
        chunks = [
            (first, min(first + self._width, n_clusters)) for first in range(0, n_clusters, self._width)
        ]
        with tempfile.SpooledTemporaryFile(_PORTION_BYTES, dir=str(self._scratch)) as file:
            for first, last in chunks:
                values = self._stored.read_region((*self._layout.regions[block], slice(first, last)))
                file.write(values.reshape(-1, last - first)[kept].tobytes())
            for start in range(0, n_rows, self._step):
                shares = np.empty((min(self._step, n_rows - start), n_clusters), self._dtype)
                for first, last in chunks:
                    file.seek((first * n_rows + start * (last - first)) * size)
                    content = file.read(len(shares) * (last - first) * size)
                    shares[:, first:last] = np.frombuffer(content, self._dtype).reshape(len(shares), -1)
                yield shares

    def spread(self, table: pa.Table) -> pa.Table:
        shares = np.asarray(table.columns[-1].combine_chunks().flatten()).reshape(len(table), -1)
        columns = list(map(in_arrow, np.ascontiguousarray(shares.T)))
        fields = (pa.field(name, columns[0].type) for name in self.names)
        return pa.table([*table.columns[:-1], *columns], pa.schema([*list(table.schema)[:-1], *fields]))
