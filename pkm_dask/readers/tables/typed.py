"""Tables whose columns have types: Parquet, and arrays of records."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import pyarrow as pa

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.files import reading
from pkm_dask.readers.formats import Content
from pkm_dask.readers.outcome import NoRowsError, Notes
from pkm_dask.readers.tables.fields import Field
from pkm_dask.readers.tables.numbers import Exact
from pkm_dask.readers.tables.table import BATCH_CELLS, SAMPLE_CELLS, SAMPLE_ROWS, Batch, Request, Table
from pkm_dask.store.location import Location

Scan = Callable[[int, Sequence[str] | None], Generator[pa.RecordBatch, None, None]]
"""Gives batches of so many rows, with at least these fields; None means all."""


def open_parquet(content: Content) -> Table:
    import pyarrow.parquet

    index_fields: list[Any] = []

    def scan(n_rows: int, fields: Sequence[str] | None) -> Generator[pa.RecordBatch, None, None]:
        with reading(content.file, "Parquet"), content.open() as stream:
            # With a buffer, pages are streamed and a huge row group is never loaded whole.
            parquet = pyarrow.parquet.ParquetFile(
                stream, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
            index_fields[:] = (parquet.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            yield from parquet.iter_batches(n_rows, columns=fields, use_threads=False)

    return typed_table(content.file, scan, "Parquet", index_fields)


def typed_table(file: Location, scan: Scan, detail: str, index_fields: Sequence[Any] = ()) -> Table:
    """A column of vectors becomes the columns name[0], name[1] and so on."""
    with closing(scan(100, None)) as batches:
        head = next((batch for batch in batches if batch.num_rows), None)
    if head is None:
        raise NoRowsError(f"{file} has no rows.")
    if len(set(head.schema.names)) < head.num_columns:
        raise InputError(f"{file} has several columns of one name. Rename them.")
    # Each column of the table is a field of the file, or one component of it.
    found = {name: Field.of(name, head[name]) for name in head.schema.names}
    sources = [
        (name, part)
        for name, field in found.items()
        for part in (range(field.length) if field.length else [None])
    ]
    limits.check_columns(file, len(sources))
    head = head.slice(0, max(SAMPLE_ROWS.start, SAMPLE_CELLS // len(sources)))
    declared = {index: found[name].kind for index, (name, _) in enumerate(sources)}
    plain = {name: head[name].to_pylist() for name in found if found[name].kind != "dates"}

    def sample_of(name: str, part: int | None) -> list[str]:
        values = plain[name] if name in plain else head[name].cast(pa.string()).to_pylist()
        if part is not None:
            values = [vector[part] if vector and part < len(vector) else None for vector in values]
        return ["" if value is None else Exact(str(value).strip()) for value in values]

    def parse(batch: pa.RecordBatch, wanted: Sequence[int], offset: int) -> Batch:
        def place(row: int) -> str:
            return f"row {offset + row} (counting from 0)"

        vectors = {
            name: found[name].numbers(batch[name], lambda row: f"{file}, {place(row)}").T.copy()
            for name in {sources[index][0] for index in wanted}
            if found[name].length
        }
        chosen = {index: sources[index] for index in wanted}
        columns = {
            at: batch[name] if part is None else pa.array(vectors[name][part])
            for at, (name, part) in chosen.items()
        }
        return Batch(columns, place)

    def batches_of(request: Request) -> Iterator[Callable[[], Batch]]:
        wanted = [*request.numeric, *request.text]
        offset = 0
        fields = list(dict.fromkeys(sources[index][0] for index in wanted))
        for batch in scan(max(1024, BATCH_CELLS // len(wanted)), fields):
            yield partial(parse, batch, wanted, offset)
            offset += batch.num_rows

    names = distinct_names(name for field in found.values() for name in field.names)
    index = next((at for at, (name, _) in enumerate(sources) if name in index_fields), None)
    declared.update({at: "index" for at, (name, _) in enumerate(sources) if name in index_fields})
    sample = [sample_of(*source) for source in sources]
    return Table(file, names, True, sample, batches_of, Notes([detail]), declared, index)
