"""What identifies the rows of an array, decoded: a time is a time, and not a count of days."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.readers.arrays.variable import ArrayRows
from pkm_dask.store.dataset import Grid

_CODING = ("units", "calendar", "scale_factor", "add_offset", "dtype")


def decoded(values: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """The dates of a calendar that NumPy lacks are objects. Units that name no time leave the numbers."""
    coding = {key: attributes[key] for key in _CODING if key in attributes}
    if values.dtype.kind not in "iuf" or not (
        " since " in str(coding.get("units")) or set(coding) - {"units"}
    ):
        return values
    import xarray

    encoded = xarray.Dataset({"values": ("step", values.ravel(), coding)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return xarray.decode_cf(encoded)["values"].to_numpy().reshape(values.shape)
        except (ValueError, OverflowError):
            return values


@dataclass(frozen=True)
class Keys:
    """An array with a value for each row."""

    rows: ArrayRows
    attributes: Mapping[str, Any]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return decoded(self.rows.read(start, stop)[:, 0], self.attributes)


@dataclass(frozen=True)
class _Repeated:
    """A coordinate, for each cell of a grid."""

    values: NDArray[Any]
    axes: tuple[int, ...]
    shape: tuple[int, ...]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        steps = np.unravel_index(np.arange(start, stop), self.shape)
        return self.values[tuple(steps[axis] for axis in self.axes)]


def grid_keys(grid: Grid) -> dict[str, RowReader]:
    """Each dimension's coordinate. One that has none is counted, and brings those that run along it."""
    keys: dict[str, RowReader] = {
        dim: _Repeated(np.arange(size), (axis,), grid.shape)
        for axis, (dim, size) in enumerate(zip(grid.dims, grid.shape, strict=True))
    }
    for name, coordinate in grid.coords.items():
        if coordinate.dims and (name in grid.dims or not set(coordinate.dims) <= set(grid.coords)):
            axes = tuple(map(grid.dims.index, coordinate.dims))
            keys[name] = _Repeated(decoded(coordinate.values, coordinate.attributes), axes, grid.shape)
    return keys
