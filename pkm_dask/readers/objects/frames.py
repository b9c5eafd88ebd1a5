"""pandas, Dask, Polars and Arrow frames, whose columns are judged as a Parquet file's are."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.columns import beside_vectors, listing
from pkm_dask.readers.objects.arrays import Request
from pkm_dask.readers.objects.python_input import PythonInput, PythonRows, is_dask_frame
from pkm_dask.readers.outcome import compute_type
from pkm_dask.readers.tables.fields import BOOLEAN, NUMERIC, Field, type_of
from pkm_dask.store.dataset import Dataset

_NUMERALS, _WRITTEN_INDEX = "numbers as text", "a written index"
# The command leaves these out. scikit-learn clusters them, and so do we, with a warning.
_DOUBTFUL = (BOOLEAN, _NUMERALS, _WRITTEN_INDEX)
_INDEX_NAME = re.compile(r"Unnamed: 0|__index_level_\d+__")
_HEAD_ROWS = 100


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _in_arrow(column: Any, *, as_numbers: bool = False) -> pa.Array:
    """`column` is a pandas Series, or Arrow's own."""
    if isinstance(column, pd.Series):
        try:
            is_loose = isinstance(column.dtype, pd.SparseDtype) or (as_numbers and column.dtype == object)
            column = pa.array(
                column.to_numpy(np.float64, na_value=np.nan) if is_loose else column, from_pandas=True
            )
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise InputError(
                f"Column {column.name!r} of X cannot be read: {error}. Correct or drop it."
            ) from None
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _field(table: Any, place: int, name: str, dtype: Any) -> Field:
    if _is_plain(dtype):
        return Field(name, BOOLEAN if dtype.kind == "b" else compute_type(dtype))
    if isinstance(table, pa.Table):
        return Field.of(name, _in_arrow(table[place].drop_null()[:_HEAD_ROWS]))
    column = table.iloc[:, [place]].dropna()
    if is_dask_frame(table):
        # Only the values show what an object is, or how long a list.
        parts = column.partitions if dtype == np.object_ or "list" in str(dtype) else ()
        column = next(filter(len, (part.compute() for part in parts)), column._meta)
    head = column.iloc[:_HEAD_ROWS, 0]
    if dtype == np.object_ and any(isinstance(cell, str) for cell in head):
        with suppress(TypeError, ValueError):
            head.astype(np.float64)
            return Field(name, _NUMERALS)
    return Field.of(name, _in_arrow(head))


def _features(fields: dict[int, Field], is_by_name: bool, listener: Listener) -> dict[int, Field]:
    def listed(chosen: Iterable[Field]) -> str:
        return listing(f"{field.name!r} ({field.kind})" for field in chosen) or "X has none"

    kept = {place: field for place, field in fields.items() if field.kind in (*NUMERIC, *_DOUBTFUL)}
    others = [field for place, field in fields.items() if place not in kept]
    if (others and is_by_name) or not kept:
        raise InputError(f"These columns do not hold numbers: {listed(others)}. Drop or encode them.")
    if others:
        listener(
            Notice(f"These columns are not features, and were left out: {listed(others)}.", warning=True)
        )
    judged = [
        replace(field, kind=_WRITTEN_INDEX) if _INDEX_NAME.fullmatch(field.name) else field
        for field in kept.values()
    ]
    if not is_by_name and (doubtful := [field for field in judged if field.kind in _DOUBTFUL]):
        text = f"These columns are clustered, though `pkm fit` leaves such out: {listed(doubtful)}."
        listener(Notice(f"{text} Drop them, or convert them to numbers.", warning=True))
    return kept


@dataclass(frozen=True)
class _ToMatrix:
    fields: dict[int, Field]
    """By their places in the frame."""
    positions: list[int] | slice
    """Of the features, among the names of the fields."""

    def __call__(self, table: Any) -> Array:
        dtype, is_arrow = type_of(self.fields.values()), isinstance(table, pa.Table)
        if len(self.fields) < table.shape[1]:
            table = table.select(list(self.fields)) if is_arrow else table.iloc[:, list(self.fields)]
        if not is_arrow and all(map(_is_plain, table.dtypes)):
            return table.to_numpy(dtype)[:, self.positions]
        columns = table.columns if is_arrow else (column for _, column in table.items())
        parts = [
            field.numbers(_in_arrow(column, as_numbers=not field.length), "X, row {}".format)
            for field, column in zip(self.fields.values(), columns, strict=True)
        ]
        matrix = parts[0] if len(parts) == 1 else np.concatenate([part.T for part in parts]).T
        return matrix[:, self.positions].astype(dtype, copy=False)


def open_frame(X: Any, request: Request, listener: Listener) -> PythonInput:
    wanted, dim = request.wanted, request.feature_dim
    if not wanted and str(dim) not in ("None", "1", "-1"):
        raise InputError(f"A frame's features are its columns, but feature_dim is {dim!r}. Leave it out.")
    if isinstance(X, pd.DataFrame) or is_dask_frame(X):
        table, labels, dtypes, index = X, list(X.columns), list(X.dtypes), ()
    else:
        table = pa.table(X)
        labels, dtypes = table.column_names, table.schema.types
        index = (table.schema.pandas_metadata or {}).get("index_columns", ())
    names = {place: str(label) for place, label in enumerate(labels) if label not in index}
    is_firm = all(isinstance(label, str) for label in labels)
    needed = (
        wanted.needed_among(names.values()) if wanted and wanted.goes_by(names.values(), is_firm) else None
    )
    names = {place: name for place, name in names.items() if not needed or name in needed}
    if is_firm and (repeated := [name for name, count in Counter(names.values()).items() if count > 1]):
        raise InputError(f"X has several columns of one name, {repeated[0]!r}. Rename them.")
    fields = {place: _field(table, place, name, dtypes[place]) for place, name in names.items()}
    fields = _features(fields, bool(needed), listener)

    features, dtype = (
        tuple(name for field in fields.values() for name in field.names),
        type_of(fields.values()),
    )
    if not wanted and (mixed := beside_vectors(features)):
        text = f"The vectors of {mixed[0]!r} are clustered together with {listing(map(repr, mixed[1]), 5)}"
        listener(Notice(f"{text}, which may outweigh them. Drop what is no feature.", warning=True))
    positions = in_order = list(range(len(features)))
    if wanted:
        positions = wanted.positions_in(features, "X", listener, is_firm=is_firm)
    to_matrix = _ToMatrix(fields, slice(None) if positions == in_order else positions)
    if is_dask_frame(X):
        # Choosing the columns here lets Dask read no others.
        chosen = X if len(fields) == len(labels) else X[[labels[place] for place in fields]]
        of_chosen = replace(to_matrix, fields=dict(enumerate(fields.values())))
        values = chosen.map_partitions(of_chosen, meta=np.empty((0, len(positions)), dtype))
    elif all(isinstance(each, pd.SparseDtype) and each.fill_value == 0 for each in dtypes):
        values = X.iloc[:, list(fields)].sparse.to_coo().tocsr()[:, to_matrix.positions]
    else:
        values = to_matrix(table)
    rows = PythonRows(values)
    return PythonInput(
        Dataset(rows, values.shape[0], features, dtype, is_firm), rows, frame=X, to_matrix=to_matrix
    )
