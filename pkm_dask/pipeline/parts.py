"""The labels as one Parquet file for each file of the input, all with the same columns and types."""

import base64
import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from pkm_dask.errors import DamagedStoreError, InputError
from pkm_dask.jobs.export.files import write_tables
from pkm_dask.jobs.export.joining import Cursor, InputColumns
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.jobs.export.rows import numbers_rows, row_tables
from pkm_dask.readers.arrow_types import is_text
from pkm_dask.readers.ids import readable
from pkm_dask.readers.rereading import WiderTypeError
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result

ROW, SOURCE, NIGHT = "row", "source_file", "night"
_GROUP_ROWS, _GROUP_BYTES = 2**18, 2**25


def part_name(slot: int, night: int) -> str:
    """A part never changes under one name."""
    return f"part-{slot:06}-{night}.parquet"


def schema_text(schema: pa.Schema) -> str:
    return base64.b64encode(schema.serialize()).decode()


def _widened(schema: pa.Schema, table: pa.Table) -> pa.Schema:
    """The same columns, in types that hold the table's values too."""

    def joined(field: pa.Field) -> pa.Field:
        if (
            field.name not in table.column_names
            or (other := table.schema.field(field.name)).type == field.type
        ):
            return field
        with suppress(pa.ArrowException):
            schemas = [pa.schema([each]) for each in (field, other)]
            return pa.unify_schemas(schemas, promote_options="permissive")[0]
        return pa.field(field.name, pa.string())

    return pa.schema(map(joined, schema))


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    def column(field: pa.Field) -> pa.Array:
        if field.name not in table.column_names:
            return pa.nulls(len(table), field.type)
        cells = table[field.name].combine_chunks()
        if cells.type != field.type and is_text(field.type):
            cells = readable(table.schema.field(field.name), cells)
        try:
            return cells.cast(field.type)
        except pa.ArrowException as error:
            raise InputError(
                f"Column {field.name} has another type than in the earlier labels, and no type holds both "
                f"({error}). Run once with --relabel."
            ) from None

    return pa.table(list(map(column, schema)), schema)


def write_parts(
    result: Result, rows: Mapping[str, int], places: Mapping[str, Location], night: int,
    options: ExportOptions, earlier: pa.Schema | None,
) -> pa.Schema:  # fmt: skip
    """Write a part for each file that has `rows` in the result. Returns their schema, which may be wider."""
    columns = InputColumns(result, options, repeats_ids=False) if options.rereads else None
    reread, is_numbered = columns.names if columns and "carried" in result else (), numbers_rows(result)

    def of_file(name: str, table: pa.Table, first: int) -> pa.Table:
        numbers = pa.array(np.arange(first, first + len(table)))
        if is_numbered:
            table = table.set_column(0, table.field(0), numbers)
        elif ROW not in map(str.lower, table.column_names):
            # A later file may lack the ids.
            table = table.add_column(0, ROW, numbers)
        table = table.append_column(SOURCE, pa.repeat(name, len(table)))
        return table.append_column(NIGHT, pa.repeat(pa.scalar(night, pa.int32()), len(table)))

    def groups(cursor: Cursor, name: str, size: int, schema: pa.Schema) -> Iterator[pa.Table]:
        for first in range(0, rows[name], size):
            yield _conformed(of_file(name, cursor.take(min(size, rows[name] - first)), first), schema)

    while True:
        with suppress(WiderTypeError):
            tables = row_tables(result, [columns.by_block()] if columns else [], (), (SOURCE, NIGHT), reread)
            example = of_file("", head := next(tables), 0)
            schema = example.schema if earlier is None else _widened(earlier, example)
            size = max(min(_GROUP_ROWS, _GROUP_BYTES * len(head) // head.nbytes), 1)
            cursor = Cursor(itertools.chain([head], tables))
            for name in filter(rows.get, rows):
                write_tables(groups(cursor, name, size, schema), places[name])
            return schema


def rewrite_part(old: Location, new: Location, schema: pa.Schema) -> None:
    """In a wider schema."""

    def groups() -> Iterable[pa.Table]:
        try:
            with old.filesystem.open(old.url) as stream:
                file = pyarrow.parquet.ParquetFile(stream)
                for group in range(file.num_row_groups):
                    yield _conformed(file.read_row_group(group), schema)
        except pa.ArrowException:
            raise DamagedStoreError(f"{old} cannot be read", "Run once with --relabel.") from None

    write_tables(groups(), new)
