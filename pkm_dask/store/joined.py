"""The rows of several readers, one after another, without a copy."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.core.sparse_rows import SparseRows, stacked
from pkm_dask.engine.blocks import Part, RowRange, RowReader
from pkm_dask.engine.buffers import reusable
from pkm_dask.engine.layout import Layout


@dataclass(frozen=True)
class Joined:
    readers: tuple[RowReader, ...]
    starts: tuple[int, ...]
    """The first row of each, and last the number of rows."""
    translations: tuple[NDArray[np.int32], ...] | None = None
    """For classes: a table from each reader's codes to the common ones."""
    dtype: str | None = None

    def read(self, start: int, stop: int) -> NDArray[Any]:
        some, pieces = narrowed(self, start, stop), []
        for index, (reader, first, end) in enumerate(
            zip(some.readers, some.starts, some.starts[1:], strict=False)
        ):
            values = reader.read(max(start, first) - first, min(stop, end) - first)
            pieces.append(values if some.translations is None else some.translations[index][values])
        if any(isinstance(piece, SparseRows) for piece in pieces):
            return stacked(pieces).astype(self.dtype)
        if len(pieces) == 1 or self.dtype is None:
            return (
                pieces[0].astype(self.dtype or pieces[0].dtype, copy=False)
                if len(pieces) == 1
                else np.concatenate(pieces)
            )
        return np.concatenate(pieces, out=reusable((sum(map(len, pieces)), *pieces[0].shape[1:]), self.dtype))

    def parts(self, layout: Layout) -> Sequence[Part]:
        return [RowRange(narrowed(self, *span), *span) for span in layout.spans]


def narrowed(reader: Any, start: int, stop: int) -> Any:
    """A reader of at least these rows. A task should not have to carry thousands of files to read one."""
    if not isinstance(reader, Joined):
        return reader
    first, end = bisect.bisect_right(reader.starts, start) - 1, bisect.bisect_left(reader.starts, stop)
    translations = reader.translations and reader.translations[first:end]
    return replace(
        reader,
        readers=reader.readers[first:end],
        starts=reader.starts[first : end + 1],
        translations=translations,
    )
