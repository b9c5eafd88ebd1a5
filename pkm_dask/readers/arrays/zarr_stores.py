"""Zarr 2 and 3 stores that others wrote. An absent chunk is legal there, and reads as the fill value."""

import asyncio
import base64
import math
import posixpath
import struct
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync
from zarr.storage import MemoryStore, WrapperStore

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.groups import assembled
from pkm_dask.readers.arrays.variable import Cells, Variable, plain_attributes
from pkm_dask.readers.content import Content
from pkm_dask.readers.faults import fault_of
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.arrays import Region
from pkm_dask.store.chunks import ChunkFiles
from pkm_dask.store.location import Location

_XARRAY_DIMS = "_ARRAY_DIMENSIONS"
_DOCUMENTS = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}


class _WithoutRanges(WrapperStore[Any]):
    """For a web server that answers a request for a range with the whole file. Each is fetched once."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self._fetches: dict[str, asyncio.Future[Any]] = {}

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if byte_range is None:
            return await self._store.get(key, prototype)
        if key not in self._fetches:
            self._fetches[key] = asyncio.ensure_future(self._store.get(key, prototype))
        whole = await self._fetches[key]
        return None if whole is None else await MemoryStore({key: whole}).get(key, prototype, byte_range)


def _serves_ranges(location: Location, zarr_format: int, is_array: bool) -> bool:
    document = "zarr.json" if zarr_format == 3 else ".zarray" if is_array else ".zgroup"
    return not location.is_web or len(location.filesystem.cat_file((location / document).url, 0, 1)) == 1


@dataclass(frozen=True)
class _ZarrCells:
    store: Location
    path: str
    zarr_format: Any
    files: ChunkFiles | None
    has_ranges: bool

    def read(self, region: Region) -> NDArray[Any]:
        with reading(self.store, "Zarr"):
            if self.files and region[1:] == tuple(slice(0, size) for size in self.files.shape[1:]):
                return self.files.read(region[0].start, region[0].stop)
            store = self.store.zarr_store(read_only=True)
            store = store if self.has_ranges else _WithoutRanges(store)
            array = zarr.open_array(store, path=self.path, mode="r", zarr_format=self.zarr_format)
            if "pickle" in str(array.metadata.to_dict().get("filters")) + str(array.compressors).lower():
                raise InputError(
                    f"{self.store} holds pickles, which can run code. Save it with another codec."
                )
            return np.asarray(array[region])


def _consolidated_paths(location: Location, zarr_format: int) -> list[str]:
    """That metadata may be out of date. It gives only the names, and only where nothing else can."""
    if not location.is_web:
        return []
    if zarr_format == 3:
        return list(
            ((location / "zarr.json").read_json().get("consolidated_metadata") or {}).get("metadata", ())
        )
    return list(map(posixpath.dirname, ((location / ".zmetadata").read_json() or {}).get("metadata", ())))


async def _members(group: Any, paths: Sequence[str]) -> dict[str, Any]:
    """Every node below a group, or the error of opening it. Zarr's own walk ends at the first error."""

    async def member(name: str) -> dict[str, Any]:
        path = posixpath.join(group.path, name)
        try:
            node = await group.getitem(name)
        except Exception as error:
            # A stray file is no node.
            return {} if isinstance(error, KeyError) and error.args == (name,) else {path: error}
        return {path: node, **(await _members(node, paths) if isinstance(node, zarr.AsyncGroup) else {})}

    if paths:
        names = {name for above, name in map(posixpath.split, paths) if above == group.path}
    else:
        names = {name async for name in group.store.list_dir(group.path)}
    found = await asyncio.gather(*map(member, filter(None, names - _DOCUMENTS)))
    return dict(sorted(item for some in found for item in some.items()))


def open_zarr(content: Content, options: ReadOptions) -> Container:
    location, arrays, faults = content.file, [], {}
    with reading(location, "Zarr"), warnings.catch_warnings():
        # Types and codecs outside the specification draw a warning each.
        warnings.simplefilter("ignore", UserWarning)
        is_group = (location / ".zgroup").exists() and not (location / "zarr.json").exists()
        is_group = is_group or ((location / "zarr.json").read_json() or {}).get("node_type") == "group"
        store = location.zarr_store(read_only=True)
        root: Any = (
            zarr.open_group(store, mode="r", use_consolidated=False)
            if is_group
            else zarr.open_array(store, mode="r")
        )
        version = root.metadata.zarr_format
        has_ranges = _serves_ranges(location, version, not is_group)
        if not is_group:
            return Container(
                location, [_variable(location, location.name.removesuffix(".zarr"), root, has_ranges)]
            )
        groups = {"": dict(root.attrs)}
        members = _members(
            zarr.AsyncGroup(root.metadata, root.store_path), _consolidated_paths(location, version)
        )
        for name, node in sync(members).items():
            if isinstance(node, Exception):
                faults[name] = fault_of(node, location / name, "Zarr")
            elif isinstance(node, zarr.AsyncGroup):
                groups[name] = dict(node.attrs)
            else:
                arrays.append(_variable(location, name, zarr.Array(node), has_ranges))
    return assembled(location, arrays, groups, faults)


def _variable(location: Location, name: str, array: Any, has_ranges: bool) -> Variable:
    files = ChunkFiles.of(location / array.path if array.path else location, array, may_lack_chunks=True)
    files = files and replace(files, has_ranges=has_ranges)
    cells = _ZarrCells(location, array.path, array.metadata.zarr_format, files, has_ranges)
    variable = zarr_variable(name, array, cells)
    chunks = variable.chunks if has_ranges else variable.chunks and (array.shards or array.chunks)
    return replace(variable, chunks=chunks, is_ranged=bool(files and files.is_ranged and array.ndim == 2))


def zarr_variable(name: str, array: Any, cells: Cells) -> Variable:
    attributes = dict(array.attrs)
    dims = attributes.pop(_XARRAY_DIMS, None)
    # xarray keeps its fill value in the metadata of Zarr 2, and as base64 in an attribute of Zarr 3.
    if dims is not None and array.metadata.zarr_format == 2 and array.metadata.fill_value is not None:
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    elif isinstance(fill := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        encoded = base64.b64decode(fill + "==")
        attributes["_FillValue"] = struct.unpack("<d", encoded)[0] if len(encoded) == 8 else float(fill)
    if array.dtype.kind == "b":
        attributes.pop("_FillValue", None)
    dims = dims or getattr(array.metadata, "dimension_names", None)
    return Variable(
        name,
        cells,
        array.shape,
        array.dtype,
        "in place",
        tuple(dims) if dims and all(dims) else None,
        array.chunks if math.prod(array.shape) else None,
        plain_attributes(attributes),
    )
