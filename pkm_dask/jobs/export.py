"""A result as a table, one line for each row of the input."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from pkm_dask.errors import InputError
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.files import replacing_file
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.workspace import refuse_overlap

_MEASURES = ["label", "distance", "margin"]
_FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"  # noqa: RUF001


def is_table(target: Location) -> bool:
    return target.name.lower().endswith((".csv", ".parquet"))


def _is_parquet(target: Location) -> bool:
    return target.name.lower().endswith(".parquet")


def check_table_output(target: Location, inputs: Sequence[Location]) -> None:
    """An existing file is replaced only if it is an earlier table of ours, which its last columns show."""
    if not is_table(target):
        raise InputError(f"Cannot tell the format of {target}. End the name with .csv or .parquet.")
    refuse_overlap(target, inputs)
    if target.exists() and _column_names(target)[-len(_MEASURES) :] != _MEASURES:
        raise InputError(
            f"{target} exists and is not a pkm-dask table. Remove it yourself, or choose another output."
        )


def _column_names(target: Location) -> list[str]:
    try:
        with target.filesystem.open(target.url, "rb") as file:
            if _is_parquet(target):
                return pyarrow.parquet.read_schema(file).names
            first_line = file.read(2**16).decode(errors="replace").splitlines()[:1]
            return next(csv.reader(first_line), _MEASURES)
    except (IsADirectoryError, csv.Error, pa.ArrowException):
        return []


def _coordinate(result: Result, dim: str, size: int) -> Any:
    """Decoded, so that a time is a time."""
    import xarray

    if dim not in result:
        return np.arange(size)
    attributes = dict(StoredArray(result.location / dim).open().attrs)
    values = xarray.decode_cf(xarray.Dataset({"values": (dim, result.array(dim), attributes)}))[
        "values"
    ].to_numpy()
    return np.array([str(value) for value in values], object) if values.dtype.kind in "OT" else values


def _tables(result: Result) -> Iterator[pa.Table]:
    layout, dims = result.layout, result.row_dims
    is_grid = dims != ("sample",)
    axes = (
        [_coordinate(result, dim, size) for dim, size in zip(dims, layout.shape, strict=True)]
        if is_grid
        else []
    )
    id_name = result.attributes["id_name"] or "id"
    for block, (region, span) in enumerate(zip(layout.regions, layout.spans, strict=True)):
        if is_grid:
            mesh = np.meshgrid(*(axis[part] for axis, part in zip(axes, region, strict=True)), indexing="ij")
            keys = {dim: values.ravel() for dim, values in zip(dims, mesh, strict=True)}
        elif "sample" in result:
            ids = result.rows("sample", block)
            keys = {id_name: ids.astype(object) if ids.dtype.kind == "T" else ids}
        else:
            keys = {"row": np.arange(*span)}
        columns = {f"{name}_id" if name in _MEASURES else name: values for name, values in keys.items()}
        columns |= {"label": result.rows("labels", block)} | {
            name: result.rows(name, block) for name in _MEASURES[1:]
        }
        yield pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})


def _as_text(values: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    return pc.replace_substring_regex(values, _FORMULA_START, r"'\1")


def _for_spreadsheets(table: pa.Table) -> pa.Table:
    columns = [_as_text(column) if pa.types.is_string(column.type) else column for column in table.columns]
    return pa.table(columns, names=_as_text(pa.array(table.column_names)).to_pylist())


def write_table(result: Result, target: Location) -> None:
    tables = _tables(result) if _is_parquet(target) else map(_for_spreadsheets, _tables(result))
    first = next(tables)
    open_writer = pyarrow.parquet.ParquetWriter if _is_parquet(target) else pyarrow.csv.CSVWriter
    with replacing_file(target) as draft, open_writer(str(draft), first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def run_export(path: str, output: str) -> dict[str, Any]:
    result, target = Result.open(Location.of(path)), Location.of(output)
    check_table_output(target, [result.location])
    write_table(result, target)
    return {"output": str(target), "n_samples": result.layout.spans[-1][1]}
