"""The root attributes that mark a store as ours, and as complete."""

import json
import warnings
import zlib
from collections.abc import Mapping
from typing import Any, Literal

import zarr

from pkm_dask import __version__
from pkm_dask.entries import MAP_STEPS, METHODS
from pkm_dask.errors import DamagedStoreError, InputError
from pkm_dask.store.location import Location

FORMAT_VERSION = max(3, *(entry.format_version for entry in (*METHODS.values(), *MAP_STEPS)))
"""The newest. A store gets the oldest version that reads it rightly, so that older releases still can."""
Kind = Literal["dataset", "checkpoint", "result"]
_CHECKSUM = "header_crc32"


def _checksum(attributes: Mapping[str, Any]) -> int:
    """It covers the attributes that the store was written with, so users may add their own."""
    covered = {name: attributes.get(name) for name in attributes["header_fields"]}
    return zlib.crc32(json.dumps(covered, sort_keys=True).encode())


def write_header(
    location: Location,
    kind: Kind,
    attributes: Mapping[str, Any],
    *,
    consolidate: bool = True,
    version: int = 1,
) -> None:
    """Write this last: a store without a header is unfinished."""
    header = {"pkm_store": kind, "format_version": version, "pkm_version": __version__, **attributes}
    header["members"] = sorted({*location.children(), "zarr.json"})
    header["header_fields"] = sorted(header)
    header[_CHECKSUM] = _checksum(header)
    (location / "zarr.json").write_json({"zarr_format": 3, "node_type": "group", "attributes": header})
    if consolidate:
        with warnings.catch_warnings():
            # xarray warns without consolidated metadata; zarr warns that it is not yet in the specification.
            warnings.simplefilter("ignore", UserWarning)
            zarr.consolidate_metadata(location.zarr_store())


def amend_header(location: Location, attributes: Mapping[str, Any]) -> None:
    """Change attributes of a finished store, in one write."""
    document = (location / "zarr.json").read_json()
    header = document["attributes"] | dict(attributes)
    header["header_fields"] = sorted({*header["header_fields"], *attributes})
    (location / "zarr.json").write_json(document | {"attributes": header | {_CHECKSUM: _checksum(header)}})


def stored_attributes(location: Location) -> dict[str, Any]:
    """Unchecked, and empty if there are none."""
    metadata = (location / "zarr.json").read_json()
    attributes = metadata.get("attributes") if isinstance(metadata, dict) else None
    return attributes if isinstance(attributes, dict) else {}


def kind_of(location: Location) -> str | None:
    """Which of our stores this is, if any."""
    return stored_attributes(location).get("pkm_store")


def require_known_version(
    location: Location, header: Mapping[str, Any], newest: int = FORMAT_VERSION
) -> None:
    version = header.get("format_version")
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{location} has format_version {version}, and this pkm-dask ({__version__}) reads up to "
            f"{newest}. Upgrade pkm-dask."
        )


def read_header(location: Location, kind: Kind) -> dict[str, Any]:
    header = stored_attributes(location)
    if header.get("pkm_store") != kind:
        if not location.exists():
            raise InputError(f"{location} does not exist. Check the path.")
        command = "pkm ingest" if kind == "dataset" else "pkm fit"
        raise InputError(
            f"{location} is not a pkm-dask {kind}, or its zarr.json is damaged. `{command}` writes one."
        )
    require_known_version(location, header)
    if "header_fields" not in header or header.get(_CHECKSUM) != _checksum(header):
        raise DamagedStoreError.at(location / "zarr.json", "fails its checksum")
    return header
