"""One array, or the arrays of many files: read in place where that is fast, and else written as our store."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from pkm_dask.engine.executor import Executor, Run
from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.genes import rows_are_genes
from pkm_dask.readers.arrays.keys import grid_keys
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.columns import counted
from pkm_dask.readers.inputs import Opener
from pkm_dask.readers.outcome import NoRowsError, Outcome, compute_type
from pkm_dask.readers.parts import PARTS, join, map_files
from pkm_dask.readers.selection import with_ids
from pkm_dask.readers.writer import Rows, RowWriter, Written
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.dataset_store import ROW_ARRAYS, finish_dataset, row_ranges, write_dataset
from pkm_dask.store.location import Location


@dataclass(frozen=True)
class _Shard:
    rows: Written
    dtype: str
    is_in_place: bool
    n_entries: int | None
    id_schema: str | None
    warnings: list[str]
    carried_schema: str | None
    levels: Mapping[str, tuple[str, ...]]


def _append(dataset: Dataset, writer: RowWriter) -> None:
    for start, stop in row_ranges(dataset):
        writer.append(Rows.of(dataset, start, stop))


def open_like_first(names: tuple[str, ...], opener: Opener, file: Location) -> OpenArray | None:
    try:
        opened = opener.open(file)
    except NoRowsError:
        return None
    if not isinstance(opened, OpenArray) or opened.outcome.dataset.feature_names != names:
        is_by_gene = isinstance(opened, OpenArray) and rows_are_genes(file) in opened.outcome.notes.warnings
        fix = rows_are_genes("It") if is_by_gene else "Use a glob that matches only files of one shape."
        raise InputError(
            f"{file} is not an array with the same {counted(len(names), 'feature')} as the first file. {fix}"
        )
    return opened


def _as_plain_rows(outcome: Outcome) -> Outcome:
    """Among those of other files, a cube's cells are known by their coordinates."""
    grid = outcome.dataset.grid
    if grid is None or outcome.dataset.ids or not any(each.dims for each in grid.coords.values()):
        return outcome
    return with_ids(outcome, grid_keys(grid))


def _take_file(names: tuple[str, ...], opener: Opener, folder: Location, file: Location) -> _Shard | None:
    """A file that is slow to sweep, or that only this process can read, is copied into `folder`."""
    if (opened := open_like_first(names, opener, file)) is None:
        return None
    dataset = _as_plain_rows(opened.outcome).dataset
    described = (
        dataset.n_entries,
        dataset.id_schema,
        opened.outcome.notes.warnings,
        dataset.carried_schema,
        dataset.levels,
    )
    if opened.access != "in place":
        # A task may run twice, so each run has a place of its own.
        writer = RowWriter(folder / uuid.uuid4().hex)
        _append(dataset, writer)
        return _Shard(writer.close(), dataset.dtype, False, *described)
    arrays = {name: reader for name in ROW_ARRAYS if (reader := getattr(dataset, name))}
    has_text_ids = dataset.ids is not None and dataset.ids.read(0, 1).dtype.kind != "i"
    written = Written(arrays, dataset.n_rows, dataset.class_names, has_text_ids)
    # Blocks run across the files, and so would cut compressed chunks in two.
    return _Shard(written, dataset.dtype, dataset.chunk_rows == 1, *described)


def _joined(
    first: Outcome, files: Sequence[Location], opener: Opener, folder: Location, run: Run
) -> tuple[Outcome, bool]:
    """Also says whether the files can be read in place."""
    first = _as_plain_rows(first)
    dataset, notes = first.dataset, first.notes
    found = map_files("read-files", partial(_take_file, dataset.feature_names, opener, folder), files, run)
    shards = list(filter(None, found))
    if dataset.grid is not None:
        notes.warn("The cells of several cubes become plain rows, one file after another.")
    for warning in (warning for shard in shards for warning in shard.warnings):
        notes.warn(warning)
    dtype, width = compute_type(*{shard.dtype for shard in shards}), len(dataset.feature_names)
    joined = join([shard.rows for shard in shards], dtype)
    source = opener.source_of(files, [shard.rows.n_rows if shard else 0 for shard in found])
    dataset = replace(dataset, **joined.fields(), dtype=dtype, chunk_rows=1, grid=None, source=source)
    if dataset.ids:
        from pkm_dask.readers.mixed_ids import with_one_id_type

        dataset = with_one_id_type(
            dataset, [(each.id_schema, each.rows.n_rows) for each in shards], run, notes
        )
    if dataset.carried:
        from pkm_dask.readers.mixed_ids import with_one_carried_type

        runs = [(each.carried_schema, each.rows.n_rows) for each in shards]
        dataset = with_one_carried_type(dataset, runs, run, notes)
    # A feature that has only 0 and 1 in one file may have more in another.
    levels = {
        name: tuple(sorted({text for each in shards for text in each.levels[name]}))
        for name in dataset.levels
        if all(name in each.levels for each in shards)
    }
    dataset = replace(dataset, levels=levels)
    entries = sum(
        shard.rows.n_rows * width if shard.n_entries is None else shard.n_entries for shard in shards
    )
    return replace(first, dataset=dataset.storing(entries)), all(shard.is_in_place for shard in shards)


def read_arrays(
    first: OpenArray, files: Sequence[Location], opener: Opener, store: Location, executor: Executor,
    must_copy: bool,
) -> Outcome:  # fmt: skip
    """There are no `files` if each row is one."""
    outcome, is_in_place = first.outcome, first.access == "in place"
    if len(files) > 1:
        outcome, is_in_place = _joined(outcome, files, opener, store / PARTS, executor.run)
    dataset = outcome.dataset
    dataset = replace(
        dataset, source=dataset.source or opener.source_of(files, [dataset.n_rows] * len(files))
    )
    if len(files) <= 1 and first.access == "copy here":
        writer = RowWriter(store)
        _append(dataset, writer)
        dataset = finish_dataset(replace(dataset, **writer.close().fields()), outcome.origin, store)
    elif must_copy or not is_in_place:
        dataset = write_dataset(dataset, outcome.origin, store, executor, scratch=store / PARTS)
    return replace(outcome, dataset=replace(dataset, is_open_ended=outcome.dataset.is_open_ended))
