"""Warnings that come from comparing a night's files with the earlier ones, which are not read again."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from pkm_dask.core.sparse_rows import as_arrays
from pkm_dask.jobs.resuming import digest_arrays
from pkm_dask.pipeline.ages import Aging
from pkm_dask.pipeline.ledger import Counted
from pkm_dask.readers.columns import listing
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.versions import digest

_ROWS, _LEAST_ROWS, _NAMED = 64, 8, 5


def marks_of(dataset: Dataset, start: int, stop: int) -> list[str]:
    """Short digests by which a file is known again: of its length and first rows, and of any first ids."""
    if stop - start < _LEAST_ROWS:
        return []
    end = min(stop, start + _ROWS)
    rows = as_arrays("", dataset.rows(start, end).astype(np.float64))
    marks = [digest([stop - start, digest_arrays(rows.values())])]
    marks += [digest(list(map(str, dataset.ids.read(start, start + _LEAST_ROWS))))] if dataset.ids else []
    return [mark[:12] for mark in marks]


def repeats(files: Mapping[str, Counted], new: Collection[str]) -> Iterator[str]:
    """Unless ids repeat as a rule, as do those of customers, or row numbers that start again."""
    earlier, new = defaultdict[str, list[str]](list), set(new)
    for name, each in files.items():
        for mark in each.marks if name not in new else ():
            earlier[mark].append(name)
    ids = [each.marks[1] for name, each in files.items() if name not in new and each.marks[1:]]
    n_compared = 1 + (len(set(ids)) > max(len(ids) / 2, 1))
    named = [
        f"{name} repeats {earlier[found[0]][0]}"
        for name, each in files.items()
        if name in new and (found := [mark for mark in each.marks[:n_compared] if mark in earlier])
    ]
    if named:
        yield (
            f"By its first rows or ids, {listing(named, _NAMED)}, so those rows count twice. If one file "
            "replaces the other, remove the old one or set it aside."
        )


def ages(files: Mapping[str, Counted], new: Collection[str], aging: Aging) -> Iterator[str]:
    """One file with wrong times makes all the others too old."""
    newest = {name: each.times[1] for name, each in files.items() if each.times}
    if not (earlier := newest.keys() - set(new)):
        return
    leader = max(newest, key=newest.__getitem__)
    too_old = [name for name, time in newest.items() if newest[leader] - time >= aging.horizon]
    lost = [name for name in too_old if name not in earlier]
    if lost or (leader not in earlier and earlier <= set(too_old)):
        yield (
            f"The times of {leader} are so late that {listing(lost, _NAMED) or 'all the earlier files'} can "
            f"no longer count. If they are wrong, correct column {aging.column} or set that file aside."
        )
