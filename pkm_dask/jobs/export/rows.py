"""A result as a table, one line for each row of the input."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.jobs.export.files import MEASURES, RANKED
from pkm_dask.readers.arrays.keys import grid_keys
from pkm_dask.readers.ids import in_arrow, restored_ids
from pkm_dask.store.description import columns_of, read_source
from pkm_dask.store.result import TRIM_ARRAYS, Result

BlockColumns = Callable[[int], pa.Table]
"""Is called for each block in turn."""


def _keys(result: Result) -> BlockColumns:
    grid, attributes, is_numbered = result.grid, result.attributes, numbers_rows(result)
    coordinates = grid_keys(grid) if grid else {}

    def keys(block: int) -> pa.Table:
        span = result.layout.spans[block]
        table = pa.table({name: in_arrow(reader.read(*span)) for name, reader in coordinates.items()})
        if "sample" in result and "sample" not in coordinates:
            name, schema = attributes["id_name"] or "id", attributes.get("id_schema")
            table = side_by_side([table, restored_ids(result.rows("sample", block), name, schema)], "id")
        return side_by_side([pa.table({"row": np.arange(*span)}), table], "id") if is_numbered else table

    return keys


def numbers_rows(result: Result) -> bool:
    """Whether a table's first column is ours, and counts the rows."""
    has_keys = "sample" in result or bool(result.grid and grid_keys(result.grid))
    return not has_keys or bool(result.attributes.get("shows_rows"))


def source_files(result: Result) -> BlockColumns:
    if (source := read_source(result.attributes, result.location)) is None:
        raise InputError(f"{result.location} does not record its files. Label them again with `pkm predict`.")
    if not source.files and result.attributes["id_name"] != "path":
        raise InputError("--source: these images have another id than their path. Give --with path instead.")
    files, ends = pa.array(source.files, pa.string()), np.cumsum(source.counts)

    def column(block: int) -> pa.Table:
        if not source.files:
            return pa.table({"source_file": in_arrow(result.rows("sample", block))})
        rows = np.arange(*result.layout.spans[block])
        return pa.table({"source_file": files.take(np.searchsorted(ends, rows, "right"))})

    return column


def as_lists(rows: Array) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])


def side_by_side(
    tables: Iterable[pa.Table], suffix: str, taken: Iterable[str] = (), in_any_case: Collection[str] = ()
) -> pa.Table:
    """A name that is taken gains the suffix."""
    names, fields, columns = set(taken), [], []
    for table in tables:
        for field, column in zip(table.schema, table.columns, strict=True):
            while field.name in names or field.name.lower() in in_any_case:
                field = field.with_name(f"{field.name}_{suffix}")
            names.add(field.name)
            fields.append(field)
            columns.append(column)
    return pa.table(columns, pa.schema(fields))


def _runners_up(result: Result, block: int) -> dict[str, Array]:
    """The columns of ``pkm predict --top``, from the second nearest centre on."""
    ranked = {column: result.rows(name, block).T for column, name in RANKED.items() if name in result}
    ranks = range(1, max(map(len, ranked.values()), default=0))
    return {column.format(rank + 1): values[rank] for rank in ranks for column, values in ranked.items()}


def row_tables(
    result: Result,
    added: Sequence[BlockColumns] = (),
    later: Collection[str] = (),
    in_any_case: Collection[str] = (),
    reread: Collection[str] = (),
) -> Iterator[pa.Table]:
    """The keys come first and our own columns last, which is how a table of ours is known again.

    No column gets a name of those that will be added `later`, nor one of `in_any_case`. A carried column
    that is `reread` among the `added` ones stands only there.
    """
    keys, attributes = _keys(result), result.attributes
    ids = columns_of(attributes.get("id_name"), attributes.get("id_schema"))
    carried_names = [
        name for name in columns_of(None, attributes.get("carried_schema")) if name not in (*ids, *reread)
    ]
    for block in range(len(result.layout.spans)):
        ours = {name: result.rows("labels" if name == "label" else name, block) for name in MEASURES}
        ours |= {name: result.rows(name, block) for name in TRIM_ARRAYS if name in result}
        ours |= _runners_up(result, block)
        taken = [*ours, *later]
        known = side_by_side([keys(block)], "id", taken, in_any_case)
        more = [columns(block) for columns in added]
        if carried_names:
            carried = restored_ids(result.rows("carried", block), "", attributes["carried_schema"])
            more.append(carried.select(carried_names))
        theirs = side_by_side([known, *more], "input", taken, in_any_case)
        yield side_by_side([theirs, pa.table({name: in_arrow(values) for name, values in ours.items()})], "")
