"""Parquet, of which only the footer and the pages of the wanted columns are fetched."""

from collections.abc import Generator, Sequence

import pyarrow as pa
import pyarrow.parquet

from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.tables.fields import is_plain_list
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.tables.typed import Scan, typed_table

_BUFFERS_BYTES = 1 << 26


def _list_lengths(metadata: pyarrow.parquet.FileMetaData, schema: pa.Schema) -> dict[str, int]:
    """Where the footer tells them, which saves fetching the first pages twice."""
    lengths = {
        field.name: field.type.list_size
        for field in schema
        if pa.types.is_fixed_size_list(field.type) and is_plain_list(field.type)
    }
    lists = {field.name for field in schema if is_plain_list(field.type) and field.name not in lengths}
    if lists and metadata.num_row_groups and (group := metadata.row_group(0)).num_rows:
        for column in map(group.column, range(group.num_columns)):
            name, is_full = (
                column.path_in_schema.rsplit(".", 2)[0],
                column.is_stats_set and not column.statistics.null_count,
            )
            if name in lists and is_full and column.num_values % group.num_rows == 0:
                lengths[name] = column.num_values // group.num_rows
    return lengths


def parquet_scan(content: Content) -> tuple[pyarrow.parquet.FileMetaData, pa.Schema, Scan]:
    with reading(content.file, "Parquet"), content.open(exact=True) as stream:
        opened = pyarrow.parquet.ParquetFile(stream)
        metadata, schema = opened.metadata, opened.schema_arrow

    def scan(n_rows: int, fields: Sequence[str]) -> Generator[pa.RecordBatch, None, None]:
        # With a buffer, pages are streamed and a huge row group is never loaded whole.
        is_head = n_rows < 1024
        size = (
            1 << 16
            if content.file.is_local or is_head
            else min(max(_BUFFERS_BYTES // len(fields), 1 << 16), 1 << 23)
        )
        with reading(content.file, "Parquet"), content.open(exact=True) as stream:
            parquet = pyarrow.parquet.ParquetFile(
                stream, metadata=metadata, buffer_size=size, pre_buffer=False, page_checksum_verification=True
            )
            yield from parquet.iter_batches(n_rows, columns=fields, use_threads=False)

    return metadata, schema, scan


def open_parquet(content: Content, options: ReadOptions) -> Table:
    metadata, schema, scan = parquet_scan(content)
    return typed_table(
        content.file, schema, metadata.num_rows, scan, "Parquet", _list_lengths(metadata, schema)
    )
