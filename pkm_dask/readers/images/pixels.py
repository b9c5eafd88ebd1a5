"""One image as a row of pixels, decoded by Pillow."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.files import reading

# Of Pillow's other decoders, some start programs.
_FORMATS = ["PPM", "PNG", "JPEG", "BMP", "GIF", "WEBP", "TIFF"]
_MODES = {"L": "grey", "LA": "grey with alpha", "RGB": "colour", "RGBA": "colour with alpha"}
_DEEP_MODES = {"I;16": ("16-bit grey", "u2"), "I": ("32-bit grey", "i4"), "F": ("floating-point", "f4")}
_SHAPE = re.compile(r"([1-9][0-9]{0,8})x([1-9][0-9]{0,8})(?:x([13]))?")
# Our own limit is lower, and ends in an error.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


def open_image(stream: Any, name: Any) -> Image.Image:
    """Only its header is read."""
    try:
        image = Image.open(stream, formats=_FORMATS)
    except UnidentifiedImageError:
        raise InputError(f"{name} is empty, damaged or not an image. Remove or replace it.") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        image = None
    if image is None or image.width * image.height > limits.IMAGE_PIXELS:
        raise InputError(
            f"{name} claims more than the limit of {limits.IMAGE_PIXELS:,} pixels. Remove or shrink it."
        )
    if image.format != "MPO" and getattr(image, "is_animated", False):
        raise InputError(f"{name} has several frames. Save each as an image of its own.")
    return image


def _mode_of(image: Image.Image) -> str:
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PPM", "PNG")):
        return "I;16"
    if image.mode in _MODES or image.mode in _DEEP_MODES:
        return image.mode
    return "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"


def _in_words(mode: str) -> str:
    return _MODES.get(mode) or _DEEP_MODES[mode][0]


@dataclass(frozen=True)
class Pixels:
    """The size and the channels that every image must have, or be given."""

    height: int
    width: int
    mode: str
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
            image = open_image(stream, name)
        size = (int(given[1]), int(given[2])) if given else (image.height, image.width)
        channels, mode = given and given[3], _mode_of(image)
        if channels == "3" or (channels == "1" and mode not in _DEEP_MODES):
            mode = "RGB" if channels == "3" else "L"
        pixels = cls(*size, mode, str(name), bool(given), bool(channels))
        if np.prod(pixels.shape, dtype=float) > limits.IMAGE_FEATURES:
            raise InputError(
                f"An image of {'x'.join(map(str, pixels.shape))}, as for {name}, has more than the limit of "
                f"{limits.IMAGE_FEATURES:,} values. Give a smaller shape, such as --resize 64x64."
            )
        return pixels

    @property
    def shape(self) -> tuple[int, ...]:
        channels = len(self.mode) if self.mode in _MODES else 1
        return (self.height, self.width, channels)[: 2 + (channels > 1)]

    @property
    def _size(self) -> str:
        return f"{self.height}x{self.width}"

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(_DEEP_MODES[self.mode][1] if self.mode in _DEEP_MODES else "u1")

    def row_of(self, stream: Any, name: Any) -> NDArray[Any]:
        with reading(name, "an image"):
            image = open_image(stream, name)
            if image.size != (self.width, self.height) and not self.resizes:
                raise InputError(
                    f"{name} is {image.height}x{image.width}, but {self.first} is {self._size}. "
                    f"Bring them to one size, such as with --resize {self._size}."
                )
            if image.mode != self.mode:
                image = self._converted(image, name)
            if image.size != (self.width, self.height):
                image = image.resize((self.width, self.height), Image.Resampling.BICUBIC)
            values = np.asarray(image)
        return (
            (values.clip(0, 2**16 - 1) if self.mode == "I;16" else values)
            .astype(self.dtype, copy=False)
            .ravel()
        )

    def _converted(self, image: Image.Image, name: Any) -> Image.Image:
        """Unasked, only if that loses nothing."""
        own = _mode_of(image)
        if own in _DEEP_MODES or self.mode in _DEEP_MODES:
            if own != self.mode:
                raise InputError(
                    f"{name} is {_in_words(own)}, not {_in_words(self.mode)}. Save all at one depth."
                )
            return image
        image = image.convert(own)
        converted = image.convert(self.mode)
        if own != self.mode and not self.converts and converted.convert(own).tobytes() != image.tobytes():
            raise InputError(
                f"{name} is {_in_words(own)}, but {self.first} is {_in_words(self.mode)}. Give --resize "
                f"{self._size}x1 to make all grey, or {self._size}x3 for colour."
            )
        return converted
