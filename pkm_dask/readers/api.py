"""Turn any input into a `Dataset`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray

from pkm_dask.engine.executor import Executor
from pkm_dask.errors import InputError
from pkm_dask.events import Listener
from pkm_dask.readers.files import fingerprint, input_files, is_zarr, reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.dataset_store import RowAppender, finish_dataset, read_dataset, write_dataset
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location

__all__ = ["fingerprint", "ingest", "input_files", "open_dataset"]


@dataclass(frozen=True)
class _ArrayRows:
    file: Location

    def open(self) -> Any:
        if is_zarr(self.file):
            return zarr.open_array(self.file.zarr_store(read_only=True), mode="r")
        return np.load(self.file.url, mmap_mode="r")

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return np.array(self.open()[start:stop])


def open_dataset(
    source: str, options: ReadOptions, staging: Location, executor: Executor, listener: Listener
) -> Dataset:
    """Read the input in place where that is fast; otherwise ingest it at the absent path `staging`."""
    file = input_files(source)[0]
    drops = options.missing == "drop"
    if is_zarr(file) and kind_of(file):
        dataset = read_dataset(file)
        return dataset if options.missing is None else replace(dataset, drops_missing=drops)
    if is_zarr(file) or file.name.endswith(".npy"):
        with reading(file, "an array"):
            array = _ArrayRows(file).open()
        names = tuple(map(str, range(array.shape[1])))
        dtype = np.result_type(array.dtype, np.float32).name
        chunk_rows = getattr(array, "chunks", (1,))[0]
        return Dataset(_ArrayRows(file), array.shape[0], names, dtype, False, chunk_rows, drops_missing=drops)
    with reading(file, "text"):
        frame = pd.read_csv(file.url)

    def store(name: str, values: NDArray[Any]) -> Any:
        appender = RowAppender(staging / name, values)
        appender.append(values)
        return appender.close()

    for column in (options.label, options.weights, *options.drop):
        if column is not None and column not in frame:
            raise InputError(f"{file} has no column {column!r}.")
    extra: dict[str, Any] = {}
    if options.label is not None:
        codes, classes = pd.factorize(frame.pop(options.label))
        extra = {"classes": store("classes", codes.astype("int32")), "class_names": tuple(map(str, classes))}
    if options.weights is not None:
        extra["weights"] = store("weights", frame.pop(options.weights).to_numpy("float64"))
    frame = frame.drop(columns=list(options.drop)).select_dtypes("number")
    features = store("features", frame.to_numpy("float64"))
    dataset = Dataset(features, len(frame), tuple(frame), "float64", True, drops_missing=drops, **extra)
    return finish_dataset(dataset, staging)


def ingest(
    source: str, options: ReadOptions, destination: Location, executor: Executor, listener: Listener
) -> Dataset:
    """Write the input as our store at the absent path `destination`."""
    dataset = open_dataset(source, options, destination, executor, listener)
    return dataset if kind_of(destination) else write_dataset(dataset, destination, executor)
