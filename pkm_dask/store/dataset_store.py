"""Our store of ingested rows. docs/reference/inputs.md gives its format.

The chunks of the features have a power of two rows, at most 16,384.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pkm_dask.core.sparse_rows import dense
from pkm_dask.engine.blocks import RowReader
from pkm_dask.engine.executor import Executor
from pkm_dask.store.appending import RowAppender, Target
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.compressed import CompressedAppender, CompressedRows
from pkm_dask.store.dataset import Coordinate, Dataset, Grid
from pkm_dask.store.description import read_description, version_for, write_description
from pkm_dask.store.header import read_header, write_header
from pkm_dask.store.joined import narrowed
from pkm_dask.store.location import Location

_TASK_BYTES = 32 << 20
_MOST_STEPS_IN_A_CHUNK = 8
ROW_ARRAYS = ("features", "weights", "classes", "ids", "carried")
_PLAIN_FIELDS = ("n_rows", "dtype", "has_names", "chunk_rows", "id_name", "drops_missing")


@dataclass(frozen=True)
class Origin:
    """The columns of the input and their roles, so that flags mean the same on the store as on the input."""

    columns: tuple[str, ...]
    label: str | None = None
    weights: str | None = None
    id: str | None = None
    positional: tuple[str, ...] | None = None
    """The columns that positions count, if not all."""


def row_ranges(dataset: Dataset) -> list[tuple[int, int]]:
    width = len(dataset.feature_names) if dataset.entries_a_row is None else int(2 * dataset.entries_a_row)
    step = max(1, _TASK_BYTES // (8 * max(8, width)))
    if dataset.chunk_rows <= _MOST_STEPS_IN_A_CHUNK * step:
        step = max(step - step % dataset.chunk_rows, dataset.chunk_rows)
    return [(start, min(start + step, dataset.n_rows)) for start in range(0, dataset.n_rows, step)]


def _copy_sparse_rows(dataset: Dataset, location: Location) -> None:
    """By the driver, since a row's place depends on the lengths of all before it."""
    appender = CompressedAppender(location, dataset.rows(0, 1))
    for span in row_ranges(dataset):
        appender.append(dataset.rows(*span))
    appender.close()


def _copy_rows(source: RowReader, target: Target, start: int, stop: int) -> None:
    appender = RowAppender(target, start)
    appender.append(dense(source.read(start, stop)))
    appender.close()


def write_dataset(
    dataset: Dataset, origin: Origin, location: Location, executor: Executor, scratch: Location | None = None
) -> Dataset:
    """Copy any data set into a new store, on the workers. `scratch` is removed once its rows are copied."""
    calls = []
    for name in ROW_ARRAYS:
        if (source := getattr(dataset, name)) is None or source == StoredArray(location / name):
            continue
        if name == "features" and dataset.n_entries is not None:
            _copy_sparse_rows(dataset, location / name)
            continue
        sample = dense(source.read(0, 1))
        target = Target.create(location / name, sample, [dataset.n_rows])
        chunk_rows = target.chunk_rows
        row_bytes = max(sample.nbytes, 64)
        # Tasks that share one long chunk of the source would each decode all of it.
        task_bytes = min(max(_TASK_BYTES, dataset.chunk_rows * row_bytes), 4 * _TASK_BYTES)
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
    for name, names in (lists | {"position": origin.positional}).items():
        if names:
            StoredArray.save(location / name, np.array(names, object), dims=(name,))
    is_sparse = dataset.n_entries is not None
    dataset = replace(
        dataset, chunk_rows=1 if is_sparse else StoredArray(location / "features").open().chunks[0]
    )
    header = {
        **{name: getattr(dataset, name) for name in _PLAIN_FIELDS},
        "row_arrays": [name for name in ROW_ARRAYS if getattr(dataset, name) is not None],
        "label_name": origin.label,
        "weights_name": origin.weights,
        "n_classes": len(dataset.class_names),
        "grid": dataset.grid and _write_grid(dataset.grid, location),
        **write_description(dataset, location),
    }
    header |= {"n_entries": dataset.n_entries} if is_sparse else {}
    header |= {"fills_missing": True} if dataset.fills_missing else {}
    if dataset.levels:
        spellings = [text for texts in dataset.levels.values() for text in texts]
        StoredArray.save(location / "level", np.array(spellings, object), dims=("level",), compress=True)
        header["categorical"] = {name: len(texts) for name, texts in dataset.levels.items()}
    version = 3 if dataset.levels or dataset.carried or dataset.fills_missing else 2 if is_sparse else 1
    write_header(location, "dataset", header, version=max(version, version_for(dataset.id_schema)))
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

    def reader(array: str) -> Any:
        if array == "features" and "n_entries" in header:
            return CompressedRows.stored_at(location / array, (header["n_rows"], len(feature_names)))
        return StoredArray(location / array).rows()

    feature_names = names("feature")
    spellings = iter(names("level") if "categorical" in header else ())
    levels = {name: tuple(islice(spellings, count)) for name, count in header.get("categorical", {}).items()}
    rows = {name: reader(name) for name in header["row_arrays"]}
    dataset = Dataset(
        **rows,
        **{name: header[name] for name in _PLAIN_FIELDS},
        feature_names=feature_names,
        n_entries=header.get("n_entries"),
        fills_missing=header.get("fills_missing", False),
        levels=levels,
        class_names=names("class") if header["n_classes"] else (),
        grid=header["grid"] and _read_grid(header["grid"], location),
        **read_description(header, location),
    )
    positional = names("position") if "position" in header["members"] else None
    roles = header["label_name"], header["weights_name"], dataset.id_name
    return dataset, Origin(names("column"), *roles, positional)
