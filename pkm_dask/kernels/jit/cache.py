"""Compiled kernels on disk. Whatever goes wrong with that may cost time, and nothing else."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba as typed_numba
import numpy as np
from filelock import FileLock
from numpy.typing import DTypeLike

from pkm_dask.forking import in_forked_child
from pkm_dask.garbage import without_collecting
from pkm_dask.kernels.jit import internals
from pkm_dask.liveness import bounded_wait

# Its annotations leave out the configuration that is used here.
numba: Any = typed_numba
# Longer than any one kernel takes to compile.
_LOCK_SECONDS = 30.0

_compiled = set[np.dtype[Any]]()

# After filelock's import, whose own preparation for a fork would keep a compiling thread from finishing.
internals.fork_between_compilations()


def _source_digest(folder: Path) -> str:
    """Nothing from outside this folder is compiled into a kernel."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()[:12]


@functools.cache
def _cache_folder() -> Path | None:
    """Named after all the kernels' source, because Numba misses a change in a callee's file."""
    kernels = Path(__file__).parents[1]
    name = f"pkm-dask-{_source_digest(kernels)}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in filter(None, (numba.config.CACHE_DIR, kernels / "__pycache__", user_cache)):
        folder = Path(parent, name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


class _Turns:
    """Processes that fill one cache at once can corrupt it. Those that wait then find the work done."""

    def __init__(self, folder: Path) -> None:
        self._path, self.may_write = folder / "compile.lock", True
        self._make_lock()
        in_forked_child(self._make_lock)

    def _make_lock(self) -> None:
        """A `FileLock` serves only the process that made it."""
        self._lock = FileLock(self._path, timeout=_LOCK_SECONDS)

    @contextmanager
    def taken(self) -> Iterator[None]:
        """A process that once cannot get the lock goes on without it, and only reads the cache."""
        with ExitStack() as stack:
            try:
                if self.may_write:
                    with bounded_wait():
                        stack.enter_context(self._lock)
            except (OSError, NotImplementedError):
                self.may_write = False
            with without_collecting():
                yield


_turns = functools.cache(_Turns)


def _forgive_failures(dispatcher: Any, turns: _Turns) -> None:
    def forget() -> None:
        """An index must not name a file that was cut short, or that was meant for other types."""
        with suppress(OSError):
            if turns.may_write:
                os.unlink(internals.cache_index_path(dispatcher))

    def load_if_sound(load: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:
            forget()
            return None

    def save_if_possible(save: Callable[..., None], *arguments: Any) -> None:
        try:
            if turns.may_write:
                save(*arguments)
        except Exception:
            forget()

    internals.wrap_cache(dispatcher, load_if_sound, save_if_possible)


def cached(dispatcher: Any) -> Any:
    folder = _cache_folder()
    if folder is None:
        return dispatcher
    try:
        internals.cache_in(dispatcher, folder)
    except (OSError, RuntimeError):
        return dispatcher
    turns = _turns(folder)
    _forgive_failures(dispatcher, turns)
    internals.compile_within(dispatcher, turns.taken)
    return dispatcher


def _mark(dtype: DTypeLike) -> Path | None:
    """Numba's cache holds for one processor, and one version of Python and of itself."""
    target = internals.target_identity()
    build = hashlib.sha256(repr((target, sys.version_info[:2], numba.__version__)).encode()).hexdigest()[:12]
    return folder / f"{np.dtype(dtype)}-{build}" if (folder := _cache_folder()) else None


def mark_compiled(dtype: DTypeLike) -> None:
    _compiled.add(np.dtype(dtype))
    if mark := _mark(dtype):
        with suppress(OSError):
            mark.touch()


def is_compiled(dtype: DTypeLike) -> bool:
    """Whether the main kernels for this type of data are ready on this machine."""
    return np.dtype(dtype) in _compiled or ((mark := _mark(dtype)) is not None and os.path.exists(mark))
