"""One image as a row of pixels, of the size and the channels that all are given."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.columns import counted
from pkm_dask.readers.files import reading
from pkm_dask.readers.images.decoding import Picture, open_picture

_MODES = {"L": "grey", "LA": "grey with alpha", "RGB": "colour", "RGBA": "colour with alpha", "CMYK": "CMYK"}
_KINDS = {"u": "", "i": " signed", "f": " floating-point"}
# Those of ITU-R 601, which Pillow uses too.
_LUMA = (0.299, 0.587, 0.114)
_SHAPE = re.compile(r"([1-9][0-9]{0,8})x([1-9][0-9]{0,8})(?:x([13]))?")


def _mode_of(image: Image.Image) -> str:
    if image.mode in _MODES:
        return image.mode
    return "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"


def _samples(picture: Picture) -> NDArray[Any]:
    if isinstance(picture, np.ndarray):
        return picture
    return np.atleast_3d(np.asarray(picture.convert(_mode_of(picture))))


def _depth(dtype: np.dtype[Any]) -> str:
    return f"{8 * dtype.itemsize}-bit{_KINDS[dtype.kind]}"


def _in_type(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    if dtype.kind != "f":
        values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def _resized(channel: NDArray[Any], size: tuple[int, int]) -> NDArray[Any]:
    if channel.dtype in (np.uint8, np.uint16, np.float32):
        return np.asarray(Image.fromarray(channel).resize(size, Image.Resampling.BICUBIC))
    # Pillow has nothing finer than float32, whose digits an offset would use up.
    offset = float(channel[np.isfinite(channel)].mean()) if np.isfinite(channel).any() else 0.0
    resized = _resized((channel - offset).astype(np.float32), size)
    return _in_type(resized.astype(np.float64) + offset, channel.dtype)


@dataclass(frozen=True)
class Pixels:
    """The size and the channels that every image must have, or be given."""

    height: int
    width: int
    channels: int
    dtype: np.dtype[Any]
    mode: str | None
    """Pillow's, if it has one for such images."""
    first: str
    resizes: bool
    converts: bool

    @classmethod
    def like(cls, stream: Any, name: Any, resize: str | None) -> "Pixels":
        given = _SHAPE.fullmatch(resize or "")
        if resize is not None and not given:
            raise InputError(
                f"--resize {resize}: write it like 32x32, 32x32x1 for grey or 32x32x3 for colour."
            )
        with reading(name, "an image"):
            picture = open_picture(stream, name)
        if isinstance(picture, np.ndarray):
            (*size, channels), dtype, mode = picture.shape, picture.dtype, None
        else:
            size, dtype, mode = list(picture.size[::-1]), np.dtype("u1"), _mode_of(picture)
            channels = len(mode)
        height, width = (int(given[1]), int(given[2])) if given else size
        if asked := given and given[3]:
            channels = int(asked)
            mode = {1: "L", 3: "RGB"}[channels] if dtype == np.uint8 else None
        pixels = cls(height, width, channels, dtype, mode, str(name), bool(given), bool(asked))
        if np.prod(pixels.shape, dtype=float) > limits.IMAGE_FEATURES:
            raise InputError(
                f"An image of {'x'.join(map(str, pixels.shape))}, as for {name}, has more than the limit of "
                f"{limits.IMAGE_FEATURES:,} values. Give a smaller shape, such as --resize 64x64."
            )
        return pixels

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.height, self.width, self.channels)[: 2 + (self.channels > 1)]

    @property
    def _size(self) -> str:
        return f"{self.height}x{self.width}"

    def row_of(self, stream: Any, name: Any) -> NDArray[Any]:
        size = self.width, self.height
        with reading(name, "an image"):
            picture = open_picture(stream, name)
            height, width = picture.shape[:2] if isinstance(picture, np.ndarray) else picture.size[::-1]
            if (width, height) != size and not self.resizes:
                raise InputError(
                    f"{name} is {height}x{width}, but {self.first} is {self._size}. "
                    f"Bring them to one size, such as with --resize {self._size}."
                )
            if self.mode and isinstance(picture, Image.Image):
                image = picture if picture.mode == self.mode else self._in_mode(picture, self.mode, name)
                image = image if image.size == size else image.resize(size, Image.Resampling.BICUBIC)
                return np.asarray(image).ravel()
            values = _samples(picture)
        if values.dtype != self.dtype:
            raise InputError(
                f"{name} is {_depth(values.dtype)}, but {self.first} is {_depth(self.dtype)}. "
                "Save all at one depth."
            )
        values = values if values.shape[2] == self.channels else self._in_channels(values, name)
        if (width, height) != size:
            values = np.dstack([_resized(channel, size) for channel in np.moveaxis(values, 2, 0)])
        return values.ravel()

    def _in_mode(self, image: Image.Image, mode: str, name: Any) -> Image.Image:
        """Unasked, only if that loses nothing. Among other images, inks stand for their colours."""
        own = "RGB" if image.mode == "CMYK" else _mode_of(image)
        image = image.convert(own)
        converted = image.convert(mode)
        if own != mode and not self.converts and converted.convert(own).tobytes() != image.tobytes():
            raise self._mismatch(f"{name} is {_MODES[own]}, but {self.first} is {_MODES[mode]}")
        return converted

    def _in_channels(self, values: NDArray[Any], name: Any) -> NDArray[Any]:
        """By the same rule. The first channel is grey, or the first three are the colours."""
        count = values.shape[2]
        is_grey = count in (1, 3) and self.channels in (1, 3) and (values == values[..., :1]).all()
        if not (self.converts or is_grey):
            raise self._mismatch(
                f"{name} has {counted(count, 'channel')}, but {self.first} has {self.channels}"
            )
        if count < 3 or is_grey:
            return values[..., :1].repeat(self.channels, axis=2)
        colours = values[..., :3]
        return colours if self.channels == 3 else _in_type(colours @ _LUMA, self.dtype)[..., None]

    def _mismatch(self, fault: str) -> InputError:
        return InputError(
            f"{fault}. Give --resize {self._size}x1 to make all grey, or {self._size}x3 for colour."
        )
