"""Rows straight from the chunk files of a Zarr array, into one reused buffer.

Zarr's own reading copies each chunk twice into fresh memory, which takes five times as long. It remains the
way for every layout that is not known here, and for naming damage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
from numcodecs.checksum32 import CRC32C
from numpy.typing import NDArray

from pkm_dask.engine.buffers import reusable
from pkm_dask.store.location import Location

_COMPRESSORS = ("zstd", "blosc", "gzip", "zlib", "lz4")
_CHECKSUM_BYTES = 4


def checksum_of(content: Any) -> bytes:
    return int(CRC32C.checksum(np.frombuffer(content, np.uint8))).to_bytes(_CHECKSUM_BYTES, "little")


def _codecs(array: Any) -> list[str] | None:
    """Those that follow plain bytes in C order and in this machine's byte order."""
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        is_plain = metadata["order"] == "C" and not metadata["filters"]
        return [each.codec_id for each in array.compressors] if is_plain else None
    first, *others = metadata["codecs"]
    is_plain = first["name"] == "bytes" and first.get("configuration", {}).get("endian", "little") == "little"
    return [codec["name"] for codec in others] if is_plain and np.little_endian else None


@dataclass(frozen=True)
class ChunkFiles:
    """An array whose chunks are bands of whole rows."""

    location: Location
    key: str
    """Of a chunk, with {} for its number."""
    shape: tuple[int, ...]
    chunk_rows: int
    dtype: np.dtype[Any]
    compressor: str
    """Empty if there is none."""
    has_checksum: bool
    fill: Any
    """What an absent chunk holds. None makes its absence an error."""
    has_ranges: bool = True
    """Whether the storage can send part of a file."""

    @classmethod
    def of(cls, location: Location, array: Any, *, may_lack_chunks: bool) -> "ChunkFiles | None":
        if not array.ndim or array.chunks[1:] != array.shape[1:] or array.dtype.kind not in "biuf":
            return None
        if (codecs := _codecs(array)) is None:
            return None
        has_checksum = codecs[-1:] == ["crc32c"] and array.metadata.zarr_format == 3
        compressor, *others = codecs[: len(codecs) - has_checksum] or [""]
        if others or compressor not in ("", *_COMPRESSORS):
            return None
        key = array.metadata.encode_chunk_key((1, *[0] * (array.ndim - 1))).replace("1", "{}")
        fill = (0 if array.fill_value is None else array.fill_value) if may_lack_chunks else None
        return cls(location, key, array.shape, array.chunks[0], array.dtype, compressor, has_checksum, fill)

    @property
    def is_ranged(self) -> bool:
        """Whether part of a chunk can be read without the rest."""
        return self.has_ranges and not (self.compressor or self.has_checksum)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Raises ``FileNotFoundError``, or ``ValueError`` for a chunk that is not what it should be."""
        stop = min(stop, self.shape[0])
        rows = reusable((max(stop - start, 0), *self.shape[1:]), self.dtype)
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        pieces = []
        for number in range(start // self.chunk_rows, -(-stop // self.chunk_rows)):
            first = number * self.chunk_rows
            low, high = max(start, first), min(stop, first + self.chunk_rows)
            pieces.append(
                (
                    self.location / self.key.format(number),
                    (low - first) * row_bytes,
                    rows[low - start : high - start],
                )
            )
        fetched = [None] * len(pieces) if self.location.is_local else self._fetch(pieces)
        is_there = False
        for (place, offset, out), content in zip(pieces, fetched, strict=True):
            try:
                self._fill(
                    out.reshape(-1).view(np.uint8), place, offset, content, self.chunk_rows * row_bytes
                )
            except FileNotFoundError:
                if self.fill is None or not (is_there := is_there or self._is_there()):
                    raise
                out[...] = self.fill
        return rows

    def _is_there(self) -> bool:
        """All chunks are absent from an array that this machine cannot see."""
        return any((self.location / name).exists() for name in ("zarr.json", ".zarray"))

    def _fetch(self, pieces: Sequence[tuple[Location, int, NDArray[Any]]]) -> list[Any]:
        """All at once, since each request waits for the network."""
        urls = [place.url for place, _, _ in pieces]
        starts = [offset if self.is_ranged else None for _, offset, _ in pieces]
        ends = [offset + out.nbytes if self.is_ranged else None for _, offset, out in pieces]
        return self.location.filesystem.cat_ranges(urls, starts, ends)

    def _fill(self, out: NDArray[np.uint8], place: Location, offset: int, content: Any, size: int) -> None:
        if isinstance(content, Exception):
            raise content
        if content is None and not self.compressor and (self.is_ranged or len(out) == size):
            with open(place.url, "rb") as file:
                is_whole = file.seek(0, 2) == size + _CHECKSUM_BYTES * self.has_checksum
                file.seek(offset)
                if (
                    file.readinto(out.data) != len(out)
                    or not is_whole
                    or (self.has_checksum and file.read() != checksum_of(out))
                ):
                    raise ValueError(f"{place} is cut short or corrupt")
            return
        content = memoryview(place.read_bytes() if content is None else content)
        if self.has_checksum:
            content, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
            if checksum != checksum_of(content):
                raise ValueError(f"{place} fails its checksum")
        if self.compressor:
            content = numcodecs.get_codec({"id": self.compressor}).decode(content)
        if len(content) != (len(out) if self.is_ranged else size):
            raise ValueError(f"{place} has the wrong size")
        out[:] = np.frombuffer(content, np.uint8, len(out), 0 if self.is_ranged else offset)
