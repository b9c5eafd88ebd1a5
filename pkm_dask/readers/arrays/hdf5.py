"""HDF5, which also covers NetCDF 4, AnnData and MATLAB 7.3, and classic NetCDF."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.groups import assembled
from pkm_dask.readers.arrays.hdf5_links import BrokenLinkError, linked_files
from pkm_dask.readers.arrays.variable import Access, Variable, as_text, plain_attributes
from pkm_dask.readers.content import Content
from pkm_dask.readers.faults import fault_of
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.arrays import Region

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", *_NETCDF_MARKS)
# What NetCDF leaves in the cells that were never written, or were written masked. Bytes have too few
# values to spare one.
_NETCDF_FILLS = {
    **{f"i{size}": -(2 ** (8 * size - 1)) + 1 + (size == 8) for size in (2, 4, 8)},
    **{f"u{size}": 2 ** (8 * size) - 1 - (size == 8) for size in (2, 4, 8)},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}

# If it is installed, importing it gives HDF5 further filters, such as Zstandard and Blosc.
with suppress(ImportError):
    import hdf5plugin  # noqa: F401


def _access(content: Content) -> Access:
    return "copy" if content.spool is None else "copy here"


@contextmanager
def _open_hdf5(content: Content) -> Iterator[Any]:
    with reading(content.file, "HDF5"):
        if content.path:
            with h5py.File(content.file.url, "r", locking=False) as root:
                yield root
        else:
            with content.open() as stream, h5py.File(stream, "r") as root:
                yield root


@dataclass(frozen=True)
class _Hdf5Cells:
    content: Content
    name: str | bytes
    is_transposed: bool

    def read(self, region: Region) -> NDArray[Any]:
        with _open_hdf5(self.content) as root:
            try:
                linked_files(root[self.name], self.content.path)
            except BrokenLinkError as error:
                raise InputError(
                    f"Cannot read {as_text(self.name)} in {self.content.file}: {error}. Put the files that "
                    "it is made of where it names them, or save it as a plain array."
                ) from None
            try:
                values = np.asarray(root[self.name][region[::-1] if self.is_transposed else region])
            except OSError:
                _check_filters(root[self.name], self.content)
                raise
        return values.T if self.is_transposed else values


def _check_filters(node: Any, content: Content) -> None:
    plan = node.id.get_create_plist()
    for number, *_ in map(plan.get_filter, range(plan.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{node.name} in {content.file} needs the HDF5 filter {number}, which h5py lacks. "
                "Install hdf5plugin, or save the array with gzip."
            )


def open_hdf5(content: Content, options: ReadOptions) -> Container:
    variables: list[Variable] = []
    faults: dict[str, str] = {}
    is_matlab = content.format == "mat"

    def visit(path: str | bytes, node: Any) -> None:
        name = as_text(path)
        if "pandas_type" in node.attrs:
            raise InputError(
                f"{content.file} is a pandas HDFStore, which splits a table by type and pickles its names. "
                "Save the table as Parquet."
            )
        if isinstance(node, h5py.Group):
            groups[name] = _attributes(node)
        elif isinstance(node, h5py.Dataset) and node.shape is not None and _holds_data(name, node):
            try:
                dtype = node.dtype
            except (TypeError, ValueError) as error:
                faults[name] = fault_of(error, f"{name} in {content.file}", "HDF5")
                return
            order = slice(None, None, -1 if is_matlab else 1)
            cells, chunks = _Hdf5Cells(content, path, is_matlab), node.chunks and node.chunks[order]
            variable = Variable(
                name, cells, node.shape[order], dtype, _access(content), dims_of_dataset(node), chunks,
                attributes_of_dataset(node),
            )  # fmt: skip
            is_elsewhere = node.is_virtual or node.external
            variables.append(variable if is_elsewhere else replace(variable, file_bytes=size))

    with _open_hdf5(content) as root:
        groups, size = {"": _attributes(root)}, content.size
        root.visititems(visit)
    return assembled(content.file, variables, groups, faults)


def attributes_of_dataset(node: Any) -> dict[str, Any]:
    is_netcdf = "_NCProperties" in node.file.attrs or any(key in node.attrs for key in _NETCDF_MARKS)
    if is_netcdf or (node.dtype.kind == "f" and float(node.fillvalue) == _NETCDF_FILLS["f8"]):
        return with_default_fill(_attributes(node), node.dtype)
    return _attributes(node)


def _holds_data(name: str, node: Any) -> bool:
    is_matlab_text = as_text(node.attrs.get("MATLAB_class", "")) in ("char", "cell", "string")
    is_bare = as_text(node.attrs.get("NAME", "")).startswith(_BARE_DIMENSION)
    return not (name.startswith("#") or is_matlab_text or is_bare)


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {}
    for name in node.attrs:
        # An attribute may have a type that h5py cannot convert.
        with suppress(OSError, TypeError):
            if name not in _BOOKKEEPING:
                attributes[name] = node.attrs[name]
    return plain_attributes(attributes)


def with_default_fill(attributes: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    fill = _NETCDF_FILLS.get(dtype.str[1:])
    return attributes if fill is None else {"_FillValue": fill, **attributes}


def dims_of_dataset(node: Any) -> tuple[str, ...] | None:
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


def open_classic_netcdf(content: Content, options: ReadOptions) -> Container:
    def describe(name: str, stored: Any) -> Variable:
        is_text = stored.typecode() == "c" and len(stored.shape) > 0
        axes = slice(None, -1 if is_text else None)
        cells, dtype = _ClassicCells(content, name, is_text), stored.data.dtype
        attributes = with_default_fill(plain_attributes(stored._attributes), dtype)
        dims = tuple(stored.dimensions[axes])
        return Variable(
            name, cells, tuple(stored.shape[axes]), dtype, _access(content), dims, None, attributes
        )

    with _open_classic(content) as root:
        return Container(content.file, [describe(name, root.variables[name]) for name in root.variables])
