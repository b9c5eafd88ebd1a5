"""GeoTIFF, read with rasterio as a cube of bands. Its georeference becomes CF coordinates."""

import io
import warnings
from collections.abc import Iterator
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

from pkm_dask.errors import StorageError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.variable import Variable
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import compute_type
from pkm_dask.store.arrays import Region

CACHE_BYTES = 64 << 20
_INNER_NAME = "raster.tif"


@contextmanager
def open_raster(content: Content) -> Iterator[Any]:
    """Only as a TIFF: other drivers of GDAL follow the paths and URLs that a file names."""

    def open_bytes(path: str, mode: str = "rb") -> Any:
        if not path.endswith(_INNER_NAME):
            raise FileNotFoundError(path)
        return _Unclosed(stream, failures)

    failures: list[StorageError] = []
    with reading(content.file, "GeoTIFF"), ExitStack() as stack:
        stack.callback(_raise_first, failures)
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES))
        # The filter is for the whole process, since catch_warnings would race with other threads.
        warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
        if content.path:
            raster = rasterio.open(Path(content.path), driver="GTiff")
        else:
            stream = stack.enter_context(content.open())
            raster = rasterio.open(_INNER_NAME, driver="GTiff", opener=open_bytes)
        try:
            yield stack.enter_context(raster)
        except RasterioError as error:
            raise ValueError(error.__cause__ or error) from None


def _raise_first(failures: list[StorageError]) -> None:
    if failures:
        raise failures[0]


class _Unclosed(io.RawIOBase):
    """GDAL opens a file several times. Each gets a position of its own in the one stream."""

    def __init__(self, stream: Any, failures: list[StorageError]) -> None:
        """GDAL would take a failure of the storage for damage, so it is left in `failures`."""
        self._stream, self._position, self._failures = stream, 0, failures

    def read(self, size: int = -1) -> bytes:
        self._stream.seek(self._position)
        try:
            data = b"" if self._failures else bytes(self._stream.read(size))
        except StorageError as error:
            self._failures.append(error)
            data = b""
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._stream.seek(self._position)
        self._position = self._stream.seek(offset, whence)
        return self._position


@dataclass(frozen=True)
class _Bands:
    content: Content
    bands: tuple[int, ...]
    has_mask: bool
    """Whether a mask or an alpha band, and not a value, marks the cells without data."""
    scaling: tuple[tuple[float, float], ...] | None

    def read(self, region: Region) -> NDArray[Any]:
        bands, window = list(self.bands[region[0]]), Window.from_slices(*region[1:])
        with open_raster(self.content) as raster:
            values = raster.read(bands, window=window, masked=self.has_mask or bool(self.scaling))
        if self.scaling:
            scales, offsets = np.array(self.scaling[region[0]]).T[..., None, None]
            values = values * scales + offsets
        return (
            np.ma.filled(values.astype(compute_type(values.dtype)), np.nan) if np.ma.isMA(values) else values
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
    with open_raster(content) as raster:
        bands = [band for band, kind in enumerate(raster.colorinterp) if kind != ColorInterp.alpha]
        flags = set(raster.mask_flag_enums[0])
        bands = bands if MaskFlags.alpha in flags else list(range(raster.count))
        scaling = tuple((raster.scales[band], raster.offsets[band]) for band in bands)
        has_mask, is_scaled = MaskFlags.per_dataset in flags, set(scaling) != {(1, 0)}
        cells = _Bands(content, tuple(band + 1 for band in bands), has_mask, scaling if is_scaled else None)
        dtype = np.dtype("c8" if "complex" in raster.dtypes[0] else raster.dtypes[0])
        attributes = {"grid_mapping": "spatial_ref"}
        if raster.nodata is not None and not is_scaled:
            attributes["_FillValue"] = raster.nodata
        variable = Variable(
            "bands", cells, (len(bands), *raster.shape), np.dtype(float) if is_scaled else dtype,
            "copy" if content.spool is None else "copy here", ("band", "y", "x"),
            (len(bands), *raster.block_shapes[0]), attributes, file_bytes=content.size,
        )  # fmt: skip
        variable.check_size(content.file)
        variables, names = [variable, *_georeference(raster)], [raster.descriptions[band] for band in bands]
        if all(names):
            variables.append(replace(Variable.loaded("band", np.array(names, object)), dims=("band",)))
        container = Container(content.file, variables, {"var": variable.name})
        container.notes.details.append(f"GeoTIFF of {raster.height} x {raster.width}")
        if len(bands) < raster.count:
            container.notes.left_out[f"band {raster.count}"] = "alpha, which masks the others"
        if len(raster.subdatasets) > 1:
            container.notes.warn(
                f"{content.file} has {len(raster.subdatasets)} pages, and only the first is read."
            )
    return container
