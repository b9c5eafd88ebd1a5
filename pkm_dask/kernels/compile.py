"""The one way in which kernels are compiled: serial, without the GIL, and cached where that is possible."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba as typed_numba
from filelock import FileLock
from numpy.typing import NDArray

# Its annotations leave out the options and the configuration that are used here.
numba: Any = typed_numba
Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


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


def _compile(function: F, **options: Any) -> F:
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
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
        with numba.core.compiler_lock.global_compiler_lock, _cache_lock(folder):
            return compile_unguarded(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


@functools.cache
def _cache_lock(folder: Path) -> FileLock:
    return FileLock(folder / "compile.lock")


def kernel(function: F) -> F:
    """Compile with arithmetic in the order written."""
    return _compile(function, fastmath=False)


def loop(function: F) -> F:
    """Compile a kernel that allocates nothing, without the reference counts that dominate short calls."""
    return _compile(function, fastmath=False, _nrt=False)


def inlined(function: F) -> F:
    """A `loop` that is called for every row, and so is compiled into its callers. Python cannot call it."""
    return _compile(function, fastmath=False, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def summing_loop(function: F) -> F:
    """Like `loop`, but sums may be reordered. The order is still the same on every run."""
    return _compile(function, fastmath=_REORDER, _nrt=False)


def frozen(array: Array) -> Array:
    """A read-only view. Numba compiles anew for read-only arguments, so inputs always arrive as such."""
    view = (array if array.flags.c_contiguous and array.flags.aligned else array.copy()).view()
    view.flags.writeable = False
    return view
