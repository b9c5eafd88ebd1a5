"""Zarr arrays as we write them: every chunk present and checksummed, and damage named on reading."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numcodecs
import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore, WrapperStore

from pkm_dask.errors import DamagedStoreError
from pkm_dask.store.chunks import ChunkFiles, checksum_of
from pkm_dask.store.location import Location

Region = tuple[slice, ...]
_DECODING_ERRORS = (ValueError, TypeError, KeyError, IndexError, AttributeError, RuntimeError)
_BLOSC = numcodecs.Blosc("lz4", 3)
_COMPRESSORS: dict[bool | str, list[Any]] = {
    False: [],
    True: [BloscCodec(cname="lz4", clevel=3)],
    "runs": [ZstdCodec()],
}


class _StrictStore(WrapperStore[Store]):
    """Zarr reads an absent chunk as the fill value. We write every chunk, so absence is damage."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return _present(key, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Any:
        """Zarr 3.4 reads local stores through this."""
        return _present(key, self._store.get_sync(key, **options))  # type: ignore[attr-defined]


def _present(key: str, content: Any) -> Any:
    if content is None:
        raise FileNotFoundError(key)
    return content


@dataclass(frozen=True)
class StoredArray:
    """One of our arrays. It is small to send, and opens the store only when used."""

    location: Location

    @classmethod
    def create(
        cls,
        location: Location,
        shape: Sequence[int],
        dtype: DTypeLike,
        *,
        chunks: Sequence[int] | None = None,
        dims: Sequence[str] | None = None,
        compress: bool | Literal["runs"] = False,
        attributes: Mapping[str, Any] | None = None,
    ) -> "StoredArray":
        """Write the metadata alone. Text takes ``dtype=str``. Without `chunks` there is one chunk.

        Compression by "runs" is Zstandard, which `write_encoded` can be given ready made.
        """
        # Zarr would first delete what is there. A task that runs again must not take away its twin's work.
        documents: dict[str, Any] = {}
        zarr.create_array(
            MemoryStore(documents),
            shape=tuple(shape),
            dtype=dtype,  # type: ignore[arg-type]
            chunks=tuple(max(1, size) for size in (shape if chunks is None else chunks)),
            compressors=[*_COMPRESSORS[compress], Crc32cCodec()],
            dimension_names=dims,
            attributes=dict(attributes or {}),
        )
        (location / "zarr.json").write_bytes(documents["zarr.json"].to_bytes())
        return cls(location)

    @classmethod
    def save(cls, location: Location, values: NDArray[Any], **options: Any) -> "StoredArray":
        """Create and fill an array. The options are those of `create`."""
        is_text = values.dtype.kind in "OTU"
        array = cls.create(location, values.shape, str if is_text else values.dtype, **options)
        if is_text or options.get("chunks") or not values.size:
            array.write((), values.astype(np.dtypes.StringDType()) if is_text else values)
        else:
            array.write_chunk(
                (0,) * values.ndim, values, values.shape, compress=options.get("compress", False)
            )
        return array

    def open(self, *, writable: bool = False) -> Any:
        """The ``zarr.Array``. Its reads are not checked for absent chunks if it is writable."""
        store = self.location.zarr_store(read_only=not writable)
        try:
            array = zarr.open_array(
                store if writable else _StrictStore(store), mode="r+" if writable else "r", zarr_format=3
            )
        except (FileNotFoundError, *_DECODING_ERRORS):
            raise self._damage("zarr.json", "is missing or corrupt") from None
        return _writing_every_chunk(array) if writable else array

    def write(self, region: Region, values: NDArray[Any]) -> None:
        """Fill a region. No two tasks may write to one chunk."""
        self.open(writable=True)[region] = values

    def write_chunk(
        self, index: Sequence[int], values: NDArray[Any], chunks: Sequence[int], *, compress: bool | str
    ) -> None:
        """Fill one chunk with numbers of the array's type, several times faster than `write`."""
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
        if lacking := [
            (0, size - part)
            for size, part in zip(chunks, values.shape, strict=False)
            if tuple(chunks) != values.shape
        ]:
            values = np.pad(values, lacking)
        encode = {
            False: lambda plain: plain.reshape(-1).view(np.uint8),
            True: _BLOSC.encode,
            "runs": numcodecs.Zstd(1).encode,
        }[compress]
        self.write_encoded(index, encode(values))

    def write_encoded(self, index: Sequence[int], content: Any) -> None:
        (self.location / "/".join(["c", *map(str, index)])).write_bytes(content, checksum_of(content))

    def rows(self) -> "StoredRows":
        """A faster reader, for an array that is complete."""
        return StoredRows(self, ChunkFiles.of(self.location, self.open(), may_lack_chunks=False))

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """A range along the first axis."""
        return self.read_region((slice(start, stop),))

    def read_region(self, region: Region = ()) -> NDArray[Any]:
        array = self.open()
        try:
            return np.asarray(array[region])
        except (FileNotFoundError, *_DECODING_ERRORS):
            self._raise_for_damaged_chunk(array, region)
            raise

    def verify(self) -> None:
        """Check every chunk, holding one at a time."""
        self._raise_for_damaged_chunk(self.open(), ())

    def _raise_for_damaged_chunk(self, array: Any, region: Region) -> None:
        """Zarr does not say which chunk failed, so try them one by one."""
        spans = []
        for part, size, chunk in itertools.zip_longest(region, array.shape, array.chunks):
            start, stop, _ = (part or slice(None)).indices(size)
            spans.append(range(start // chunk, -(-stop // chunk)))
        for index in itertools.product(*spans):
            key = array.metadata.encode_chunk_key(index)
            try:
                array.blocks[index]
            except FileNotFoundError:
                raise self._damage(key, "is missing") from None
            except _DECODING_ERRORS:
                raise self._damage(key, "is truncated or fails its checksum") from None

    def _damage(self, key: str, fault: str) -> DamagedStoreError:
        return DamagedStoreError.at(self.location / key, fault)


@dataclass(frozen=True)
class StoredRows:
    array: StoredArray
    files: ChunkFiles | None

    def read(self, start: int, stop: int) -> NDArray[Any]:
        if self.files:
            with suppress(FileNotFoundError, *_DECODING_ERRORS):
                return self.files.read(start, stop)
        return self.array.read(start, stop)


def _writing_every_chunk(array: Any) -> Any:
    config = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))  # type: ignore[call-overload]
