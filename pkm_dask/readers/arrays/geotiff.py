"""GeoTIFF, read with rasterio as a cube of bands. Its georeference becomes CF coordinates."""

import io
import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.side_files import side_files
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import compute_type
from pkm_dask.store.arrays import Region

CACHE_BYTES = 64 << 20
_INNER_STEM = "raster"


@contextmanager
def open_raster(content: Content, sides: Mapping[str, Content] | None = None) -> Iterator[Any]:
    """Only as a TIFF: other drivers of GDAL follow the paths and URLs that a file names.

    `sides` are its side files, by their endings. GDAL finds those of a local file itself.
    """

    def open_bytes(path: str, mode: str = "rb") -> Any:
        if (ending := path.rpartition(_INNER_STEM)[2]) not in streams:
            raise FileNotFoundError(path)
        return _Unclosed(streams[ending], failures)

    failures: list[Exception] = []
    with reading(content.file, "GeoTIFF"), ExitStack() as stack:
        stack.callback(_raise_first, failures)
        # GDAL then asks for each side file by name, whatever the environment says.
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_DISABLE_READDIR_ON_OPEN="TRUE"))
        # The filter is for the whole process, since catch_warnings would race with other threads.
        warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
        if content.path:
            raster = rasterio.open(Path(content.path), driver="GTiff")
        else:
            files = {".tif": content, **(sides or {})}
            streams = {ending: stack.enter_context(file.open()) for ending, file in files.items()}
            raster = rasterio.open(f"{_INNER_STEM}.tif", driver="GTiff", opener=open_bytes)
        try:
            yield stack.enter_context(raster)
        except RasterioError as error:
            raise ValueError(error.__cause__ or error) from None


def _raise_first(failures: list[Exception]) -> None:
    if failures:
        raise failures[0]


class _Unclosed(io.RawIOBase):
    """GDAL opens a file several times. Each gets a position of its own in the one stream."""

    def __init__(self, stream: Any, failures: list[Exception]) -> None:
        """GDAL would take a failure of the storage for damage, so it is left in `failures`."""
        self._stream, self._position, self._failures = stream, 0, failures

    def read(self, size: int = -1) -> bytes:
        self._stream.seek(self._position)
        try:
            data = b"" if self._failures else bytes(self._stream.read(size))
        except Exception as error:
            self._failures.append(error)
            data = b""
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._stream.seek(self._position)
        self._position = self._stream.seek(offset, whence)
        return self._position


@dataclass(frozen=True)
class Bands:
    """Which bands of a raster are features, and how their values are read. Bands count from 1."""

    indexes: tuple[int, ...]
    alphas: tuple[int, ...]
    """GDAL takes one for the mask only in rasters of a few kinds."""
    scaling: tuple[tuple[float, float], ...] | None

    @classmethod
    def of(cls, raster: Any) -> "Bands":
        kinds = dict(zip(raster.indexes, raster.colorinterp, strict=True))
        indexes = tuple(band for band, kind in kinds.items() if kind != ColorInterp.alpha) or tuple(kinds)
        scaling = tuple((raster.scales[band - 1], raster.offsets[band - 1]) for band in indexes)
        alphas = tuple(band for band in kinds if band not in indexes)
        return cls(indexes, alphas, scaling if set(scaling) != {(1, 0)} else None)

    def read(self, raster: Any, some: slice = slice(None), window: Any = None) -> NDArray[Any]:
        """NaN marks the cells without data."""
        bands = list(self.indexes[some])
        stored = raster.read(bands, window=window)
        flags, fills, gaps = raster.mask_flag_enums, raster.nodatavals, []
        for at, band in enumerate(bands):
            # GDAL would read the band again to find these, and passes over them if there is a mask.
            gaps += [] if fills[band - 1] is None else [(at, stored[at] == np.float64(fills[band - 1]))]
            is_exact = flags[band - 1] == [MaskFlags.nodata] and stored.dtype.kind != "f"
            if not (is_exact or {MaskFlags.all_valid, MaskFlags.alpha} & set(flags[band - 1])):
                gaps.append((at, raster.read_masks(band, window=window) == 0))
        clear = [~(raster.read(band, window=window) > 0) for band in self.alphas]
        values = stored.astype(compute_type(stored.dtype), copy=False) if gaps or clear else stored
        if self.scaling:
            scales, offsets = np.array(self.scaling[some]).T[..., None, None]
            values = values * scales + offsets
        for at, is_gap in [*gaps, *itertools.product(range(len(bands)), clear)]:
            np.putmask(values[at], is_gap, np.nan)
        return values


@dataclass(frozen=True)
class _RasterCells:
    content: Content
    sides: Mapping[str, Content]
    bands: Bands

    def read(self, region: Region) -> NDArray[Any]:
        with open_raster(self.content, self.sides) as raster:
            return self.bands.read(raster, region[0], Window.from_slices(*region[1:]))


def palette_warning(raster: Any, name: object) -> str | None:
    """GDAL gives an image of one bit a palette of black and white."""
    if ColorInterp.palette not in raster.colorinterp or raster.tags(1, "IMAGE_STRUCTURE").get("NBITS") == "1":
        return None
    return (
        f"{name} has a palette, so its values are codes of categories, and distances between them mean "
        "nothing. To cluster its colours, expand it with `gdal_translate -expand rgb`."
    )


def _georeference(raster: Any) -> list[Variable]:
    transform, found = raster.transform, []
    if transform.is_identity and not raster.crs:
        return []
    attributes = {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    attributes |= {"crs_wkt": raster.crs.to_wkt()} if raster.crs else {}
    if transform.b == transform.d == 0:
        axes = {"y": (transform.f, transform.e, raster.height), "x": (transform.c, transform.a, raster.width)}
        found = [
            Variable.loaded(dim, edge + step * (np.arange(size) + 0.5), dims=(dim,))
            for dim, (edge, step, size) in axes.items()
        ]
    return [*found, Variable.loaded("spatial_ref", np.array(0), attributes=attributes)]


def open_geotiff(content: Content, options: ReadOptions) -> Container:
    found = {} if content.path else side_files(content)
    sides = {ending: side.spooled() if content.spool else side for ending, side in found.items()}
    with open_raster(content, sides) as raster:
        bands = Bands.of(raster)
        dtype = np.dtype("c8" if "complex" in raster.dtypes[0] else raster.dtypes[0])
        dtype = np.dtype(float) if bands.scaling and dtype.kind != "c" else dtype
        variable = Variable(
            "bands", _RasterCells(content, sides, bands), (len(bands.indexes), *raster.shape), dtype,
            "copy" if content.spool is None else "copy here", ("band", "y", "x"),
            (len(bands.indexes), *raster.block_shapes[0]), {"grid_mapping": "spatial_ref"},
            file_bytes=content.size,
        )  # fmt: skip
        variable.check_size(content.file)
        variables = [variable, *_georeference(raster)]
        names = [raster.descriptions[band - 1] for band in bands.indexes]
        if all(names):
            variables.append(replace(Variable.loaded("band", np.array(names, object)), dims=("band",)))
        container = Container(content.file, variables, {"var": variable.name})
        container.notes.details.append(f"GeoTIFF of {raster.height} x {raster.width}")
        container.notes.left_out |= {f"band {band}": "alpha, which masks the others" for band in bands.alphas}
        if warning := palette_warning(raster, content.file):
            container.notes.warn(warning)
        if len(raster.subdatasets) > 1:
            container.notes.warn(
                f"{content.file} has {len(raster.subdatasets)} pages, and only the first is read."
            )
    return container
