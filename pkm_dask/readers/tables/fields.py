"""What a typed column holds. Parquet files, arrays of records and every kind of frame are judged here."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.outcome import compute_type

NUMERIC = ("float32", "float64")
BOOLEAN = "true or false"
_KINDS = {
    "float64": pa.types.is_decimal,
    "dates": pa.types.is_temporal,
    BOOLEAN: pa.types.is_boolean,
    "categories": pa.types.is_dictionary,
    "nested": pa.types.is_nested,
    "empty": pa.types.is_null,
}


def _kind_of(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return compute_type(kind.to_pandas_dtype())
    return next((name for name, test in _KINDS.items() if test(kind)), "text")


@dataclass(frozen=True)
class Field:
    name: str
    kind: str
    """The type to compute in, or else what the column holds, in words."""
    length: int | None = None
    """Of the lists in a column of vectors, such as embeddings."""

    @classmethod
    def of(cls, name: str, head: pa.Array) -> "Field":
        kind = head.type
        is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
        if (
            is_list
            and _kind_of(kind.value_type) in NUMERIC
            and (length := pc.max(pc.list_value_length(head)).as_py())
        ):
            return cls(name, _kind_of(kind.value_type), length)
        return cls(name, _kind_of(kind))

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
        lengths = np.asarray(pc.list_value_length(column).fill_null(self.length))
        if (odd := np.flatnonzero(lengths != self.length)).size:
            raise InputError(
                f"{where(int(odd[0]))}, column {self.name} has a list of {lengths[odd[0]]} numbers, but "
                f"others have {self.length}. Leave the column out."
            )
        values = pc.list_flatten(column).cast(kind, safe=False).to_numpy(zero_copy_only=False)
        if not column.null_count:
            return values.reshape(-1, self.length)
        matrix = np.full((len(column), self.length), np.nan, values.dtype)
        matrix[np.asarray(column.is_valid())] = values.reshape(-1, self.length)
        return matrix


def type_of(fields: Iterable[Field]) -> str:
    return "float32" if all(field.kind in ("float32", BOOLEAN) for field in fields) else "float64"
