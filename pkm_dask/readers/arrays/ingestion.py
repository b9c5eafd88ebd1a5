"""Write one array, or the arrays of many files, as our store."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pkm_dask.engine.executor import Executor, run_here
from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.columns import counted
from pkm_dask.readers.inputs import open_file
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Outcome, compute_type
from pkm_dask.readers.parts import PARTS, join, write_parts
from pkm_dask.readers.selection import row_ranges
from pkm_dask.readers.writer import Rows, RowWriter
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.dataset_store import finish_dataset, write_dataset
from pkm_dask.store.location import Location


def _append(dataset: Dataset, writer: RowWriter) -> None:
    for start, stop in row_ranges(dataset):
        writer.append(Rows.of(dataset, start, stop))


def _write_file(names: tuple[str, ...], options: ReadOptions, file: Location, writer: RowWriter) -> str:
    """Returns the type that holds the file's values."""
    try:
        opened = open_file(file, options, run_here)
    except NoRowsError:
        return "float32"
    if not isinstance(opened, OpenArray) or opened.outcome.dataset.feature_names != names:
        raise InputError(
            f"{file} is not an array with the same {counted(len(names), 'feature')} as the first file. "
            "Use a glob that matches only files of one shape."
        )
    _append(opened.outcome.dataset, writer)
    return opened.outcome.dataset.dtype


def ingest_arrays(
    first: OpenArray, files: Sequence[Location], options: ReadOptions, store: Location, executor: Executor
) -> Outcome:
    dataset, origin = first.outcome.dataset, first.outcome.origin
    if len(files) > 1:
        write_file = partial(_write_file, dataset.feature_names, options)
        parts, dtypes = write_parts(write_file, files, store / PARTS, executor.run)
        dtype = compute_type(*dtypes)
        if dataset.grid is not None:
            first.outcome.notes.warn(
                "The cells of several cubes become plain rows, without their coordinates."
            )
        dataset = replace(dataset, **join(parts, dtype).fields(), dtype=dtype, chunk_rows=1, grid=None)
        dataset = write_dataset(dataset, origin, store, executor, scratch=store / PARTS)
    elif first.access == "copy here":
        writer = RowWriter(store)
        _append(dataset, writer)
        dataset = finish_dataset(replace(dataset, **writer.close().fields()), origin, store)
    else:
        dataset = write_dataset(dataset, origin, store, executor)
    return replace(first.outcome, dataset=dataset)
