"""Zarr 2 and 3 stores that others wrote. An absent chunk is legal there, and reads as the fill value."""

import base64
import math
import struct
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.groups import assembled
from pkm_dask.readers.arrays.variable import Cells, Variable, plain_attributes
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.arrays import Region
from pkm_dask.store.chunks import ChunkFiles
from pkm_dask.store.location import Location

_XARRAY_DIMS = "_ARRAY_DIMENSIONS"


@dataclass(frozen=True)
class _ZarrCells:
    store: Location
    path: str
    zarr_format: Any
    files: ChunkFiles | None

    def read(self, region: Region) -> NDArray[Any]:
        with reading(self.store, "Zarr"):
            if self.files and region[1:] == tuple(slice(0, size) for size in self.files.shape[1:]):
                return self.files.read(region[0].start, region[0].stop)
            store = self.store.zarr_store(read_only=True)
            array = zarr.open_array(store, path=self.path, mode="r", zarr_format=self.zarr_format)
            if "pickle" in str(array.metadata.to_dict().get("filters")) + str(array.compressors).lower():
                raise InputError(
                    f"{self.store} holds pickles, which can run code. Save it with another codec."
                )
            return np.asarray(array[region])


def open_zarr(content: Content, options: ReadOptions) -> Container:
    location = content.file
    with reading(location, "Zarr"), warnings.catch_warnings():
        # Stray files in a store, such as .DS_Store, draw a warning each.
        warnings.simplefilter("ignore", UserWarning)
        store = location.zarr_store(read_only=True)
        root = zarr.open(store, mode="r")
        if isinstance(root, zarr.Array):
            return Container(location, [_variable(location, location.name.removesuffix(".zarr"), root)])
        # Consolidated metadata may be out of date. It gives only the names, and only where nothing else can.
        version = root.metadata.zarr_format
        root = zarr.open_group(store, mode="r", zarr_format=version, use_consolidated=False)
        if location.is_web:
            listed = zarr.open_group(store, mode="r", zarr_format=version)
            members = [(name, root[name]) for name in sorted(dict(listed.members(max_depth=None)))]
        else:
            members = sorted(root.members(max_depth=None), key=lambda member: member[0])
        arrays = [_variable(location, name, node) for name, node in members if isinstance(node, zarr.Array)]
        groups = {
            name: dict(node.attrs) for name, node in [("", root), *members] if isinstance(node, zarr.Group)
        }
    return assembled(location, arrays, groups)


def _variable(location: Location, name: str, array: Any) -> Variable:
    files = ChunkFiles.of(location / array.path if array.path else location, array, may_lack_chunks=True)
    variable = zarr_variable(name, array, _ZarrCells(location, array.path, array.metadata.zarr_format, files))
    return replace(variable, is_ranged=bool(files and files.is_ranged and array.ndim == 2))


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
