"""Our store of ingested rows. docs/inputs.md gives its format."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pkm_dask.engine.executor import Executor
from pkm_dask.store.appending import RowAppender, Target
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.dataset import Coordinate, Dataset, Grid, RowReader
from pkm_dask.store.header import read_header, write_header
from pkm_dask.store.joined import narrowed
from pkm_dask.store.location import Location

TASK_BYTES = 32 << 20
ROW_ARRAYS = ("features", "weights", "classes", "ids")
_PLAIN_FIELDS = ("n_rows", "dtype", "has_names", "chunk_rows", "id_name", "drops_missing")


@dataclass(frozen=True)
class Origin:
    """The columns of the input and their roles, so that flags mean the same on the store as on the input."""

    columns: tuple[str, ...]
    label: str | None = None
    weights: str | None = None
    id: str | None = None


def _copy_rows(source: RowReader, target: Target, start: int, stop: int) -> None:
    appender = RowAppender(target, start)
    appender.append(source.read(start, stop))
    appender.close()


def write_dataset(
    dataset: Dataset, origin: Origin, location: Location, executor: Executor, scratch: Location | None = None
) -> Dataset:
    """Copy any data set into a new store, on the workers. `scratch` is removed once its rows are copied."""
    calls = []
    for name in ROW_ARRAYS:
        if (source := getattr(dataset, name)) is None or source == StoredArray(location / name):
            continue
        sample = source.read(0, 1)
        target = Target.create(location / name, sample, [dataset.n_rows])
        chunk_rows = target.chunk_rows
        row_bytes = max(sample.nbytes, 64)
        # Tasks that share one long chunk of the source would each decode all of it.
        task_bytes = min(max(TASK_BYTES, dataset.chunk_rows * row_bytes), 4 * TASK_BYTES)
        step = chunk_rows * max(1, task_bytes // (chunk_rows * row_bytes))
        calls += [
            partial(
                _copy_rows,
                narrowed(source, start, start + step),
                target,
                start,
                min(start + step, dataset.n_rows),
            )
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
