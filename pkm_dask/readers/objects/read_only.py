"""The caller's objects, made safe to read and to copy.

Dask pickles what it names or sends, and a store or a file that is unpickled opens again in its own mode.
"""

import io
import pickle
import sys
import threading
import zipfile
from collections.abc import Sequence
from typing import Any

import cloudpickle
import dask
from fsspec import AbstractFileSystem
from zarr.storage import ZipStore

from pkm_dask.readers.objects.python_input import is_a, is_xarray

# Their pickles are large, or stand for something alive, and hold no store.
_OPAQUE = {
    "numpy": ("ndarray",),
    "pandas": ("DataFrame", "Series", "Index"),
    "distributed": ("Future",),
    "zarr.storage": ("MemoryStore",),
}
_HANDLES = ("_thread", "h5py._hl", "netCDF4.", "rasterio.io")


class _UnfinishedZip(zipfile.ZipFile):
    """An archive that is being written has its directory only in the writer's memory."""

    def __init__(self, path: Any, entries: Sequence[zipfile.ZipInfo]) -> None:
        self._entries = entries
        super().__init__(path)

    def _RealGetContents(self) -> None:
        self.filelist = list(self._entries)
        self.NameToInfo = {entry.filename: entry for entry in self._entries}


class _ZipReader(ZipStore):
    """What a ``ZipStore`` that is for writing holds now."""

    def __init__(self, store: ZipStore) -> None:
        super().__init__(store.path.absolute(), mode="r")
        self._entries = None
        if store._is_open and (file := store._zf.fp):
            file.flush()
            self._entries = store._zf.infolist().copy()
        self._sync_open()

    def _sync_open(self) -> None:
        if self._entries is None:
            return super()._sync_open()
        self._lock, self._zf, self._is_open = (
            threading.RLock(),
            _UnfinishedZip(self.path, self._entries),
            True,
        )
        return None


def _must_stay(value: Any) -> bool:
    """A live handle has no pickle. Another process would find a file for writing locked, or write to it."""
    if type(value).__module__.startswith(_HANDLES):
        return True
    if is_a(value, "xarray.backends", "CachingFileManager"):
        return value._mode in ("w", "a", "r+", "x")
    return isinstance(value, AbstractFileSystem) and getattr(value, "mode", "r") in ("w", "a", "x")


class _Survey(cloudpickle.Pickler):
    """Pickles an object, but keeps its arrays and stores aside, and so sees all that a copy would open."""

    def __init__(self, values: Any) -> None:
        super().__init__(stream := io.BytesIO())
        self._stream, self._kept = stream, list[Any]()
        self._readers: dict[int, _ZipReader] = {}
        self._opaque = tuple(
            getattr(sys.modules[module], name)
            for module, names in _OPAQUE.items() if module in sys.modules for name in names
        )  # fmt: skip
        self.can_travel, self._is_whole = True, True
        try:
            self.dump(values)
        except Exception:
            # Each library has its own way to refuse.
            self.can_travel = self._is_whole = False

    def persistent_id(self, value: Any) -> int | None:
        if type(value).__module__ == "builtins":
            return None
        if isinstance(value, ZipStore) and value._zmode != "r":
            if id(value) not in self._readers:
                self._readers[id(value)] = _ZipReader(value)
            value = self._readers[id(value)]
        elif _must_stay(value):
            self.can_travel = False
        elif not isinstance(value, self._opaque):
            return None
        self._kept.append(value)
        return len(self._kept) - 1

    def copy(self) -> Any:
        """With a reader in the place of each ``ZipStore`` for writing. None if there is no such store."""
        if not (self._readers and self._is_whole):
            return None
        self._stream.seek(0)
        return _Copier(self._stream, self._kept).load()


class _Copier(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, kept: Sequence[Any]) -> None:
        super().__init__(stream)
        self._kept = kept

    def persistent_load(self, place: int) -> Any:
        return self._kept[place]


def read_only(values: Any) -> Any:
    """The object itself, unless copying it could empty a store. Then one that only reads that store."""
    is_lazy = dask.is_dask_collection(values) or is_a(values, "zarr", "Array") or is_xarray(values)
    copy = _Survey(values).copy() if is_lazy else None
    return values if copy is None else copy


def can_travel(values: Any) -> bool:
    """Whether other processes can read it, and without harm."""
    return _Survey(values).can_travel
