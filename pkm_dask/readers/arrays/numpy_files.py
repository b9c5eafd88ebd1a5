""".npy and .npz, of which nothing is ever unpickled."""

import math
import zipfile
from dataclasses import replace

import scipy.sparse
from numpy.lib import format as npy

from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.groups import assembled
from pkm_dask.readers.arrays.raw import RawCells, access_to
from pkm_dask.readers.arrays.sparse import loaded_sparse, streamed_sparse
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions

_SPARSE_MEMBERS = {"data", "format", "shape"}
_SPARSE_NAME = "sparse matrix"


def _variable(name: str, content: Content) -> Variable:
    with reading(content.file, "a .npy array"), content.open(exact=True) as stream:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        shape, is_fortran, dtype = read_header(stream, max_header_size=1 << 20)
        cells = RawCells(content, stream.tell(), shape, dtype, is_fortran)
        if access_to(content) == "copy here":
            return Variable(name, cells, shape, dtype, "copy here")
        if not dtype.hasobject and stream.seek(0, 2) < cells.offset + math.prod(shape) * dtype.itemsize:
            raise EOFError("it ends before its last row")
    return Variable(name, cells, shape, dtype, "copy" if is_fortran else "in place")


def open_npy(content: Content, options: ReadOptions) -> Container:
    return Container(content.file, [_variable(content.file.name.split(".npy")[0], content)])


def open_npz(content: Content, options: ReadOptions) -> Container:
    return assembled(content.file, _members(content), {})


def _members(content: Content) -> list[Variable]:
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
