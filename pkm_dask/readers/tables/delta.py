"""A Parquet file as its Delta Lake table sees it: with the table's columns, and without deleted rows."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.folders.delta_log import DeltaFile
from pkm_dask.readers.tables.additions import FOLDER_VALUE
from pkm_dask.readers.tables.parquet import parquet_scan
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.tables.typed import typed_table


def _stored_name(field: pa.Field, stored: Sequence[pa.Field], mapping: str) -> str | None:
    """None if the file is older than the column."""
    metadata = (mapping != "none" and field.metadata) or {}
    if mapping == "id" and (number := metadata.get(b"delta.columnMapping.id")):
        found = (each for each in stored if (each.metadata or {}).get(b"PARQUET:field_id") == number)
    else:
        name = metadata.get(b"delta.columnMapping.physicalName", field.name.encode()).decode()
        found = (each for each in stored if each.name.lower() == name.lower())
    return next((each.name for each in found), None)


def _conformed(column: pa.Array, kind: pa.DataType, mapping: str) -> pa.Array:
    if not pa.types.is_struct(kind):
        return column if pa.types.is_nested(kind) else column.cast(kind)
    names = [_stored_name(field, list(column.type), mapping) for field in kind]
    children = [
        _conformed(column.field(name), field.type, mapping) if name else pa.nulls(len(column), field.type)
        for name, field in zip(names, kind, strict=True)
    ]
    return pa.StructArray.from_arrays(children, [field.name for field in kind], mask=column.is_null())


def open_delta_file(content: Content, file: DeltaFile) -> Table:
    metadata, stored, scan_stored = parquet_scan(content)
    schema, mapping, fields = file.table.schema, file.table.column_mapping, list(stored)
    # Most columns are found by name, which matters if there are thousands.
    present = set(stored.names) if mapping == "none" else set()
    sources = {
        field.name: field.name if field.name in present else _stored_name(field, fields, mapping)
        for field in schema
        if field.name not in file.partition
    }

    def column(name: str, batch: pa.RecordBatch) -> pa.Array:
        kind = schema.field(name).type
        if source := sources.get(name):
            return _conformed(batch[source], kind, mapping)
        return pa.repeat(pa.scalar(file.partition.get(name), kind), len(batch))

    def scan(n_rows: int, names: Sequence[str]) -> Generator[pa.RecordBatch, None, None]:
        deleted, start = file.deleted_rows(), 0
        for batch in scan_stored(n_rows, list(filter(None, map(sources.get, names))) or stored.names[:1]):
            is_kept = np.ones(len(batch), bool)
            is_kept[deleted[slice(*np.searchsorted(deleted, [start, start + len(batch)]))] - start] = False
            start += len(batch)
            with reading(file, "a file of a Delta Lake table"):
                batch = pa.record_batch([column(name, batch) for name in names], names=list(names))
            yield batch if is_kept.all() else batch.filter(is_kept)

    plain = pa.schema(field.remove_metadata() for field in schema)
    n_rows = metadata.num_rows - len(file.deleted_rows())
    table = typed_table(file, plain, n_rows, scan, f"Delta Lake, version {file.table.version}")
    if not file.partition:
        return table
    # As in any partitioned folder, these are no features unless they are named, and have no position.
    keys = {at: FOLDER_VALUE for at, name in enumerate(table.names) if name in file.partition}
    positional = tuple(name for name in table.positional or table.names if name not in file.partition)
    return replace(table, declared=table.declared | keys, positional=positional)
