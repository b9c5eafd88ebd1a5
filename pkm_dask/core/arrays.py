"""The type of every array, and the form in which kernels take their inputs."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


def frozen(array: Array) -> Array:
    """A read-only view. Numba compiles anew for read-only arguments, so inputs always arrive as such."""
    view = (array if array.flags.c_contiguous and array.flags.aligned else array.copy()).view()
    view.flags.writeable = False
    return view


def squares_fit(length: float, dtype: DTypeLike) -> bool:
    """Whether the type can hold the squares of lengths like this, with room to spare on both sides."""
    return np.dtype(dtype) != np.float32 or length == 0 or 1e-12 < length < 1e14
