"""Turn any input into a `Dataset`."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING

from pkm_dask.engine.executor import Executor, Run
from pkm_dask.errors import InputError
from pkm_dask.events import Listener
from pkm_dask.readers.arrays.genes import warn_of_barcodes
from pkm_dask.readers.arrays.ingestion import read_arrays
from pkm_dask.readers.arrays.libsvm_parts import for_parts
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.changes import fingerprint
from pkm_dask.readers.columns import counted, listing
from pkm_dask.readers.feature_warnings import warn_of_features
from pkm_dask.readers.files import Listing, images_left_out, input_files, list_input
from pkm_dask.readers.folders.file_warnings import (
    lost_files,
    warn_of_copies,
    warn_of_lost_files,
    warn_of_repeated_ids,
)
from pkm_dask.readers.inputs import Opener
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Outcome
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
    found = list_input(source, options)
    files, scratch = found.files, os.path.dirname(store.url) if store.is_local else None
    opener = Opener.of(source, found, options, scratch)
    if images := opener.open_images(found, executor.run):
        outcome = read_arrays(images, [], opener, store, executor, must_copy)
        if found.others:
            outcome.notes.details.append(f"{counted(len(found.others), 'other file')} passed over")
    else:
        has_many_images = len(found.others) > len(files)
        try:
            outcome = _read_files(found, opener, store, executor, must_copy)
        except InputError as error:
            if not has_many_images:
                raise
            raise InputError(f"{error} {images_left_out(len(found.others), found.root)}") from None
        if has_many_images:
            outcome.notes.warn(images_left_out(len(found.others), found.root))
    if len(files) > 1 and outcome.dataset.source:
        warn_of_copies(outcome.dataset.source, outcome.notes)
    if found.leftovers:
        names = listing((file.name for file in found.leftovers), 3)
        outcome.notes.details.append(f"{counted(len(found.leftovers), 'leftover')} passed over: {names}")
    outcome.announce(files[0].name if len(files) == 1 else f"{len(files):,} files", listener)
    return replace(outcome.dataset, columns=outcome.origin.positional or outcome.origin.columns)


def _read_files(
    found: Listing, opener: Opener, store: Location, executor: Executor, must_copy: bool
) -> Outcome:
    opener = for_parts(opener, found, executor.run)
    first = open_first(found, opener, executor.run)
    if not isinstance(first, OpenArray):
        from pkm_dask.readers.tables.ingestion import ingest_tables

        outcome = ingest_tables(first, found.files, opener, store, executor)
        warn_of_barcodes(outcome, opener.source, is_table=True)
        return outcome
    outcome = read_arrays(first, found.files, opener, store, executor, must_copy)
    warn_of_features(outcome, opener.options)
    warn_of_barcodes(outcome, opener.source, is_table=False)
    dataset, notes = outcome.dataset, outcome.notes
    if found.files[1:] and dataset.ids:
        warn_of_repeated_ids(dataset, dataset.ids, executor, notes)
    if found.files[1:] and dataset.drops_missing and dataset.source:
        warn_of_lost_files(lost_files(dataset, dataset.source, executor.run), notes)
    return outcome


def open_first(found: Listing, opener: Opener, run: Run) -> "OpenArray | Table":
    """The file that sets the others' columns: the first with rows, unless another table shows more."""
    for at, file in enumerate(found.files[:-1], 1):
        try:
            first = opener.open(file, run)
        except NoRowsError:
            continue
        except InputError:
            from pkm_dask.readers.tables import leader

            # The other files may settle what is ambiguous in this one.
            if leader.is_small(file) and (peers := leader.largest_tables(found.files[at:], opener)):
                return leader.leader_of(peers)
            raise
        if isinstance(first, OpenArray):
            return first
        from pkm_dask.readers.tables import leader

        peers = leader.largest_tables(found.files[at:], opener) if leader.needs_peers(first) else []
        return leader.leader_of([first, *peers]) if peers else first
    return opener.open(found.files[-1], run)
