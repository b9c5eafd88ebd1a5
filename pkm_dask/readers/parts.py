"""Read many files at once: each task writes a part, and the parts are then joined in file order."""

import bisect
import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.engine.executor import Run
from pkm_dask.errors import InputError
from pkm_dask.readers.writer import MIXED_FILES, ClassNumbering, RowWriter, Written
from pkm_dask.store.dataset import RowReader
from pkm_dask.store.location import Location

PARTS = "parts"
"""The folder of a new store that holds the parts until they are joined."""
# Every part takes at least one chunk of disk, so small files share one.
_MOST_PARTS = 256

WriteFile = Callable[[Location, RowWriter], Any]
"""Appends a file's rows to the writer, and returns a small report."""


@dataclass(frozen=True)
class _Joined:
    parts: tuple[RowReader, ...]
    starts: tuple[int, ...]
    """The first row of each part, and last the number of rows."""
    translations: tuple[NDArray[np.int32], ...] | None = None
    dtype: str | None = None

    def read(self, start: int, stop: int) -> NDArray[Any]:
        pieces = []
        for index in range(
            bisect.bisect_right(self.starts, start) - 1, bisect.bisect_left(self.starts, stop)
        ):
            first, end = self.starts[index : index + 2]
            values = self.parts[index].read(max(start, first) - first, min(stop, end) - first)
            pieces.append(values if self.translations is None else self.translations[index][values])
        return np.concatenate(pieces, dtype=self.dtype)


def _write_part(
    write_file: WriteFile, files: Sequence[Location], folder: Location
) -> tuple[Written, list[Any]]:
    # A task may run twice, so each run has a place of its own. float64 holds the values of any file.
    writer = RowWriter(folder / uuid.uuid4().hex, "float64")
    reports = [write_file(file, writer) for file in files]
    return writer.close(), reports


def write_parts(
    write_file: WriteFile, files: Sequence[Location], folder: Location, run: Run
) -> tuple[list[Written], list[Any]]:
    """The parts that have rows, and the report of each file."""
    size = -(-len(files) // _MOST_PARTS)
    calls = [
        partial(_write_part, write_file, files[start : start + size], folder)
        for start in range(0, len(files), size)
    ]
    results = run("read-files", calls)
    return [part for part, _ in results if part.n_rows], [
        report for _, reports in results for report in reports
    ]


def join(parts: Sequence[Written], dtype: str) -> Written:
    """The parts as one, without a copy."""
    if len({(tuple(part.arrays), part.has_text_ids) for part in parts}) > 1:
        raise InputError(MIXED_FILES)
    starts = (0, *itertools.accumulate(part.n_rows for part in parts))
    numbering = ClassNumbering()
    translations = tuple(numbering.translation(part.class_names) for part in parts)
    arrays: dict[str, RowReader] = {
        name: _Joined(
            tuple(part.arrays[name] for part in parts),
            starts,
            translations if name == "classes" else None,
            dtype if name == "features" else None,
        )
        for name in parts[0].arrays
    }
    return Written(arrays, starts[-1], numbering.names, parts[0].has_text_ids)
