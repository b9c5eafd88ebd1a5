"""Tables whose columns have types: Parquet, and arrays of records."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.files import reading
from pkm_dask.readers.formats import Content
from pkm_dask.readers.outcome import NoRowsError, Notes, compute_type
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


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _kind_of(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return compute_type(kind.to_pandas_dtype())
    tests = {
        "float64": pa.types.is_decimal,
        "dates": pa.types.is_temporal,
        "true or false": pa.types.is_boolean,
        "categories": pa.types.is_dictionary,
        "nested": pa.types.is_nested,
        "empty": pa.types.is_null,
    }
    return next((name for name, test in tests.items() if test(kind)), "text")


def _vector_length(column: pa.Array) -> int | None:
    """The length of the lists in a column of vectors, such as embeddings."""
    if not _is_list(column.type) or not _kind_of(column.type.value_type).startswith("float"):
        return None
    lengths = pc.unique(pc.list_value_length(column).drop_null()).to_pylist()
    return max(lengths, default=0) or None


def _components(column: pa.Array, length: int, where: Callable[[int], str]) -> list[pa.Array]:
    lengths = np.asarray(pc.list_value_length(column).fill_null(length))
    if (odd := np.flatnonzero(lengths != length)).size:
        raise InputError(
            f"{where(int(odd[0]))} has a list of {lengths[odd[0]]} numbers, but others have {length}. "
            "Leave the column out with --drop."
        )
    values = pc.list_flatten(column)
    values = values.cast(pa.float32() if _kind_of(values.type) == "float32" else pa.float64(), safe=False)
    present = values.to_numpy(zero_copy_only=False).reshape(-1, length)
    matrix = np.full((length, len(column)), np.nan, present.dtype)
    matrix[:, np.asarray(column.is_valid())] = present.T
    return [pa.array(component) for component in matrix]


def typed_table(file: Location, scan: Scan, detail: str, index_fields: Sequence[Any] = ()) -> Table:
    """A column of vectors becomes the columns name[0], name[1] and so on."""
    with closing(scan(100, None)) as batches:
        head = next((batch for batch in batches if batch.num_rows), None)
    if head is None:
        raise NoRowsError(f"{file} has no rows.")
    if len(set(head.schema.names)) < head.num_columns:
        raise InputError(f"{file} has several columns of one name. Rename them.")
    # Each column of the table is a field of the file, or one component of it.
    sources: list[tuple[str, int | None]] = []
    lengths = {name: _vector_length(head[name]) for name in head.schema.names}
    for name, length in lengths.items():
        sources += [(name, None)] if length is None else [(name, part) for part in range(length)]
    limits.check_columns(file, len(sources))
    head = head.slice(0, max(SAMPLE_ROWS.start, SAMPLE_CELLS // len(sources)))
    types = {field.name: field.type for field in head.schema}
    declared = {
        index: _kind_of(types[name] if part is None else types[name].value_type)
        for index, (name, part) in enumerate(sources)
    }
    plain = {name: head[name].to_pylist() for name in types if not pa.types.is_temporal(types[name])}

    def sample_of(name: str, part: int | None) -> list[str]:
        values = plain[name] if name in plain else head[name].cast(pa.string()).to_pylist()
        if part is not None:
            values = [vector[part] if vector and part < len(vector) else None for vector in values]
        return ["" if value is None else Exact(str(value).strip()) for value in values]

    def parse(batch: pa.RecordBatch, wanted: Sequence[int], offset: int) -> Batch:
        def place(row: int) -> str:
            return f"row {offset + row} (counting from 0)"

        def cell(name: str, row: int) -> str:
            return f"{file}, {place(row)}, column {name}"

        vectors = {
            name: _components(batch[name], length, partial(cell, name))
            for name in {sources[index][0] for index in wanted}
            if (length := lengths[name])
        }
        chosen = {index: sources[index] for index in wanted}
        columns = {
            at: batch[name] if part is None else vectors[name][part] for at, (name, part) in chosen.items()
        }
        return Batch(columns, place)

    def batches_of(request: Request) -> Iterator[Callable[[], Batch]]:
        wanted = [*request.numeric, *request.text]
        offset = 0
        fields = list(dict.fromkeys(sources[index][0] for index in wanted))
        for batch in scan(max(1024, BATCH_CELLS // len(wanted)), fields):
            yield partial(parse, batch, wanted, offset)
            offset += batch.num_rows

    names = distinct_names(name if part is None else f"{name}[{part}]" for name, part in sources)
    index = next((at for at, (name, _) in enumerate(sources) if name in index_fields), None)
    declared.update({at: "index" for at, (name, _) in enumerate(sources) if name in index_fields})
    sample = [sample_of(*source) for source in sources]
    return Table(file, names, True, sample, batches_of, Notes([detail]), declared, index)
