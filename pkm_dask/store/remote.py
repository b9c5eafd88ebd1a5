"""The storage behind a URL, through fsspec. A path is never a pattern, and passing failures are retried."""

import asyncio
import glob
import io
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import fsspec
from fsspec.callbacks import Callback
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.spec import AbstractBufferedFile
from fsspec.utils import infer_storage_options
from zarr.abc.store import Store
from zarr.storage import FsspecStore, WrapperStore

from pkm_dask.engine.executor import groups_of
from pkm_dask.errors import InputError, RefusedError
from pkm_dask.store import s3
from pkm_dask.store.fences import require_leases
from pkm_dask.store.transient import await_patiently, patiently, status_of, storage_failure, transient_cause
from pkm_dask.store.urls import without_secrets

T = TypeVar("T")
TRIAL = ".pkm-trial"
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http", "sftp": "sftp", "ssh": "sftp"}
# Other processes change these stores, so a cached listing would mislead.
_UNCACHED = {"use_listings_cache": False}
_REQUESTS_AT_ONCE, _COPIES_AT_ONCE = 16, 256
_COPY_SECONDS, _COPY_POLL_SECONDS = 300.0, 0.5
_TAKING_PATHS = ("info", "ls", "size")


def _without_own_retries(filesystem: Any) -> Any:
    """s3fs nests two loops round botocore's, so a server that is silent would cost ten minutes a request."""
    if s3.is_s3(filesystem):
        filesystem.retries = 1
    return filesystem


def _checking_host_keys(url: str) -> dict[str, Any]:
    """fsspec's options for any link of the URL that goes over SSH."""
    options = {}
    for link in url.split("::"):
        if link.startswith(("sftp://", "ssh://")):
            from pkm_dask.store.host_keys import KnownHost

            parts = infer_storage_options(url[url.index(link) :])
            server = KnownHost(parts.get("host", "").lower(), parts.get("port"))
            options[parts["protocol"]] = {"transport_factory": server}
    return options


def _open_filesystem(url: str, **options: Any) -> Any:
    scheme, shown = url.partition("://")[0] if "://" in url else "file", without_secrets(url)
    try:
        # The others hand every option on to a library that does not know this one.
        is_async = fsspec.get_filesystem_class(scheme.rpartition("::")[2]).async_impl
        options |= _checking_host_keys(url) | (_UNCACHED if is_async else {})
        filesystem = fsspec.core.url_to_fs(url, **options)[0]
    except ImportError as error:
        fix = f"install pkm-dask with its {_EXTRAS[scheme]} extra" if scheme in _EXTRAS else error
        raise InputError(f"Cannot open {shown}: {fix}.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"Cannot open {shown}: {error}. Check the start of the URL.") from None
    if not is_async:
        filesystem.invalidate_cache()
    return _without_own_retries(filesystem)


@contextmanager
def _naming_refusals(filesystem: Any, action: str, url: str) -> Iterator[None]:
    """The action is one of `s3.RIGHTS`."""
    try:
        yield
    except Exception as error:
        is_s3, shown = s3.is_s3(filesystem), without_secrets(url)
        # gcsfs keeps no status for a 403.
        is_refusal = (
            isinstance(error, PermissionError)
            or status_of(error) == 403
            or str(error).startswith("Forbidden")
        )
        if not is_refusal or (action == "read" and not is_s3):
            raise
        if action == "read" and filesystem.anon:
            raise PermissionError(
                f"Credentials are missing, and {shown} is not public or not there. {s3.GIVE_CREDENTIALS}"
            ) from None
        right = s3.RIGHTS[action] if is_s3 else f"the permission to {action}"
        refusal = (
            f"The storage refused to {action} {shown}: {without_secrets(str(error)).rstrip('.')}. "
            f"The credentials need {right} there"
        )
        raise (PermissionError(refusal) if action == "read" else RefusedError(f"{refusal}.")) from None


class Storage:
    """It has the reading methods of an fsspec file system. Changes go through its own methods."""

    def __init__(self, url: str) -> None:
        self._url, self._shown = url, without_secrets(url)
        opening = partial(_open_filesystem, url)
        self.is_anonymous = url.startswith(("s3://", "s3a://")) and patiently(
            self._shown, partial(s3.lacks_credentials, opening, url)
        )
        """Whether no credentials were found. What is public is then read, and nothing is written."""
        self._signing = {"anon": True} if self.is_anonymous else {}
        self._filesystem = patiently(self._shown, partial(opening, **self._signing))

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._filesystem, name)

        def call(url: Any, *given: Any, **named: Any) -> Any:
            # Up to fsspec 2026.7, SFTP takes the whole URL for a path in these.
            path = self.path_of(url) if name in _TAKING_PATHS and not self._filesystem.async_impl else url
            return self._read(partial(method, path, *given, **named))

        return call

    def _read(self, request: Callable[[], T]) -> T:
        with _naming_refusals(self._filesystem, "read", self._url):
            return patiently(self._shown, request)

    def _change(self, action: str, url: str, request: Callable[[], T]) -> T:
        """The lease is looked at before every attempt, since it may run out during an outage."""

        def attempt() -> T:
            require_leases(url)
            return request()

        self.require_credentials()
        with _naming_refusals(self._filesystem, action, url):
            return patiently(self._shown, attempt)

    def require_credentials(self) -> None:
        if self.is_anonymous:
            raise RefusedError(f"Cannot write {self._shown}: credentials are missing. {s3.GIVE_CREDENTIALS}.")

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
        stream = self._read(partial(self._filesystem.open, url, "rb", **settings))
        if not isinstance(stream, io.IOBase):
            # An SFTP file only looks like one of Python's: its `seek` gives no position.
            stream.close()
            stream = AbstractBufferedFile(self._filesystem, self.path_of(url), **settings)
        if fetch := getattr(getattr(stream, "cache", None), "fetcher", None):
            stream.cache.fetcher = lambda *span: self._read(partial(fetch, *span))
        return stream

    def cat_ranges(self, urls: list[str], starts: list[int | None], ends: list[int | None]) -> list[Any]:
        """An error stands in the place of a range that cannot be read."""

        def fetch() -> list[Any]:
            found = list(self._filesystem.cat_ranges(urls, starts, ends, on_error="return"))
            for outcome in found:
                if isinstance(outcome, Exception) and transient_cause(outcome):
                    raise outcome
            return found

        return self._read(fetch)

    def sizes(self, url: str) -> dict[str, int]:
        """Of the files in a folder, by their paths within it."""
        prefix, found = f"{self.path_of(url)}/", self.find(url, detail=True)
        return {path.removeprefix(prefix): each["size"] for path, each in found.items()}

    def write(self, url: str, content: bytes) -> None:
        self._change("write", url, partial(self._filesystem.pipe_file, url, content))

    def upload(self, file: str, url: str) -> None:
        """A large file goes in parts, and is given up if the lease runs out between two."""
        watch = Callback(hooks={"lease": lambda *_, **__: require_leases(url)})
        self._change("write", url, partial(self._filesystem.put_file, file, url, callback=watch))

    def copy_file(self, source: str, target: str) -> None:
        self._change("write", target, partial(self._filesystem.cp_file, *map(self.path_of, (source, target))))

    def copy_files(self, source: str, target: str, sizes: Mapping[str, int]) -> None:
        """To a folder that lacks them. Azure only starts a copy, so this waits for the sizes."""
        for names in groups_of(_COPIES_AT_ONCE, list(sizes)):
            paths = ([f"{self.path_of(folder)}/{name}" for name in names] for folder in (source, target))
            self._change("write", target, partial(self._filesystem.copy, *paths))
        deadline = time.monotonic() + _COPY_SECONDS
        while not sizes.items() <= self.sizes(target).items():
            require_leases(target)
            if time.monotonic() > deadline:
                raise storage_failure(without_secrets(target), TimeoutError("a copy does not finish"))
            time.sleep(_COPY_POLL_SECONDS)

    def remove(self, url: str) -> None:
        """A file, or all that is in a folder."""
        # fsspec's `rm` expands patterns, even in a list. `rm_file` does not, but takes a request each.
        paths, is_s3 = self.find(url), s3.is_s3(self._filesystem)
        singly = {path for path in paths if len(paths) == 1 or (glob.has_magic(path) and not is_s3)}
        for batch in groups_of(s3.KEYS_A_REQUEST, [path for path in paths if path not in singly]):
            if is_s3:
                # A request of its own then says why a key was left.
                singly.update(
                    self._change("delete", url, partial(s3.delete_in_bulk, self._filesystem, batch))
                )
            else:
                self._change("delete", url, partial(self._filesystem.rm, batch))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            list(pool.map(lambda path: self._change("delete", url, partial(self._delete, path)), singly))

    def require_right_to_delete(self, folder: str) -> None:
        """Storage looks at the right before it looks for the file, so this deletes nothing."""
        self.require_credentials()
        with _naming_refusals(self._filesystem, "delete", folder):
            patiently(self._shown, partial(self._delete, f"{self.path_of(folder)}/{TRIAL}"))

    def _delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._filesystem.rm_file(path)

    def read_tagged(self, url: str) -> tuple[bytes, str | None]:
        """In one attempt, the content and a tag for `write_if_unchanged`. That is None if it is absent."""
        with suppress(FileNotFoundError), _naming_refusals(self._filesystem, "read", url):
            if s3.is_s3(self._filesystem):
                return s3.read_tagged(self._filesystem, url)
            return self._filesystem.cat_file(url), ""
        return b"", None

    def write_if_unchanged(self, url: str, content: bytes, tag: str | None) -> bool:
        """In one attempt. Storage that gives no tags can tell only whether the file has appeared."""
        self.require_credentials()
        with _naming_refusals(self._filesystem, "write", url):
            if tag:
                return s3.write_if_unchanged(self._filesystem, url, content, tag)
            try:
                self._filesystem.pipe_file(url, content, mode="create" if tag is None else "overwrite")
            except OSError as error:
                # s3fs knows a 412 only in AWS's wording.
                if isinstance(error, FileExistsError) or status_of(error) == 412:
                    return False
                raise
        return True

    def zarr_store(self, read_only: bool) -> Store:
        if not read_only:
            self.require_credentials()
        if self._filesystem.async_impl:
            store = FsspecStore.from_url(self._url, _UNCACHED | self._signing, read_only=read_only)
            _without_own_retries(store.fs)
            return _PatientStore(store, self._url)
        # An SFTP connection serves one thread at a time.
        wrapped = AsyncFileSystemWrapper(self._filesystem, asynchronous=True, semaphore=asyncio.Semaphore())
        return _PatientStore(FsspecStore(wrapped, read_only, self.path_of(self._url)), self._url)


class _PatientStore(WrapperStore[FsspecStore]):
    def __init__(self, store: FsspecStore, url: str) -> None:
        super().__init__(store)
        self._url = url

    def _with_store(self, store: FsspecStore) -> "_PatientStore":
        return _PatientStore(store, self._url)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with _naming_refusals(self._store.fs, "read", url := f"{self._url}/{key}"):
            request = partial(self._store.get, key, prototype, byte_range)
            return await await_patiently(without_secrets(url), request)

    async def set(self, key: str, value: Any) -> None:
        async def attempt() -> None:
            require_leases(url)
            await self._store.set(key, value)

        with _naming_refusals(self._store.fs, "write", url := f"{self._url}/{key}"):
            await await_patiently(without_secrets(url), attempt)
