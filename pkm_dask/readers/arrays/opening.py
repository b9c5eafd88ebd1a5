"""Make a data set of one array in a file, with its labels, weights, ids and grid."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.engine.executor import Run, run_here
from pkm_dask.errors import InputError, NoSuchColumnError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.beside import Beside
from pkm_dask.readers.arrays.container import Container, dims_of
from pkm_dask.readers.arrays.genes import rows_are_genes
from pkm_dask.readers.arrays.sparse import SparseCells
from pkm_dask.readers.arrays.stacking import NO_DIM, split_dims, stack
from pkm_dask.readers.arrays.variable import Access, ArrayRows, Decoding, RowCells, Variable, as_native
from pkm_dask.readers.columns import distinct_names, listing
from pkm_dask.readers.options import ReadOptions, several
from pkm_dask.readers.outcome import NoRowsError, Outcome
from pkm_dask.readers.selection import select_columns
from pkm_dask.readers.writer import class_name
from pkm_dask.store.dataset import Dataset, Grid
from pkm_dask.store.dataset_store import Origin
from pkm_dask.store.location import Location

if TYPE_CHECKING:
    from pkm_dask.readers.tables.table import Table

# A sweep decodes every chunk that a block touches, and pays a fixed cost for each.
_MOST_BAND_BYTES = 64 << 20
_LEAST_CHUNK_BYTES = 16 << 10
_FEW_CHUNKS = 256
_LEAST_BANDS = 4
_SMALL_CELLS = 1 << 19
_MAP_DIM = re.compile(r"(?i)[xy]|r?(lat|lon)(itude|gitude)?|easting|northing")


@dataclass(frozen=True)
class OpenArray:
    outcome: Outcome
    access: Access
    whole: Dataset
    """Before any column was given a role or left out."""
    beside: Callable[[str], RowReader | None] = lambda name: None
    """The values of another array of the file, if it has one for each row."""


def open_array(container: Container, options: ReadOptions, run: Run) -> "OpenArray | Table":
    """An array of records is a table."""
    file, notes, variables = container.file, container.notes, container.data(options)
    dims, variable = split_dims(several(options.feature_dim)), variables[0]
    if variable.dtype.names and len(variable.shape) == 1 and variable.size and not variables[1:]:
        from pkm_dask.readers.tables.record_arrays import table_of_records

        if dims not in ([], ["1"], ["-1"]):
            raise InputError(f"--feature-dim does not apply to {variable} in {file}, which is a table.")
        return table_of_records(container, variable)
    for each in variables:
        _check_numbers(each, file)
    names, axis = None, None
    if variables[1:] or dims[1:] or (dims == [NO_DIM] and NO_DIM not in (variable.dims or ())):
        variable, names = stack(container, variables, dims)
        axis = len(variable.shape) - 1
    else:
        axis = container.feature_axis(variable, next(iter(dims), None))
    rows = ArrayRows(variable.cells, variable.shape, axis, Decoding.of(variable))
    dataset = _dataset_of(container, variable, rows, names)
    access = _access(variable, rows, dataset.chunk_rows)
    if variable.is_ranged and axis == 1 and dataset.chunk_rows * rows.width > _SMALL_CELLS:
        dataset = replace(dataset, chunk_rows=1)
    if (len(container) > 1 or dataset.grid) and not notes.details:
        notes.details.append(f"array{'s' * (len(variables) > 1)} {listing(map(str, variables), 5)}")
    if not dims and not dataset.grid and _is_map(variable):
        notes.warn(
            f"Each {dims_of(variable)[0]} of {variable} is taken as a row. If it is a map with one value for "
            f"each cell, give --feature-dim {NO_DIM}."
        )
    if not dims and not container.by_gene.isdisjoint(each.name for each in variables):
        notes.warn(rows_are_genes(file))
    run = run_here if access == "copy here" else run
    beside = Beside(container, variable, rows, dataset.feature_names)
    outcome, options = beside.with_roles(Outcome(dataset, Origin(dataset.feature_names), notes), options, run)
    try:
        return OpenArray(select_columns(outcome, options, file, run), access, dataset, beside.keys)
    except NoSuchColumnError as error:
        if len(container) == 1:
            raise
        raise InputError(f"{error} Its arrays are {container}.") from None


def _check_numbers(variable: Variable, file: Location) -> None:
    if not (variable.is_numeric or (variable.dtype.names and not variable.size)) or not variable.shape:
        kind = "Python objects or text" if variable.dtype.hasobject else variable.dtype
        raise InputError(f"{variable} in {file} holds {kind}, not rows of real numbers.")
    if not variable.size:
        raise NoRowsError(f"{variable} in {file} has no rows or no features.")
    variable.check_size(file)


def _is_map(variable: Variable) -> bool:
    return len(variable.shape) == 2 and all(_MAP_DIM.fullmatch(dim) for dim in dims_of(variable))


def array_dataset(variable: Variable, rows: ArrayRows, names: NDArray[Any] | None) -> Dataset:
    """The rules for every array, in a file or in Python. `names` is the coordinate of its features."""
    is_cube, first_axis = len(variable.shape) > 2, int(rows.feature_axis == 0)
    dims = tuple(dim for axis, dim in enumerate(dims_of(variable)) if axis != rows.feature_axis)
    return Dataset(
        rows,
        math.prod(rows.row_shape),
        tuple(map(str, range(rows.width))) if names is None else _feature_names(as_native(names)),
        rows.decoding.compute_type(variable.dtype),
        has_names=names is not None,
        chunk_rows=max(variable.chunks[first_axis] * math.prod(rows.row_shape[1:]), 1)
        if variable.chunks
        else 1,
        grid=Grid(dims, rows.row_shape) if is_cube else None,
        drops_missing=is_cube,
    )


def _feature_names(names: NDArray[Any]) -> tuple[str, ...]:
    if names.dtype.kind in "iu" and (names[1:] > names[:-1]).all():
        # There may be millions.
        return tuple(map(str, names.tolist()))
    return distinct_names(map(class_name, names))


def _dataset_of(
    container: Container, variable: Variable, rows: ArrayRows, names: NDArray[Any] | None
) -> Dataset:
    axis, cells = rows.feature_axis, variable.cells
    limits.check_array_columns(container.file, rows.width)
    if names is None and axis is not None and (coordinate := container.coordinate(variable, axis)):
        names = coordinate.read_whole()
    dataset = replace(array_dataset(variable, rows, names), image_shape=container.image_shape)
    dataset = replace(dataset, is_open_ended=container.is_open_ended)
    if dataset.grid and axis is not None:
        return replace(dataset, grid=container.grid(variable, axis))
    if isinstance(cells, SparseCells):
        return replace(dataset, features=(cells if axis else cells.transposed()).rows).storing(
            cells.n_entries
        )
    return replace(dataset, features=cells.rows) if isinstance(cells, RowCells) and axis == 1 else dataset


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
