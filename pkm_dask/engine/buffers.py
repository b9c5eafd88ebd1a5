"""Arrays whose memory is used again. A block's fresh pages cost more than reading the block into them."""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from pkm_dask.core.arrays import Array

_POOLED_BYTES = range(2**20, 2**26 + 1)
_free: deque[Array] = deque(maxlen=3)


def reusable(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Like ``np.empty``. Its memory returns to the pool once no view of it is left."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size not in _POOLED_BYTES:
        return np.empty(shape, dtype)
    memory = None
    with suppress(IndexError):
        while memory is None or len(memory) != size:
            memory = _free.pop()
    if memory is None or len(memory) != size:
        memory = np.empty(size, np.uint8)
    # Through a memoryview, views refer to the lease and not to the memory behind it.
    lease = np.frombuffer(memory.data, dtype)
    weakref.finalize(lease, _free.append, memory).atexit = False
    return lease.reshape(shape)


def release_buffers() -> None:
    _free.clear()
