"""The columns of a frame that are not plain numbers: categories, and numbers that are spelled as text."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pkm_dask.core.arrays import Array
from pkm_dask.engine.executor import groups_of
from pkm_dask.errors import InputError
from pkm_dask.readers.arrow_types import decoded
from pkm_dask.readers.ids import as_text
from pkm_dask.readers.levels import Levels
from pkm_dask.readers.objects.python_input import is_dask_frame
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.selection import is_binary
from pkm_dask.readers.tables.categories import Cells
from pkm_dask.readers.tables.numbers import Spelling, detect_spelling, marks_of

_SLICE_ROWS, _MERGED_AT_ONCE = 1 << 17, 8


def column_of(table: Any, place: int) -> Any:
    return table[place] if isinstance(table, pa.Table) else table.iloc[:, place]


def any_cells(column: Any) -> pa.Array:
    """A pandas Series, or Arrow's own column. Objects of several types become text."""
    if isinstance(column, pd.Series):
        column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
        try:
            column = pa.array(column, from_pandas=True)
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            column = pa.array(column.astype(object).map(str, na_action="ignore"), from_pandas=True)
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks > 1 and pa.types.is_dictionary(column.type):
        # Arrow cannot join every kind of dictionary.
        return pa.concat_arrays(list(map(decoded, column.chunks)))
    return column.combine_chunks()


def cells_of(column: Any, name: str, options: ReadOptions) -> Cells:
    try:
        return Cells.of(any_cells(column), options)
    except pa.ArrowException:
        raise InputError(
            f"Column {name!r} of X cannot be a category. Convert it to text, or drop it."
        ) from None


def _levels_in(
    table: Any, *, names: dict[int, str], numbers: Collection[int], options: ReadOptions
) -> dict[int, Levels]:
    found = {place: Levels() for place in names}
    for place, levels in found.items():
        column = column_of(table, place)
        rows = column.iloc if isinstance(column, pd.Series) else column
        for start in range(0, len(column), _SLICE_ROWS):
            some = rows[start : start + _SLICE_ROWS]
            if place in numbers:
                values = any_cells(some).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                # One other number settles that it is no category.
                if not (are_binary := is_binary(values[None])).all():
                    levels.add([str(values[are_binary.argmin()])], 1)
                    break
            cells = cells_of(some, names[place], options)
            levels.add(cells.spellings, cells.n_filled)
            if levels.is_full:
                break
    return found


def _merged(parts: Sequence[dict[int, Levels]]) -> dict[int, Levels]:
    found = {place: Levels() for place in parts[0]}
    for place, levels in (item for part in parts for item in part.items()):
        found[place].add(*levels.parts())
    return found


def find_levels(
    table: Any, names: dict[int, str], numbers: Collection[int], options: ReadOptions
) -> dict[int, Levels]:
    """Of the columns at these places. Of those that hold `numbers`, only enough to tell if all are 0 or 1."""
    if not (is_dask_frame(table) and names):
        return _levels_in(table, names=names, numbers=numbers, options=options)
    # Choosing the columns here lets Dask read no others.
    places = list(names)
    find = partial(
        _levels_in, names=dict(enumerate(names.values())), options=options,
        numbers=[at for at, place in enumerate(places) if place in numbers],
    )  # fmt: skip
    parts = list(map(dask.delayed(find), table[[table.columns[place] for place in places]].to_delayed()))
    while parts[1:]:
        parts = list(map(dask.delayed(_merged), groups_of(_MERGED_AT_ONCE, parts)))
    return {places[at]: levels for at, levels in parts[0].compute().items()}


def spelling_of(name: str, texts: Sequence[str], options: ReadOptions) -> Spelling:
    known = options.inherited and options.inherited.spelling
    try:
        return detect_spelling(
            {name: texts}, ReadOptions(), None, "X", Spelling(*known[:2], True) if known else Spelling()
        )
    except InputError:
        raise InputError(
            f"The decimal mark in column {name!r} of X is ambiguous. Convert it to numbers."
        ) from None


def parsed(column: Any, name: str, spelling: Spelling | None, options: ReadOptions) -> Array:
    """Text as numbers, with NaN for a gap. Without a `spelling`, these cells have to show it."""
    cells = as_text(any_cells(column))
    spelling = spelling or spelling_of(name, pc.utf8_trim_whitespace(cells[:2000]).to_pylist(), options)
    values, is_word = spelling.parse_cells(cells, sorted(marks_of(options)))
    if is_word.any():
        word = cells[int(np.argmax(is_word))].as_py()
        raise InputError(
            f"Column {name!r} of X has {word[:40]!r}, which is not a number. "
            "Correct it, or make it NaN if it marks a missing value."
        )
    return values
