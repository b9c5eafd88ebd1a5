"""Write one table, or many of one shape, as our store."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkm_dask.engine.executor import Executor, add_as_tree, run_here
from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.columns import counted
from pkm_dask.readers.inputs import open_file
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes, Outcome, compute_type
from pkm_dask.readers.parts import PARTS, join, map_files, write_parts
from pkm_dask.readers.selection import warn_of_doubts
from pkm_dask.readers.tables.convert import Converter, Tally
from pkm_dask.readers.tables.numbers import is_number
from pkm_dask.readers.tables.plan import Plan, doubts_about_plan, make_plan
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.writer import RowWriter, Written
from pkm_dask.store.appending import Target
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.dataset_store import finish_dataset, write_dataset
from pkm_dask.store.location import Location

_MOST_THREADS = 4


@dataclass(frozen=True)
class _Report:
    tally: Tally
    dtype: str
    warnings: list[str]


def _open_like_first(file: Location, plan: Plan, options: ReadOptions) -> OpenArray | Table:
    """Whether a row of numbers is a header is a guess, and it must not differ between the files."""
    table = open_file(file, options, run_here)
    if isinstance(table, Table) and table.has_names != plan.has_names:
        repeats_names = table.n_rows is None and [cells[0] for cells in table.sample if cells] == list(
            plan.origin.columns
        )
        if repeats_names or (table.has_names and all(map(is_number, table.names))):
            return open_file(file, replace(options, header=plan.has_names), run_here)
    return table


def _count(plan: Plan, options: ReadOptions, file: Location) -> tuple[int, str] | None:
    """The rows and their type, if the file states them."""
    try:
        table = _open_like_first(file, plan, options)
    except NoRowsError:
        return 0, "float32"
    return (table.n_rows, plan.dtype_of(table)) if isinstance(table, Table) and table.n_rows else None


def _write_file(plan: Plan, options: ReadOptions, file: Location, writer: RowWriter) -> _Report:
    try:
        table = _open_like_first(file, plan, options)
    except NoRowsError as error:
        return _Report(Tally(), "float32", [str(error)])
    if not isinstance(table, Table):
        raise InputError(
            f"{file} holds arrays, but the first file is a table. Use a glob that matches one kind."
        )
    converter = Converter(table, plan, options)
    return _Report(converter.write(writer, 1), converter.dtype, table.notes.warnings)


def _write_rows(
    first: Table,
    files: Sequence[Location],
    plan: Plan,
    options: ReadOptions,
    store: Location,
    executor: Executor,
) -> tuple[Written | None, _Report]:
    if len(files) == 1:
        converter = Converter(first, plan, options)
        writer = RowWriter(store, converter.dtype)
        tally = converter.write(writer, min(_MOST_THREADS, os.cpu_count() or 1))
        written = writer.close()
        return written if written.n_rows else None, _Report(tally, converter.dtype, [])
    write_file, target, counts = partial(_write_file, plan, options), None, []
    if first.n_rows:
        counts = map_files("count-rows", partial(_count, plan, options), files, executor.run)
    if counts and all(counts):
        # Each file's place is known, so its features are written only once.
        sample = np.empty(
            (0, len(plan.features)), compute_type(*{dtype for _, dtype in filter(None, counts)})
        )
        target = Target.create(store / "features", sample, [n_rows for n_rows, _ in filter(None, counts)])
    parts, reports = write_parts(write_file, files, store / PARTS, executor.run, target)
    report = _Report(
        add_as_tree([report.tally for report in reports]),
        compute_type(*{report.dtype for report in reports}),
        [warning for report in reports for warning in report.warnings],
    )
    return join(parts, report.dtype) if parts else None, report


def ingest_tables(
    first: Table, files: Sequence[Location], options: ReadOptions, store: Location, executor: Executor
) -> Outcome:
    plan = make_plan(first, options)
    written, report = _write_rows(first, files, plan, options, store, executor)
    numbers, words = report.tally.numbers, report.tally.words
    if late := [name for name in plan.watched if numbers[name] >= max(1, words[name])]:
        # The first rows misled: these columns are numeric, so their gaps and words count after all.
        store.remove()
        plan = make_plan(first, options, late)
        written, report = _write_rows(first, files, plan, options, store, executor)
    if written is None:
        raise NoRowsError(f"{first.file} has no rows.")
    dataset = Dataset(
        **{"features": StoredArray(store / "features"), **written.fields()},
        feature_names=plan.features,
        dtype=report.dtype,
        has_names=plan.has_names,
        id_name=plan.origin.id,
        drops_missing=options.missing == "drop",
    )
    if len(files) == 1:
        dataset = finish_dataset(dataset, plan.origin, store)
    else:
        dataset = write_dataset(dataset, plan.origin, store, executor, scratch=store / PARTS)
    outcome = Outcome(dataset, plan.origin, _notes(first, plan, report, options))
    warn_of_doubts(outcome, options)
    return outcome


def _notes(first: Table, plan: Plan, report: _Report, options: ReadOptions) -> Notes:
    notes, tally = first.notes, report.tally
    if plan.spelling.decimal == ",":
        notes.details.append("decimal comma")
    if groups := plan.spelling.groups.strip(" '"):
        notes.details.append(f"'{groups}' between thousands")
    notes.details += [f"{counted(count, kind)} skipped" for kind, count in tally.skipped.items()]
    if tally.incomplete_rows:
        notes.details.append(f"{counted(tally.incomplete_rows, 'row')} with missing values")
    if len(plan.origin.columns) == 1 and tally.skipped["empty row"]:
        notes.warn(
            f"{first.file} has one column, and its empty rows were skipped. If they are missing values that "
            "must keep their places, write NA in them."
        )
    notes.left_out.update(plan.left_out)
    notes.left_out.update({name: "text" for name in plan.left_out if tally.words[name]})
    for warning in (*report.warnings, *doubts_about_plan(plan, first, options)):
        notes.warn(warning)
    for name in plan.left_out:
        if tally.numbers[name]:
            notes.warn(
                f"Column {name} was left out as text, though it has {counted(tally.numbers[name], 'number')} "
                f"among {counted(tally.words[name], 'word')}. If those mark gaps, give --missing-mark."
            )
    return notes
