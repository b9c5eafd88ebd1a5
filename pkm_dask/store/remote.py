"""The storage behind a URL, through fsspec. A path is never a pattern, and passing failures are retried."""

import asyncio
import glob
import io
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.spec import AbstractBufferedFile
from zarr.abc.store import Store
from zarr.storage import FsspecStore, WrapperStore

from pkm_dask.errors import InputError
from pkm_dask.store.transient import await_patiently, patiently, transient_cause
from pkm_dask.store.urls import without_secrets

_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http", "sftp": "sftp", "ssh": "sftp"}
# Other processes change these stores, so a cached listing would mislead.
_UNCACHED = {"use_listings_cache": False}
_REQUESTS_AT_ONCE = 16
_TAKING_PATHS = ("info", "ls", "size")


def _without_own_retries(filesystem: Any) -> Any:
    """s3fs nests two loops round botocore's, so a server that is silent would cost ten minutes a request."""
    if "s3" in filesystem.protocol:
        filesystem.retries = 1
    return filesystem


def _open_filesystem(url: str) -> Any:
    scheme, shown = url.partition("://")[0] if "://" in url else "file", without_secrets(url)
    try:
        # The others hand every option on to a library that does not know this one.
        if fsspec.get_filesystem_class(scheme.rpartition("::")[2]).async_impl:
            return _without_own_retries(fsspec.core.url_to_fs(url, **_UNCACHED)[0])
        (filesystem := fsspec.core.url_to_fs(url)[0]).invalidate_cache()
    except ImportError as error:
        fix = f"install pkm-dask with its {_EXTRAS[scheme]} extra" if scheme in _EXTRAS else error
        raise InputError(f"Cannot open {shown}: {fix}.") from None
    except ValueError as error:
        raise InputError(f"Cannot open {shown}: {error}. Check the start of the URL.") from None
    return filesystem


class Storage:
    """It has the methods of an fsspec file system."""

    def __init__(self, url: str) -> None:
        self._url, self._shown = url, without_secrets(url)
        self._filesystem = patiently(self._shown, partial(_open_filesystem, url))

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._filesystem, name)

        def call(url: Any, *given: Any, **named: Any) -> Any:
            # Up to fsspec 2026.7, SFTP takes the whole URL for a path in these.
            path = self.path_of(url) if name in _TAKING_PATHS and not self._filesystem.async_impl else url
            return patiently(self._shown, partial(method, path, *given, **named))

        return call

    def path_of(self, url: str) -> str:
        """As listings give it."""
        return str(self._filesystem._strip_protocol(url)).rstrip("/")

    def kind(self, url: str) -> str | None:
        """None if it is absent. fsspec's `exists` and `isdir` would also say so if the storage is down."""
        try:
            return str(self.info(url)["type"])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def open(self, url: str, **settings: Any) -> Any:
        stream = patiently(self._shown, partial(self._filesystem.open, url, "rb", **settings))
        if not isinstance(stream, io.IOBase):
            # An SFTP file only looks like one of Python's: its `seek` gives no position.
            stream.close()
            stream = AbstractBufferedFile(self._filesystem, self.path_of(url), **settings)
        if fetch := getattr(getattr(stream, "cache", None), "fetcher", None):
            stream.cache.fetcher = lambda *span: patiently(self._shown, partial(fetch, *span))
        return stream

    def cat_ranges(self, urls: list[str], starts: list[int | None], ends: list[int | None]) -> list[Any]:
        """An error stands in the place of a range that cannot be read."""

        def fetch() -> list[Any]:
            found = list(self._filesystem.cat_ranges(urls, starts, ends, on_error="return"))
            for outcome in found:
                if isinstance(outcome, Exception) and transient_cause(outcome):
                    raise outcome
            return found

        return patiently(self._shown, fetch)

    def remove(self, url: str) -> None:
        """fsspec's `rm` expands patterns, even in a list. `rm_file` does not, but takes a request each."""
        paths = self.find(url)
        if plain := [path for path in paths if not glob.has_magic(path)]:
            self.rm(plain)
        if others := list(filter(glob.has_magic, paths)):
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
                list(pool.map(self.rm_file, others))

    def zarr_store(self, read_only: bool) -> Store:
        if self._filesystem.async_impl:
            store = FsspecStore.from_url(self._url, _UNCACHED, read_only=read_only)
            _without_own_retries(store.fs)
            return _PatientStore(store)
        # An SFTP connection serves one thread at a time.
        wrapped = AsyncFileSystemWrapper(self._filesystem, asynchronous=True, semaphore=asyncio.Semaphore())
        return _PatientStore(FsspecStore(wrapped, read_only, self.path_of(self._url)))


class _PatientStore(WrapperStore[FsspecStore]):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await await_patiently(self._place(key), partial(self._store.get, key, prototype, byte_range))

    async def set(self, key: str, value: Any) -> None:
        await await_patiently(self._place(key), partial(self._store.set, key, value))

    def _place(self, key: str) -> str:
        return without_secrets(f"{self._store.path}/{key}")
