"""Make a data set of one array in a file, with its labels, weights, ids and grid."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from pkm_dask.engine.executor import Run, run_here
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import Container, dims_of
from pkm_dask.readers.arrays.sparse import SparseCells
from pkm_dask.readers.arrays.variable import Access, ArrayRows, Decoding, Variable, as_native
from pkm_dask.readers.columns import distinct_names
from pkm_dask.readers.files import reading
from pkm_dask.readers.formats import Content
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import NoRowsError, Notes, Outcome
from pkm_dask.readers.selection import (
    ROLES,
    Strongest,
    Values,
    select_columns,
    with_role,
    without_role,
)
from pkm_dask.readers.writer import class_name
from pkm_dask.store.dataset import Dataset, Grid, RowReader
from pkm_dask.store.dataset_store import Origin

if TYPE_CHECKING:
    from pkm_dask.readers.tables.table import Table

# A sweep decodes every chunk that a block touches, and pays a fixed cost for each.
_MOST_BAND_BYTES = 64 << 20
_LEAST_CHUNK_BYTES = 16 << 10
_FEW_CHUNKS = 256
_LEAST_BANDS = 4
_SMALL_CELLS = 1 << 19


@dataclass(frozen=True)
class OpenArray:
    outcome: Outcome
    access: Access


def _variables(content: Content) -> list[Variable]:
    match content.format:
        case "npy" | "npz":
            from pkm_dask.readers.arrays.numpy_files import npy_variables, npz_variables

            return npy_variables(content) if content.format == "npy" else npz_variables(content)
        case "mat":
            from pkm_dask.readers.arrays.matlab import mat_variables

            return mat_variables(content)
        case "hdf5" | "netcdf":
            from pkm_dask.readers.arrays.hdf5 import classic_netcdf_variables, hdf5_variables

            return hdf5_variables(content) if content.format == "hdf5" else classic_netcdf_variables(content)
        case _:
            from pkm_dask.readers.arrays.zarr_stores import zarr_variables

            return zarr_variables(content)


def open_array(content: Content, options: ReadOptions, run: Run) -> "OpenArray | Table":
    """An array of records is a table."""
    file = content.file
    container = Container(file, _variables(content))
    variable = container.data(options)
    if variable.dtype.names and len(variable.shape) == 1 and variable.size:
        return _table_of_records(content, variable)
    if not (variable.is_numeric or (variable.dtype.names and not variable.size)) or not variable.shape:
        kind = "Python objects or text" if variable.dtype.hasobject else variable.dtype
        raise InputError(f"{variable} in {file} holds {kind}, not rows of real numbers.")
    if not variable.size:
        raise NoRowsError(f"{variable} in {file} has no rows or no features.")
    axis = container.feature_axis(variable, options.feature_dim)
    rows = ArrayRows(variable.cells, variable.shape, axis, Decoding.of(variable))
    if isinstance(cells := variable.cells, SparseCells):
        limits.check_sparse_columns(file, rows.width)
        cells = cells if axis else cells.transposed()
    dataset = _with_coordinates(container, variable, rows)
    if isinstance(cells, SparseCells):
        dataset = replace(dataset, features=cells.rows).storing(cells.n_entries)
    access = _access(variable, rows, dataset.chunk_rows)
    if variable.is_ranged and axis == 1 and dataset.chunk_rows * rows.width > _SMALL_CELLS:
        dataset = replace(dataset, chunk_rows=1)
    run = run_here if access == "copy here" else run
    origin = Origin(dataset.feature_names, id=dataset.id_name)
    outcome = Outcome(
        dataset, origin, Notes([f"array {variable}"] * (len(container) > 1 or bool(dataset.grid)))
    )
    for role in ROLES:
        wanted = getattr(options, role)
        if (
            wanted not in dataset.feature_names
            and (other := container.named(wanted))
            and other is not variable
        ):
            reader = _one_per_row(other, variable, rows, role, outcome.notes)
            outcome = with_role(outcome, role, other.name, reader, run)
            options = without_role(options, role)
    try:
        return OpenArray(select_columns(outcome, options, file, run), access)
    except InputError as error:
        if len(container) == 1 or "no such column" not in str(error):
            raise
        raise InputError(f"{error} Its arrays are {container}.") from None


def array_dataset(variable: Variable, rows: ArrayRows, names: NDArray[Any] | None) -> Dataset:
    """The rules for every array, in a file or in Python. `names` is the coordinate of its features."""
    is_cube, first_axis = len(variable.shape) > 2, int(rows.feature_axis == 0)
    dims = tuple(dim for axis, dim in enumerate(dims_of(variable)) if axis != rows.feature_axis)
    return Dataset(
        rows,
        math.prod(rows.row_shape),
        tuple(map(str, range(rows.width)))
        if names is None
        else distinct_names(map(class_name, as_native(names))),
        rows.decoding.compute_type(variable.dtype),
        has_names=names is not None,
        chunk_rows=max(variable.chunks[first_axis] * math.prod(rows.row_shape[1:]), 1)
        if variable.chunks
        else 1,
        grid=Grid(dims, rows.row_shape) if is_cube else None,
        drops_missing=is_cube,
    )


def _with_coordinates(container: Container, variable: Variable, rows: ArrayRows) -> Dataset:
    axis = rows.feature_axis
    names = None if axis is None else container.coordinate(variable, axis)
    dataset = array_dataset(variable, rows, names.read_whole() if names else None)
    if dataset.grid and axis is not None:
        return replace(dataset, grid=container.grid(variable, axis))
    if ids := container.coordinate(variable, int(axis == 0)):
        return replace(
            dataset, ids=Values(ArrayRows(ids.cells, ids.shape, None, Decoding()), 0, "id"), id_name=ids.name
        )
    return dataset


def _access(variable: Variable, rows: ArrayRows, chunk_rows: int) -> Access:
    if variable.access != "in place" or variable.chunks is None:
        return variable.access
    chunk_cells = math.prod(variable.chunks)
    is_huge = max(chunk_rows * rows.width, chunk_cells) * variable.dtype.itemsize > _MOST_BAND_BYTES
    is_tiny = chunk_cells * variable.dtype.itemsize < _LEAST_CHUNK_BYTES
    is_ranged = variable.is_ranged and rows.feature_axis == 1
    if (is_huge and not is_ranged) or (is_tiny and variable.size > _FEW_CHUNKS * chunk_cells):
        return "copy"
    # To feed the workers, blocks would have to split these chunks, and each would fetch all of one.
    is_coarse = variable.size < _LEAST_BANDS * chunk_rows * rows.width and variable.size > _SMALL_CELLS
    return "copy here" if is_coarse and not is_ranged else "in place"


def _one_per_row(other: Variable, variable: Variable, rows: ArrayRows, role: str, notes: Notes) -> RowReader:
    """A reader of shape (rows, 1) over an array that runs beside the features."""
    n_rows = math.prod(rows.row_shape)
    decoding = Decoding() if role == "id" else Decoding.of(other)
    if role == "weights" and not other.is_numeric:
        raise InputError(f"--weights: {other} does not hold numbers.")
    spread = tuple(size for size in other.shape if size > 1)
    has_same_order = not (other.dims and variable.dims) or [
        dim for dim in other.dims if dim in variable.dims
    ] == [dim for dim in variable.dims if dim in other.dims]
    if has_same_order and spread in (tuple(size for size in rows.row_shape if size > 1), (n_rows,)):
        return ArrayRows(other.cells, other.shape or (1,), None, decoding)
    if role == "label" and other.is_numeric and len(other.shape) == 2 and other.shape[0] == n_rows:
        notes.details.append(f"each label is the largest column of {other.name}")
        return Strongest(ArrayRows(other.cells, other.shape, 1, decoding))
    hint = " If the samples are its columns, give --feature-dim 0." if other.size == rows.width else ""
    raise InputError(f"--{role}: {other} does not have one value for each row of {variable}.{hint}")


def _table_of_records(content: Content, variable: Variable) -> "Table":
    import pyarrow as pa

    from pkm_dask.readers.tables.typed import typed_table

    def column(values: Any) -> Any:
        values = as_native(values)
        if values.ndim == 1:
            return pa.array(values)
        return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), math.prod(values.shape[1:]))

    def scan(n_rows: int, fields: Sequence[str] | None) -> Generator[Any, None, None]:
        for start in range(0, variable.size, n_rows):
            records = variable.cells.read((slice(start, min(start + n_rows, variable.size)),))
            with reading(content.file, "an array of records"):
                batch = pa.record_batch(
                    {name: column(records[name]) for name in fields or records.dtype.names or ()}
                )
            yield batch

    return typed_table(
        content.file, next(scan(1, None)).schema, variable.size, scan, f"records {variable}", {}
    )
