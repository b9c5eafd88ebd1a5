"""An array whose cells lie one after another in a file. It is read by byte ranges, and never mapped."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.engine.buffers import reusable
from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.variable import Access
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.store.arrays import Region


def access_to(content: Content) -> Access:
    return "in place" if content.member is None and content.spool is None else "copy here"


@dataclass(frozen=True)
class RawCells:
    content: Content
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_fortran: bool = False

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
        with reading(content.file, content.format), content.open(exact=True) as stream:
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
