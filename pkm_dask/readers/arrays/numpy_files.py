""".npy and .npz, of which nothing is ever unpickled."""

import functools
import io
import math
import threading
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import scipy.sparse
from numpy.lib import format as npy

from pkm_dask.forking import hold_across_fork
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
_MOST_HEADER_BYTES = 1 << 20
_PARSES = 20
_PARSING = threading.Lock()
hold_across_fork(_PARSING)


def _parsed(parse: Callable[[Any], Any], stream: Any) -> Any:
    """NumPy uses ``ast``, which in Python 3.11 raises ``SystemError`` if any other thread uses it too."""
    for _ in range(_PARSES):
        with suppress(SystemError):
            stream.seek(0)
            return parse(stream)
    stream.seek(0)
    return parse(stream)


@functools.lru_cache(maxsize=16)
def _described(header: bytes, is_first_version: bool) -> tuple[tuple[int, ...], bool, Any]:
    """The shape, whether the order is Fortran's, and the type. The files of a folder often share one."""
    parse = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    with _PARSING:
        return _parsed(lambda text: parse(text, max_header_size=_MOST_HEADER_BYTES), io.BytesIO(header))


def _header(stream: Any) -> tuple[tuple[int, ...], bool, Any]:
    """It is read before it is parsed, so that no thread waits for another's storage."""
    is_first_version = npy.read_magic(stream) == (1, 0)
    length = stream.read(2 if is_first_version else 4)
    text = stream.read(min(int.from_bytes(length, "little"), _MOST_HEADER_BYTES))
    return _described(length + text, is_first_version)


def _variable(name: str, content: Content) -> Variable:
    with reading(content.file, "a .npy array"), content.open(exact=True) as stream:
        shape, is_fortran, dtype = _header(stream)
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
        return [loaded_sparse(_SPARSE_NAME, _parsed(scipy.sparse.load_npz, stream), content.file)]
