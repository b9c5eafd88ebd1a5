"""Tables whose columns have types: Parquet, Arrow, JSON Lines, and arrays of records."""

import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrow_types import extension_of
from pkm_dask.readers.columns import clean_name, distinct_names
from pkm_dask.readers.ids import as_text
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.fields import NUMERIC, Field, entry_kind, is_plain_list
from pkm_dask.readers.tables.numbers import Exact
from pkm_dask.readers.tables.table import BATCH_CELLS, Batch, Request, Table
from pkm_dask.store.location import Location

Scan = Callable[[int, Sequence[str]], Generator[pa.RecordBatch, None, None]]
"""Gives batches of so many rows, with at least these fields."""
HEAD_ROWS = 100
_SEARCH_ROWS, _HEADS_AT_ONCE = 1000, 64
UNNAMED_INDEX = "__index_level_0__"


@dataclass(frozen=True)
class Piece:
    load: Callable[[], pa.RecordBatch]
    """It may run on another thread."""
    place: Callable[[int], str]
    start: int = 0


def _pieces_of(scan: Scan, n_rows: int, names: Sequence[str]) -> Iterator[Piece]:
    def piece(batch: pa.RecordBatch, start: int) -> Piece:
        return Piece(lambda: batch, lambda row: f"row {start + row} (counting from 0)", start)

    start = 0
    for batch in scan(n_rows, names):
        yield piece(batch, start)
        start += batch.num_rows


class _Sample(Sequence[Sequence[str]]):
    """The first cells of a column are read only if somebody asks. Of numbers, hardly anybody does."""

    def __init__(self, sources: Sequence[tuple[Field, int | None]], head: Callable[[str], pa.Array]) -> None:
        self._sources, self._head = sources, head

    def __len__(self) -> int:
        return len(self._sources)

    def __getitem__(self, index: Any) -> Any:
        field, part = self._sources[index]
        column = self._head(field.name)
        if part is not None:
            values = field.numbers(column, "row {}".format)[:, part].tolist()
        else:
            is_time = field.kind == "dates" and not pa.types.is_nested(
                getattr(column.type, "storage_type", column.type)
            )
            values = (as_text(column) if is_time else column).to_pylist()
        return ["" if value is None else Exact(str(value).strip()) for value in values]


def _parse(
    file: Location,
    sources: Sequence[tuple[Field, int | None]],
    request: Request,
    piece: Piece,
) -> Batch:
    batch, place = piece.load(), piece.place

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
    return Batch(
        {index: column(*sources[index]) for index in wanted}, place, numbers=matrix, start=piece.start
    )


def _pandas_index(schema: pa.Schema) -> tuple[list[str], tuple[str, range] | None]:
    """The fields that hold it, or its name and values if it is a range."""
    try:
        entries = (schema.pandas_metadata or {}).get("index_columns", [])
        rule = next(
            (entry for entry in entries if isinstance(entry, dict) and entry["kind"] == "range"), None
        )
        name = UNNAMED_INDEX if rule is None or rule["name"] in (None, *schema.names) else str(rule["name"])
        row_range = rule and (name, range(rule["start"], rule["stop"], rule["step"]))
    except (ValueError, TypeError, KeyError, AttributeError):
        return [], None
    return [entry for entry in entries if entry in schema.names], row_range or None


def typed_table(
    file: Location, schema: pa.Schema, n_rows: int | None, scan: Scan, detail: str,
    lengths: Mapping[str, int] | None = None,
    pieces: Callable[[Sequence[str], Sequence[str]], Iterator[Piece]] | None = None,
) -> Table:  # fmt: skip
    """A column of vectors becomes the columns name[0], name[1] and so on.

    `lengths` has those that are known. With `pieces`, the scan gives only the first rows; it is given the
    fields to read, and those among them whose digits must all be kept.
    """
    if n_rows == 0 or not schema.names:
        raise NoRowsError(f"{file} has no rows.")
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{file} has several columns of one name. Rename them.")

    heads: dict[str, pa.Array] = {}
    plain = [
        field.name for field in schema if pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
    ]
    places = {name: place for place, name in enumerate(plain)}

    def head(name: str) -> pa.Array:
        if name not in heads:
            # Whoever has asked for the numbers before these is going through them all.
            is_in_turn = places.get(name, 0) > 1 and all(
                each in heads for each in plain[places[name] - 2 : places[name]]
            )
            names = plain[places[name] : places[name] + _HEADS_AT_ONCE] if is_in_turn else [name]
            with closing(scan(HEAD_ROWS, names)) as batches:
                if (batch := next((batch for batch in batches if batch.num_rows), None)) is None:
                    raise NoRowsError(f"{file} has no rows.")
                heads.update({each: batch[each] for each in names})
        return heads[name]

    def first_vectors(name: str) -> pa.Array:
        if head(name).null_count < len(head(name)):
            return head(name)
        with closing(scan(_SEARCH_ROWS, [name])) as batches:
            return next(filter(len, (batch[name].drop_null()[:HEAD_ROWS] for batch in batches)), head(name))

    def field_of(stored: pa.Field) -> Field:
        name, kind = stored.name, entry_kind(stored.type)
        if extension_of(stored) == "pandas.period":
            return Field(name, "dates")
        if kind and lengths and lengths.get(name):
            return Field(name, kind, lengths[name])
        return Field.of(name, first_vectors(name) if kind else pa.nulls(0, stored.type))

    fields = list(map(field_of, schema))
    limits.check_columns(file, sum(field.length or 1 for field in fields))
    sources = [
        (field, part) for field in fields for part in (range(field.length) if field.length else [None])
    ]

    def batches_of(request: Request) -> Iterator[Callable[[], Batch]]:
        wanted = [*request.numeric, *request.text]
        names = list(dict.fromkeys(sources[index][0].name for index in wanted))
        size = max(4 * BATCH_CELLS // len(wanted), min(1024, 16 * BATCH_CELLS // len(wanted)))
        exact = [sources[index][0].name for index in request.text]
        for piece in pieces(names, exact) if pieces else _pieces_of(scan, size, names):
            yield functools.partial(_parse, file, sources, request, piece)

    index_fields, row_range = _pandas_index(schema)
    declared = {
        at: "index" if field.name in index_fields else field.kind for at, (field, _) in enumerate(sources)
    }
    index = [at for name in index_fields for at, (field, _) in enumerate(sources) if field.name == name]
    names = distinct_names(name for field in fields for name in field.names)
    # Each entry of a plain list has a position. Another kind of vector has one in all.
    positional = distinct_names(
        name
        for field, kind in zip(fields, schema.types, strict=True)
        for name in (field.names if is_plain_list(kind) else [field.name])
    )
    entry = pa.field("entry", pa.float64())
    types = {at: entry if field.length else schema.field(field.name) for at, (field, _) in enumerate(sources)}
    return Table(
        file, names, True, _Sample(sources, head), batches_of, Notes([detail]), declared,
        index_column=next(iter(index), None),
        n_rows=n_rows,
        fields=types,
        index_levels=tuple(index[1:]),
        row_range=row_range if row_range and len(row_range[1]) == n_rows else None,
        positional=None if positional == names else positional,
        vectors={clean_name(field.name): field.length for field in fields if field.length},
    )  # fmt: skip
