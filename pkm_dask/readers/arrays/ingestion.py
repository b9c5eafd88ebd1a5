"""One array, or the arrays of many files: read in place where that is fast, and else written as our store."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from pkm_dask.engine.executor import Executor, run_here
from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.columns import counted
from pkm_dask.readers.inputs import open_file
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Outcome, compute_type
from pkm_dask.readers.parts import PARTS, join, map_files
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


def _append(dataset: Dataset, writer: RowWriter) -> None:
    for start, stop in row_ranges(dataset):
        writer.append(Rows.of(dataset, start, stop))


def _open_like_first(names: tuple[str, ...], options: ReadOptions, file: Location) -> OpenArray | None:
    try:
        opened = open_file(file, options, run_here)
    except NoRowsError:
        return None
    if not isinstance(opened, OpenArray) or opened.outcome.dataset.feature_names != names:
        raise InputError(
            f"{file} is not an array with the same {counted(len(names), 'feature')} as the first file. "
            "Use a glob that matches only files of one shape."
        )
    return opened


def _take_file(
    names: tuple[str, ...], options: ReadOptions, folder: Location, file: Location
) -> _Shard | None:
    """A file that is slow to sweep, or that only this process can read, is copied into `folder`."""
    if (opened := _open_like_first(names, options, file)) is None:
        return None
    dataset = opened.outcome.dataset
    if opened.access != "in place":
        # A task may run twice, so each run has a place of its own.
        writer = RowWriter(folder / uuid.uuid4().hex)
        _append(dataset, writer)
        return _Shard(writer.close(), dataset.dtype, False, dataset.n_entries)
    arrays = {name: reader for name in ROW_ARRAYS if (reader := getattr(dataset, name))}
    has_text_ids = dataset.ids is not None and dataset.ids.read(0, 1).dtype.kind != "i"
    # Blocks run across the files, and so would cut compressed chunks in two.
    return _Shard(
        Written(arrays, dataset.n_rows, dataset.class_names, has_text_ids),
        dataset.dtype,
        dataset.chunk_rows == 1,
        dataset.n_entries,
    )


def read_arrays(
    first: OpenArray, files: Sequence[Location], options: ReadOptions, store: Location, executor: Executor,
    must_copy: bool,
) -> Outcome:  # fmt: skip
    dataset, origin, is_in_place = first.outcome.dataset, first.outcome.origin, first.access == "in place"
    if len(files) > 1:
        take = partial(_take_file, dataset.feature_names, options, store / PARTS)
        shards = list(filter(None, map_files("read-files", take, files, executor.run)))
        dtype, is_in_place = (
            compute_type(*{shard.dtype for shard in shards}),
            all(shard.is_in_place for shard in shards),
        )
        if dataset.grid is not None:
            first.outcome.notes.warn(
                "The cells of several cubes become plain rows, without their coordinates."
            )
        joined = join([shard.rows for shard in shards], dtype)
        dataset = replace(dataset, **joined.fields(), dtype=dtype, chunk_rows=1, grid=None)
        width = len(dataset.feature_names)
        dataset = dataset.storing(
            sum(shard.rows.n_rows * width if shard.n_entries is None else shard.n_entries for shard in shards)
        )
    elif first.access == "copy here":
        writer = RowWriter(store)
        _append(dataset, writer)
        return replace(
            first.outcome, dataset=finish_dataset(replace(dataset, **writer.close().fields()), origin, store)
        )
    if must_copy or not is_in_place:
        dataset = write_dataset(dataset, origin, store, executor, scratch=store / PARTS)
    return replace(first.outcome, dataset=dataset)
