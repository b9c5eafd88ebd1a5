"""Our store of ingested rows. docs/inputs.md gives its format."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.engine.executor import Executor
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.dataset import Coordinate, Dataset, Grid, RowReader
from pkm_dask.store.header import read_header, write_header
from pkm_dask.store.location import Location

CHUNK_BYTES = 2 << 20
MAX_CHUNK_ROWS = 16384
TASK_BYTES = 32 << 20
ROW_ARRAYS = ("features", "weights", "classes", "ids")
_PLAIN_FIELDS = ("n_rows", "dtype", "has_names", "chunk_rows", "id_name", "drops_missing")
# The length that an array is given until its stream of rows ends.
_OPEN_ENDED = 1 << 48


@dataclass(frozen=True)
class Origin:
    """The columns of the input and their roles, so that flags mean the same on the store as on the input."""

    columns: tuple[str, ...]
    label: str | None = None
    weights: str | None = None
    id: str | None = None


def rows_per_chunk(row_bytes: int) -> int:
    return min(MAX_CHUNK_ROWS, 1 << max(0, (CHUNK_BYTES // row_bytes).bit_length() - 1))


def _create_like(location: Location, sample: NDArray[Any], n_rows: int) -> StoredArray:
    """An array for rows like the sample's. The features alone are not compressed, as sweeps read them."""
    is_matrix = sample.ndim == 2
    chunk_rows = rows_per_chunk(sample.shape[1] * sample.itemsize) if is_matrix else MAX_CHUNK_ROWS
    return StoredArray.create(
        location,
        (n_rows, *sample.shape[1:]),
        str if sample.dtype.kind in "OTU" else sample.dtype.newbyteorder("="),
        chunks=(chunk_rows, *sample.shape[1:]),
        dims=("sample", "feature")[: sample.ndim],
        compress=not is_matrix,
    )


class RowAppender:
    """Writes a stream of rows of unknown length to one array, in whole chunks."""

    def __init__(self, location: Location, sample: NDArray[Any]) -> None:
        self._stored = _create_like(location, sample, _OPEN_ENDED)
        self._array = self._stored.open(writable=True)
        self._pending = sample[:0]
        self._written = 0

    def append(self, rows: NDArray[Any]) -> None:
        chunk_rows = self._array.chunks[0]
        if len(self._pending):
            lacking = chunk_rows - len(self._pending)
            self._pending, rows = np.concatenate([self._pending, rows[:lacking]]), rows[lacking:]
            if len(self._pending) < chunk_rows:
                return
            self._write(self._pending)
        whole = len(rows) - len(rows) % chunk_rows
        self._write(rows[:whole])
        self._pending = rows[whole:].copy()

    def close(self) -> StoredArray:
        self._write(self._pending)
        # Zarr's own resize would visit every chunk of the open-ended shape.
        document = self._stored.location / "zarr.json"
        document.write_json({**document.read_json(), "shape": [self._written, *self._array.shape[1:]]})
        return self._stored

    def _write(self, rows: NDArray[Any]) -> None:
        if len(rows):
            self._array[self._written : self._written + len(rows)] = rows
            self._written += len(rows)


def _copy_rows(source: RowReader, target: StoredArray, start: int, stop: int) -> None:
    target.write((slice(start, stop),), source.read(start, stop))


def write_dataset(
    dataset: Dataset, origin: Origin, location: Location, executor: Executor, scratch: Location | None = None
) -> Dataset:
    """Copy any data set into a new store, on the workers. `scratch` is removed once its rows are copied."""
    calls = []
    for name in ROW_ARRAYS:
        if (source := getattr(dataset, name)) is None:
            continue
        sample = source.read(0, 1)
        target = _create_like(location / name, sample, dataset.n_rows)
        chunk_rows = target.open().chunks[0]
        row_bytes = max(sample.nbytes, 64)
        # Tasks that share one long chunk of the source would each decode all of it.
        task_bytes = min(max(TASK_BYTES, dataset.chunk_rows * row_bytes), 4 * TASK_BYTES)
        step = chunk_rows * max(1, task_bytes // (chunk_rows * row_bytes))
        calls += [
            partial(_copy_rows, source, target, start, min(start + step, dataset.n_rows))
            for start in range(0, dataset.n_rows, step)
        ]
    executor.run("ingest", calls)
    if scratch is not None:
        scratch.remove()
    return finish_dataset(dataset, origin, location)


def finish_dataset(dataset: Dataset, origin: Origin, location: Location) -> Dataset:
    """Add the names, the grid and last the header to a store whose row arrays are written."""
    lists = {"feature": dataset.feature_names, "column": origin.columns, "class": dataset.class_names}
    for name, names in lists.items():
        if names:
            StoredArray.save(location / name, np.array(names, object), dims=(name,))
    dataset = replace(dataset, chunk_rows=StoredArray(location / "features").open().chunks[0])
    header = {
        **{name: getattr(dataset, name) for name in _PLAIN_FIELDS},
        "row_arrays": [name for name in ROW_ARRAYS if getattr(dataset, name) is not None],
        "label_name": origin.label,
        "weights_name": origin.weights,
        "n_classes": len(dataset.class_names),
        "grid": dataset.grid and _write_grid(dataset.grid, location),
    }
    write_header(location, "dataset", header)
    return read_dataset(location)[0]


def _write_grid(grid: Grid, location: Location) -> dict[str, Any]:
    coords = []
    for index, (name, coordinate) in enumerate(grid.coords.items()):
        dims = [f"grid_{dim}" for dim in coordinate.dims]
        StoredArray.save(location / f"coordinate_{index}", coordinate.values, dims=dims, compress=True)
        coords.append({"name": name, "dims": coordinate.dims, "attributes": coordinate.attributes})
    return {"dims": grid.dims, "shape": grid.shape, "coords": coords}


def _read_grid(entry: dict[str, Any], location: Location) -> Grid:
    coords = {
        coordinate["name"]: Coordinate(
            tuple(coordinate["dims"]),
            StoredArray(location / f"coordinate_{index}").read_region(),
            coordinate["attributes"],
        )
        for index, coordinate in enumerate(entry["coords"])
    }
    return Grid(tuple(entry["dims"]), tuple(entry["shape"]), coords)


def read_dataset(location: Location) -> tuple[Dataset, Origin]:
    header = read_header(location, "dataset")

    def names(array: str) -> tuple[str, ...]:
        return tuple(StoredArray(location / array).read_region().tolist())

    rows: dict[str, Any] = {name: StoredArray(location / name).rows() for name in header["row_arrays"]}
    dataset = Dataset(
        **rows,
        **{name: header[name] for name in _PLAIN_FIELDS},
        feature_names=names("feature"),
        class_names=names("class") if header["n_classes"] else (),
        grid=header["grid"] and _read_grid(header["grid"], location),
    )
    return dataset, Origin(names("column"), header["label_name"], header["weights_name"], dataset.id_name)
