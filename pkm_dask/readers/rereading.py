"""Read an input again, for some of its columns as the file has them, beside the features of the same rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pkm_dask.core.sparse_rows import Matrix, dense
from pkm_dask.engine.executor import run_here
from pkm_dask.errors import InputError
from pkm_dask.readers.api import open_first
from pkm_dask.readers.arrays.ingestion import open_like_first
from pkm_dask.readers.arrays.libsvm_parts import for_parts
from pkm_dask.readers.arrays.opening import OpenArray
from pkm_dask.readers.arrow_types import decoded
from pkm_dask.readers.files import list_input
from pkm_dask.readers.ids import in_arrow
from pkm_dask.readers.inputs import Opener
from pkm_dask.readers.levels import code_of, level_name
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError
from pkm_dask.readers.roles import Columns
from pkm_dask.readers.tables.additions import Additions
from pkm_dask.readers.tables.convert import Converter
from pkm_dask.readers.tables.ingestion import Tables
from pkm_dask.readers.tables.numbers import WIDENING, Spelling, marks_of
from pkm_dask.readers.tables.table import Table
from pkm_dask.store.dataset_store import row_ranges
from pkm_dask.store.location import Location


@dataclass(frozen=True)
class Reread:
    feature_names: tuple[str, ...]
    features: Matrix
    columns: dict[str, pa.Array]


class WiderTypeError(Exception):
    """A column of text has outgrown the type of its earlier rows. Reading again gives it the wider one."""


class Rereader:
    def __init__(self, source: str, options: ReadOptions, wanted: Sequence[str]) -> None:
        self._found, self._wanted = list_input(source, options), wanted
        self._opener = Opener.of(source, self._found, replace(options, missing="drop"), None)
        self._marks = sorted(marks_of(options))
        self._types: dict[str, pa.DataType] = {}

    @property
    def files(self) -> list[Location]:
        return self._found.files

    def __iter__(self) -> Iterator[Reread]:
        images = self._opener.open_images(self._found, run_here)
        self._opener = self._opener if images else for_parts(self._opener, self._found, run_here)
        first = images or open_first(self._found, self._opener, run_here)
        if isinstance(first, Table):
            yield from self._tables(first)
        elif images or len(self.files) == 1:
            yield from self._array(first, self.files[0])
        else:
            for file in self.files:
                if opened := open_like_first(first.outcome.dataset.feature_names, self._opener, file):
                    yield from self._array(opened, file)

    def _array(self, opened: OpenArray, file: Location) -> Iterator[Reread]:
        dataset, whole = opened.outcome.dataset, opened.whole
        items = [
            part for item in self._wanted for part in ([item] if opened.beside(item) else item.split(","))
        ]
        others = {item: reader for item in items if (reader := opened.beside(item))}
        names = Columns(file, whole.feature_names).picked(
            [item for item in items if item not in others], "--with"
        )
        places = {name: place for place, name in enumerate(whole.feature_names) if name in names}
        for span in row_ranges(whole):
            columns = {name: in_arrow(reader.read(*span)) for name, reader in others.items()}
            if names:
                values = dense(whole.rows(*span).take(np.array([places[name] for name in names]), axis=1))
                columns |= zip(names, map(in_arrow, values.T), strict=True)
                columns |= {
                    name: _spelled(columns[name], texts)
                    for name, texts in whole.levels.items()
                    if texts and name in names
                }
            yield Reread(dataset.feature_names, dataset.rows(*span).astype(dataset.dtype), columns)

    def _tables(self, first: Table) -> Iterator[Reread]:
        options = self._opener.options
        tables = Tables.like(first, self._opener, Additions.of(first, self.files, self._opener.root, options))
        first = tables.additions.to(first)
        names = list(first.columns.picked(self._wanted, "--with"))
        for file in self.files:
            try:
                table = first if file == first.file else tables.open(file)
            except NoRowsError:
                continue
            converter, positions = Converter(table, tables.plan, options), tables.plan.positions_in(table)
            for rows, columns in converter.rows_with(names):
                untyped = {
                    name: cells for name, cells in columns.items() if positions[name] not in table.fields
                }
                yield Reread(
                    tables.plan.features, rows.features, columns | self._typed(untyped, converter.spelling)
                )

    def _typed(self, columns: dict[str, pa.Array], spelling: Spelling) -> dict[str, pa.Array]:
        """Each gets the narrowest of integer, float and text that loses nothing."""
        before = dict(self._types)
        typed = {
            name: spelling.typed(cells, self._marks, before.get(name, WIDENING[0]))
            for name, cells in columns.items()
        }
        self._types |= {name: column.type for name, column in typed.items()}
        if any(kind != self._types[name] for name, kind in before.items()):
            raise WiderTypeError
        return typed


def _spelled(codes: pa.Array, spellings: Sequence[str]) -> pa.Array:
    """The levels of a category that our store has as codes."""
    known = pa.array(list(map(code_of, spellings)), pa.float64())
    return pa.array(list(map(level_name, spellings))).take(pc.index_in(codes, known))


def as_one_table(columns: dict[str, pa.Array], like: pa.Schema | None) -> pa.Table:
    table = pa.table({name: decoded(each) for name, each in columns.items()})
    try:
        return table if like is None else table.cast(like)
    except pa.ArrowException as error:
        raise InputError(
            f"--with: the input's files differ in the type of a column ({error}). Leave it out."
        ) from None
