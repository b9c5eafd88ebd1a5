"""The samples that an image stores. Pillow decodes those that it keeps whole, and GDAL the others."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, TiffImagePlugin, UnidentifiedImageError

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.catalog import FORMATS

Picture = Image.Image | NDArray[Any]
"""An image of 8 bits that Pillow has yet to decode, or else samples of shape (height, width, channels)."""

# Of Pillow's other decoders, some start programs.
_FORMATS = ["PPM", "PNG", "JPEG", "BMP", "GIF", "WEBP", "TIFF"]
# A PNG with several channels of 16 bits, or a big-endian BigTIFF.
_BEYOND_PILLOW = re.compile(rb"(?s)\x89PNG.{8}IHDR.{8}\x10[\x02\x04\x06]|MM\x00\+")
# None, those of fax machines, LZW, JPEG, Deflate and PackBits.
_PILLOW_COMPRESSIONS = {1, 2, 3, 4, 5, 6, 7, 8, 32946, 32773}
# By the photometric interpretation.
_N_COLOURS = {0: 1, 1: 1, 2: 3, 3: 1, 5: 4, 6: 3, 8: 3}
_UNSIGNED, _SIGNED, _FLOAT, _PLAIN_ALPHA = 1, 2, 3, 2
# Our own limit is lower, and ends in an error.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


def tiff_tags(stream: Any) -> Any:
    """Those of the first page. None if the stream is not a TIFF."""
    if not FORMATS["geotiff"].matches(start := stream.read(8)):
        return None
    # Pillow knows a BigTIFF only by its little-endian mark.
    header = b"II+\0" + start[4:] + stream.read(8) if b"+" in start[2:4] else start
    tags = TiffImagePlugin.ImageFileDirectory_v2(header, prefix=start[:2])
    stream.seek(tags.next)
    tags.load(stream)
    return tags


def _pillow_keeps(tags: Any) -> bool:
    """Of other TIFF files it drops samples or bits, mistakes the sign or the byte order, or reads nothing."""
    bits = tags.get(TiffImagePlugin.BITSPERSAMPLE, (1,))[0]
    kind = tags.get(TiffImagePlugin.SAMPLEFORMAT, (_UNSIGNED,))[0]
    n_samples = tags.get(TiffImagePlugin.SAMPLESPERPIXEL, 1)
    photometric = tags.get(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION, 0)
    is_planar = tags.get(TiffImagePlugin.PLANAR_CONFIGURATION) == 2
    if tags.get(TiffImagePlugin.COMPRESSION, 1) not in _PILLOW_COMPRESSIONS or (is_planar and bits != 8):
        return False
    if bits > 8:
        is_known = (kind, bits) == (_UNSIGNED, 16) or (
            tags.prefix == b"II" and (kind, bits) in ((_SIGNED, 16), (_SIGNED, 32), (_FLOAT, 32))
        )
        return is_known and n_samples == photometric == 1
    extras = tags.get(TiffImagePlugin.EXTRASAMPLES, ())
    has_alpha = extras == (_PLAIN_ALPHA,) and photometric in (1, 2, 3) and not is_planar
    return kind == _UNSIGNED and n_samples - has_alpha == _N_COLOURS.get(photometric)


def _check_size(name: Any, n_pixels: float) -> None:
    if n_pixels > limits.IMAGE_PIXELS:
        raise InputError(
            f"{name} claims more than the limit of {limits.IMAGE_PIXELS:,} pixels. Remove or shrink it."
        )


def _check_frames(name: Any, has_several: bool) -> None:
    if has_several:
        raise InputError(f"{name} has several frames. Save each as an image of its own.")


def _from_gdal(stream: Any, name: Any, driver: str) -> NDArray[Any]:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f"{name} has bits or bands that Pillow would lose, and needs rasterio. Install pkm-dask with its "
            "geo extra."
        ) from None
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    try:
        with rasterio.MemoryFile(stream.read(limits.IMAGE_BYTES)) as file, file.open(driver=driver) as image:
            _check_size(name, image.height * image.width * max(image.count / 4, 1))
            _check_frames(name, len(image.subdatasets) > 1)
            if "complex" in image.dtypes[0]:
                raise InputError(f"{name} holds complex numbers. Save their parts or their moduli.")
            return np.moveaxis(image.read(), 0, -1)
    except rasterio.errors.RasterioError as error:
        raise ValueError(error.__cause__ or error) from None


def _netpbm(image: ImageFile.ImageFile, stream: Any) -> NDArray[Any]:
    """Pillow would stretch the samples from their stated maximum to its own, which for colour is 255."""
    tile: Any = image.tile[0]
    decoder, _, offset, arguments = tile
    shape = image.height, image.width, len(image.getbands())
    dtype = np.dtype(">u2" if decoder == "raw" or arguments[-1] > 255 else "u1")
    stream.seek(offset)
    if decoder == "ppm_plain":
        words = re.sub(rb"#[^\r\n]*", b"", stream.read(limits.IMAGE_BYTES)).split()
        values = np.array(words[: np.prod(shape)]).astype(dtype)
    else:
        values = np.frombuffer(stream.read(np.prod(shape) * dtype.itemsize), dtype)
    if values.size < np.prod(shape):
        raise EOFError("it ends before its last pixel")
    return values.reshape(shape).astype(dtype.newbyteorder("="))


def _from_pillow(stream: Any, name: Any, is_tiff: bool) -> Picture | None:
    """None for a TIFF file that is left to GDAL."""
    try:
        image = Image.open(stream, formats=_FORMATS)
    except UnidentifiedImageError:
        if is_tiff:
            return None
        raise InputError(f"{name} is empty, or no image that Pillow reads. Remove or replace it.") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        _check_size(name, np.inf)
        raise
    tags = getattr(image, "tag_v2", {})
    if is_tiff and not _pillow_keeps(tags):
        return None
    _check_size(name, image.width * image.height)
    _check_frames(name, image.format != "MPO" and getattr(image, "is_animated", False))
    if (
        image.format == "PPM"
        and image.mode not in ("1", "F")
        and (image.mode == "I" or image.tile[0][0] != "raw")
    ):
        return _netpbm(image, stream)
    if not image.mode.startswith(("I", "F")):
        return image
    values = np.atleast_3d(np.asarray(image))
    if is_tiff and tags[TiffImagePlugin.BITSPERSAMPLE][0] == 16:
        return values.astype("i2" if image.mode == "I" else "u2")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def open_picture(stream: Any, name: Any) -> Picture:
    start = stream.read(26)
    is_tiff, is_beyond_pillow = FORMATS["geotiff"].matches(start), _BEYOND_PILLOW.match(start)
    stream.seek(0)
    picture = None if is_beyond_pillow else _from_pillow(stream, name, is_tiff)
    if picture is None:
        stream.seek(0)
        picture = _from_gdal(stream, name, "GTiff" if is_tiff else "PNG")
    if isinstance(picture, np.ndarray) and picture.dtype == np.uint8 and picture.shape[2] in (1, 3):
        return Image.fromarray(picture[..., 0] if picture.shape[2] == 1 else picture)
    return picture
