"""What tells one version of a file or a folder from another, without reading it."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from pkm_dask.store.location import Location

# Pipeline folders hold digests of these, present or not. Any others count only where they are present.
_FIELDS = ("size", "ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")
_RARER_FIELDS = ("Last-Modified", "Content-MD5", "Digest", "updated", "modify", "blob_id")


def local_files(path: str) -> Iterator[tuple[str, os.stat_result]]:
    if os.path.isdir(path):
        for name in sorted(os.listdir(path)):
            yield from local_files(os.path.join(path, name))
    else:
        yield path, os.stat(path)


def remote_versions(place: Location) -> Iterator[tuple[str | None, ...]]:
    """A name and a version for each file. The version ends in None if only its size is known."""
    storage = place.filesystem
    files = (
        storage.find(place.url, detail=True) if place.is_folder() else {str(place): storage.info(place.url)}
    )
    for name, details in sorted(files.items()):
        version = version_of(details)
        # The marker of a folder has nothing that could change.
        yield name, *(version[:-1] if name.endswith("/") and version[-1] is None else version)


def version_of(details: Mapping[str, Any]) -> tuple[str | None, ...]:
    """Of a remote file. It ends in None if only the size is known."""
    rarer = [str(details[field]) for field in _RARER_FIELDS if details.get(field)]
    is_known = rarer or any(details.get(field) for field in _FIELDS[1:])
    return *(str(details.get(field)) for field in _FIELDS), *(rarer if is_known else [None])


def versions(place: Location) -> Iterator[tuple[Any, ...]]:
    """They never repeat for a file whose changes would not show."""
    if place.is_local:
        yield from ((path, status.st_size, status.st_mtime_ns) for path, status in local_files(place.url))
        return
    for version in remote_versions(place):
        yield (uuid.uuid4().hex,) if version[-1] is None else version


def digest(value: Any) -> str:
    """A short name for anything that JSON holds, which changes with it."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
