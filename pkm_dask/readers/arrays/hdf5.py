"""HDF5, which also covers NetCDF 4 and MATLAB 7.3, and classic NetCDF."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.variable import Access, Variable, as_text, plain_attributes
from pkm_dask.readers.files import reading
from pkm_dask.readers.formats import Content
from pkm_dask.store.arrays import Region

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates")
# What NetCDF leaves in the cells of a float array that were never written.
_NETCDF_FILL = 9.969209968386869e36


def _access(content: Content) -> Access:
    return "copy" if content.spool is None else "copy here"


@contextmanager
def _open_hdf5(content: Content) -> Iterator[Any]:
    with reading(content.file, "HDF5"):
        if content.file.is_local and content.spool is None:
            with h5py.File(content.file.url, "r", locking=False) as root:
                yield root
        else:
            with content.open() as stream, h5py.File(stream, "r") as root:
                yield root


@dataclass(frozen=True)
class _Hdf5Cells:
    content: Content
    name: str
    is_transposed: bool

    def read(self, region: Region) -> NDArray[Any]:
        with _open_hdf5(self.content) as root:
            if self.is_transposed:
                return np.asarray(root[self.name][region[::-1]]).T
            return np.asarray(root[self.name][region])


def hdf5_variables(content: Content, *, is_matlab: bool = False) -> list[Variable]:
    variables: list[Variable] = []

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise InputError(
                f"{content.file} is a pandas HDFStore, which splits a table by type and pickles its names. "
                "Save the table as Parquet."
            )
        if isinstance(node, h5py.Dataset) and node.shape is not None and _holds_data(name, node):
            order = slice(None, None, -1 if is_matlab else 1)
            cells, chunks = _Hdf5Cells(content, name, is_matlab), node.chunks and node.chunks[order]
            shape, attributes = node.shape[order], _attributes(node)
            variables.append(
                Variable(name, cells, shape, node.dtype, _access(content), _dims(node), chunks, attributes)
            )

    with _open_hdf5(content) as root:
        root.visititems(visit)
    return variables


def _holds_data(name: str, node: Any) -> bool:
    is_sparse_part = "MATLAB_sparse" in node.parent.attrs or "indptr" in node.parent
    is_matlab_text = as_text(node.attrs.get("MATLAB_class", "")) in ("char", "cell", "string")
    is_bare = as_text(node.attrs.get("NAME", "")).startswith(_BARE_DIMENSION)
    return not (name.startswith("#") or is_sparse_part or is_matlab_text or is_bare)


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {}
    for name in node.attrs:
        # An attribute may have a type that h5py cannot convert.
        with suppress(OSError, TypeError):
            if name not in _BOOKKEEPING:
                attributes[name] = node.attrs[name]
    if node.dtype.kind == "f" and float(node.fillvalue) == _NETCDF_FILL:
        attributes.setdefault("_FillValue", _NETCDF_FILL)
    return plain_attributes(attributes)


def _dims(node: Any) -> tuple[str, ...] | None:
    if node.is_scale and node.ndim == 1:
        return (node.name.rsplit("/", 1)[-1],)
    names = tuple(dim[0].name.rsplit("/", 1)[-1] if len(dim) else dim.label for dim in node.dims)
    return names if all(names) else None


@dataclass(frozen=True)
class _ClassicCells:
    content: Content
    name: str
    is_text: bool

    def read(self, region: Region) -> NDArray[Any]:
        with _open_classic(self.content) as root:
            values = np.array(root.variables[self.name].data[region])
        # Classic NetCDF spreads each text along a last axis of characters.
        return np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0] if self.is_text else values


@contextmanager
def _open_classic(content: Content) -> Iterator[Any]:
    from scipy.io import netcdf_file

    with reading(content.file, "NetCDF"), content.open() as stream, netcdf_file(stream, mmap=True) as root:
        yield root


def classic_netcdf_variables(content: Content) -> list[Variable]:
    def describe(name: str, stored: Any) -> Variable:
        is_text = stored.typecode() == "c" and len(stored.shape) > 0
        axes = slice(None, -1 if is_text else None)
        attributes = plain_attributes(stored._attributes)
        if stored.typecode() in "fd":
            attributes.setdefault("_FillValue", _NETCDF_FILL)
        cells, dtype = _ClassicCells(content, name, is_text), stored.data.dtype
        dims = tuple(stored.dimensions[axes])
        return Variable(
            name, cells, tuple(stored.shape[axes]), dtype, _access(content), dims, None, attributes
        )

    with _open_classic(content) as root:
        return [describe(name, root.variables[name]) for name in root.variables]
