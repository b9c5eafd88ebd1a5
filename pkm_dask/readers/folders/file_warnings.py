"""Warnings that name the files of a folder that add no rows, or add rows twice."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.core.sparse_rows import SparseRows
from pkm_dask.engine.blocks import RowReader
from pkm_dask.engine.executor import Executor, Run, groups_of, run_here
from pkm_dask.readers.columns import counted, listing
from pkm_dask.readers.outcome import Notes
from pkm_dask.readers.writer import id_hashes
from pkm_dask.store.dataset import Dataset, Source
from pkm_dask.store.dataset_store import row_ranges
from pkm_dask.store.joined import narrowed

Span = tuple[int, int]
# So many ids, from both ends of each file, are looked for in all rows.
_MOST_PROBES = 1 << 17
_READ_ROWS = 1 << 18
_MOST_TASKS = 16
_FEW = 0.02
_COPY_MARK = re.compile(r"(?i)( ?\(\d+\)|( -|_)? ?copy( \d+)?| \(copy\))(?=\.\w+$)|\.(gz|bz2|xz|zst|zip)$")


def _spans(source: Source) -> list[Span]:
    return list(itertools.pairwise(itertools.accumulate(source.counts, initial=0)))


def warn_of_lost_files(names: Sequence[str], notes: Notes) -> None:
    if names:
        notes.warnings.insert(
            0,
            f"Every row of {listing(names, 5)} has a missing value, so none of them is clustered. "
            "Check for a column that is empty there.",
        )


def warn_of_copies(source: Source, notes: Notes) -> None:
    """Those that are named like a copy of another file, and have as many rows. They need have no ids."""
    counts = dict(zip(source.files, source.counts, strict=True))
    copies = [
        name
        for name, count in counts.items()
        if (original := _COPY_MARK.sub("", name)) != name and count and counts.get(original) == count
    ]
    if copies:
        notes.warn(
            f"By its name and its number of rows, {listing(copies, 5)} is a copy of another file, so those "
            "rows count twice. If so, remove one."
        )


def _has_whole_row(features: RowReader, span: Span, most_rows: int) -> bool:
    (start, stop), size = span, 1
    while start < stop:
        rows: Any = features.read(start, end := min(start + size, stop))
        gaps = rows.row_totals(np.isnan(rows.values) * 1.0) if isinstance(rows, SparseRows) else None
        if not (np.isnan(rows).any(axis=1) if gaps is None else gaps).all():
            return True
        start, size = end, min(64 * size, most_rows)
    return False


def _lost_among(features: RowReader, files: Sequence[tuple[str, Span]], most_rows: int) -> list[str]:
    return [name for name, span in files if not _has_whole_row(features, span, most_rows)]


def lost_files(dataset: Dataset, source: Source, run: Run) -> list[str]:
    """Those in which every row has a gap. A file is read only as far as its first whole row."""
    files = [
        (name, span) for name, span in zip(source.files, _spans(source), strict=True) if span[0] < span[1]
    ]
    calls = [
        partial(
            _lost_among,
            narrowed(dataset.features, some[0][1][0], some[-1][1][1]),
            some,
            row_ranges(dataset)[0][1],
        )
        for some in groups_of(-(-len(files) // _MOST_TASKS), files)
    ]
    return list(itertools.chain.from_iterable(run("find-gaps", calls)))


def _hashes(ids: RowReader, spans: Sequence[Span]) -> Iterator[tuple[NDArray[np.uint64], NDArray[np.intp]]]:
    """Those of the ids that are not blank, with their rows. `ids` may give the hashes themselves."""
    blank = id_hashes(np.array([""]))
    for first, stop in spans:
        for start in range(first, stop, _READ_ROWS):
            values = ids.read(start, min(start + _READ_ROWS, stop))
            hashes = values if values.dtype == np.uint64 else id_hashes(values)
            rows = np.flatnonzero(hashes != blank)
            yield hashes[rows], start + rows


def _probes(ids: RowReader, spans: Sequence[Span]) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
    hashes, rows = map(np.concatenate, zip(*_hashes(ids, spans), strict=True))
    return hashes, rows


def _sightings(ids: RowReader, span: Span, probes: NDArray[np.uint64]) -> NDArray[np.int64]:
    """For each probe: the first row that has it, the last, and how many do."""
    from pandas import Index

    index = Index(probes)
    first, last, count = found = np.repeat([[np.iinfo(np.int64).max], [-1], [0]], len(probes), axis=1)
    for hashes, rows in _hashes(ids, [span]):
        places = index.get_indexer(hashes)
        places, rows = places[places >= 0], rows[places >= 0]
        np.minimum.at(first, places, rows)
        np.maximum.at(last, places, rows)
        np.add.at(count, places, 1)
    return found


def _ends(spans: Sequence[Span]) -> list[Span]:
    """The rows to probe. Neighbours are joined, since small files share a chunk."""
    size, ends = max(1, _MOST_PROBES // (2 * len(spans))), [(0, 0)]
    for start, stop in spans:
        ends[-1] = ends[-1][0], min(start + size, stop)
        if stop - size > ends[-1][1]:
            ends.append((stop - size, stop))
        ends[-1] = ends[-1][0], stop
    return ends


def _is_named_after(name: str, other: str) -> bool:
    """As day2_corrected is after day2, but day20 is not."""
    short, long = sorted((re.sub(r"(\.[a-zA-Z]\w*)+$", "", each) for each in (name, other)), key=len)
    return long.startswith(short) and not long[len(short) :][:1].isdigit()


def warn_of_repeated_ids(dataset: Dataset, ids: RowReader, executor: Executor, notes: Notes) -> None:
    """Unless repeats are the rule, as for a customer's many orders or for row numbers that start again."""
    source = dataset.source
    assert source is not None
    spans = _spans(source)
    ends, n_tasks = _ends(spans), min(_MOST_TASKS, executor.n_threads(), -(-dataset.n_rows // _READ_ROWS))
    run = executor.run if dataset.n_rows > _READ_ROWS else run_here
    sampled = run(
        "probe-ids", [partial(_probes, ids, some) for some in groups_of(-(-len(ends) // n_tasks), ends)]
    )
    hashes, rows = map(np.concatenate, zip(*sampled, strict=True))
    probes, places = np.unique(hashes, return_inverse=True)
    if not len(probes):
        return
    shares = itertools.pairwise(dataset.n_rows * task // n_tasks for task in range(n_tasks + 1))
    found = np.array(run("find-ids", [partial(_sightings, ids, span, probes) for span in shares]))
    first_rows, last_rows, count = (
        each[places] for each in (found[:, 0].min(0), found[:, 1].max(0), found[:, 2].sum(0))
    )
    own, first, last = (
        np.searchsorted(np.cumsum(source.counts), each, "right") for each in (rows, first_rows, last_rows)
    )
    # A probe stands for its share of its file's rows.
    weights = np.array(source.counts)[own] / np.bincount(own)[own]
    repeated = np.average(1 - 1 / count, weights=weights)
    within = np.average(count > last - first + 1, weights=weights)
    pairs = np.r_[np.c_[last, first], np.c_[own, first]]
    originals = dict(pairs[pairs[:, 0] != pairs[:, 1]].tolist())
    starts = np.unique(own, return_index=True)[1]
    is_exception = 2 * len(originals) <= len(starts) or repeated <= _FEW
    if len(starts) == 2:
        # No third file shows what the rule is.
        is_exception = _is_named_after(*(source.files[at] for at in own[starts])) or (
            repeated < 0.4 and len(set(hashes[starts])) == 2
        )
    if originals and within <= _FEW and is_exception:
        named = [
            f"{source.files[at]} repeats ids of {source.files[originals[at]]}" for at in sorted(originals)
        ]
        more = f", and so on for {counted(len(named) - 5, 'more file')}" if named[5:] else ""
        notes.warnings.insert(
            0,
            f"{'; '.join(named[:5])}{more} (in {dataset.id_name}), so those rows count twice. "
            "If one file replaces the other, remove the old one.",
        )
