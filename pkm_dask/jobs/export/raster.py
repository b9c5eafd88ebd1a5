"""The labels of a cube as a GeoTIFF, with the input's georeference."""

import math
import re
import warnings
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers.arrays.geotiff import CACHE_BYTES, open_raster
from pkm_dask.readers.arrays.keys import decoded
from pkm_dask.readers.content import Content
from pkm_dask.store.dataset import Grid
from pkm_dask.store.files import replacing_file
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result

_MARK = {"TIFFTAG_SOFTWARE": "pkm-dask"}
_NORTHWARD = re.compile(r"(?i)y|r?lat(itude)?|northing")
_GEOGRAPHIC = re.compile(r"(?i)lat(itude)?")
_TRIMMED = -2
_MOST_BANDS = 65_535


def _check_output(target: Location) -> None:
    if not target.exists():
        return
    try:
        with open_raster(Content(target)) as raster:
            is_ours = _MARK.items() <= raster.tags().items()
    except InputError:
        is_ours = False
    if not is_ours:
        raise InputError(
            f"{target} exists and is not a pkm-dask raster. Remove it yourself, or choose another output."
        )


def _attribute(grid: Grid, *names: str) -> Any:
    found = (each.attributes.get(name) for each in grid.coords.values() if not each.dims for name in names)
    return next(filter(None, found), None)


def _edge_and_step(grid: Grid, dim: str) -> tuple[float, float] | None:
    """None unless its coordinate is evenly spaced."""
    found = grid.coords.get(dim)
    centers = decoded(found.values, found.attributes) if found else np.empty(0)
    if len(centers) < 2 or centers.dtype.kind not in "iuf":
        return None
    step = (float(centers[-1]) - float(centers[0])) / (len(centers) - 1)
    is_even = step and np.allclose(np.diff(centers.astype(float)), step, rtol=0.01, atol=0)
    return (float(centers[0]) - step / 2, step) if is_even else None


def _transform(grid: Grid) -> Any:
    stated = _attribute(grid, "GeoTransform")
    stated = stated and rasterio.Affine.from_gdal(*map(float, str(stated).split()))
    down, across = (_edge_and_step(grid, dim) for dim in grid.dims[-2:])
    if not (down and across):
        is_placed = all(dim in grid.coords for dim in grid.dims[-2:]) and min(grid.shape[-2:]) > 1
        return None if is_placed else stated
    found = rasterio.Affine(across[1], 0, across[0], 0, down[1], down[0])
    if _NORTHWARD.fullmatch(grid.dims[-1]):
        found = rasterio.Affine(0, down[1], down[0], across[1], 0, across[0])
    # The stated one is exact, but outlives a cropping of the cube.
    return stated if stated and stated.almost_equals(found, 1e-6 * abs(across[1])) else found


def _crs(grid: Grid) -> Any:
    is_geographic = any(map(_GEOGRAPHIC.fullmatch, grid.dims[-2:]))
    wkt = _attribute(grid, "crs_wkt", "spatial_ref")
    try:
        return (
            rasterio.CRS.from_wkt(str(wkt))
            if wkt
            else rasterio.CRS.from_epsg(4326)
            if is_geographic
            else None
        )
    except (RasterioError, ValueError):
        return None


def write_raster(result: Result, target: Location, listener: Listener) -> None:
    """Any dimensions before the last two become bands."""
    grid = result.grid
    if grid is None or len(grid.shape) < 2 or (n_bands := math.prod(grid.shape[:-2])) > _MOST_BANDS:
        raise InputError(f"The rows of {result.location} are not the cells of one raster. Export a table.")
    _check_output(target)
    transform, crs, (height, width) = _transform(grid), _crs(grid), grid.shape[-2:]
    if not (transform and crs):
        lacking = "coordinate system" if transform else "evenly spaced coordinates"
        listener(Notice(f"The input had no {lacking}, so {target} has none.", warning=True))
    dtype = "int16" if result.attributes["n_clusters"] < 2**15 else "int32"
    bands = np.arange(1, n_bands + 1).reshape(grid.shape[:-2])
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES), warnings.catch_warnings(), replacing_file(target) as draft:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            draft, "w", "GTiff", width, height, n_bands, crs, transform, dtype, nodata=-1,
            compress="deflate", interleave="band", bigtiff="if_safer",
        ) as raster:  # fmt: skip
            raster.update_tags(**_MARK)
            for block, region in enumerate(result.layout.regions):
                window, some = Window.from_slices(*region[-2:]), np.ravel(bands[region[:-2]]).tolist()
                labels = result.rows("labels", block).astype(dtype)
                if "trimmed" in result:
                    # A band has no second column to tell them from cells without data.
                    labels[result.rows("trimmed", block)] = _TRIMMED
                raster.write(labels.reshape(len(some), window.height, window.width), some, window=window)
