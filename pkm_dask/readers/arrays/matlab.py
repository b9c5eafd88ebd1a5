"""MATLAB files. Up to version 7 SciPy loads them whole; version 7.3 is HDF5."""

import math
import os
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.sparse import loaded_sparse
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.location import Location

_TRIAL = "import io, sys, scipy.io; scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))"
_ITEM_BYTES = {
    "single": 4,
    "int32": 4,
    "uint32": 4,
    "int16": 2,
    "uint16": 2,
    "int8": 1,
    "uint8": 1,
    "logical": 1,
}


def open_mat(content: Content, options: ReadOptions) -> Container:
    with reading(content.file, "a MATLAB file"), content.open() as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            from pkm_dask.readers.arrays.hdf5 import open_hdf5

            return open_hdf5(content, options)
        limits.check_loaded_size(content.file, stream.seek(0, 2))
        stream.seek(0)
        dense = [(shape, kind) for _, shape, kind in scipy.io.whosmat(stream) if kind != "sparse"]
        limits.check_loaded_size(
            content.file, sum(math.prod(shape) * _ITEM_BYTES.get(kind, 8) for shape, kind in dense)
        )
        stream.seek(0)
        _try_in_another_process(stream.read())
        stream.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = scipy.io.loadmat(stream)
        variables = [
            found
            for name, value in loaded.items()
            if name[:2] != "__"
            for found in _inside(name, value, content.file)
        ]
    return Container(content.file, variables)


def _try_in_another_process(contents: bytes) -> None:
    """SciPy trusts the file's type tags, and a corrupt one crashes the process that reads it."""
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], input=contents, capture_output=True)
    if os.name == "posix" and trial.returncode == -signal.SIGKILL:
        raise MemoryError
    # After an ordinary exception the status is 1, and the real load raises it again.
    if trial.returncode not in (0, 1):
        raise ValueError("its contents crash the reader")


def _inside(name: str, value: Any, file: Location) -> Iterator[Variable]:
    """The arrays of a variable: itself, or the fields of a structure."""
    if scipy.sparse.issparse(value):
        yield loaded_sparse(name, value, file)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            yield from _inside(f"{name}.{field}", value[field].item(), file)
    elif value.dtype.hasobject:
        if all(np.size(cell) <= 1 for cell in value.flat):
            texts = [str(cell.item()) if np.size(cell) else "" for cell in value.flat]
            yield Variable.loaded(name, np.array(texts, object))
    else:
        # MATLAB has no vectors, only matrices of one row or one column.
        yield Variable.loaded(name, value.ravel() if value.ndim == 2 and 1 in value.shape else value)
