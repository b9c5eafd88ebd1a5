"""Dask supplies the threads, so BLAS must not add its own. One thread also keeps the bits the same."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from pkm_dask.forking import hold_across_fork, in_forked_child

_guard = threading.Lock()
_holders = 0
_limit: Any = None


def _forget_holders() -> None:
    """They stay behind in the parent. If they had set the limit, the child's first task lifts it."""
    global _holders
    _holders = 0


hold_across_fork(_guard)
in_forked_child(_forget_holders)


@functools.cache
def _controller() -> ThreadpoolController:
    # Numba multiplies through SciPy's BLAS, which the controller sees only once it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


def _disown() -> None:
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


@contextmanager
def _in_control() -> Iterator[None]:
    """threadpoolctl 3.8 silently ignores every thread but the first that set the limit of OpenBLAS."""
    with _guard:
        _disown()
        try:
            yield
        finally:
            _disown()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Every task sets the limit, since some libraries keep one for each thread. The last one out lifts it."""
    global _holders, _limit
    with _in_control():
        limit = _controller().limit(limits=1)
        if _limit is None:
            _limit = limit
        _holders += 1
    try:
        yield
    finally:
        with _in_control():
            _holders -= 1
            if _holders == 0:
                _limit.restore_original_limits()
                _limit = None
