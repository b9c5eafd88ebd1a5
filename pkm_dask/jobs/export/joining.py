"""Columns of the input for a result's rows. Each distance is computed again, to see that they match."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pkm_dask.core.arrays import Array
from pkm_dask.core.sparse_rows import Matrix, SparseRows, dense, is_worth_keeping_sparse
from pkm_dask.errors import InputError
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.jobs.export.rows import BlockColumns, as_lists, side_by_side
from pkm_dask.jobs.pixels import by_columns
from pkm_dask.readers.columns import vector_name
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.rereading import Reread, Rereader, as_one_table
from pkm_dask.readers.rules import ReadRules
from pkm_dask.solvers.model import Model, unrepresented
from pkm_dask.store.description import columns_of, read_source
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result

_MAPPED_CELLS = 1 << 22


class Cursor:
    """Hands out a stream of tables in other portions."""

    def __init__(self, tables: Iterable[pa.Table]) -> None:
        self._tables, self._held = iter(tables), list[pa.Table]()

    def take(self, count: int) -> pa.Table | None:
        """None if fewer are left."""
        while sum(map(len, self._held)) < count:
            if (table := next(self._tables, None)) is None:
                return None
            self._held.append(table)
        whole = pa.concat_tables(self._held)
        self._held = [whole.slice(count)]
        return whole.slice(0, count)


def _is_at(distances: Array, rows: Matrix, labels: Array, model: Model) -> Array:
    """Whether each row lies at that distance from its centre, as far as the type can tell."""
    mapped, centers = model.feature_map.apply(rows)[0] if model.feature_map else rows, model.mapped_centers
    own = np.square(centers).sum(axis=1)[labels]
    if isinstance(mapped, SparseRows):
        values, facing = mapped.values.astype(float), centers[mapped.for_entries(labels), mapped.features]
        squares = own + mapped.row_totals(values * (values - 2 * facing))
    else:
        squares = np.square(mapped - centers[labels]).sum(axis=1)
    if model.feature_map.is_partial:
        squares, own = squares + unrepresented(mapped), 1
    rounding = 100 * np.finfo(rows.dtype).eps
    is_plain = isinstance(mapped, np.ndarray) and model.mapped is None
    slack = (rounding**2 if is_plain else rounding) * own + 1e-3 * np.square(distances)
    return np.abs(squares - np.square(distances)) <= slack


class InputColumns:
    def __init__(self, result: Result, wanted: ExportOptions, *, repeats_ids: bool) -> None:
        attributes, source = result.attributes, read_source(result.attributes, result.location)
        self._with_vectors = wanted.vectors
        self._source = wanted.input or (source.input if source else attributes.get("input", ""))
        if not self._source:
            raise InputError(f"{result.location} does not record its input. Give it with --input.")
        is_store = kind_of(Location.of(self._source)) == "dataset" and source is not None
        options = ReadOptions.stored_in(
            {} if is_store else source.read_options if source else attributes["read_options"]
        )
        options = replace(options, files=None) if wanted.input else options
        self._result, self._model = result, Model.load(result)
        needed = self._model.wanted(
            result.feature_names, attributes["has_feature_names"], str(result.location)
        )
        self._names, rules = needed.names, ReadRules.stored_in(result)
        self._omitted = (
            () if repeats_ids else columns_of(attributes.get("id_name"), attributes.get("id_schema"))
        )
        # Under their own name, the model can label the exported vectors.
        self._vector = vector_name(result.feature_names) or "vector"
        options = replace(options, features=self._names) if needed.are_firm else options
        if self._model.encoding:
            options = rules.for_model(options, needed, True)
        self._turned_from, self._fills = attributes.get("turned_from"), "filled" in attributes
        try:
            self.reader = Rereader(self._source, options, wanted.columns)
        except InputError as error:
            raise InputError(f"{error} If the input has moved, give --input.") from None

    @property
    def names(self) -> list[str]:
        """Those of the input's columns that it gives."""
        return list(next(iter(self.reader)).columns)

    def by_block(self) -> BlockColumns:
        cursor, spans = Cursor(self._checked()), self._result.layout.spans

        def columns(block: int) -> pa.Table:
            if (table := cursor.take(spans[block][1] - spans[block][0])) is None:
                raise self._mismatch("it has fewer")
            if block == len(spans) - 1:
                # Any further row is refused as it is read.
                cursor.take(1)
            return table

        return columns

    def _mismatch(self, how: str) -> InputError:
        return InputError(
            f"{Location.of(self._source)} does not have the rows of {self._result.location}: {how}. Give the "
            "input as it was with --input, or label it again with `pkm predict`."
        )

    def _checked(self) -> Iterator[pa.Table]:
        result, start, schema, dtype = self._result, 0, None, None
        stored = Cursor(
            pa.table({name: result.rows(name, block) for name in ("labels", "distance")})
            for block in range(len(result.layout.spans))
        )
        for some in self.reader:
            if len(some.features):
                if (theirs := stored.take(len(some.features))) is None:
                    raise self._mismatch("it has more")
                labels, distances = map(np.asarray, theirs.columns)
                self._check(rows := self._encoded(self._features(some)), labels, distances, start)
                columns = {name: cells for name, cells in some.columns.items() if name not in self._omitted}
                # A table without columns would have no rows.
                table = as_one_table(columns or some.columns, schema)
                start, schema = start + len(rows), table.schema
                if self._with_vectors:
                    if isinstance(rows, SparseRows):
                        raise InputError(
                            f"--vectors writes dense vectors, and {Location.of(self._source)} is sparse. "
                            "Leave it out, and look the rows up in the input by their ids or row numbers."
                        )
                    dtype = dtype or rows.dtype
                    vectors = pa.table({self._vector: as_lists(rows.astype(dtype, copy=False))})
                    table = side_by_side([side_by_side([table], "input", [self._vector]), vectors], "")
                yield table

    def _encoded(self, rows: Matrix) -> Matrix:
        """As the model saw them."""
        if shape := self._turned_from:
            rows = rows.take(by_columns(shape), axis=1)
        if (encoding := self._model.encoding) is None:
            return rows
        is_sparse = is_worth_keeping_sparse(len(encoding.columns), (1, len(encoding.sources)))
        return encoding.encoded(dense(rows), is_sparse and not self._with_vectors, fills=self._fills)

    def _features(self, some: Reread) -> Matrix:
        places = {name: place for place, name in enumerate(some.feature_names)}
        if some.feature_names != self._names and places.keys() >= set(self._names):
            return some.features.take(np.array([places[name] for name in self._names]), axis=1)
        if len(places) != len(self._names):
            raise self._mismatch(f"it has {len(places):,} features")
        return some.features

    def _check(self, rows: Matrix, labels: Array, distances: Array, start: int) -> None:
        feature_map = self._model.feature_map
        width = feature_map.new_width or (1 if isinstance(rows, SparseRows) else rows.shape[1])
        labelled, step = np.flatnonzero(labels >= 0), max(1, _MAPPED_CELLS // width)
        for some in (labelled[first : first + step] for first in range(0, len(labelled), step)):
            chosen = rows[some] if feature_map.takes_sparse else dense(rows[some])
            with np.errstate(all="ignore"):
                is_same = _is_at(distances[some], chosen, labels[some], self._model)
            if not is_same.all():
                raise self._mismatch(
                    f"row {start + some[is_same.argmin()]} (counting from 0) has other values"
                )
