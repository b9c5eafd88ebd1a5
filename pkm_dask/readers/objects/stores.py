"""The caller's Zarr arrays, made safe to send. Where a store is absent, Zarr reads only fill values."""

import copy
import os
from collections.abc import Iterator
from typing import Any

import zarr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from zarr.core.sync import sync
from zarr.storage import LocalStore, StorePath

from pkm_dask.errors import InputError
from pkm_dask.store.location import Location

_MOST_WRAPPERS = 12


def _anchored(array: Any) -> Any:
    """A relative path would mean another place to a worker."""
    if type(array.store) is not LocalStore or array.store.root.is_absolute():
        return array
    path = StorePath(LocalStore(array.store.root.absolute(), read_only=True), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, path))


def _zarr_within(values: Any) -> Any:
    """xarray holds one in several layers of its own."""
    for _ in range(_MOST_WRAPPERS):
        if isinstance(values, zarr.Array):
            return values
        if not type(values).__module__.startswith("xarray."):
            break
        values = (
            getattr(values, "_array", None) if hasattr(values, "_array") else getattr(values, "array", None)
        )
    return None


class Checked:
    """A Zarr array, or xarray's wrapper of one, that looks for its store before it is read."""

    def __init__(self, values: Any) -> None:
        self._values = _anchored(values) if isinstance(values, zarr.Array) else values
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, region: Any) -> Any:
        array = _zarr_within(self._values)
        document = array.store_path / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")
        if not sync(document.exists()):
            raise InputError(
                f"A worker cannot see the Zarr array at {self.place or array.path}. Put it on storage that "
                "every worker reaches by the same path, such as a shared file system or S3."
            )
        return self._values[region]

    @property
    def place(self) -> Location | None:
        """If it is a folder. A remote store has settings of its own, which travel with it."""
        array = _zarr_within(self._values)
        store = array.store
        is_local = "file" in getattr(getattr(store, "fs", None), "protocol", ())
        root = store.root if isinstance(store, LocalStore) else store.path if is_local else None
        return None if root is None else Location.of(os.path.join(root, array.path))


def _sources(layer: Any) -> list[Any]:
    """Where ``from_array`` puts its array: in a layer of its own, or in the one that reads it."""
    if isinstance(layer, Blockwise):
        return [value for value, index in layer.indices if index is None]
    return list(layer.mapping.values()) if isinstance(layer, MaterializedLayer) and len(layer) == 1 else []


def _checked_layer(layer: Any) -> Any:
    def checked(value: Any) -> Any:
        return value if _zarr_within(value) is None else Checked(value)

    if all(_zarr_within(value) is None for value in _sources(layer)):
        return layer
    layer = copy.copy(layer)
    if isinstance(layer, Blockwise):
        layer.indices = tuple((checked(value), index) for value, index in layer.indices)
        vars(layer).pop("_cached_dict", None)
    else:
        layer.mapping = {key: checked(value) for key, value in layer.mapping.items()}
    return layer


def with_checked_stores(values: Any) -> Any:
    """The same Dask array, but with each Zarr array that it reads `Checked`."""
    if not isinstance(graph := values.dask, HighLevelGraph):
        return values
    layers = {name: _checked_layer(layer) for name, layer in graph.layers.items()}
    if all(layers[name] is layer for name, layer in graph.layers.items()):
        return values
    graph = HighLevelGraph(layers, graph.dependencies)
    return type(values)(graph, values.name, values.chunks, meta=values._meta)


def folders_read_by(values: Any) -> Iterator[Location]:
    for layer in getattr(getattr(values, "dask", None), "layers", {}).values():
        yield from (each.place for each in _sources(layer) if isinstance(each, Checked) and each.place)
