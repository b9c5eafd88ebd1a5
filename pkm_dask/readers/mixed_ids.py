"""Ids whose type differs between files. They get one that changes no value, or else become text."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.engine.executor import Run
from pkm_dask.readers.arrow_types import extension_of, is_text
from pkm_dask.readers.ids import common_schema, is_exact, readable, restored_ids, schema_of, stored_ids
from pkm_dask.readers.outcome import Notes
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.joined import Joined, narrowed

IdRun = tuple[str | None, int]
"""The schema of some rows that follow one another, and their number."""
_TASK_ROWS = 1 << 19


def _candidates(fields: Sequence[pa.Field]) -> list[pa.Field]:
    """The narrowest first."""
    filled = [field for field in fields if field.type != pa.null()] or fields
    if all(field.equals(filled[0], check_metadata=True) for field in filled):
        return [filled[0]]
    kinds, found = [field.type for field in filled if not is_text(field.type)], []
    if not kinds or any(map(extension_of, filled)):
        return []
    with suppress(pa.ArrowException):
        found += pa.unify_schemas(
            [pa.schema({"": kind}) for kind in kinds], promote_options="permissive"
        ).types
    zones = {getattr(kind, "tz", None) for kind in kinds}
    if all(pa.types.is_integer(kind) or pa.types.is_decimal(kind) for kind in kinds):
        found += [pa.int64(), pa.uint64(), pa.decimal128(38)]
    elif all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in kinds):
        zone = next(iter(zones)) if len(zones) == 1 else "UTC"
        # A time without a zone is no instant.
        found += [pa.timestamp(unit, zone) for unit in ("us", "ns") if len(zones) == 1 or None not in zones]
    return [pa.field(fields[0].name, kind) for kind in found]


def _converted(field: pa.Field, column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Raises ArrowInvalid if a value would change."""
    if column.type == kind and not (is_text(kind) or extension_of(field)):
        return column
    if is_text(kind):
        return readable(field, column).cast(kind)
    if not is_text(column.type):
        converted = column.cast(kind)
        is_same = converted.cast(column.type).equals(column)
    else:
        column = pc.if_else(pc.equal(column, ""), None, column)
        converted = column.cast(kind)
        # A time has many spellings, but 007 is not 7.
        is_same = pa.types.is_temporal(kind) or _bare(converted.cast(pa.string())).equals(_bare(column))
    if not is_same:
        raise pa.ArrowInvalid
    return converted


def _bare(numerals: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(numerals, r"\.0*$|(\.[0-9]*[1-9])0+$", r"\1")


@dataclass(frozen=True)
class _Ids:
    """Some rows of one schema, from `first` on. They are read as the `kinds`."""

    stored: RowReader
    first: int
    name: str
    schema: str | None
    kinds: Sequence[pa.DataType] = ()

    def columns(self, start: int, stop: int) -> list[tuple[pa.Field, pa.Array]]:
        table = restored_ids(self.stored.read(self.first + start, self.first + stop), self.name, self.schema)
        return list(zip(table.schema, (column.combine_chunks() for column in table.columns), strict=True))

    def read(self, start: int, stop: int) -> NDArray[Any]:
        pairs = zip(self.columns(start, stop), self.kinds, strict=True)
        return stored_ids([_converted(*column, kind) for column, kind in pairs], exact=is_exact(self.schema))

    def misfits(self, candidates: Sequence[Sequence[pa.Field]], start: int, stop: int) -> list[pa.Field]:
        found = []
        for column, some in zip(self.columns(start, stop), candidates, strict=True):
            for candidate in some:
                try:
                    _converted(*column, candidate.type)
                except pa.ArrowException:
                    found.append(candidate)
        return found


def with_one_id_type(dataset: Dataset, runs: Sequence[IdRun], run: Run, notes: Notes) -> Dataset:
    schemas, stored = [schema for schema, _ in runs], dataset.ids
    if stored is None or len(set(schemas)) == 1 or stored.read(0, 1).dtype.kind == "i":
        return replace(dataset, id_schema=common_schema(schemas))
    starts = (0, *itertools.accumulate(count for _, count in runs))
    parts = [
        _Ids(narrowed(stored, *span), span[0], dataset.id_name or "id", schema)
        for schema, span in zip(schemas, itertools.pairwise(starts), strict=True)
    ]
    examples = {part.schema: part for part in parts[::-1]}.values()
    by_column = list(zip(*([field for field, _ in part.columns(0, 1)] for part in examples), strict=True))
    candidates = list(map(_candidates, by_column))
    calls = [
        partial(part.misfits, candidates, start, min(start + _TASK_ROWS, count))
        for part, (_, count) in zip(parts, runs, strict=True)
        for start in range(0, count, _TASK_ROWS)
    ]
    misfits, fields = set(itertools.chain.from_iterable(run("type-ids", calls))), []
    for own, some in zip(by_column, candidates, strict=True):
        fields.append(
            next((each for each in some if each not in misfits), pa.field(own[0].name, pa.string()))
        )
        is_spelled = any(pa.types.is_temporal(each.type) or pa.types.is_floating(each.type) for each in own)
        if is_spelled and is_text(fields[-1].type):
            notes.warn(
                f"Column {own[0].name} has types that cannot be joined "
                f"({', '.join(sorted({str(each.type) for each in own}))}), so it is kept as text, "
                "in more than one spelling. Write it in one type."
            )
    kinds = [field.type for field in fields]
    ids = Joined(tuple(replace(part, kinds=kinds) for part in parts), starts)
    return replace(dataset, ids=ids, id_schema=schema_of(fields, exact=is_exact(schemas[0])))


def with_one_carried_type(dataset: Dataset, runs: Sequence[IdRun], run: Run, notes: Notes) -> Dataset:
    """Carried columns are stored as an id of several columns is."""
    typed = with_one_id_type(replace(dataset, ids=dataset.carried), runs, run, notes)
    return replace(dataset, carried=typed.ids, carried_schema=typed.id_schema)
