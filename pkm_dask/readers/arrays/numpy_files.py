""".npy and .npz, read by byte ranges: nothing is mapped into memory, and nothing is unpickled."""

import math
import zipfile
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy
from numpy.typing import NDArray

from pkm_dask.engine.buffers import reusable
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.sparse import loaded_sparse, streamed_sparse
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.files import reading
from pkm_dask.readers.formats import Content
from pkm_dask.store.arrays import Region

_SPARSE_MEMBERS = {"data", "format", "shape"}
_SPARSE_NAME = "sparse matrix"


@dataclass(frozen=True)
class _NpyCells:
    content: Content
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_fortran: bool

    @cached_property
    def _unpacked(self) -> Content:
        return self.content.unpacked()

    def read(self, region: Region) -> NDArray[Any]:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.content.file} holds Python objects, and loading those can run code. "
                "Save the array with a numeric or string dtype."
            )
        shape, region = (self.shape[::-1], region[::-1]) if self.is_fortran else (self.shape, region)
        values = reusable(tuple(part.stop - part.start for part in region), self.dtype)
        content = self._unpacked
        with reading(content.file, "a .npy array"), content.open(exact=True) as stream:
            if values.size:
                self._fill(
                    stream, np.atleast_1d(values), self.offset, shape or (1,), region or (slice(0, 1),)
                )
        return values.T if self.is_fortran else values

    def _fill(
        self, stream: Any, out: NDArray[Any], offset: int, shape: tuple[int, ...], region: Region
    ) -> None:
        stride = math.prod(shape[1:]) * self.dtype.itemsize
        offset += region[0].start * stride
        if out.shape[1:] != shape[1:]:
            for index, part in enumerate(out):
                self._fill(stream, part, offset + index * stride, shape[1:], region[1:])
            return
        stream.seek(offset)
        if stream.readinto(out.reshape(-1).view(np.uint8).data) != out.nbytes:
            raise EOFError("it ends before its last row")


def _variable(name: str, content: Content) -> Variable:
    with reading(content.file, "a .npy array"), content.open(exact=True) as stream:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        shape, is_fortran, dtype = read_header(stream, max_header_size=1 << 20)
        cells = _NpyCells(content, stream.tell(), shape, dtype, is_fortran)
        if content.member is not None or content.spool is not None:
            return Variable(name, cells, shape, dtype, "copy here")
        if not dtype.hasobject and stream.seek(0, 2) < cells.offset + math.prod(shape) * dtype.itemsize:
            raise EOFError("it ends before its last row")
    return Variable(name, cells, shape, dtype, "copy" if is_fortran else "in place")


def npy_variables(content: Content) -> list[Variable]:
    return [_variable(content.file.name.split(".npy")[0], content)]


def npz_variables(content: Content) -> list[Variable]:
    def member(name: str) -> Variable:
        return _variable(name, replace(content, member=f"{name}.npy"))

    with reading(content.file, "a .npz archive"), content.open() as stream:
        with zipfile.ZipFile(stream) as archive:
            sizes = {entry.filename.removesuffix(".npy"): entry.file_size for entry in archive.infolist()}
        if not sizes.keys() >= _SPARSE_MEMBERS:
            return list(map(member, sizes))
        limits.check_loaded_size(content.file, member("format").size + member("shape").size)
        if member("format").read_whole().tolist() == "csr" and member("shape").shape == (2,):
            n_rows, n_features = map(int, member("shape").read_whole())
            return [streamed_sparse(_SPARSE_NAME, (n_rows, n_features), member, content.file)]
        limits.check_loaded_size(content.file, sum(sizes.values()))
        stream.seek(0)
        return [loaded_sparse(_SPARSE_NAME, scipy.sparse.load_npz(stream), content.file)]
