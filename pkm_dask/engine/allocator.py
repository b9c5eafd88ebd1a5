"""Let a worker use freed memory again.

Dask's nanny has glibc return all but 64 KiB to the system at once. Every temporary array then comes as fresh
pages, and a sweep takes up to twice as long as in a plain process.
"""

import ctypes
import functools
import os
import platform

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_NANNYS_THRESHOLD = "65536"
# These are as far as glibc raises them by itself in a plain process.
_KEPT_BYTES, _LARGEST_IN_HEAP = 2**26, 2**25
# Larger arrays would leave holes in the heap that a small worker cannot afford.
_SHARE_OF_LIMIT = 128


@functools.cache
def keep_freed_memory(memory_limit: int | None) -> None:
    """It lasts as long as the process. A threshold that somebody has chosen stays as it is."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") != _NANNYS_THRESHOLD or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    affordable = memory_limit // _SHARE_OF_LIMIT if memory_limit else _LARGEST_IN_HEAP
    mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
    if "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        mallopt(_M_MMAP_THRESHOLD, min(affordable, _LARGEST_IN_HEAP))
    if affordable >= _LARGEST_IN_HEAP:
        # A thread's memory comes in heaps of this size. With less, it gives each back as soon as it is empty.
        mallopt(_M_TOP_PAD, _KEPT_BYTES)
