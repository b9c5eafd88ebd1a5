"""An external sort of a stream of tables, by cluster and by a score within it."""

import heapq
import itertools
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pkm_dask.core.arrays import Array

_RUN_BYTES = 2**26
_PAGE_BYTES = 2**19
# A merge holds up to a page of each run, and its file open.
_MOST_RUNS = _RUN_BYTES // _PAGE_BYTES
_Key = tuple[int, float, int]


@dataclass(frozen=True)
class _Run:
    """A sorted file, and the key that each of its pages starts with."""

    path: Path
    starts: list[_Key]


def portions(table: pa.Table, nbytes: int) -> Iterator[pa.Table]:
    """Slices of about that size, which copy nothing."""
    step = max(1, len(table) * nbytes // max(1, table.nbytes))
    return (table.slice(first, step) for first in range(0, len(table), step))


def cluster_spans(labels: Array) -> tuple[Array, Array]:
    """Where each cluster starts among sorted labels, and how many rows it has."""
    starts = np.flatnonzero(np.diff(labels, prepend=labels[0] - 1))
    return starts, np.diff(starts, append=len(labels))


def is_up_to(scores: Array, rows: Array, last_score: Array | float, last_row: Array | int) -> Array:
    """Whether each comes no later in its cluster than the last."""
    return (scores < last_score) | ((scores == last_score) & (rows <= last_row))


def ranked(
    tables: Iterable[pa.Table], score: str, row: str, scratch: Path
) -> Iterator[tuple[pa.Table, Array]]:
    """The rows in order of label, score and row number, with each one's place in its cluster, from 0."""
    label, count = None, 0
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        for table in _Sorter(("label", score, row), Path(folder)).sorted(tables):
            labels = np.asarray(table["label"])
            starts, sizes = cluster_spans(labels)
            ranks = np.arange(len(table)) - np.repeat(starts, sizes)
            if labels[0] == label:
                ranks[: sizes[0]] += count
            label, count = labels[-1], ranks[-1] + 1
            yield table, ranks


def _gathered(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held, nbytes = [], 0
    for table in tables:
        for portion in portions(table, _RUN_BYTES // 4):
            held.append(portion)
            if (nbytes := nbytes + portion.nbytes) >= _RUN_BYTES:
                yield pa.concat_tables(held)
                held, nbytes = [], 0
    if held:
        yield pa.concat_tables(held)


class _Sorter:
    def __init__(self, keys: tuple[str, str, str], folder: Path) -> None:
        self._names, self._folder, self._n_written = keys, folder, 0

    def sorted(self, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
        runs = [self._write([table.take(self._order(table))]) for table in _gathered(tables)]
        while len(runs) > _MOST_RUNS:
            count = min(_MOST_RUNS, len(runs) - _MOST_RUNS + 1)
            runs = [*runs[count:], self._write(self._merged(runs[:count]))]
        return self._merged(runs)

    def _keys(self, table: pa.Table) -> tuple[Array, Array, Array]:
        labels, scores, rows = (np.asarray(table[name]) for name in self._names)
        # Rows without a cluster have no score.
        return labels, np.where(np.isnan(scores), np.inf, scores), rows

    def _order(self, table: pa.Table) -> Array:
        keys = pa.table(list(self._keys(table)), names=self._names)
        return np.asarray(pc.sort_indices(keys, [(name, "ascending") for name in self._names]))

    def _write(self, tables: Iterable[pa.Table]) -> _Run:
        self._n_written += 1
        run = _Run(self._folder / str(self._n_written), [])
        pages = (page for table in tables for page in portions(table, _PAGE_BYTES))
        first = next(pages)
        with pa.OSFile(str(run.path), "wb") as file, pa.ipc.new_file(file, first.schema) as writer:
            for page in itertools.chain([first], pages):
                labels, scores, rows = self._keys(page.slice(0, 1))
                run.starts.append((labels.item(), scores.item(), rows.item()))
                writer.write_table(page.combine_chunks())
        return run

    def _merged(self, runs: list[_Run]) -> Iterator[pa.Table]:
        """Pages are read in the order of their starts. All that lies before the next start is then final."""
        pages = heapq.merge(
            *(zip(run.starts, itertools.repeat(at), itertools.count()) for at, run in enumerate(runs))
        )
        held: list[pa.Table] = []
        nbytes = 0
        with ExitStack() as stack:
            files = [pa.ipc.open_file(stack.enter_context(pa.OSFile(str(run.path)))) for run in runs]
            for (label, score, row), run, page in pages:
                if nbytes >= _RUN_BYTES:
                    table = pa.concat_tables(held).combine_chunks()
                    held.clear()
                    order, (labels, scores, rows) = self._order(table), self._keys(table)
                    count = np.sum(
                        (labels < label) | ((labels == label) & is_up_to(scores, rows, score, row))
                    )
                    held, nbytes, table = [table.take(order[count:])], 0, table.take(order[:count])
                    yield table
                held.append(pa.Table.from_batches([files[run].get_batch(page)]))
                nbytes += held[-1].nbytes
        for each in runs:
            each.path.unlink()
        table = pa.concat_tables(held)
        yield table.take(self._order(table))
