"""The bytes of a file, or of a member of an archive, whatever packs them."""

import os
import posixpath
import re
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from pkm_dask.readers import limits
from pkm_dask.readers.catalog import FORMATS
from pkm_dask.readers.files import reading, size_of
from pkm_dask.readers.sniffing import HEAD_BYTES
from pkm_dask.store.location import Location
from pkm_dask.store.transient import patiently

_LOADED_WHOLE = ("excel", "mat")
_READ_AHEAD_BYTES = 5 << 20
_PACKING = re.compile(r"\.(gz|bz2|xz|zstd?)$")


class Spool:
    """A temporary file for this process alone. It has no name, so a crash leaves nothing behind."""

    def __init__(self, folder: str | None) -> None:
        if folder is not None:
            os.makedirs(folder, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def open(self, mode: str) -> Any:
        stream = open(self._file.fileno(), mode, closefd=False)  # noqa: SIM115
        stream.seek(0)
        return stream


@dataclass(frozen=True)
class Content:
    """The bytes of a file, or of a member of a zip archive, after decompression."""

    file: Location
    format: str = "text"
    decompress: Callable[[Any], Any] | None = None
    member: str | None = None
    spool: Spool | None = None
    scratch: str | None = None
    """The folder for temporary files, if not the system's."""
    n_images_beside: int = 0
    """In the archive of a member."""
    packed: "Content | None" = None
    """What the spool was copied from."""

    @property
    def name(self) -> str:
        """In lower case, and without a suffix such as .gz."""
        return _PACKING.sub("", (self.member or self.file.name).lower())

    @property
    def own_name(self) -> str:
        """In its folder, which may be one of an archive."""
        if self.packed and self.member is None:
            return self.packed.own_name
        return (self.member or self._address[0]).rpartition("/")[2]

    @property
    def _address(self) -> tuple[str, str, str]:
        """The URL, and apart from it any query."""
        return self.file.url.partition("?") if self.file.is_web else (self.file.url, "", "")

    def names_beside(self) -> list[str] | None:
        """Those in its folder. None on a web server, which lists nothing."""
        if self.packed and self.member is None:
            return self.packed.names_beside()
        if self.member is None:
            with reading(self.file), suppress(PermissionError):
                return (
                    None if self.file.is_web else Location(self.file.url.rpartition("/")[0] or "/").children()
                )
            return None
        with reading(self.file, "an archive"), replace(self, member=None, decompress=None).open() as stream:
            paths = zipfile.ZipFile(stream).namelist()
        folder = posixpath.dirname(self.member)
        return [name for above, name in map(posixpath.split, paths) if above == folder]

    def beside(self, name: str) -> "Content | None":
        """Another file of its folder, if there is one of that name."""
        if self.packed and self.member is None:
            return self.packed.beside(name)
        if self.member is not None:
            other = replace(
                self, member=posixpath.join(posixpath.dirname(self.member), name), decompress=None
            )
            return other if name in (self.names_beside() or ()) else None
        url, *query = self._address
        file = Location("".join([url.rpartition("/")[0], "/", name, *query]))
        # A bucket that may not be listed refuses to say that a key is absent.
        with reading(file), suppress(PermissionError):
            return Content(file, scratch=self.scratch) if file.exists() else None
        return None

    @property
    def path(self) -> str | None:
        """For a library that reads a local file itself. The content must not be packed."""
        return self.file.url if self.file.is_local and self.spool is None else None

    @property
    def size(self) -> int:
        """Of a content that is not packed."""
        if self.spool is None:
            return size_of(self.file)
        with self.open() as stream:
            return int(stream.seek(0, os.SEEK_END))

    @contextmanager
    def open(self, *, exact: bool = False) -> Iterator[Any]:
        """A stream in which seeking is cheap only if the content is not packed.

        `exact` fetches only what is asked for, where a remote file would otherwise be read ahead.
        """
        with ExitStack() as stack:
            if self.spool is not None:
                stream = stack.enter_context(self.spool.open("rb"))
            elif self.file.is_local:
                stream = stack.enter_context(open(self.file.url, "rb"))
            else:
                # A web server need not serve ranges, so it is asked for one stream.
                settings: dict[str, Any] = {"block_size": 0 if self.file.is_web else _READ_AHEAD_BYTES}
                if exact and not (self.file.is_web or self.decompress or self.member):
                    settings["cache_type"] = "none"
                stream = stack.enter_context(self.file.filesystem.open(self.file.url, **settings))
            if self.member is not None:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.member))
            yield stack.enter_context(self.decompress(stream)) if self.decompress else stream

    def unpacked(self) -> "Content":
        """The same bytes on disk, for formats that jump about."""
        # Classic NetCDF is mapped into memory, which needs a local file.
        must_download = self.format == "netcdf" and not self.file.is_local and self.spool is None
        return self.spooled() if self.decompress or self.member is not None or must_download else self

    def spooled(self) -> "Content":
        """A download that breaks off starts again."""
        return patiently(self.file, self._spooled_once)

    def _spooled_once(self) -> "Content":
        spool = Spool(self.scratch)
        with spool.open("wb") as writer:
            for piece in self.pieces(1 << 22, "an archive" if self.decompress or self.member else ""):
                if self.format in _LOADED_WHOLE:
                    limits.check_loaded_size(self.file, writer.tell() + len(piece))
                writer.write(piece)
        return Content(self.file, self.format, spool=spool, scratch=self.scratch, packed=self)

    def pieces(self, size: int, kind: str) -> Generator[bytes, None, None]:
        with reading(self.file, kind), self.open() as stream:
            while piece := stream.read(size):
                yield piece

    def head(self) -> bytes:
        with self.open(exact=True) as stream:
            start = stream.read(8)
            is_plain = any(FORMATS[name].matches(start) for name in ("npy", "parquet"))
            return start if is_plain else start + stream.read(HEAD_BYTES - len(start))
