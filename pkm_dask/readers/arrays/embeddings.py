"""safetensors, .fvecs and .bvecs: a short header and plain cells, so they are read in place, even from S3."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.raw import RawCells, access_to
from pkm_dask.readers.arrays.variable import Cells, RowCells, Variable
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.arrays import Region

_MOST_HEADER_BYTES = 100_000_000
_TENSOR_TYPES = {
    "BOOL": "?",
    "BF16": "<u2",
    **{
        f"{kind}{8 * size}": f"<{kind.lower()}{size}"
        for kind in "IUF"
        for size in (1, 2, 4, 8)
        if (kind, size) != ("F", 1)
    },
}
_COUNT = np.dtype("<i4")


@dataclass(frozen=True)
class _BrainFloats:
    """bfloat16 is the upper half of a float32."""

    halves: Cells

    def read(self, region: Region) -> NDArray[Any]:
        return np.left_shift(self.halves.read(region), 16, dtype=np.uint32).view(np.float32)


def open_safetensors(content: Content, options: ReadOptions) -> Container:
    with reading(content.file, "safetensors"), content.open(exact=True) as stream:
        length = int.from_bytes(stream.read(8), "little")
        if not 0 < length <= min(content.size - 8, _MOST_HEADER_BYTES):
            raise ValueError(f"it does not hold the header of {length:,} bytes that it claims")
        stream.seek(8)
        header = json.loads(stream.read(length))
        try:
            return Container(content.file, _tensors(content, 8 + length, header))
        except (AttributeError, KeyError, TypeError):
            raise ValueError("its header does not describe tensors") from None


def _tensors(content: Content, start: int, header: dict[str, Any]) -> list[Variable]:
    header.pop("__metadata__", None)
    ends = [0, *(end for span in sorted(entry["data_offsets"] for entry in header.values()) for end in span)]
    if ends[::2] != [*ends[1::2], content.size - start]:
        raise ValueError("its tensors do not fill it")
    return [_tensor(content, start, *item) for item in header.items()]


def _tensor(content: Content, start: int, name: str, entry: dict[str, Any]) -> Variable:
    shape, (first, end) = tuple(entry["shape"]), entry["data_offsets"]
    # A type that NumPy lacks is listed as bytes, and refused if it is chosen.
    dtype = np.dtype(_TENSOR_TYPES.get(entry["dtype"], "V1"))
    is_shape = all(type(size) is int and size >= 0 for size in shape)
    if not is_shape or (dtype.kind != "V" and math.prod(shape) * dtype.itemsize != end - first):
        raise ValueError(f"the shape of {name}, {shape}, does not fit its {end - first:,} bytes")
    cells: Cells = RawCells(content, start + first, shape, dtype)
    if entry["dtype"] == "BF16":
        cells, dtype = _BrainFloats(cells), np.dtype(np.float32)
    return Variable(name, cells, shape, dtype, access_to(content))


@dataclass(frozen=True)
class _CountedRows:
    """Each row starts with its length."""

    raw: RawCells
    dtype: np.dtype[Any]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        n_rows, row_bytes = self.raw.shape
        rows = self.raw.read((slice(start, min(stop, n_rows)), slice(0, row_bytes)))
        values = rows[:, _COUNT.itemsize :].view(self.dtype)
        if (odd := np.flatnonzero(rows[:, : _COUNT.itemsize].view(_COUNT) != values.shape[1])).size:
            raise InputError(
                f"{self.raw.content.file}, row {start + odd[0]} (counting from 0) does not have the "
                f"{values.shape[1]} numbers of the first. The file is damaged, or in another format."
            )
        return values


def open_vecs(content: Content, options: ReadOptions) -> Container:
    dtype = np.dtype("<f4" if content.format == "fvecs" else "u1")
    with reading(content.file, content.format), content.open(exact=True) as stream:
        width = int.from_bytes(stream.read(_COUNT.itemsize), "little", signed=True)
        row_bytes, size = _COUNT.itemsize + width * dtype.itemsize, content.size
        if width <= 0 or size % row_bytes:
            raise ValueError(f"its {size:,} bytes are not whole rows of the {width:,} numbers that it claims")
    raw = RawCells(content, 0, (size // row_bytes, row_bytes), np.dtype("u1"))
    cells = RowCells(_CountedRows(raw, dtype))
    return Container(
        content.file, [Variable("vectors", cells, (raw.shape[0], width), dtype, access_to(content))]
    )
