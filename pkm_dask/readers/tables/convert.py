"""Turn the cells of a table into rows of numbers, and name the first cell that is not one."""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.core.sparse_rows import dense
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrow_types import decoded, is_text
from pkm_dask.readers.columns import marked_values
from pkm_dask.readers.ids import is_whole, schema_of, stored_ids
from pkm_dask.readers.levels import Levels
from pkm_dask.readers.mixed_ids import IdRun
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.tables.categories import Cells
from pkm_dask.readers.tables.numbers import is_number, marks_of
from pkm_dask.readers.tables.plan import TRUTHS, Plan
from pkm_dask.readers.tables.records import PADDING
from pkm_dask.readers.tables.table import Batch, Request, Table
from pkm_dask.readers.writer import Rows, RowWriter

T = TypeVar("T")
_DIGIT_FIRST = r"^[^\pL]*\pN"


@dataclass
class Tally:
    """What a pass saw besides the rows."""

    numbers: Counter[str] = field(default_factory=Counter)
    """For each watched column, as is `words`."""
    words: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    incomplete_rows: int = 0
    n_rows: int = 0
    id_runs: tuple[IdRun, ...] = ()
    needs_exact_ids: bool = False
    carried_runs: tuple[IdRun, ...] = ()
    carried_types: frozenset[tuple[str, pa.DataType]] = frozenset()
    """Those that carried columns of text turned out to need."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.numbers + other.numbers,
            self.words + other.words,
            self.skipped + other.skipped,
            self.incomplete_rows + other.incomplete_rows,
            self.n_rows + other.n_rows,
            _joined_runs(self.id_runs, other.id_runs),
            self.needs_exact_ids or other.needs_exact_ids,
            _joined_runs(self.carried_runs, other.carried_runs),
            self.carried_types | other.carried_types,
        )


def _joined_runs(first: Sequence[IdRun], second: Sequence[IdRun]) -> tuple[IdRun, ...]:
    runs = itertools.groupby((*first, *second), itemgetter(0))
    return tuple((schema, sum(count for _, count in some)) for schema, some in runs)


class Converter:
    def __init__(self, table: Table, plan: Plan, options: ReadOptions) -> None:
        self._table = table
        self._plan = plan
        self._options = options
        self._positions = plan.positions_in(table)
        self.spelling = plan.spelling_of(table, options)
        self._marks = sorted(marks_of(options))
        self._marked_values = marked_values(options)
        self.dtype, self._numeric = plan.dtype_of(table), plan.numeric
        self._is_coded = np.isin(plan.features, plan.categorical)
        self._levels: Mapping[str, Levels] = {}

    def _request(self, more: Sequence[str] = ()) -> Request:
        plan, label = self._plan, self._plan.origin.label
        wanted = label, *plan.ids, *plan.watched, *plan.categorical, *plan.guesses, *plan.carried, *more
        texts = dict.fromkeys(name for name in wanted if name is not None)
        numeric, text = ([self._positions[name] for name in names] for names in (self._numeric, texts))
        return Request(numeric, text, self.spelling)

    def rows_with(self, names: Sequence[str]) -> Iterator[tuple[Rows, dict[str, pa.Array]]]:
        """The rows, and the cells of some columns as the file has them."""
        for parse in self._table.batches(self._request(names)):
            batch = parse()
            yield self._convert(batch)[0], {name: batch.columns[self._positions[name]] for name in names}

    def write(self, writer: RowWriter, threads: int) -> Tally:
        def convert(parse: Callable[[], Batch]) -> tuple[Rows, Tally, NDArray[np.float64]]:
            return self._convert(parse())

        plan, total, sums, last = self._plan, Tally(), np.zeros(()), np.empty(0)
        self._levels = writer.levels
        named = () if self._options.inherited else set(plan.categorical) - plan.guesses.keys()
        jobs = (partial(convert, parse) for parse in self._table.batches(self._request()))
        for rows, tally, batch_sums in _in_order(jobs, threads):
            total += tally
            if len(rows.features):
                writer.append(rows)
                sums, last = sums + batch_sums, dense(rows.features)[-1, ~self._is_coded]
                if full := [name for name in named if writer.levels[name].is_full]:
                    raise limits.too_many_levels(min(full))
        if total.n_rows > 4 and len(last) and _is_total(last, sums):
            self._table.notes.warn(
                f"The last row of {self._table.file} is the sum of the others. If it is a total, remove it."
            )
        return total

    def _convert(self, batch: Batch) -> tuple[Rows, Tally, NDArray[np.float64]]:
        plan, origin = self._plan, self._plan.origin
        values, is_word = self._numbers(batch)
        tally = Tally(skipped=+batch.skipped, n_rows=len(values))
        with np.errstate(all="ignore"):
            sums = values.sum(axis=0, dtype=np.float64)
        has_weights = origin.weights is not None
        if not np.isfinite(sums).all() or (has_weights and (values[:, -1] < 0).any()):
            self._check(batch, values, is_word)
            tally.incomplete_rows = int(np.isnan(values).any(axis=1).sum())
        weights = None
        if has_weights:
            values, sums, weights = values[:, :-1], sums[:-1], values[:, -1].astype(np.float64)
            if np.isnan(weights).any():
                values = np.where(np.isnan(weights)[:, None], np.nan, values)
                # Among categories, a gap would not drop the row.
                weights = weights if plan.categorical else np.nan_to_num(weights)
        for name in plan.watched:
            if is_text(kind := batch.columns[self._positions[name]].type) or _holds_numbers(kind):
                tally.numbers[name], tally.words[name] = self._count(self._text(batch, name))
        classes, class_names = (None, []) if origin.label is None else self._classes(batch, origin.label)
        ids = self._ids(batch, tally) if plan.ids else None
        carried = self._carried(batch, tally) if plan.carried else None
        values, levels = self._with_codes(batch, values) if plan.categorical or plan.guesses else (values, {})
        return Rows(values, weights, classes, class_names, ids, carried, levels), tally, sums

    def _with_codes(
        self, batch: Batch, numbers: NDArray[Any]
    ) -> tuple[NDArray[Any], dict[str, tuple[list[str], int]]]:
        """All the features, and the levels of each column that is or may be a category."""
        plan, levels, codes, categorical = self._plan, {}, {}, set(self._plan.categorical)
        for name in dict.fromkeys((*plan.categorical, *plan.guesses)):
            if name in plan.guesses and name in self._levels and self._levels[name].is_full:
                # It is no category, so any features that were written with it will be written again.
                continue
            column = batch.columns[self._positions[name]]
            try:
                cells = Cells.of(column, self._options, self.spelling.decimal)
            except pa.ArrowException:
                raise InputError(
                    f"{self._table.file}, column {name} holds {column.type}, which cannot be a category. "
                    f"Leave it out of --categorical."
                ) from None
            levels[name] = cells.spellings, cells.n_filled if name in plan.guesses else 0
            if name in categorical:
                codes[name] = cells.codes()
        if not plan.categorical:
            return numbers, levels
        values = np.empty((len(numbers), len(plan.features)))
        values[:, ~self._is_coded] = numbers
        for place, name in zip(np.flatnonzero(self._is_coded), plan.categorical, strict=True):
            values[:, place] = codes.get(name, np.nan)
        return values, levels

    def _carried(self, batch: Batch, tally: Tally) -> NDArray[Any]:
        columns, fields = [], []
        for name, least in self._plan.carried.items():
            column, field = (
                batch.columns[self._positions[name]],
                self._table.fields.get(self._positions[name]),
            )
            if field is None:
                column = self.spelling.typed(column, self._marks, least)
                column = pc.if_else(pc.equal(column, ""), None, column) if is_text(column.type) else column
                tally.carried_types |= {(name, column.type)}
            columns.append(column)
            fields.append(pa.field(name, column.type, metadata=field and field.metadata))
        tally.carried_runs = ((schema_of(fields, exact=True), tally.n_rows),) if tally.n_rows else ()
        try:
            return stored_ids(columns, exact=True)
        except pa.ArrowException:
            odd = next((field for field in fields if pa.types.is_nested(field.type)), fields[0])
            raise InputError(
                f"{self._table.file}, column {odd.name} holds {odd.type}, which cannot be carried. Leave it "
                f"out of --carry, and export it with --with {odd.name}."
            ) from None

    def _numbers(self, batch: Batch) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
        """The numeric columns as a matrix with NaN for each gap or word, and where the words are."""
        kind = pa.float32() if self.dtype == "float32" and self._plan.origin.weights is None else pa.float64()
        if batch.numbers is not None:
            return self._unmarked(batch.numbers.astype(kind.to_pandas_dtype(), copy=False)), None
        columns, n_rows = [batch.columns[self._positions[name]] for name in self._numeric], len(batch)
        if not (n_rows and columns):
            return np.empty((n_rows, len(columns))), None
        spelled = [index for index, column in enumerate(columns) if not _holds_numbers(column.type)]
        is_word = None
        if spelled:
            cells = pa.concat_arrays([self._numerals(batch, self._numeric[index]) for index in spelled])
            parsed, words = self.spelling.parse_cells(cells, self._marks)
            is_word = np.zeros((n_rows, len(columns)), bool)
            is_word[:, spelled] = words.reshape(-1, n_rows).T
            for index, column in zip(spelled, parsed.reshape(-1, n_rows), strict=True):
                columns[index] = pa.array(column)
        columns = [column if column.type == kind else column.cast(kind, safe=False) for column in columns]
        values = pa.record_batch(columns, names=self._numeric).to_tensor(null_to_nan=True).to_numpy()
        return self._unmarked(values), is_word

    def _numerals(self, batch: Batch, name: str) -> pa.Array:
        cells = self._text(batch, name)
        if name not in self._plan.truths:
            return cells
        return pc.coalesce(pc.index_in(pc.utf8_lower(cells), pa.array(TRUTHS)).cast(pa.string()), cells)

    def _unmarked(self, values: NDArray[Any]) -> NDArray[Any]:
        if not self._marked_values:
            return values
        return np.where(np.isin(values, np.array(self._marked_values, values.dtype)), np.nan, values)

    def _check(self, batch: Batch, values: NDArray[Any], is_word: NDArray[np.bool_] | None) -> None:
        missing, has_weights = self._options.missing, self._plan.origin.weights is not None
        is_fault = np.isinf(values) if missing in ("drop", "impute") else ~np.isfinite(values)
        if is_word is not None:
            is_fault |= is_word
        if has_weights:
            is_fault[:, -1] |= (values[:, -1] < 0) | (np.isnan(values[:, -1]) & (missing != "drop"))
        if not is_fault.any():
            return
        row, column = divmod(int(is_fault.argmax()), values.shape[1])
        name, value = self._numeric[column], values[row, column]
        if is_word is not None and is_word[row, column]:
            fault = self._describe_word(self._text(batch, name)[row].as_py(), name, row)
        elif np.isnan(value):
            model, is_weight = self._options.inherited, name == self._plan.origin.weights
            can_fill = not is_weight and (model is None or model.is_encoded)
            fixes = ["--missing impute to fill in the column's mean"] * can_fill
            fixes += ["--missing drop to leave such rows out (they get the label -1)", *self._dropping(name)]
            fault = f"the value is missing. Give {', or '.join(fixes)}."
        elif np.isinf(value):
            fault = f"the value is infinite. Correct it, or give --missing-mark={value} --missing drop."
        else:
            fault = f"the weight {value:g} is negative."
        raise InputError(f"{self._table.file}, {batch.place(row)}, column {name}: {fault}")

    def _dropping(self, name: str) -> list[str]:
        """The advice to drop a column, unless a model or another flag needs it."""
        is_needed = self._options.inherited or self._options.features or name == self._plan.origin.weights
        return [] if is_needed else [f"--drop {name} to leave the column out"]

    def _describe_word(self, cell: str, name: str, row: int) -> str:
        shown = repr(cell if len(cell) <= 40 else cell[:40] + "...")
        if is_number(cell):
            return (
                f"{shown} is not spelled like the other numbers, whose decimal mark was taken to be "
                f"'{self.spelling.decimal}'. Correct it, or give --decimal and --thousands."
            )
        may_be_name = row == 0 and not self._table.has_names
        fixes = [f"--missing-mark {shown} if it marks a missing value", *self._dropping(name)]
        if fixes[1:] and self._options.categorical:
            fixes.insert(1, f"--categorical {name} if the column is a category")
        return f"{shown} is not a number. Correct it, or give {', or '.join(fixes)}." + (
            " If the row holds column names, give --header." if may_be_name else ""
        )

    def _text(self, batch: Batch, name: str) -> pa.Array:
        column = batch.columns[self._positions[name]]
        try:
            column = decoded(column)
            if isinstance(column.type, pa.BaseExtensionType) or pa.types.is_fixed_size_binary(column.type):
                column = pa.array([None if cell is None else str(cell) for cell in column.to_pylist()])
            return pc.utf8_trim(column.cast(pa.string()).fill_null(""), PADDING)
        except pa.ArrowException:
            raise InputError(
                f"{self._table.file}, column {name} holds {column.type}, which is neither numbers nor text. "
                f"Leave it out with --drop {name}."
            ) from None

    def _count(self, cells: pa.Array) -> tuple[int, int]:
        """The numbers and the words in a column."""
        candidates = cells.filter(pc.match_substring_regex(cells, _DIGIT_FIRST))
        numbers = int(np.isfinite(self.spelling.parse_cells(candidates, self._marks)[0]).sum())
        return numbers, len(cells) - numbers - pc.is_in(cells, pa.array(self._marks)).true_count

    def _classes(self, batch: Batch, name: str) -> tuple[NDArray[np.int32], list[str]]:
        cells = self._text(batch, name)
        is_missing = pc.is_in(cells, pa.array(self._plan.label_marks, pa.string()))
        encoded = pc.if_else(is_missing, None, cells).dictionary_encode()
        return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary.to_pylist()

    def _ids(self, batch: Batch, tally: Tally) -> NDArray[Any]:
        plan, names = self._plan, self._plan.ids
        columns, fields = [], []
        for name in names:
            column, field = (
                batch.columns[self._positions[name]],
                self._table.fields.get(self._positions[name]),
            )
            columns.append(self._text(batch, name) if field is None else column)
            fields.append(pa.field(name, column.type, metadata=field and field.metadata))
        is_odd = is_whole(columns[0].type) != plan.has_whole_ids or columns[0].null_count
        if is_odd and len(names) == 1 and not plan.has_exact_ids:
            # All rows will be read again, so these only keep their places.
            tally.needs_exact_ids = tally.n_rows > 0
            return np.full(tally.n_rows, 0) if plan.has_whole_ids else np.full(tally.n_rows, "", object)
        tally.id_runs = ((schema_of(fields, exact=plan.has_exact_ids), tally.n_rows),) if tally.n_rows else ()
        try:
            return stored_ids(columns, exact=plan.has_exact_ids)
        except pa.ArrowException:
            raise InputError(
                f"{self._table.file}: {', '.join(names)} holds {columns[0].type}, which cannot be an id. "
                "Give another column with --id."
            ) from None


def _holds_numbers(kind: pa.DataType) -> bool:
    return any(
        test(kind)
        for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
    )


def _is_total(last: NDArray[Any], sums: Any) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.all(last != 0) and np.allclose(sums, 2 * last.astype(np.float64), rtol=1e-6, atol=0))


def _in_order(jobs: Iterable[Callable[[], T]], threads: int) -> Iterator[T]:
    """Run a few jobs ahead of the consumer, so that memory stays bounded."""
    if threads == 1:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(threads, "pkm-parse") as pool:
        running: deque[Future[T]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
