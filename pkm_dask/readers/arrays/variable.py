"""One array of a container, and its cells as rows."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.readers import limits
from pkm_dask.readers.outcome import compute_type
from pkm_dask.store.arrays import Region
from pkm_dask.store.location import Location

Access = Literal["in place", "copy", "copy here"]
"""Fast to sweep where it is; readable by workers but slow; or readable by this process alone."""


class Cells(Protocol):
    def read(self, region: Region) -> NDArray[Any]:
        """The region has a slice with both ends for each axis."""


def unmasked(values: NDArray[Any]) -> NDArray[Any]:
    return np.ma.filled(values.astype(compute_type(values.dtype)), np.nan)


@dataclass(frozen=True)
class Loaded:
    values: Any
    """Any array that can be sliced. It is made dense a region at a time, and a mask becomes NaN."""

    def read(self, region: Region) -> NDArray[Any]:
        is_whole = region == tuple(slice(0, size) for size in self.values.shape) and hasattr(
            self.values, "todense"
        )
        values = self.values if is_whole else self.values[region]
        if isinstance(values, np.ma.MaskedArray):
            return unmasked(values)
        return np.asarray(values.todense() if hasattr(values, "todense") else values)


@dataclass(frozen=True)
class RowCells:
    """A matrix that is read by whole rows."""

    rows: RowReader

    def read(self, region: Region) -> NDArray[Any]:
        return self.rows.read(region[0].start, region[0].stop)[:, region[1]]


@dataclass(frozen=True)
class Variable:
    name: str
    cells: Cells
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    access: Access
    dims: tuple[str, ...] | None = None
    chunks: tuple[int, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Plain Python values."""
    is_ranged: bool = False
    """Whether part of a chunk costs only its own bytes."""
    coordinates: Mapping[int, str] = field(default_factory=dict)
    """The arrays that name the steps of its axes, where their dimensions do not tell."""
    file_bytes: int | None = None
    """The size of its file, if the format lets a small file claim a large array."""

    @classmethod
    def loaded(cls, name: str, values: Any, **more: Any) -> "Variable":
        return cls(name, Loaded(values), tuple(values.shape), values.dtype, "copy here", **more)

    def __str__(self) -> str:
        sizes = [f"{dim}: {size}" for dim, size in zip(self.dims or (), self.shape, strict=False)]
        return f"{self.name} ({' x '.join(sizes or map(str, self.shape)) or 'one value'})"

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check_size(self, file: Location) -> None:
        if self.file_bytes is not None:
            limits.check_claim(file, self, self.size * self.dtype.itemsize, self.file_bytes)

    def read_whole(self) -> NDArray[Any]:
        return as_native(self.cells.read(tuple(slice(0, size) for size in self.shape)))


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_native(values: NDArray[Any]) -> NDArray[Any]:
    """Text of any kind as ``str`` objects, and numbers in this machine's byte order."""
    values = np.asarray(values)
    if values.dtype.kind in "OSTU":
        # Only text of a fixed width is padded.
        padding = " " * (values.dtype.kind in "SU")
        texts = [as_text(value).rstrip(padding) for value in values.flat]
        return np.array(texts, object).reshape(values.shape)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def plain_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Those that JSON can hold."""
    plain = {}
    for name, value in attributes.items():
        values = np.asarray(value) if not isinstance(value, dict | list) else np.asarray(value, object)
        items = [as_text(item) if isinstance(item, bytes) else item for item in values.ravel().tolist()]
        if items and all(isinstance(item, str | int | float) for item in items):
            plain[name] = items[0] if len(items) == 1 else items
    return plain


def _numbers(variable: Variable, *names: str) -> list[float]:
    found = [np.ravel(variable.attributes.get(name, [])).tolist() for name in names]
    return [value for values in found for value in values if isinstance(value, int | float)]


@dataclass(frozen=True)
class Decoding:
    """The CF conventions for masked and packed values."""

    fills: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    is_unsigned: bool = False
    least: float | None = None
    most: float | None = None

    @classmethod
    def of(cls, variable: Variable) -> "Decoding":
        if not variable.is_numeric:
            return cls()
        fills = [fill for fill in _numbers(variable, "_FillValue", "missing_value") if not math.isnan(fill)]
        scale, offset = (
            (*_numbers(variable, "scale_factor"), 1.0)[0],
            (*_numbers(variable, "add_offset"), 0.0)[0],
        )
        is_unsigned = (
            str(variable.attributes.get("_Unsigned")).lower() == "true" and variable.dtype.kind == "i"
        )

        def bounds(name: str) -> list[Any]:
            """As for netCDF4, they count only if the array's type holds them: others are in other units."""
            given = _numbers(variable, name)
            with np.errstate(all="ignore"):
                held = np.array(given).astype(variable.dtype.newbyteorder("="))
            shown = held.view(f"u{held.itemsize}") if is_unsigned else held
            return shown.tolist() if given in (held.tolist(), shown.tolist()) else []

        ends = bounds("valid_range")
        if len(ends) != 2:
            ends = [next(iter(bounds(name)), None) for name in ("valid_min", "valid_max")]
        return cls(tuple(fills), scale, offset, is_unsigned, *ends)

    def compute_type(self, stored: np.dtype[Any]) -> str:
        return compute_type(self.apply(np.zeros(0, stored)).dtype)

    def apply(self, stored: NDArray[Any]) -> NDArray[Any]:
        masks = [np.ma.getmaskarray(stored)] if np.ma.is_masked(stored) else []
        stored = as_native(stored)
        if stored.dtype.kind == "b":
            stored = stored.astype(np.uint8)
        elif stored.dtype.kind == "f" and stored.itemsize > 8:
            stored = stored.astype(np.float64)
        values = packed = stored.view(f"u{stored.itemsize}") if self.is_unsigned else stored
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.float64) * self.scale + self.offset
        # A float32 array holds its fill value rounded.
        with np.errstate(over="ignore"):
            masks += [packed == fill for fill in self.fills]
        masks += [stored == fill for fill in self.fills if self.is_unsigned]
        masks += [] if self.least is None else [packed < self.least]
        masks += [] if self.most is None else [packed > self.most]
        if masks:
            values = values.astype(compute_type(values.dtype))
            np.putmask(values, functools.reduce(np.logical_or, masks), np.nan)
        return values


def boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Region]:
    """The few rectangles that cover a range of an array flattened in C order."""
    if start >= stop:
        return
    if len(shape) == 1:
        yield (slice(start, stop),)
        return
    inner = math.prod(shape[1:])
    first, last = -(-start // inner), stop // inner

    def within(index: int, low: int, high: int) -> Iterator[Region]:
        for box in boxes(shape[1:], low - index * inner, high - index * inner):
            yield (slice(index, index + 1), *box)

    if first > last:
        yield from within(last, start, stop)
        return
    yield from within(first - 1, start, first * inner)
    if first < last:
        yield (slice(first, last), *(slice(0, size) for size in shape[1:]))
    yield from within(last, last * inner, stop)


@dataclass(frozen=True)
class ArrayRows:
    """Shape (rows, features). The rows run over every axis but that of the features."""

    cells: Cells
    shape: tuple[int, ...]
    feature_axis: int | None
    """Without one, each cell is a row."""
    decoding: Decoding

    @property
    def row_shape(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.shape) if axis != self.feature_axis)

    @property
    def width(self) -> int:
        return 1 if self.feature_axis is None else self.shape[self.feature_axis]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        stop = min(stop, math.prod(self.row_shape))
        if start >= stop:
            return np.empty((0, self.width)) if 0 in self.shape else self.read(0, 1)[:0]
        parts = [self._read_box(box) for box in boxes(self.row_shape, start, stop)]
        return self.decoding.apply(
            np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)
        )

    def _read_box(self, box: Region) -> NDArray[Any]:
        if (axis := self.feature_axis) is None:
            return self.cells.read(box).reshape(-1, 1)
        values = self.cells.read((*box[:axis], slice(0, self.width), *box[axis:]))
        return np.moveaxis(values, axis, -1).reshape(-1, self.width)
