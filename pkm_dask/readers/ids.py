"""Ids of any type, or of several columns. A store holds integers or text, and a schema has the rest."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote_from_bytes, unquote_to_bytes

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.readers.arrow_types import decoded, storage_of

_BETWEEN, _SHOWN_BETWEEN = "\x1f", "\u241f"
_PRINTABLE = bytes(range(32, 127)).replace(b"%", b"")


def in_arrow(values: NDArray[Any]) -> pa.Array:
    """Objects, such as the dates of a model's calendar, become text."""
    if values.dtype.kind in "OTU":
        return pa.array([None if value is None else str(value) for value in values.tolist()], pa.string())
    is_coarse = values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M", "W", "h", "m")
    return pa.array(values.astype("M8[s]") if is_coarse else values, from_pandas=True)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return _plain_type(kind.storage_type)
    return _plain_type(kind.value_type) if pa.types.is_dictionary(kind) else kind


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.null())


def _is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)


def _spelled_type(kind: pa.DataType) -> pa.DataType:
    """The type in which a value becomes text that Arrow reads back."""
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        return pa.int32() if kind.bit_width == 32 else pa.int64()
    if pa.types.is_timestamp(kind) and kind.tz:
        return pa.timestamp(kind.unit, "UTC")
    return pa.float32() if kind == pa.float16() else kind


def as_text(column: pa.Array) -> pa.Array:
    column = decoded(storage_of(column))
    if pa.types.is_fixed_size_binary(column.type):
        column = pa.array([cell and cell.hex() for cell in column.to_pylist()], pa.string())
    elif _is_bytes(column.type):
        column = pa.array(
            [quote_from_bytes(cell or b"", _PRINTABLE) for cell in column.to_pylist()], pa.string()
        )
    return column.cast(_spelled_type(column.type)).cast(pa.string()).fill_null("")


def is_whole(kind: pa.DataType) -> bool:
    return pa.types.is_integer(_plain_type(kind)) and _plain_type(kind) != pa.uint64()


def stored_ids(columns: Sequence[pa.Array]) -> NDArray[Any]:
    if len(columns) > 1:
        parts = (pc.replace_substring(as_text(column), _BETWEEN, _SHOWN_BETWEEN) for column in columns)
        return pc.binary_join_element_wise(*parts, _BETWEEN).to_numpy(zero_copy_only=False)
    if is_whole(columns[0].type) and not columns[0].null_count:
        return decoded(storage_of(columns[0])).cast(pa.int64()).to_numpy()
    return as_text(columns[0]).to_numpy(zero_copy_only=False)


def schema_of(fields: Iterable[pa.Field]) -> str | None:
    """None if the stored ids are all there is to say."""
    fields = [
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in fields
    ]
    if len(fields) == 1 and (
        _is_text(fields[0].type) or (fields[0].type == pa.int64() and not fields[0].metadata)
    ):
        return None
    return base64.b64encode(pa.schema(field.with_nullable(True) for field in fields).serialize()).decode()


def _read_schema(text: str) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


def common_schema(texts: Iterable[str | None]) -> str | None:
    """For the ids of several files. Where their types cannot be joined, they stay as they are stored."""
    distinct = list(dict.fromkeys(texts))
    if len(distinct) == 1 or None in distinct:
        return distinct[0] if len(distinct) == 1 else None
    schemas = [_read_schema(text) for text in distinct if text]
    try:
        return schema_of(pa.unify_schemas(schemas, promote_options="permissive"))
    except pa.ArrowException:
        return schema_of(pa.field(name, pa.string()) for name in schemas[0].names)


def _as_type(column: pa.Array, kind: pa.DataType) -> pa.Array:
    plain = _plain_type(kind)
    if _is_text(column.type) and not _is_text(plain):
        column = pc.if_else(pc.equal(column, ""), None, column)
    if _is_bytes(plain):
        decode = bytes.fromhex if pa.types.is_fixed_size_binary(plain) else unquote_to_bytes
        column = pa.array([cell and decode(cell) for cell in column.to_pylist()], plain)
    elif not _is_text(plain):
        column = column.cast(_spelled_type(plain)).cast(plain)
    return kind.wrap_array(column) if isinstance(kind, pa.BaseExtensionType) else column


def restored_ids(stored: NDArray[Any], name: str, schema: str | None) -> pa.Table:
    column = pa.array(stored.astype(object), pa.string()) if stored.dtype.kind in "OT" else pa.array(stored)
    if schema is None:
        return pa.table({name: column})
    fields, parts = list(_read_schema(schema)), [column]
    if len(fields) > 1:
        split = pc.split_pattern(column, _BETWEEN)
        parts = [pc.list_element(split, index) for index in range(len(fields))]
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
