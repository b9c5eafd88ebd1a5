"""Write one table, or many of one shape, as our store."""

import itertools
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pkm_dask.engine.executor import Executor, Run, add_as_tree
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import counted, listing
from pkm_dask.readers.feature_warnings import warn_of_features
from pkm_dask.readers.folders.file_warnings import warn_of_lost_files, warn_of_repeated_ids
from pkm_dask.readers.inputs import Opener
from pkm_dask.readers.mixed_ids import with_one_carried_type, with_one_id_type
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes, Outcome, compute_type
from pkm_dask.readers.parts import PARTS, join, map_files, write_parts
from pkm_dask.readers.tables.additions import Additions, with_empty_columns
from pkm_dask.readers.tables.categories import MAY_BE_CATEGORIES, judge
from pkm_dask.readers.tables.column_warnings import column_warnings, padded_codes
from pkm_dask.readers.tables.convert import Converter, Tally
from pkm_dask.readers.tables.fields import NUMERIC
from pkm_dask.readers.tables.leader import is_small
from pkm_dask.readers.tables.numbers import WIDENING, is_number, marks_of
from pkm_dask.readers.tables.plan import Plan, kind_of, make_plan
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.tables.typed import UNNAMED_INDEX
from pkm_dask.readers.writer import ID_HASHES, RowWriter, Written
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
    ends_inside_line: bool | None = None


@dataclass(frozen=True)
class _Count:
    n_rows: int
    dtype: str = "float32"
    index: range | None = range(0)
    """The rule that pandas wrote for it, or None if it is a column."""


@dataclass(frozen=True)
class Tables:
    """Opens each file like their leader."""

    opener: Opener
    additions: Additions
    plan: Plan
    header: tuple[str, ...]
    known: ReadOptions | None
    """The options with the leader's format and separator."""

    @classmethod
    def like(
        cls, first: Table, opener: Opener, additions: Additions, numeric: Sequence[str] = (),
        verdicts: Mapping[str, str] = {},
    ) -> "Tables":  # fmt: skip
        leader = replace(additions.to(first), peers=tuple(map(additions.to, first.peers)))
        plan, known = make_plan(leader, opener.options, numeric, verdicts), None
        if first.omits_nulls:
            known = replace(opener.options, format="jsonl")
        elif first.separator and (first.names[1:] or plan.spelling.decimal == ","):
            known = replace(opener.options, format="text", separator=first.separator)
        return cls(opener, additions, plan, first.names, known)

    def open(self, file: Location) -> Table:
        """A few rows may not show their format or separator, so the leader's are tried before a refusal."""
        try:
            self.plan.positions_in(table := self._open(file, self.opener))
        except InputError:
            if self.known:
                with suppress(InputError):
                    self.plan.positions_in(
                        table := self._open(file, replace(self.opener, options=self.known))
                    )
                    return table
            raise
        return table

    def _open(self, file: Location, opener: Opener) -> Table:
        """Whether a row of numbers is a header is a guess, and it must not differ between the files."""
        table, has_names = opener.open(file), self.plan.has_names
        if isinstance(table, Table) and table.has_names != has_names and not table.fields:
            repeats_names = [cells[0] for cells in table.sample if cells] == list(self.header)
            if repeats_names or (table.has_names and all(map(is_number, table.names))):
                table = replace(opener, options=replace(opener.options, header=has_names)).open(file)
        if not isinstance(table, Table):
            raise InputError(
                f"{file} holds arrays, but the first file is a table. Use a glob that matches one kind."
            )
        return self._conformed(self.additions.to(table))

    def _conformed(self, table: Table) -> Table:
        """A column that nothing asks for may come and go."""
        plan, options = self.plan, self.opener.options
        if not (plan.has_names and table.has_names):
            return table
        if not (options.columns or options.var or options.features):
            new = set(plan.new_in(table))
            for at, name in enumerate(table.names):
                if (
                    name in new
                    and (table.declared.get(at) or kind_of(table.sample[at], marks_of(options))) in NUMERIC
                ):
                    table.notes.warn(
                        f"Column {name} is not in {plan.leader}, so it is left out of every file."
                    )
        needed = {
            *plan.features,
            *plan.carried,
            plan.origin.label,
            plan.origin.weights,
            *(plan.ids if options.id else ()),
        }
        return with_empty_columns(table, [name for name in plan.absent_from(table) if name not in needed])

    def count(self, file: Location) -> _Count | None:
        """If the file states its rows."""
        try:
            table = self.open(file)
        except NoRowsError:
            return _Count(0)
        if not table.n_rows:
            return None
        index = table.row_range[1] if table.row_range else range(table.n_rows)
        return _Count(
            table.n_rows, self.plan.dtype_of(table), None if UNNAMED_INDEX in table.names else index
        )

    def write(self, table: Table, writer: RowWriter, threads: int) -> _Report:
        converter = Converter(table, self.plan, self.opener.options)
        tally = converter.write(writer, threads)
        # A line of JSON shows by itself whether it is whole.
        ending = None if table.omits_nulls else table.notes.ends_inside_line
        return _Report(tally, converter.dtype, table.notes.warnings, ending)

    def write_file(self, file: Location, writer: RowWriter) -> _Report:
        try:
            table = self.open(file)
        except NoRowsError as error:
            return _Report(Tally(), "float32", [str(error)])
        report = self.write(table, writer, 1)
        return report if report.tally.n_rows else replace(report, warnings=[f"{file} has no rows."])


def _index_says_more(counts: Sequence[_Count]) -> bool:
    """Than the places of the rows in their files, or in all of them."""
    starts = itertools.accumulate((count.n_rows for count in counts), initial=0)
    return any(
        count.index not in (range(count.n_rows), range(start, start + count.n_rows))
        for count, start in zip(counts, starts, strict=False)
    )


def _write_rows(
    first: Table,
    files: Sequence[Location],
    tables: Tables,
    counts: Sequence[_Count],
    store: Location,
    run: Run,
) -> tuple[Written | None, list[_Report]]:
    if len(files) == 1:
        table = tables.additions.to(first)
        writer = RowWriter(store, tables.plan.dtype_of(table))
        report = tables.write(table, writer, min(_MOST_THREADS, os.cpu_count() or 1))
        written = writer.close()
        return written if written.n_rows else None, [report]
    target = None
    if counts:
        # Each file's place is known, so its features are written only once.
        sample = np.empty((0, len(tables.plan.features)), compute_type(*{count.dtype for count in counts}))
        target = Target.create(store / "features", sample, [count.n_rows for count in counts])
    parts, reports = write_parts(
        tables.write_file, files, store / PARTS, run, target, hashes_ids=not is_small(first.file)
    )
    return join(parts, compute_type(*{report.dtype for report in reports})) if parts else None, reports


def _corrected(tables: Tables, first: Table, written: Written, tally: Tally) -> tuple[Tables, bool]:
    """The tables with what all rows have shown, and whether they must be read again.

    Columns may be numeric or categories after all, and ids or carried columns may need another type.
    """
    plan, options = tables.plan, tables.opener.options
    late = [name for name in plan.watched if tally.numbers[name] >= max(1, tally.words[name])]
    verdicts = {
        name: judge(name, written.levels[name], options, declared)
        for name, (_, declared) in plan.guesses.items()
    }
    carried = {
        name: max([least, *(kind for its, kind in tally.carried_types if its == name)], key=WIDENING.index)
        for name, least in plan.carried.items()
    }
    if late or any(verdicts[name] != kind for name, (kind, _) in plan.guesses.items()):
        tables = Tables.like(first, tables.opener, tables.additions, late, verdicts)
    better = replace(tables.plan, has_exact_ids=tally.needs_exact_ids, carried=tables.plan.carried | carried)
    is_same = all(
        getattr(plan, name) == getattr(better, name)
        for name in ("features", "categorical", "ids", "has_exact_ids", "carried")
    )
    return replace(tables, plan=better), bool(late) or not is_same


def ingest_tables(
    first: Table, files: Sequence[Location], opener: Opener, store: Location, executor: Executor
) -> Outcome:
    options = opener.options
    tables = Tables.like(first, opener, Additions.of(first, files, opener.root, options))
    found = map_files("count-rows", tables.count, files, executor.run) if first.n_rows and files[1:] else []
    counts = list(filter(None, found)) if all(found) else []
    if not tables.plan.ids and _index_says_more(counts):
        tables = Tables.like(first, opener, replace(tables.additions, index=UNNAMED_INDEX))
    written, reports = _write_rows(first, files, tables, counts, store, executor.run)
    if written:
        tables, was_misled = _corrected(tables, first, written, add_as_tree([each.tally for each in reports]))
        if was_misled:
            store.remove()
            written, reports = _write_rows(first, files, tables, counts, store, executor.run)
        if any(report.tally.needs_exact_ids for report in reports):
            # Another column became the id, and has nulls or another type.
            store.remove()
            tables = replace(tables, plan=replace(tables.plan, has_exact_ids=True))
            written, reports = _write_rows(first, files, tables, counts, store, executor.run)
    if written is None:
        raise NoRowsError(f"{first.file} has no rows.")
    plan, first = tables.plan, tables.additions.to(first)
    if not options.inherited and (
        full := [name for name in plan.categorical if written.levels[name].is_full]
    ):
        raise limits.too_many_levels(full[0])
    source, spelling = opener.source_of(files, [report.tally.n_rows for report in reports]), plan.spelling
    source = replace(
        source, spelling=(spelling.decimal, spelling.groups, plan.separator) if spelling.is_known else None
    )
    dataset = Dataset(
        **{"features": StoredArray(store / "features"), **written.fields()},
        feature_names=plan.features,
        dtype=compute_type(*{report.dtype for report in reports}),
        has_names=plan.has_names,
        id_name=plan.origin.id,
        drops_missing=options.missing == "drop",
        fills_missing=options.missing == "impute",
        source=source,
        levels={name: tuple(sorted(written.levels[name].spellings)) for name in plan.categorical},
        shows_rows=plan.shows_rows,
    )
    tally = add_as_tree([report.tally for report in reports])
    notes = _notes(first, plan, reports, tally, options)
    if plan.ids:
        dataset = with_one_id_type(dataset, tally.id_runs, executor.run, notes)
    if plan.carried:
        dataset = with_one_carried_type(dataset, tally.carried_runs, executor.run, notes)
    if len(files) == 1:
        # The ids of one file differ at most in their type of number, and any type's digits can stay.
        dataset = finish_dataset(dataset, plan.origin, store)
    else:
        _warn_of_files(source.files, reports, dataset.drops_missing, notes)
        # Ids that were spelled anew have other hashes.
        hashes = written.arrays.get(ID_HASHES) if dataset.ids is written.arrays.get("ids") else None
        if hashes:
            warn_of_repeated_ids(dataset, hashes, executor, notes)
        dataset = write_dataset(dataset, plan.origin, store, executor, scratch=store / PARTS)
        if dataset.ids and not hashes:
            warn_of_repeated_ids(dataset, dataset.ids, executor, notes)
    outcome = Outcome(dataset, plan.origin, notes)
    warn_of_features(outcome, options, padded_codes(first, plan.features))
    return outcome


def _warn_of_files(
    names: Sequence[str], reports: Sequence[_Report], drops_missing: bool, notes: Notes
) -> None:
    files = list(zip(names, reports, strict=True))
    cut = [name for name, report in files if report.ends_inside_line]
    # Some programs never end the last line, so only an exception is suspect.
    if cut and sum(report.ends_inside_line is False for report in reports) > 3 * (len(cut) - 1):
        notes.warnings.insert(
            0,
            f"The last line of {listing(cut, 5)} has no line end, unlike those of the other files. "
            "Check that it was not cut short, as by a copy that is still running.",
        )
    if drops_missing:
        lost = [name for name, report in files if report.tally.incomplete_rows == report.tally.n_rows > 0]
        warn_of_lost_files(lost, notes)


def _notes(first: Table, plan: Plan, reports: Sequence[_Report], tally: Tally, options: ReadOptions) -> Notes:
    notes = first.notes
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
    if not (options.inherited or options.features) and not set(notes.left_out.values()).isdisjoint(
        MAY_BE_CATEGORIES
    ):
        notes.advice = "To cluster categories too, give --categorical auto, or name their columns."
    for warning in (
        *(each for report in reports for each in report.warnings),
        *column_warnings(plan, first, options),
    ):
        notes.warn(warning)
    for name in plan.left_out:
        if tally.numbers[name]:
            notes.warn(
                f"Column {name} was left out as text, though it has {counted(tally.numbers[name], 'number')} "
                f"among {counted(tally.words[name], 'word')}. If those mark gaps, give --missing-mark."
            )
    return notes
