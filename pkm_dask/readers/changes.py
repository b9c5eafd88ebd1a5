"""Whether an input has changed."""

import hashlib
import os
import uuid
from contextlib import suppress

from pkm_dask.readers.arrays.side_files import files_beside_rasters
from pkm_dask.readers.files import input_files, is_zarr, reading
from pkm_dask.readers.folders.delta_log import DeltaFile
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.location import Location
from pkm_dask.store.versions import versions

_NO_OPTIONS = ReadOptions()
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".h5ad", ".nc", ".nc4")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def with_linked_files(files: list[Location]) -> list[Location]:
    """An HDF5 file may keep its numbers in others. One of many files is looked into only if named so."""
    found = list(files)
    for file in files:
        is_named_so = file.url.lower().endswith(_HDF5_SUFFIXES)
        if file.is_local and (is_named_so or (len(files) == 1 and _has_hdf5_signature(file.url))):
            from pkm_dask.readers.arrays.hdf5_links import files_behind

            found += map(Location.of, files_behind(file.url))
    return list(dict.fromkeys([*found, *files_beside_rasters(files)]))


def _has_hdf5_signature(path: str) -> bool:
    """It is at the start, or at a power of two from 512 on. Importing h5py to ask would take far longer."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                for place in (0, *(2**power for power in range(9, os.path.getsize(path).bit_length()))):
                    file.seek(place)
                    if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                        return True
    return False


def fingerprint(source: str, options: ReadOptions = _NO_OPTIONS) -> str:
    """A digest of the name, size and version of every file in the input. No rows are read."""
    digest = hashlib.sha256()
    for file in with_linked_files(input_files(source, options)):
        with reading(file):
            # The chunks of a store on the web cannot be listed.
            for version in [uuid.uuid4().hex] if file.is_web and is_zarr(file) else versions(file):
                digest.update(repr(version).encode())
        if isinstance(file, DeltaFile):
            digest.update(repr(file.state).encode())
    return digest.hexdigest()
