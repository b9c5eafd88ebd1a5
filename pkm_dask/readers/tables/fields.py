"""What a typed column holds. Parquet files, arrays of records and every kind of frame are judged here."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrow_types import storage_of
from pkm_dask.readers.outcome import compute_type

NUMERIC = ("float32", "float64")
BOOLEAN = "true or false"
TOO_LONG = f"vectors of more than {limits.COLUMNS:,} numbers"
_KINDS = {
    "float64": pa.types.is_decimal,
    "dates": pa.types.is_temporal,
    BOOLEAN: pa.types.is_boolean,
    "categories": pa.types.is_dictionary,
    "nested": pa.types.is_nested,
    "empty": pa.types.is_null,
}
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
_TIME_EXTENSIONS = ("pandas.period", "pandas.interval")
_SPARK_FIELDS = {
    "type": pa.int8(),
    "size": pa.int32(),
    "indices": pa.list_(pa.int32()),
    "values": pa.list_(pa.float64()),
}
_SPARK_SPARSE = 0


def _kind_of(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return compute_type(kind.to_pandas_dtype())
    if getattr(kind, "extension_name", None) in _TIME_EXTENSIONS:
        return "dates"
    return next((name for name, test in _KINDS.items() if test(kind)), "text")


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS) and not pa.types.is_map(kind)


def _is_spark_vector(kind: pa.DataType) -> bool:
    """In JSON, Spark leaves out the size and the indices of a dense one."""
    names = {field.name for field in kind} if pa.types.is_struct(kind) else set()
    return (
        {"type", "values"} <= names <= set(_SPARK_FIELDS)
        and pa.types.is_integer(kind["type"].type)
        and is_list(kind["values"].type)
    )


def _spark_parts(column: pa.Array) -> list[pa.Array]:
    parts = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    return [
        parts[name] if name in parts and parts[name].type != pa.null() else pa.nulls(len(column), kind)
        for name, kind in _SPARK_FIELDS.items()
    ]


def entry_kind(kind: pa.DataType) -> str | None:
    """The type to compute in, if the column holds vectors: lists, tensors or Spark's."""
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    if _is_spark_vector(kind):
        # Sparse vectors of zeros have no values to show a type.
        return "float64" if kind["values"].type.value_type == pa.null() else entry_kind(kind["values"].type)
    if not is_list(kind):
        return None
    inner = _kind_of(kind.value_type)
    return inner if inner in NUMERIC else entry_kind(kind.value_type)


def _counts(column: pa.Array) -> NDArray[np.int64]:
    return np.asarray(pc.list_value_length(column).fill_null(0), np.int64)


def _lengths(column: pa.Array) -> NDArray[np.int64]:
    """The numbers in each vector, through any depth of lists."""
    if _is_spark_vector(column.type):
        form, size, _, values = _spark_parts(column)
        return np.where(
            np.asarray(form.fill_null(1)) == _SPARK_SPARSE, np.asarray(size.fill_null(0)), _counts(values)
        )
    if not is_list(column.type.value_type):
        return _counts(column)
    before = np.concatenate([[0], np.cumsum(_lengths(pc.list_flatten(column)))])
    return np.diff(before[np.cumsum(_counts(column))], prepend=0)


def _entries(column: pa.Array, kind: pa.DataType) -> NDArray[Any]:
    while is_list(column.type):
        column = pc.list_flatten(column)
    return column.cast(kind, safe=False).to_numpy(zero_copy_only=False)


def _spark_rows(column: pa.Array, length: int, kind: pa.DataType) -> NDArray[Any]:
    form, _, indices, values = _spark_parts(column)
    is_sparse, counts = np.asarray(form.fill_null(1)) == _SPARK_SPARSE, _counts(values)
    rows, places = (
        np.zeros((len(column), length), kind.to_pandas_dtype()),
        _entries(indices.filter(is_sparse), pa.int64()),
    )
    if (_counts(indices) != counts)[is_sparse].any() or not ((places >= 0) & (places < length)).all():
        raise ValueError("the indices of a sparse vector do not fit its size or its values")
    rows[~is_sparse] = _entries(values.filter(~is_sparse), kind).reshape(-1, length)
    rows[np.repeat(np.flatnonzero(is_sparse), counts[is_sparse]), places] = _entries(
        values.filter(is_sparse), kind
    )
    return rows


@dataclass(frozen=True)
class Field:
    name: str
    kind: str
    """The type to compute in, or else what the column holds, in words."""
    length: int | None = None
    """Of the lists in a column of vectors, such as embeddings."""

    @classmethod
    def of(cls, name: str, head: pa.Array) -> "Field":
        if kind := entry_kind(head.type):
            lengths = _lengths(storage_of(head).drop_null())
            length = int(lengths.max(initial=0))
            if length and is_plain_list(head.type):
                return cls(name, kind, length)
            if length > limits.COLUMNS:
                return cls(name, TOO_LONG)
            # Lists of lists that differ in length are shapes or the like.
            if length and (lengths == length).all():
                return cls(name, kind, length)
        return cls(name, _kind_of(head.type))

    @property
    def names(self) -> list[str]:
        return [self.name] if self.length is None else [f"{self.name}[{part}]" for part in range(self.length)]

    def numbers(self, column: pa.Array, where: Callable[[int], str]) -> NDArray[Any]:
        """(rows, names), with NaN for what is missing. `where` names a row for a message."""
        kind = pa.type_for_alias(type_of([self]))
        if self.length is None:
            return column.cast(kind, safe=False).to_numpy(zero_copy_only=False)[:, None]
        if column.null_count == len(column):
            return np.full((len(column), self.length), np.nan, self.kind)
        if entry_kind(column.type) is None:
            raise InputError(
                f"{where(0)} and those after it hold {column.type} in column {self.name}, not vectors."
            )
        column = storage_of(column)
        lengths = _lengths(column)
        if (odd := np.flatnonzero((lengths != self.length) & np.asarray(column.is_valid()))).size:
            raise InputError(
                f"{where(int(odd[0]))}, column {self.name} has a list of {lengths[odd[0]]} numbers, but "
                f"others have {self.length}. Leave the column out."
            )
        try:
            is_spark = _is_spark_vector(column.type)
            values = (
                _spark_rows(column.drop_null(), self.length, kind) if is_spark else _entries(column, kind)
            )
        except ValueError as error:
            raise InputError(f"{where(0)} or one after it, column {self.name}: {error}.") from None
        if not column.null_count:
            return values.reshape(-1, self.length)
        matrix = np.full((len(column), self.length), np.nan, values.dtype)
        matrix[np.asarray(column.is_valid())] = values.reshape(-1, self.length)
        return matrix


def type_of(fields: Iterable[Field]) -> str:
    return "float32" if all(field.kind in ("float32", BOOLEAN) for field in fields) else "float64"


def is_plain_list(kind: pa.DataType) -> bool:
    return is_list(kind) and _kind_of(kind.value_type) in NUMERIC
