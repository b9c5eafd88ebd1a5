"""Ids of any type, or of several columns. A store holds integers or text, and a schema has the rest."""

import base64
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import quote_from_bytes, unquote_to_bytes
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.readers.arrow_types import decoded, extension_of, is_text, storage_of
from pkm_dask.store.description import EXACT_IDS, read_schema

_BETWEEN, _SHOWN_BETWEEN = "\x1f", "\u241f"
_PRINTABLE = bytes(range(32, 127)).replace(b"%", b"")


def in_arrow(values: NDArray[Any]) -> pa.Array:
    """Objects, such as the dates of a model's calendar, become text."""
    if values.dtype.kind in "OTU":
        return pa.array([None if value is None else str(value) for value in values.tolist()], pa.string())
    is_coarse = values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M", "W", "h", "m")
    return pa.array(values.astype("M8[s]") if is_coarse else values, from_pandas=True)


def _is_encoded(kind: pa.DataType) -> bool:
    return pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return _plain_type(kind.storage_type)
    return _plain_type(kind.value_type) if _is_encoded(kind) else kind


def _is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)


def _spelled_type(kind: pa.DataType) -> pa.DataType:
    """The type in which a value becomes text that Arrow reads back."""
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        return pa.int32() if kind.bit_width == 32 else pa.int64()
    if pa.types.is_timestamp(kind) and kind.tz:
        return pa.timestamp(kind.unit, "UTC")
    return pa.float32() if kind == pa.float16() else kind


def _spelled(column: pa.Array) -> pa.Array:
    column = decoded(storage_of(column))
    if _is_bytes(column.type):
        is_fixed = pa.types.is_fixed_size_binary(column.type)
        encode = bytes.hex if is_fixed else partial(quote_from_bytes, safe=_PRINTABLE)
        return pa.array([None if cell is None else encode(cell) for cell in column.to_pylist()], pa.string())
    return column.cast(_spelled_type(column.type)).cast(pa.string())


def as_text(column: pa.Array) -> pa.Array:
    return _spelled(column).fill_null("")


def readable(field: pa.Field, column: pa.Array) -> pa.Array:
    """As numbers, times or text, which is all that CSV has."""
    kind, extension = field.type, extension_of(field)
    if extension.startswith("pandas."):
        import pandas.core.arrays.arrow.extension_types  # noqa: F401 (it registers them)

        schema = pa.ipc.read_schema(pa.schema([field]).serialize())
        stored = storage_of(column)
        cells = schema[0].type.to_pandas_dtype().__from_arrow__(schema[0].type.wrap_array(stored)).astype(str)
    elif extension == "arrow.uuid":
        cells = [cell and str(UUID(bytes=cell)) for cell in storage_of(column).to_pylist()]
    elif extension or pa.types.is_nested(kind):
        cells = [None if cell is None else str(cell) for cell in column.to_pylist()]
    elif is_text(kind) or not (pa.types.is_primitive(kind) or pa.types.is_decimal(kind)):
        return _spelled(column)
    else:
        return column.cast(pa.float32()) if kind == pa.float16() else column
    return pa.array(cells, pa.string(), from_pandas=True)


def is_whole(kind: pa.DataType) -> bool:
    return pa.types.is_integer(_plain_type(kind)) and _plain_type(kind) != pa.uint64()


def stored_ids(columns: Sequence[pa.Array], *, exact: bool = False) -> NDArray[Any]:
    """`exact` gives text that tells a null from an empty cell. Several columns are always exact."""
    if not (exact or columns[1:]):
        if is_whole(columns[0].type) and not columns[0].null_count:
            return decoded(storage_of(columns[0])).cast(pa.int64()).to_numpy()
        return as_text(columns[0]).to_numpy(zero_copy_only=False)
    texts = list(map(_spelled, columns))
    parts = (pc.replace_substring(text.fill_null(""), _BETWEEN, _SHOWN_BETWEEN) for text in texts)
    stored = pc.binary_join_element_wise(*parts, _BETWEEN).to_numpy(zero_copy_only=False)
    # Where that is ambiguous, a further part has the cells as JSON. Older releases pass over it.
    are_odd = (pc.or_(pc.equal(text, ""), pc.match_substring(text, _BETWEEN)) for text in texts)
    rows = np.flatnonzero(np.any([is_odd.fill_null(False) for is_odd in are_odd], axis=0))
    for row, *cells in zip(rows, *(text.take(rows).to_pylist() for text in texts), strict=True):
        stored[row] += _BETWEEN + json.dumps(cells)
    return stored


def schema_of(fields: Iterable[pa.Field], *, exact: bool = False) -> str | None:
    """None if the stored ids are all there is to say."""
    fields = [
        field.with_type(field.type.value_type) if _is_encoded(field.type) else field for field in fields
    ]
    exact = exact or len(fields) > 1
    if not exact and (is_text(fields[0].type) or (fields[0].type == pa.int64() and not fields[0].metadata)):
        return None
    schema = pa.schema((field.with_nullable(True) for field in fields), {EXACT_IDS: b""} if exact else None)
    return base64.b64encode(schema.serialize()).decode()


def is_exact(schema: str | None) -> bool:
    return schema is not None and EXACT_IDS in (read_schema(schema).metadata or {})


def common_schema(texts: Iterable[str | None]) -> str | None:
    """For the ids of several files. Where their types cannot be joined, they stay as they are stored."""
    distinct = list(dict.fromkeys(texts))
    if len(distinct) == 1 or None in distinct:
        return distinct[0] if len(distinct) == 1 else None
    schemas = [read_schema(text) for text in distinct if text]
    try:
        return schema_of(pa.unify_schemas(schemas, promote_options="permissive"))
    except pa.ArrowException:
        return schema_of(pa.field(name, pa.string()) for name in schemas[0].names)


def _as_type(column: pa.Array, kind: pa.DataType) -> pa.Array:
    plain = _plain_type(kind)
    if _is_bytes(plain):
        decode = bytes.fromhex if pa.types.is_fixed_size_binary(plain) else unquote_to_bytes
        column = pa.array([cell and decode(cell) for cell in column.to_pylist()], plain)
    elif not is_text(plain):
        column = column.cast(_spelled_type(plain)).cast(plain)
    return kind.wrap_array(column) if isinstance(kind, pa.BaseExtensionType) else column


def _cells(stored: pa.Array, fields: Sequence[pa.Field], exact: bool) -> Iterator[pa.Array]:
    split, width = pc.split_pattern(stored, _BETWEEN), len(fields)
    is_odd = pc.greater(pc.list_value_length(split), width)
    odd = [json.loads(parts[width]) for parts in split.filter(is_odd).to_pylist()] if exact else []
    for index, field in enumerate(fields):
        cells = pc.list_element(split, index) if exact or width > 1 else stored
        if exact or not is_text(_plain_type(field.type)):
            cells = pc.if_else(pc.equal(cells, ""), None, cells)
        yield (
            pc.replace_with_mask(cells, is_odd, pa.array([row[index] for row in odd], pa.string()))
            if odd
            else cells
        )


def restored_ids(stored: NDArray[Any], name: str, schema: str | None) -> pa.Table:
    column = pa.array(stored.astype(object), pa.string()) if stored.dtype.kind in "OT" else pa.array(stored)
    if schema is None:
        return pa.table({name: column})
    fields = list(read_schema(schema))
    parts = _cells(column, fields, is_exact(schema)) if is_text(column.type) else [column]
    columns = [_as_type(part, field.type) for part, field in zip(parts, fields, strict=True)]
    typed = (field.with_type(column.type) for field, column in zip(fields, columns, strict=True))
    return pa.table(columns, pa.schema(typed))


@dataclass(frozen=True)
class ArrayIds:
    columns: Mapping[str, RowReader]
    """Each gives NumPy vectors."""

    def _parts(self, start: int, stop: int) -> list[pa.Array]:
        return [in_arrow(reader.read(start, stop)) for reader in self.columns.values()]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return stored_ids(self._parts(start, stop))

    def schema(self) -> str | None:
        return schema_of(map(pa.field, self.columns, (part.type for part in self._parts(0, 1))))


@dataclass(frozen=True)
class CarriedColumns:
    """Columns of arrays that ride along, after any that are `stored` already."""

    columns: Mapping[str, RowReader]
    stored: RowReader | None
    stored_schema: str | None

    def _table(self, start: int, stop: int) -> pa.Table:
        table = pa.table({name: in_arrow(reader.read(start, stop)) for name, reader in self.columns.items()})
        if self.stored:
            earlier = restored_ids(self.stored.read(start, stop), "", self.stored_schema)
            table = pa.table([*earlier.columns, *table.columns], pa.schema([*earlier.schema, *table.schema]))
        return table

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return stored_ids(
            [column.combine_chunks() for column in self._table(start, stop).columns], exact=True
        )

    def schema(self) -> str | None:
        return schema_of(self._table(0, 1).schema, exact=True)
