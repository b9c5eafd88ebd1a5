"""The type of every array, and the form in which kernels take their inputs."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def frozen(array: Array) -> Array:
    """A read-only view. Numba compiles anew for read-only arguments, so inputs always arrive as such."""
    view = (array if array.flags.c_contiguous and array.flags.aligned else array.copy()).view()
    view.flags.writeable = False
    return view
