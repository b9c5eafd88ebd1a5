"""The one way in which kernels are compiled: serial, without the GIL, and cached where that is possible."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numba

from pkm_dask.errors import InputError
from pkm_dask.kernels.jit.cache import cached
from pkm_dask.kernels.jit.internals import new_dispatcher

F = TypeVar("F", bound=Callable[..., Any])


class _Disabled:
    """Stands for a kernel, so that importing the package and the work that needs no kernel still succeed."""

    def __call__(self, *_: Any) -> NoReturn:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but pkm-dask's kernels cannot run without being compiled. "
            "Unset it, and start again."
        )

    compile = __call__


def _compiled(function: F, *, link_only: bool = False, **options: bool) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _Disabled()
    dispatcher = new_dispatcher(function, link_only=link_only, **options)
    return dispatcher if link_only else cached(dispatcher)


def kernel(function: F) -> F:
    """Compile with arithmetic in the order written."""
    return _compiled(function)


def loop(function: F) -> F:
    """Compile a kernel that allocates nothing, without the reference counts that dominate short calls."""
    return _compiled(function, allocates=False)


def addressed(function: F, **options: bool) -> F:
    """A `kernel` that others call by its address. Python must not: it has no entry for that."""
    return _compiled(function, for_python=False, **options)


def addressed_loop(function: F) -> F:
    """An `addressed` kernel that allocates nothing."""
    return addressed(function, allocates=False)


def linked(function: F, **options: bool) -> F:
    """A `kernel` that only other kernels call, which is far quicker to compile."""
    return _compiled(function, for_python=False, link_only=True, **options)


def inner(function: F) -> F:
    """A `linked` kernel that allocates nothing."""
    return linked(function, allocates=False)


def inlined(function: F) -> F:
    """An `inner` loop that is called for every row, and so always becomes a part of its callers."""
    return linked(function, allocates=False, inline=True)
