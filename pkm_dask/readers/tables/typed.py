"""Tables whose columns have types: Parquet, and arrays of records."""

import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.fields import NUMERIC, Field
from pkm_dask.readers.tables.numbers import Exact
from pkm_dask.readers.tables.table import BATCH_CELLS, Batch, Request, Table
from pkm_dask.store.location import Location

Scan = Callable[[int, Sequence[str]], Generator[pa.RecordBatch, None, None]]
"""Gives batches of so many rows, with at least these fields."""
_HEAD_ROWS = 100


class _Sample(Sequence[Sequence[str]]):
    """The first cells of a column are read only if somebody asks. Of numbers, hardly anybody does."""

    def __init__(self, sources: Sequence[tuple[Field, int | None]], head: Callable[[str], pa.Array]) -> None:
        self._sources, self._head = sources, head

    def __len__(self) -> int:
        return len(self._sources)

    def __getitem__(self, index: Any) -> Any:
        field, part = self._sources[index]
        column = self._head(field.name)
        values = (column.cast(pa.string()) if field.kind == "dates" else column).to_pylist()
        if part is not None:
            values = [vector[part] if vector and part < len(vector) else None for vector in values]
        return ["" if value is None else Exact(str(value).strip()) for value in values]


def _parse(
    file: Location,
    sources: Sequence[tuple[Field, int | None]],
    request: Request,
    batch: pa.RecordBatch,
    offset: int,
) -> Batch:
    def place(row: int) -> str:
        return f"row {offset + row} (counting from 0)"

    @functools.cache
    def numbers(field: Field) -> NDArray[Any]:
        return field.numbers(batch[field.name], lambda row: f"{file}, {place(row)}")

    def column(field: Field, part: int | None) -> pa.Array:
        return batch[field.name] if part is None else pa.array(numbers(field)[:, part])

    numeric, matrix = [sources[index] for index in request.numeric], None
    if any(field.length for field, _ in numeric) and all(field.kind in NUMERIC for field, _ in numeric):
        # Vectors are rows already, so they are not taken apart.
        runs = (
            (field, [part or 0 for _, part in run])
            for field, run in itertools.groupby(numeric, lambda each: each[0])
        )
        pieces = [
            numbers(field)[:, slice(None) if parts == list(range(field.length or 1)) else parts]
            for field, parts in runs
        ]
        matrix = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
    wanted = [*request.text, *(request.numeric if matrix is None else ())]
    return Batch({index: column(*sources[index]) for index in wanted}, place, numbers=matrix)


def typed_table(
    file: Location, schema: pa.Schema, n_rows: int, scan: Scan, detail: str, lengths: Mapping[str, int]
) -> Table:
    """A column of vectors becomes the columns name[0], name[1] and so on.

    `lengths` has those that are known.
    """
    if not n_rows:
        raise NoRowsError(f"{file} has no rows.")
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{file} has several columns of one name. Rename them.")

    @functools.cache
    def head(name: str) -> pa.Array:
        with closing(scan(_HEAD_ROWS, [name])) as batches:
            return next(batch for batch in batches if batch.num_rows)[name]

    def field_of(name: str, kind: pa.DataType) -> Field:
        if name in lengths:
            return Field.of(name, pa.array([[None] * lengths[name]], kind))
        return Field.of(name, head(name) if hasattr(kind, "value_field") else pa.nulls(0, kind))

    fields = list(map(field_of, schema.names, schema.types))
    sources = [
        (field, part) for field in fields for part in (range(field.length) if field.length else [None])
    ]
    limits.check_columns(file, len(sources))

    def batches_of(request: Request) -> Iterator[Callable[[], Batch]]:
        wanted, offset = [*request.numeric, *request.text], 0
        names = list(dict.fromkeys(sources[index][0].name for index in wanted))
        for batch in scan(max(1024, 4 * BATCH_CELLS // len(wanted)), names):
            yield functools.partial(_parse, file, sources, request, batch, offset)
            offset += batch.num_rows

    index_fields = (schema.pandas_metadata or {}).get("index_columns", [])
    declared = {
        at: "index" if field.name in index_fields else field.kind for at, (field, _) in enumerate(sources)
    }
    index = next((at for at, kind in declared.items() if kind == "index"), None)
    names = distinct_names(name for field in fields for name in field.names)
    return Table(
        file, names, True, _Sample(sources, head), batches_of, Notes([detail]), declared, index, n_rows=n_rows
    )
