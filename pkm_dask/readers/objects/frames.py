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
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.variable import Decoding
from pkm_dask.readers.columns import Wanted, beside_vectors, find_name, listing, marked_values
from pkm_dask.readers.levels import Levels, without_auto
from pkm_dask.readers.objects.arrays import Request
from pkm_dask.readers.objects.frame_cells import any_cells, cells_of, find_levels, parsed, spelling_of
from pkm_dask.readers.objects.python_input import PythonInput, PythonRows, is_dask_frame
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import compute_type
from pkm_dask.readers.roles import Columns
from pkm_dask.readers.tables.categories import CATEGORY, DECLARED, MAY_BE_CATEGORIES, declares_levels, judge
from pkm_dask.readers.tables.fields import BOOLEAN, NUMERIC, Field, entry_kind, type_of
from pkm_dask.readers.tables.numbers import PADDED, Spelling
from pkm_dask.store.dataset import Dataset

_NUMERALS, _WRITTEN_INDEX, _SPELLED = "numbers as text", "a written index", "spelled numbers"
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


def _field(table: Any, place: int, name: str, dtype: Any, is_lenient: bool) -> Field:
    """If it `is_lenient`, objects of several types count as text."""
    if _is_plain(dtype):
        return Field(name, BOOLEAN if dtype.kind == "b" else compute_type(dtype))
    if isinstance(table, pa.Table):
        if entry_kind(dtype) is None:
            return Field.of(name, pa.nulls(0, dtype))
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
    return Field.of(name, any_cells(head) if is_lenient else _in_arrow(head))


def _judged(
    table: Any, fields: dict[int, Field], options: ReadOptions, listener: Listener
) -> tuple[dict[int, Field], dict[int, Levels]]:
    """The fields as `categorical` has them, and the levels of those that were looked through."""
    (is_auto, items), names = without_auto(options.categorical), [field.name for field in fields.values()]
    picked = Columns("X", names).picked(items, "categorical")
    kinds = (*MAY_BE_CATEGORIES, *NUMERIC, _NUMERALS, "empty") if is_auto else ()
    chosen = {
        place: field.name
        for place, field in fields.items()
        if field.name in picked or (field.kind in kinds and not field.length)
    }
    numbers = [place for place in chosen if fields[place].kind in NUMERIC and chosen[place] not in picked]
    levels, fields = find_levels(table, chosen, numbers, options), dict(fields)
    for place, name in chosen.items():
        if name in picked and levels[place].is_full:
            raise limits.too_many_levels(name)
        kind = CATEGORY if name in picked else judge(name, levels[place], options, _declared(table, place))
        if kind != "float64":
            fields[place] = Field(name, kind)
        elif place not in numbers:
            fields[place] = Field(name, _SPELLED)
            if any(map(PADDED.fullmatch, levels[place].sample())):
                text = f"Column {name!r} looks like a code, but is clustered as a number."
                listener(Notice(f"{text} If it is a category, add it to categorical.", warning=True))
    return fields, levels


def _declared(table: Any, place: int) -> str | None:
    if isinstance(table, pa.Table):
        return declares_levels(field := table.schema[place], Field.of("", pa.nulls(0, field.type)).kind)
    if not isinstance(dtype := table.dtypes.iloc[place], pd.CategoricalDtype):
        return None
    return "numbers" if pd.api.types.is_numeric_dtype(dtype.categories) else "text"


def _for_model(fields: dict[int, Field], wanted: Wanted, is_by_name: bool) -> dict[int, Field]:
    """The model knows which columns are categories, and that its others are numbers, however spelled."""
    if is_by_name:
        theirs = {place: find_name(field.name, wanted.names) for place, field in fields.items()}
    elif len(fields) == len(wanted.names):
        theirs = dict(zip(fields, wanted.names, strict=True))
    else:
        return fields

    def for_model(field: Field, name: str | None) -> Field:
        if name in wanted.categorical:
            return Field(field.name, CATEGORY)
        is_text = field.kind in ("text", DECLARED, "empty", _NUMERALS)
        return Field(field.name, _SPELLED) if name and is_text else field

    return {place: for_model(field, theirs[place]) for place, field in fields.items()}


def _features(fields: dict[int, Field], is_by_name: bool, listener: Listener) -> dict[int, Field]:
    def listed(chosen: Iterable[Field]) -> str:
        return listing(f"{field.name!r} ({field.kind})" for field in chosen) or "X has none"

    usable = (*NUMERIC, *_DOUBTFUL, CATEGORY, _SPELLED)
    kept = {place: field for place, field in fields.items() if field.kind in usable}
    others = [field for place, field in fields.items() if place not in kept]
    has_text = not is_by_name and any(field.kind in MAY_BE_CATEGORIES for field in others)
    advice = " To cluster categories, give categorical='auto', or a list of columns." * has_text
    if (others and is_by_name) or not kept:
        raise InputError(f"These columns do not hold numbers: {listed(others)}. Drop or encode them.{advice}")
    if others:
        text = f"These columns are not features, and were left out: {listed(others)}.{advice}"
        listener(Notice(text, warning=True))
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
    options: ReadOptions
    spellings: dict[str, Spelling]
    """Of the columns of numbers as text, where all their rows have been seen."""

    def __call__(self, table: Any) -> Array:
        dtype, is_arrow = type_of(self.fields.values()), isinstance(table, pa.Table)
        if len(self.fields) < table.shape[1]:
            table = table.select(list(self.fields)) if is_arrow else table.iloc[:, list(self.fields)]
        is_coded = any(field.kind == CATEGORY for field in self.fields.values())
        if not (is_arrow or is_coded) and all(map(_is_plain, table.dtypes)):
            matrix = table.to_numpy(dtype)[:, self.positions]
        else:
            columns = table.columns if is_arrow else (column for _, column in table.items())
            parts = list(map(self._numbers, self.fields.values(), columns))
            matrix = parts[0] if len(parts) == 1 else np.concatenate([part.T for part in parts]).T
            matrix = matrix[:, self.positions].astype(dtype, copy=False)
        return Decoding(marked).apply(matrix) if (marked := marked_values(self.options)) else matrix

    def _numbers(self, field: Field, column: Any) -> Array:
        if field.kind == CATEGORY:
            return cells_of(column, field.name, self.options).codes()[:, None]
        if field.kind == _SPELLED:
            return parsed(column, field.name, self.spellings.get(field.name), self.options)[:, None]
        return field.numbers(_in_arrow(column, as_numbers=not field.length), "X, row {}".format)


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
    options, levels = request.options, dict[int, Levels]()
    is_lenient = bool(options.categorical or (wanted and wanted.categorical))
    fields = {place: _field(table, place, name, dtypes[place], is_lenient) for place, name in names.items()}
    if wanted:
        fields = _for_model(fields, wanted, bool(needed))
        coded = {place: field.name for place, field in fields.items() if field.kind == CATEGORY}
        # They only serve to name a level that the model lacks.
        levels = {} if is_dask_frame(X) else find_levels(table, coded, (), options)
    elif options.categorical:
        fields, levels = _judged(table, fields, options, listener)
    fields = _features(fields, bool(needed), listener)
    found = {field.name: (field.kind, levels[place]) for place, field in fields.items() if place in levels}
    spellings = {
        name: spelling_of(name, [text.strip() for text in some.sample()], options)
        for name, (kind, some) in found.items()
        if kind == _SPELLED
    }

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
    to_matrix = _ToMatrix(fields, slice(None) if positions == in_order else positions, options, spellings)
    if is_dask_frame(X):
        # Choosing the columns here lets Dask read no others.
        chosen = X if len(fields) == len(labels) else X[[labels[place] for place in fields]]
        of_chosen = replace(to_matrix, fields=dict(enumerate(fields.values())))
        values = chosen.map_partitions(of_chosen, meta=np.empty((0, len(positions)), dtype))
    elif not is_lenient and all(isinstance(each, pd.SparseDtype) and each.fill_value == 0 for each in dtypes):
        values = X.iloc[:, list(fields)].sparse.to_coo().tocsr()[:, to_matrix.positions]
    else:
        values = to_matrix(table)
    rows = PythonRows(values)
    categories = {
        name: tuple(sorted(some.spellings)) for name, (kind, some) in found.items() if kind == CATEGORY
    }
    dataset = Dataset(
        rows, values.shape[0], tuple(features[at] for at in positions), dtype, is_firm,
        levels=categories, columns=tuple(map(str, labels)),
    )  # fmt: skip
    return PythonInput(dataset, rows, frame=X, to_matrix=to_matrix)
