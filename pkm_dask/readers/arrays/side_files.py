"""The files beside a TIFF in which GDAL keeps its mask, its nodata value or its georeference."""

import re
from collections.abc import Callable, Collection, Sequence

from pkm_dask.readers.catalog import FORMATS
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.store.location import Location

# A web server may answer any address with a page, and GDAL would open a mask of any format.
_SIGNATURES: dict[str, Callable[[bytes], object]] = {
    ".tif.msk": FORMATS["geotiff"].matches,
    ".tif.aux.xml": re.compile(rb"(?s).{0,200}<PAMDataset").match,
    ".tfw": re.compile(rb"\s*[-+.0-9]").match,
}


def _names(own: str) -> dict[str, str]:
    """By the endings that they have beside a .tif file."""
    own = re.sub(r"(?i)(?<=\.tif)(f?)\.\w+$", r"\1", own)
    stem = own.rpartition(".")[0] or own
    return {
        ending: own + ending[4:] if ending.startswith(".tif.") else stem + ending for ending in _SIGNATURES
    }


def side_files(content: Content) -> dict[str, Content]:
    """By their endings."""
    found: dict[str, Content] = {}
    for ending, name in _names(content.own_name).items():
        if side := content.beside(name):
            with reading(side.file):
                found |= {ending: side} if _SIGNATURES[ending](side.head()) else {}
    return found


def files_beside_rasters(files: Sequence[Location]) -> list[Location]:
    """A folder of many is listed once, which costs less than asking for each name."""
    rasters = [Content(file) for file in files if file.name.lower().endswith(FORMATS["geotiff"].suffixes)]
    listed: dict[str, Collection[str]] = {}
    found = []
    for raster in rasters:
        folder, names = raster.file.url.rpartition("/")[0], _names(raster.own_name).values()
        if folder not in listed:
            listed[folder] = set(raster.names_beside() or ()) if rasters[1:] else names
        found += [side.file for name in names if name in listed[folder] and (side := raster.beside(name))]
    return found
