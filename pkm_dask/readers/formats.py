"""Unpack a file and tell its format from its content, whatever its extension."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import listing
from pkm_dask.readers.files import is_visible_data, is_web, is_zarr, reading
from pkm_dask.readers.options import Format, ReadOptions
from pkm_dask.store.location import Location

_LOADED_WHOLE = ("excel", "mat")
_HEAD_BYTES = 1 << 16
_READ_AHEAD_BYTES = 5 << 20
_TEXT_START = rb"(?:\xef\xbb\xbf)?\s*"
_SIGNATURES: dict[Format, bytes] = {
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1[\x00\x15]",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "hdf5": rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n",
    "netcdf": rb"CDF[\x01\x02]",
    "excel": rb"\xd0\xcf\x11\xe0",
    "arff": _TEXT_START + rb"(?:%[^\r\n]*+\s*+)*+(?i:@relation)\b",
}
_UNREAD = {
    "a tar archive": rb".{257}ustar",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a pickle, which can run code when loaded": rb"\x80[\x02-\x05]",
    "an Arrow or Feather file": rb"ARROW1\x00",
    "an SQLite database": rb"SQLite format 3",
    "a 64-bit-data (CDF-5) NetCDF file": rb"CDF\x05",
    "a PDF document": rb"%PDF-",
    "a Git LFS pointer, not the data itself": rb"version https://git-lfs",
    "a web page or XML document": _TEXT_START + rb"<(?i:!doctype|html|\?xml|table)",
    "JSON": _TEXT_START + rb'(?:\{\s*"|\[\s*[\[{"]|\[\s*-?[0-9][0-9.eE+-]*\s*,)',
    "in the sparse LIBSVM format": rb"[-+]?[0-9.]+(?: [0-9]+:[-+0-9.eE]+){2,} ?\r?\n",
}


def _open_zstd(stream: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(stream, "zstd")


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}


class _Spool:
    """A temporary file for this process alone. It has no name, so a crash leaves nothing behind."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def open(self, mode: str) -> Any:
        stream = open(self._file.fileno(), mode, closefd=False)  # noqa: SIM115
        stream.seek(0)
        return stream


@dataclass(frozen=True)
class Content:
    """The bytes of a file, or of a member of a zip archive, after decompression."""

    file: Location
    format: Format = "text"
    decompress: Callable[[Any], Any] | None = None
    member: str | None = None
    spool: _Spool | None = None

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
                settings: dict[str, Any] = {"block_size": 0 if is_web(self.file) else _READ_AHEAD_BYTES}
                if exact and not (is_web(self.file) or self.decompress or self.member):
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
        spool = _Spool()
        with spool.open("wb") as writer:
            for piece in self.pieces(1 << 22, "an archive" if self.decompress or self.member else ""):
                if self.format in _LOADED_WHOLE:
                    limits.check_loaded_size(self.file, writer.tell() + len(piece))
                writer.write(piece)
        return Content(self.file, self.format, spool=spool)

    def pieces(self, size: int, kind: str) -> Generator[bytes, None, None]:
        with reading(self.file, kind), self.open() as stream:
            while piece := stream.read(size):
                yield piece

    def head(self) -> bytes:
        with self.open(exact=True) as stream:
            start = stream.read(8)
            is_plain = any(re.match(_SIGNATURES[name], start) for name in ("npy", "parquet"))
            return start if is_plain else start + stream.read(_HEAD_BYTES - len(start))


def identify(file: Location, options: ReadOptions) -> Content:
    with reading(file):
        if options.format == "zarr" or is_zarr(file):
            return Content(file, "zarr")
        if file.is_local and not os.path.isfile(file.url):
            raise InputError(f"{file} is a pipe, a device or a broken link. Save the data to a file first.")
        content = Content(file).spooled() if is_web(file) else Content(file)
        head = content.head()
    with reading(file, "an archive"):
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            content = _inside_zip(content, options)
            if content.member is None:
                return content
            head = content.head()
        for signature, decompress in _DECOMPRESSORS.items():
            if re.match(signature, head):
                content = replace(content, decompress=decompress)
                head = content.head()
                break
    # NetCDF 4 is HDF5, whatever the flag calls it.
    is_netcdf_4 = options.format == "netcdf" and not head.startswith(b"CDF")
    if is_netcdf_4:
        return replace(content, format="hdf5")
    return replace(content, format=options.format or _format_of(content, head))


def _format_of(content: Content, head: bytes) -> Format:
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    for description, signature in _UNREAD.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(
                f"{content.file} is {description}. pkm-dask reads delimited text, Parquet, workbooks, ARFF, "
                ".npy, .npz, .mat, HDF5, NetCDF and Zarr: unpack or convert it."
            )
    file_name = (content.member or content.file.name).lower()
    if head.startswith(b"PK\x03\x04"):
        return "npz" if ".npz" in file_name else "excel"
    # MATLAB 4 has no signature, and ARFF may be in UTF-16.
    if file_name.endswith(".mat") and b"\0" in head[:20]:
        return "mat"
    return "arff" if file_name.endswith(".arff") and b"@" in head else "text"


def _inside_zip(content: Content, options: ReadOptions) -> Content:
    with content.open() as stream, zipfile.ZipFile(stream) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names):
        return replace(content, format="excel")
    if names and all(name.endswith(".npy") for name in names):
        return replace(content, format="npz")
    if any(name.endswith(("zarr.json", ".zarray")) for name in names):
        raise InputError(f"{content.file} is a zipped Zarr store. Unzip it first.")
    members = [name for name in names if all(map(is_visible_data, name.split("/")))]
    chosen = [name for name in names if options.var in (name, name.rsplit("/", 1)[-1])] or members
    if len(chosen) != 1:
        raise InputError(
            f"{content.file} holds {listing(members or names) or 'no files'}. Choose one with --var, "
            "or unzip the archive and give its folder."
        )
    return replace(content, member=chosen[0])
