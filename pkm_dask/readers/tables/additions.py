"""Columns that a file holds in another form: vectors as text, its folders' values, a range index."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrow_types import decoded, is_text
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.folders.delta_log import DeltaFile
from pkm_dask.readers.folders.names import is_partition
from pkm_dask.readers.options import ReadOptions, several
from pkm_dask.readers.tables.fields import NUMERIC, Field
from pkm_dask.readers.tables.numbers import PLAIN_INTEGER, Exact, marks_of
from pkm_dask.readers.tables.table import Batch, Request, Table
from pkm_dask.readers.tables.typed import UNNAMED_INDEX
from pkm_dask.readers.tables.vector_text import LEAST_BARE_LENGTH, parse_vectors, vector_length
from pkm_dask.store.location import Location

FOLDER_VALUE = "from the folders"
SHORT_VECTORS = "short vectors as text"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_SAMPLE_ROWS = 20


@dataclass(frozen=True, eq=False)
class _Made:
    names: Sequence[str]
    kind: str
    type: pa.DataType
    make: Callable[[Batch], Sequence[pa.Array]]
    sample: Sequence[str] = ()
    source: int | None = None
    """The column that it is made from."""


def _folder_values(file: Location, root: Location) -> dict[str, str | None]:
    # Within a Delta Lake table, the log has the values.
    path = f"{file.table.folder.url}/" if isinstance(file, DeltaFile) else file.url
    folders = path.removeprefix(f"{root.url}/").split("/")[:-1]
    pairs = (folder.split("=", 1) for folder in folders if is_partition(folder))
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _text_vectors(table: Table, options: ReadOptions) -> dict[int, int]:
    """Their lengths. A column that has a role, or is dropped, stays text."""
    taken = set()
    for wanted in filter(None, (options.label, *several(options.id), *options.drop)):
        with suppress(InputError):
            taken.update(table.columns.named(wanted, ""))
    found, marks = {}, marks_of(options)
    for index, name in enumerate(table.names):
        if name not in taken and table.declared.get(index, "text") in ("text", "categories"):
            cells = [cell for cell in table.sample[index][:_SAMPLE_ROWS] if cell not in marks]
            if cells and (length := vector_length(cells[0])):
                n_alike = sum(vector_length(cell) == length for cell in cells)
                # Among long ones, an odd one is a fault to name. Short lists that differ are tags.
                if n_alike == len(cells) or (length >= LEAST_BARE_LENGTH and 2 * n_alike > len(cells)):
                    found[index] = length
    return found


@dataclass(frozen=True)
class Additions:
    """The first file decides, so that all get the same columns."""

    root: Location
    vectors: dict[str, int]
    folder_keys: dict[str, bool]
    """For each, whether its values are whole numbers."""
    marks: frozenset[str]
    index: str | None
    names: tuple[str, ...]

    @classmethod
    def of(cls, first: Table, files: Sequence[Location], root: Location, options: ReadOptions) -> "Additions":
        keys: dict[str, bool] = {}
        for key, value in (item for file in files for item in _folder_values(file, root).items()):
            keys[key] = keys.get(key, True) and bool(value is None or re.fullmatch(PLAIN_INTEGER, value))
        vectors = {first.names[index]: length for index, length in _text_vectors(first, options).items()}
        vectors |= first.vectors
        name, values = first.row_range or (UNNAMED_INDEX, range(0))
        # The range of a later part goes on from those before it.
        says_more = name != UNNAMED_INDEX or (
            first.file == files[0] and (values.start, values.step) != (0, 1)
        )
        return cls(root, vectors, keys, marks_of(options), name if says_more else None, first.names)

    def to(self, table: Table) -> Table:
        entries: list[int | _Made] = [
            self._vector(table, index) if name in self.vectors and not _is_numeric(table, index) else index
            for index, name in enumerate(table.names)
        ]
        if table.omits_nulls:
            stems = set(table.names)
            entries += [
                _absent(name) for name in self.names if {name, name.rpartition("[")[0]}.isdisjoint(stems)
            ]
        values = _folder_values(table.file, self.root)
        entries += [
            self._constant(key, values.get(key)) for key in self.folder_keys if key not in table.names
        ]
        if self.index and self.index not in table.names and table.n_rows:
            entries.append(
                _ranged(self.index, table.row_range[1] if table.row_range else range(table.n_rows))
            )
        return _with_entries(table, entries) if any(isinstance(entry, _Made) for entry in entries) else table

    def _vector(self, table: Table, index: int) -> _Made:
        name, length = table.names[index], self.vectors[table.names[index]]

        def make(batch: Batch) -> Sequence[pa.Array]:
            def where(row: int) -> str:
                return f"{table.file}, {batch.place(row)}"

            if is_text((cells := decoded(batch.columns[index])).type):
                matrix = parse_vectors(cells, length, self.marks, lambda row: f"{where(row)}, column {name}")
            else:
                matrix = Field(name, "float64", length).numbers(cells, where)
            return [pa.array(column) for column in np.ascontiguousarray(matrix.T)]

        kind = "float64" if length >= LEAST_BARE_LENGTH else SHORT_VECTORS
        return _Made([f"{name}[{part}]" for part in range(length)], kind, pa.float64(), make, (), index)

    def _constant(self, key: str, text: str | None) -> _Made:
        value = pa.scalar(text, pa.string()).cast(pa.int64() if self.folder_keys[key] else pa.string())
        return _Made(
            [key], FOLDER_VALUE, value.type, lambda batch: [pa.repeat(value, len(batch))], [Exact(text or "")]
        )


def _is_numeric(table: Table, index: int) -> bool:
    return table.declared.get(index) in NUMERIC


def with_empty_columns(table: Table, names: Sequence[str]) -> Table:
    return _with_entries(table, [*range(len(table.names)), *map(_absent, names)]) if names else table


def _absent(name: str) -> _Made:
    return _Made([name], "empty", pa.null(), lambda batch: [pa.nulls(len(batch))])


def _ranged(name: str, values: range) -> _Made:
    def make(batch: Batch) -> Sequence[pa.Array]:
        some = values[batch.start : batch.start + len(batch)]
        return [pa.array(np.arange(some.start, some.stop, some.step))]

    return _Made([name], "index", pa.int64(), make, [Exact(value) for value in values[:_SAMPLE_ROWS]])


class _Sample(Sequence[Sequence[str]]):
    def __init__(self, table: Table, sources: Sequence[tuple[int | _Made, int]]) -> None:
        self._table, self._sources = table, sources

    def __len__(self) -> int:
        return len(self._sources)

    def __getitem__(self, index: Any) -> Any:
        entry = self._sources[index][0]
        return entry.sample if isinstance(entry, _Made) else self._table.sample[entry]


def _with_entries(table: Table, entries: Sequence[int | _Made]) -> Table:
    """Each entry is a column of the table, or makes some. Positions still count the table's own."""
    sources = [
        (entry, part)
        for entry in entries
        for part in range(len(entry.names) if isinstance(entry, _Made) else 1)
    ]
    limits.check_columns(table.file, len(sources))
    made = {at: entry for at, (entry, _) in enumerate(sources) if isinstance(entry, _Made)}
    places = {entry: at for at, (entry, _) in enumerate(sources) if isinstance(entry, int)}
    own = {at: entry for entry, at in places.items()}

    def complete(parse: Callable[[], Batch], request: Request, inner: Request) -> Batch:
        batch, wanted = parse(), [*request.numeric, *request.text]
        columns, numbers = dict(batch.columns), batch.numbers
        if numbers is not None and any(at in made for at in request.numeric):
            columns, numbers = dict(zip(inner.numeric, map(pa.array, numbers.T), strict=True)) | columns, None
        values = {entry: entry.make(batch) for entry in {made[at] for at in wanted if at in made}}
        found = {at: values[made[at]][sources[at][1]] for at in wanted if at in made}
        found |= {at: columns[own[at]] for at in wanted if own.get(at) in columns}
        return replace(batch, columns=found, numbers=numbers)

    def batches(request: Request) -> Iterator[Callable[[], Batch]]:
        needed = {made[at].source for at in (*request.numeric, *request.text) if at in made}
        text = [*(own[at] for at in request.text if at in own), *(at for at in needed if at is not None)]
        # A text reader tells empty rows by the numeric columns, so it needs one.
        numeric = [own[at] for at in request.numeric if at in own] or text[-1:] or [0]
        inner = Request(numeric, text, request.spelling)
        return (partial(complete, parse, request, inner) for parse in table.batches(inner))

    index = next((at for at, entry in made.items() if entry.kind == "index"), places.get(table.index_column))  # type: ignore[arg-type]
    return replace(
        table,
        names=distinct_names(
            made[at].names[part] if at in made else table.names[own[at]]
            for at, (_, part) in enumerate(sources)
        ),
        sample=_Sample(table, sources),
        batches=batches,
        declared={places[at]: kind for at, kind in table.declared.items() if at in places}
        | {at: entry.kind for at, entry in made.items()},
        fields={places[at]: field for at, field in table.fields.items() if at in places}
        | {at: pa.field("made", entry.type) for at, entry in made.items()},
        index_column=index,
        index_levels=tuple(places[at] for at in table.index_levels),
        positional=table.positional or table.names,
    )
