"""The one way in which kernels are compiled: serial, without the GIL, and cached where that is possible."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba as typed_numba

from pkm_dask.kernels.jit.cache import cached
from pkm_dask.kernels.jit.internals import LinkOnly, Outermost

# Its annotations leave out the options and the configuration that are used here.
numba: Any = typed_numba
F = TypeVar("F", bound=Callable[..., Any])


def _dispatcher(function: F, **options: Any) -> Any:
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    if not numba.config.DISABLE_JIT:
        # Numba would compile once more for each constant argument. LLVM finds the constants anyway.
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda kinds, named: resolve(
            tuple(map(numba.types.unliteral, kinds)), named
        )
    return dispatcher


def kernel(function: F) -> F:
    """Compile with arithmetic in the order written."""
    return cached(_dispatcher(function, pipeline_class=Outermost))


def loop(function: F) -> F:
    """Compile a kernel that allocates nothing, without the reference counts that dominate short calls."""
    return cached(_dispatcher(function, _nrt=False, pipeline_class=Outermost))


def addressed(function: F, **options: Any) -> F:
    """A `kernel` that others call by its address. Python must not: it has no entry for that."""
    return cached(_dispatcher(function, no_cpython_wrapper=True, pipeline_class=Outermost, **options))


def addressed_loop(function: F) -> F:
    """An `addressed` kernel that allocates nothing."""
    return addressed(function, _nrt=False)


def linked(function: F, **options: Any) -> F:
    """A `kernel` that only other kernels call, which is far quicker to compile."""
    return _dispatcher(function, no_cpython_wrapper=True, pipeline_class=LinkOnly, **options)


def inner(function: F) -> F:
    """A `linked` kernel that allocates nothing."""
    return linked(function, _nrt=False)


def inlined(function: F) -> F:
    """An `inner` loop that is called for every row, and so always becomes a part of its callers."""
    return linked(function, _nrt=False, forceinline=True)
