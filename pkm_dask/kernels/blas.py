"""Dask supplies the threads, so BLAS must not add its own. One thread also keeps the bits the same."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_guard = threading.Lock()
_holders = 0
_limit: Any = None


@functools.cache
def _controller() -> ThreadpoolController:
    # Numba multiplies through SciPy's BLAS, which the controller sees only once it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is for the whole process: the first task in sets it, and the last one out lifts it."""
    global _holders, _limit
    with _guard:
        if _holders == 0:
            _limit = _controller().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _guard:
            _holders -= 1
            if _holders == 0:
                _limit.restore_original_limits()
