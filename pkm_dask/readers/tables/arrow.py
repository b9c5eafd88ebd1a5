"""Arrow files and streams, and Feather. A record batch is the least that can be read."""

import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.feather

from pkm_dask.readers import limits
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.tables.table import Table
from pkm_dask.readers.tables.typed import typed_table

_END_OF_STREAM = b"\xff\xff\xff\xff\x00\x00\x00\x00"


@contextmanager
def _opened(content: Content) -> Iterator[Any]:
    with reading(content.file, "Arrow"):
        try:
            with pa.OSFile(content.path) if content.path else content.open(exact=True) as stream:
                yield stream
        except pa.ArrowMemoryError:
            raise ValueError("a record batch claims more than fits in memory") from None


def _batches(stream: Any, places: list[int]) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """Without `places`, they have all columns."""
    start, options = stream.read(4), pa.ipc.IpcReadOptions(included_fields=places)
    stream.seek(0)
    if start == b"FEA1":
        with warnings.catch_warnings():
            # pyarrow has deprecated this first version.
            warnings.simplefilter("ignore")
            table = pyarrow.feather.read_table(stream, places or None)
        return table.schema, iter(table.to_batches())
    if start == b"ARRO":
        reader = pa.ipc.open_file(stream, options=options)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    reader = pa.ipc.open_stream(stream, options=options)
    return reader.schema, iter(reader)


def open_arrow(content: Content, options: ReadOptions) -> Table:
    with _opened(content) as stream:
        start = stream.read(4)
        stream.seek(max(0, content.size - len(_END_OF_STREAM)))
        if start == _END_OF_STREAM[:4] and stream.read() != _END_OF_STREAM:
            raise ValueError("it lacks the mark that ends a stream")
        if start == b"FEA1":
            limits.check_loaded_size(content.file, content.size)
        stream.seek(0)
        schema = _batches(stream, [])[0]

    def scan(n_rows: int, fields: Sequence[str]) -> Generator[pa.RecordBatch, None, None]:
        with _opened(content) as stream:
            for batch in _batches(stream, sorted(map(schema.get_field_index, fields)))[1]:
                # Arrow trusts a file's offsets, and bad ones would crash the process.
                batch.validate(full=True)
                yield from (batch.slice(start, n_rows) for start in range(0, batch.num_rows, n_rows))

    # Only a range of pandas needs the count, which takes a pass over one column.
    has_range = b'"range"' in (schema.metadata or {}).get(b"pandas", b"") and len(schema) > 0
    narrowest = min(schema, key=lambda field: not pa.types.is_primitive(field.type), default=None)
    n_rows = sum(map(len, scan(1 << 40, [narrowest.name]))) if has_range and narrowest is not None else None
    return typed_table(content.file, schema, n_rows, scan, "Arrow")
