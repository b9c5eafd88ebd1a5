"""Zarr arrays as we write them: every chunk present and checksummed, and damage named on reading."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import WrapperStore

from pkm_dask.errors import DamagedStoreError
from pkm_dask.store.location import Location

Region = tuple[slice, ...]
_DECODING_ERRORS = (ValueError, TypeError, KeyError, IndexError, AttributeError, RuntimeError)


class _StrictStore(WrapperStore[Store]):
    """Zarr reads an absent chunk as the fill value. We write every chunk, so absence is damage."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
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
        compress: bool = False,
        attributes: Mapping[str, Any] | None = None,
    ) -> "StoredArray":
        """Write the metadata alone. Text takes ``dtype=str``. Without `chunks` there is one chunk."""
        zarr.create_array(
            location.zarr_store(),
            shape=tuple(shape),
            dtype=dtype,  # type: ignore[arg-type]
            chunks=tuple(max(1, size) for size in (shape if chunks is None else chunks)),
            compressors=[BloscCodec(cname="lz4", clevel=3), Crc32cCodec()] if compress else [Crc32cCodec()],
            dimension_names=dims,
            attributes=dict(attributes or {}),
            # A task may run twice.
            overwrite=True,
        )
        return cls(location)

    @classmethod
    def save(cls, location: Location, values: NDArray[Any], **options: Any) -> "StoredArray":
        """Create and fill an array. The options are those of `create`."""
        is_text = values.dtype.kind in "OTU"
        array = cls.create(location, values.shape, str if is_text else values.dtype, **options)
        array.write((), values.astype(np.dtypes.StringDType()) if is_text else values)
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
        return DamagedStoreError(f"{self.location / key} {fault}")


def _writing_every_chunk(array: Any) -> Any:
    config = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))  # type: ignore[call-overload]
