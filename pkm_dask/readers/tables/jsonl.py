"""JSON Lines: an object, or a list of numbers, on each line. Arrow parses each block."""

import itertools
import json
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from pkm_dask.errors import InputError
from pkm_dask.readers.content import Content
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.fields import entry_kind, is_list
from pkm_dask.readers.tables.lines import Block, TextFile
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.tables.typed import Piece, typed_table
from pkm_dask.store.location import Location

_HEAD_BYTES = 1 << 19
_MOST_DEPTH = 64
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"')
# What Arrow may refuse, and what to give it instead: Python's NaN, an integer beyond 64 bits, Spark's "NaN".
_REWRITES = {
    rb"-?NaN": b"null",
    rb"(?<![0-9.eE+-])-?[0-9]{19,}+(?![.eE])": rb"\g<0>.0",
    rb'"NaN"(?!\s*:)': b"null",
}
_EXACT_FLOATS = 2**53
_FILLED = re.compile(r"\S")


def _exact(kind: pa.DataType) -> pa.DataType | None:
    """The type to parse as, if Arrow must not guess: it would rewrite text that looks like a date."""
    if pa.types.is_struct(kind):
        return pa.struct(_exact_fields(list(kind)))
    return pa.string() if pa.types.is_timestamp(kind) else None


def _exact_fields(fields: Sequence[pa.Field]) -> list[pa.Field]:
    return [field.with_type(kind) for field in fields if (kind := _exact(field.type)) is not None]


def _flat(table: pa.Table) -> pa.Table:
    """The keys of a nested object become columns such as meta.year. Spark's vectors stay whole."""
    columns: dict[str, pa.ChunkedArray] = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_object = pa.types.is_struct(column.type) and not entry_kind(column.type)
        part = _flat(pa.table({name: column}).flatten()) if is_object else pa.table({name: column})
        columns |= zip(part.column_names, part.columns, strict=True)
    return pa.table(columns)


def _line_of(block: Block, row: int) -> str:
    filled = (number for number, line in enumerate(block.lines(), block.first_line) if line.strip())
    return f"line {next(itertools.islice(filled, row, None), block.first_line)}"


def _depth(data: bytes) -> int:
    """How many brackets are open at most."""
    # Square brackets differ from braces in one bit.
    codes = np.frombuffer(data, np.uint8) | 0x20
    brackets = codes[(codes == ord("{")) | (codes == ord("}"))]
    return int(np.cumsum(np.where(brackets == ord("{"), 1, -1)).max(initial=0))


def _with_entries(field: pa.Field, is_in_list: bool = False) -> pa.Field:
    """Lists of nothing but nulls are taken to be of numbers."""
    kind = field.type
    if is_list(kind):
        return field.with_type(pa.list_(_with_entries(kind.value_field, True)))
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(_with_entries(each, is_in_list) for each in kind))
    return field.with_type(pa.float64()) if is_in_list and pa.types.is_null(kind) else field


def _has_untyped_entries(table: pa.Table) -> bool:
    lists = (column for column in _flat(table).columns if is_list(column.type) and _is_empty(column.type))
    return any(len(chunk.flatten()) for column in lists for chunk in column.chunks)


def _outside_strings(pattern: bytes, instead: bytes, data: bytes) -> bytes:
    return re.sub(b"%s|(%s)" % (pattern, _STRING.pattern), lambda at: at[1] or at.expand(instead), data)


def _read(data: bytes, schema: pa.Schema | None) -> pa.Table:
    try:
        return pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema),
        )
    except pa.ArrowInvalid:
        for pattern, instead in _REWRITES.items():
            if re.search(pattern, data) and (strict := _outside_strings(pattern, instead, data)) != data:
                return _read(strict, schema)
        raise


def _at(row: Any, name: str) -> Any:
    """The value under a name such as meta.year."""
    if not isinstance(row, dict) or name in row:
        return row[name] if isinstance(row, dict) else None
    inner = (_at(value, name[len(key) + 1 :]) for key, value in row.items() if name.startswith(f"{key}."))
    return next((value for value in inner if value is not None), None)


def _with_all_digits(column: pa.Array, block: Block, name: str) -> pa.Array:
    """Arrow makes floats of all the numbers under a key, if one is too large for int64."""
    if (
        column.type != pa.float64()
        or not pc.any(pc.greater_equal(pc.abs(column), float(_EXACT_FLOATS))).as_py()
    ):
        return column
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)
    rows, text, end = [], block.data.decode().rstrip(), 0
    while start := _FILLED.search(text, end):
        row, end = decoder.raw_decode(text, start.start())
        rows.append(_at(row, name))
    numerals = pa.array(rows, pa.string())
    for kind in (pa.uint64(), pa.decimal128(38)):
        with suppress(pa.ArrowInvalid):
            return numerals.cast(kind)
    return numerals


def _first_bad_row(data: bytes) -> int:
    """From version 27, Arrow does not say where the syntax is wrong."""
    for row, line in enumerate(filter(bytes.strip, data.splitlines())):
        try:
            _read(line, None)
        except pa.ArrowException:
            return row
    return 0


@dataclass(frozen=True)
class _Parser:
    file: Location
    has_lists: bool
    exact: pa.Schema | None = None

    def table(self, block: Block) -> pa.Table:
        # Arrow recurses into each level, and would crash. Leaving out the strings is slow, and seldom needed.
        if _depth(block.data) > _MOST_DEPTH and _depth(_STRING.sub(b"", block.data)) > _MOST_DEPTH:
            raise InputError(f"{self.file} has values nested over {_MOST_DEPTH} deep. Flatten them.")
        data = re.sub(rb"(?m)^.*\S.*$", rb'{"vector":\g<0>}', block.data) if self.has_lists else block.data
        try:
            table = _read(data, self.exact)
            with suppress(pa.ArrowInvalid):
                table.validate()
                if not _has_untyped_entries(table):
                    return table
            # While it infers a type, Arrow before 27 also loses the nulls that a list starts with.
            (table := _read(data, pa.schema(map(_with_entries, table.schema)))).validate()
            return table
        except pa.ArrowException as error:
            cause, _, row = str(error).removeprefix("JSON parse error: ").partition(" in row ")
            place = _line_of(block, int(row) if row.isdecimal() else _first_bad_row(data))
            raise InputError(
                f"{self.file}, {place} is not a row of JSON Lines like the others: {cause.rstrip('.')}. "
                "It may be cut short; if it is in another format, give --format."
            ) from None

    def batch(
        self, block: Block, known: pa.Schema | None, names: Sequence[str], exact: Sequence[str]
    ) -> pa.RecordBatch:
        """`known` has the keys of the first lines, if numbers under any other must not be lost."""
        table = _flat(self.table(block))
        for field in table.schema if known else ():
            is_new = field.name not in known.names or _is_empty(known.field(field.name).type)  # type: ignore[union-attr]
            if is_new and (entry_kind(field.type) if field.name in names else _holds_numbers(field.type)):
                row = table[field.name].is_valid().index(True).as_py()
                raise InputError(
                    f"{self.file}, {_line_of(block, row)} has numbers under {field.name!r}, which the first "
                    "lines lack. Choose the keys to cluster with --columns."
                )
        columns = [
            table[name].combine_chunks() if name in table.column_names else pa.nulls(len(table))
            for name in names
        ]
        columns = [
            _with_all_digits(column, block, name) if name in exact else column
            for name, column in zip(names, columns, strict=True)
        ]
        return pa.record_batch(columns, names=list(names))


def _is_empty(kind: pa.DataType) -> bool:
    return pa.types.is_null(kind) or (is_list(kind) and _is_empty(kind.value_type))


def _holds_numbers(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or bool(entry_kind(kind))


def open_json_lines(content: Content, options: ReadOptions) -> Table:
    file, notes = content.file, Notes(["JSON Lines"])
    text = TextFile(content, options, notes)

    def blocks() -> Generator[Block, None, None]:
        return (block for block in text.blocks() if not block.data.isspace())

    with closing(blocks()) as found:
        # The last line comes apart if it has no line end.
        some = list(itertools.islice(found, 2))
    if not some:
        raise NoRowsError(f"{file} has no rows.")
    first = some[0].joined(some[1]) if some[1:] and len(some[0].data) < _HEAD_BYTES else some[0]
    first = first.cut(first.data.find(b"\n", _HEAD_BYTES) + 1 or len(first.data))[0]
    parser = _Parser(file, first.data.lstrip().startswith(b"["))
    head = parser.table(first)
    order = _flat(head).column_names
    if exact := _exact_fields(list(head.schema)):
        parser = replace(parser, exact=pa.schema(exact))
        head = parser.table(first)
    head = _flat(head).select(order).combine_chunks()
    known = None if options.columns or options.var or options.features else head.schema

    def scan(n_rows: int, names: Sequence[str]) -> Generator[pa.RecordBatch, None, None]:
        yield from head.select(names).to_batches()

    def pieces(names: Sequence[str], exact: Sequence[str]) -> Iterator[Piece]:
        for block in blocks():
            yield Piece(partial(parser.batch, block, known, names, exact), partial(_line_of, block))

    return replace(
        typed_table(file, head.schema, None, scan, "", pieces=pieces), notes=notes, omits_nulls=True
    )
