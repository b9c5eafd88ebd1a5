"""Unpack a file and tell its format from its content. Its name counts only where that shows none."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

from pkm_dask.errors import InputError
from pkm_dask.readers import limits, sniffing
from pkm_dask.readers.catalog import FORMATS, PARTICULAR_FLAGS
from pkm_dask.readers.columns import listing
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import images_left_out, is_zarr, reading, takes_images
from pkm_dask.readers.folders.companions import without_companions
from pkm_dask.readers.folders.names import SPARK_JSON, images_and_others, is_visible_data, without_leftovers
from pkm_dask.readers.folders.table_formats import DELTA_LOG, refuse_table_formats
from pkm_dask.readers.options import ReadOptions, several
from pkm_dask.store.location import Location

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
TAR = re.compile(rb".{257}ustar(?:\x00|  \x00)", re.DOTALL)
_UNREAD = {
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a pickle, which can run code when loaded": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3",
    "a 64-bit-data (CDF-5) NetCDF file": rb"CDF\x05",
    "a PDF document": rb"%PDF-",
    "a Git LFS pointer, not the data itself": rb"version https://git-lfs",
    "a web page or XML document": rb"\s*<(?i:!doctype|html|\?xml|table)\b",
}


def _open_zstd(stream: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(stream, "zstd")


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](?:1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}


def decompressed(content: Content, head: bytes) -> Content:
    found = (decompress for signature, decompress in _DECOMPRESSORS.items() if re.match(signature, head))
    return replace(content, decompress=decompress) if (decompress := next(found, None)) else content


def identify(file: Location, options: ReadOptions, scratch: str | None = None) -> Content:
    with reading(file):
        if options.format == "zarr" or is_zarr(file):
            if options.format not in (None, "zarr"):
                raise InputError(f"{file} is a Zarr store, not {options.format}. Leave out --format.")
            return Content(file, "zarr")
        if file.is_local and not os.path.isfile(file.url):
            raise InputError(f"{file} is a pipe, a device or a broken link. Save the data to a file first.")
        content = Content(file, scratch=scratch)
        content = content.spooled() if file.is_web else content
        head = content.head()
    with reading(file, "an archive"):
        if head.startswith(ZIP):
            content = _inside_zip(content, options)
            if content.member is None:
                return content
            head = content.head()
        if (unpacking := decompressed(content, head)) is not content:
            content, head = unpacking, unpacking.head()
    # NetCDF 4 is HDF5, whatever the flag calls it.
    is_netcdf_4 = options.format == "netcdf" and not head.startswith(b"CDF")
    if is_netcdf_4:
        return replace(content, format="hdf5")
    row = FORMATS[options.format or _format_of(content, head, options)]
    if not (head or row.is_sequential):
        raise InputError(f"{file} is empty. Write it again.")
    return replace(content, format=row.name)


def _as_ascii(head: bytes) -> bytes:
    """So that the signatures of text hold for a file that Windows has saved."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = head.decode("utf-16", "replace")
        # Half the bytes would pass for a whole file.
        return (text if len(head) < 1 << 15 else text.rpartition("\n")[0]).encode()
    return head.removeprefix(codecs.BOM_UTF8)


def _is_json_lines(content: Content, text: bytes) -> bool:
    """Where the head cannot tell: Spark's part of one row, or a first line that is longer."""
    if not text.startswith((b"{", b"[")) or b"\n" in text.rstrip():
        return False
    if SPARK_JSON.fullmatch(content.name):
        return True
    with closing(content.pieces(limits.LINE_BYTES, "text")) as pieces:
        return len(text) >= sniffing.HEAD_BYTES - 3 and sniffing.is_json_lines(_as_ascii(next(pieces)))


def _format_of(content: Content, head: bytes, options: ReadOptions) -> str:
    if TAR.match(head):
        return "images"
    text = _as_ascii(head)
    if sniffing.is_binary_word2vec(head):
        raise InputError(
            f"{content.file} is in word2vec's binary format, which pkm-dask does not read. Save it as text, "
            "as with gensim's save_word2vec_format(binary=False)."
        )
    if _is_json_lines(content, text):
        return "jsonl"
    found = next((row for row in FORMATS.values() if row.matches(text if row.is_sequential else head)), None)
    if found and found.name == "words":
        # It is also a table, and a flag for tables says to read it as one.
        given = {flag for flag in PARTICULAR_FLAGS if getattr(options, flag) is not None}
        found = found if given <= set(found.flags) else None
    found = found or next((row for row in FORMATS.values() if content.name.endswith(row.suffixes)), None)
    if found:
        return "images" if found.name == "geotiff" and options.resize else found.name
    unread = [
        description for description, signature in _UNREAD.items() if re.match(signature, text, re.DOTALL)
    ]
    if unread or sniffing.is_json_document(text):
        raise InputError(
            f"{content.file} is {unread[0] if unread else 'JSON, but not with a row on each line'}. "
            f"Unpack it, or convert it to a format that pkm-dask reads: {', '.join(FORMATS)}."
        )
    if head.startswith(ZIP):
        return "npz" if ".npz" in content.name else "excel"
    # MATLAB 4 has no signature, and ARFF may be in UTF-16 without a mark.
    if content.name.endswith(".mat") and b"\0" in head[:20]:
        return "mat"
    return "arff" if content.name.endswith(".arff") and b"@" in head else "text"


def names_member(var: str, member: str) -> bool:
    return f"/{member}".endswith(f"/{var}")


def _inside_zip(content: Content, options: ReadOptions) -> Content:
    with content.open() as stream, zipfile.ZipFile(stream) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    whole = None
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names):
        whole = "excel"
    elif names and all(name.endswith(".npy") for name in names):
        whole = "npz"
    if whole:
        if options.format not in (None, whole):
            raise InputError(f"{content.file} is {whole}, not {options.format}. Leave out --format.")
        return replace(content, format=whole)
    if any(name.endswith(("zarr.json", ".zarray")) for name in names):
        raise InputError(f"{content.file} is a zipped Zarr store. Unzip it first.")
    if any(name.endswith("/data.pkl") for name in names):
        raise InputError(
            f"{content.file} holds a pickle, which can run code. Save it as safetensors or .npy."
        )
    members = without_companions(list(filter(is_visible_data, kept := without_leftovers(names))))
    wanted = several(options.var)
    chosen = [name for name in names if name in wanted] or [
        name for name in names if any(names_member(var, name) for var in wanted)
    ]
    if not chosen:
        if any(DELTA_LOG in name.split("/") for name in names):
            raise InputError(f"{content.file} holds a Delta Lake table. Unzip it, and give its folder.")
        refuse_table_formats(content.file, names)
    images, others = images_and_others(kept)
    # A lone TIFF file may be a raster.
    is_lone = len(images) == 1 and members == images and not options.wants_images
    if not (chosen or is_lone) and takes_images(images, others, options):
        return replace(content, format="images")
    chosen = chosen or members
    if len(chosen) != 1:
        hint = f" {images_left_out(len(images), content.file)}" if images[1:] else ""
        raise InputError(
            f"{content.file} holds {listing(members or names) or 'no files'}. Choose one with --var, "
            f"or unzip the archive and give its folder.{hint}"
        )
    return replace(content, member=chosen[0], n_images_beside=len(set(images) - set(chosen)))
