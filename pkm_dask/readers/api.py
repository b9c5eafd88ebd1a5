"""Turn any input into a `Dataset`."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from pkm_dask.engine.executor import Executor
from pkm_dask.events import Listener
from pkm_dask.readers.arrays.ingestion import read_arrays
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.files import fingerprint, input_files
from pkm_dask.readers.inputs import open_file
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError
from pkm_dask.readers.selection import warn_of_doubts
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location

if TYPE_CHECKING:
    from pkm_dask.readers.tables.table import Table

__all__ = ["fingerprint", "ingest", "input_files", "open_dataset"]


def open_dataset(
    source: str, options: ReadOptions, staging: Location, executor: Executor, listener: Listener
) -> Dataset:
    """Read the input in place where that is fast; otherwise ingest it at the absent path `staging`."""
    return _read(source, options, staging, executor, listener, must_copy=False)


def ingest(
    source: str, options: ReadOptions, destination: Location, executor: Executor, listener: Listener
) -> Dataset:
    """Write the input as our store at the absent path `destination`. Its header is written last."""
    return _read(source, options, destination, executor, listener, must_copy=True)


def _read(
    source: str,
    options: ReadOptions,
    store: Location,
    executor: Executor,
    listener: Listener,
    must_copy: bool,
) -> Dataset:
    files = input_files(source)
    first = _open_first(files, options, executor)
    if not isinstance(first, OpenArray):
        from pkm_dask.readers.tables.ingestion import ingest_tables

        outcome = ingest_tables(first, files, options, store, executor)
    else:
        outcome = read_arrays(first, files, options, store, executor, must_copy)
        warn_of_doubts(outcome, options)
    outcome.announce(files[0].name if len(files) == 1 else f"{len(files):,} files", listener)
    return outcome.dataset


def _open_first(files: Sequence[Location], options: ReadOptions, executor: Executor) -> "OpenArray | Table":
    """The first file that has rows. It sets the columns for the others."""
    for file in files[:-1]:
        with suppress(NoRowsError):
            return open_file(file, options, executor.run)
    return open_file(files[-1], options, executor.run)
