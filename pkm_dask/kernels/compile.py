"""The one way in which kernels are compiled: serial, without the GIL, and cached where that is possible."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba as typed_numba
import numpy as np
from filelock import FileLock
from numpy.typing import DTypeLike, NDArray

from pkm_dask.garbage import without_collecting
from pkm_dask.kernels.linking import LinkOnly, Outermost

# Its annotations leave out the options and the configuration that are used here.
numba: Any = typed_numba
Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

_compiled = set[np.dtype[Any]]()


@functools.cache
def _cache_folder() -> Path | None:
    """Named after all the kernels' source, because Numba misses a change in a callee's file."""
    here = Path(__file__).parent
    source = b"".join(path.read_bytes() for path in sorted(here.glob("*.py")))
    name = f"pkm-dask-{hashlib.sha256(source).hexdigest()[:12]}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in filter(None, (numba.config.CACHE_DIR, here / "__pycache__", user_cache)):
        folder = Path(parent, name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _dispatcher(function: F, **options: Any) -> Any:
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    if not numba.config.DISABLE_JIT:
        # Numba would compile once more for each constant argument. LLVM finds the constants anyway.
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda kinds, named: resolve(
            tuple(map(numba.types.unliteral, kinds)), named
        )
    return dispatcher


def _cached(dispatcher: Any) -> Any:
    folder = _cache_folder()
    if folder is None or numba.config.DISABLE_JIT:
        return dispatcher
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = configured
    compile_unguarded = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        # Processes that fill one cache at once can corrupt it. Those that wait then find the work done.
        with numba.core.compiler_lock.global_compiler_lock, _cache_lock(folder), without_collecting():
            return compile_unguarded(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


@functools.cache
def _cache_lock(folder: Path) -> FileLock:
    return FileLock(folder / "compile.lock")


def kernel(function: F) -> F:
    """Compile with arithmetic in the order written."""
    return _cached(_dispatcher(function, pipeline_class=Outermost))


def loop(function: F) -> F:
    """Compile a kernel that allocates nothing, without the reference counts that dominate short calls."""
    return _cached(_dispatcher(function, _nrt=False, pipeline_class=Outermost))


def addressed(function: F, **options: Any) -> F:
    """A `kernel` that others call by its address. Python must not: it has no entry for that."""
    return _cached(_dispatcher(function, no_cpython_wrapper=True, pipeline_class=Outermost, **options))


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


def _mark(dtype: DTypeLike) -> Path | None:
    """Numba's cache holds for one processor, and one version of Python and of itself."""
    target = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    build = hashlib.sha256(repr((target, sys.version_info[:2], numba.__version__)).encode()).hexdigest()[:12]
    return folder / f"{np.dtype(dtype)}-{build}" if (folder := _cache_folder()) else None


def mark_compiled(dtype: DTypeLike) -> None:
    _compiled.add(np.dtype(dtype))
    if mark := _mark(dtype):
        with suppress(OSError):
            mark.touch()


def is_compiled(dtype: DTypeLike) -> bool:
    """Whether the main kernels for this type of data are ready on this machine."""
    return np.dtype(dtype) in _compiled or ((mark := _mark(dtype)) is not None and mark.exists())


def frozen(array: Array) -> Array:
    """A read-only view. Numba compiles anew for read-only arguments, so inputs always arrive as such."""
    view = (array if array.flags.c_contiguous and array.flags.aligned else array.copy()).view()
    view.flags.writeable = False
    return view
