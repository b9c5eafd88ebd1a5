"""Read many files at once: each task writes a part, and the parts are then joined in file order."""

import itertools
import json
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

from pkm_dask.engine.blocks import RowReader
from pkm_dask.engine.executor import Run, T, groups_of
from pkm_dask.errors import InputError
from pkm_dask.readers.levels import Levels
from pkm_dask.readers.writer import MIXED_FILES, ClassNumbering, RowWriter, Written
from pkm_dask.store.appending import RowAppender, Target
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.joined import Joined
from pkm_dask.store.location import Location

PARTS = "parts"
"""The folder of a new store that holds the parts until they are joined."""
# Every part takes at least one chunk of disk, so small files share one.
_MOST_PARTS = 256

WriteFile = Callable[[Location, RowWriter], Any]
"""Appends a file's rows to the writer, and returns a small report."""


def _share(n_files: int) -> int:
    return -(-n_files // _MOST_PARTS)


def _map_some(function: Callable[[Location], T], files: Sequence[Location]) -> list[T]:
    return list(map(function, files))


def map_files(name: str, function: Callable[[Location], T], files: Sequence[Location], run: Run) -> list[T]:
    found = run(name, [partial(_map_some, function, some) for some in groups_of(_share(len(files)), files)])
    return list(itertools.chain.from_iterable(found))


def _release_arrow_memory() -> None:
    """Its pool would keep a hundred MiB through the fit. Only the thread that took them can return them."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()


def _write_part(
    write_file: WriteFile,
    files: Sequence[Location],
    folder: Location,
    target: Target | None,
    start: int,
    hashes_ids: bool,
) -> tuple[Written, list[Any], list[tuple[int, StoredArray]]]:
    # A task may run twice, so each run has a place of its own. float64 holds the values of any file.
    place = folder / uuid.uuid4().hex
    features = RowAppender(target, start, place) if target else None
    writer = RowWriter(place, None if target else "float64", features, hashes_ids=hashes_ids)
    reports = [write_file(file, writer) for file in files]
    written = writer.close()
    if written.levels:
        (file := place / "levels.json").write_json(
            {name: each.parts() for name, each in written.levels.items()}
        )
        written = replace(written, levels={}, levels_file=file)
    _release_arrow_memory()
    return written, reports, features.edges if features else []


def write_parts(
    write_file: WriteFile,
    files: Sequence[Location],
    folder: Location,
    run: Run,
    target: Target | None = None,
    *,
    hashes_ids: bool = False,
) -> tuple[list[Written], list[Any]]:
    """The parts that have rows, and the report of each file.

    With a `target`, the features go straight there.
    """
    size, calls = _share(len(files)), []
    for first in range(0, len(files), size):
        start = target.starts[first] if target else 0
        calls.append(
            partial(_write_part, write_file, files[first : first + size], folder, target, start, hashes_ids)
        )
    results = run("read-files", calls)
    if target:
        chunks = itertools.groupby((edge for _, _, edges in results for edge in edges), itemgetter(0))
        run("stitch", [partial(target.stitch, start, [edge for _, edge in edges]) for start, edges in chunks])
    reports = [report for _, some, _ in results for report in some]
    return [part for part, _, _ in results if part.n_rows], reports


def join(parts: Sequence[Written], dtype: str) -> Written:
    """The parts as one, without a copy."""
    if len({(tuple(part.arrays), part.has_text_ids) for part in parts}) > 1:
        raise InputError(MIXED_FILES)
    starts = (0, *itertools.accumulate(part.n_rows for part in parts))
    numbering = ClassNumbering()
    translations = tuple(numbering.translation(part.class_names) for part in parts)
    arrays: dict[str, RowReader] = {
        name: Joined(
            tuple(part.arrays[name] for part in parts),
            starts,
            translations if name == "classes" else None,
            dtype if name == "features" else None,
        )
        for name in parts[0].arrays
    }
    levels = defaultdict[str, Levels](Levels)
    for file in filter(None, (part.levels_file for part in parts)):
        for name, found in json.loads(file.read_bytes()).items():
            levels[name].add(*found)
    return Written(arrays, starts[-1], numbering.names, parts[0].has_text_ids, dict(levels))
