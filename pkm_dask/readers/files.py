"""Which files a source names, and whether they have changed."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pkm_dask.errors import InputError, PKMError
from pkm_dask.store import workspace
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location, without_secrets

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
# Hidden files, the markers of Spark and Hadoop, and the lock files of office programs.
_HIDDEN = (".", "_", "~$")
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?|thumbs\.db|desktop\.ini"
    r"|.*\.(md|pdf|html?|json|ya?ml|log|names|png|jpe?g|py|ipynb|sh|md5|sha256|crc|lock|partial)",
    re.IGNORECASE,
)
_VERSION_FIELDS = ("size", "ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")


@contextmanager
def reading(file: Location, kind: str = "") -> Iterator[None]:
    """Report whatever a library raises on a file as bad input. Keep our own writes outside it."""
    try:
        yield
    except (PKMError, MemoryError):
        raise
    except Exception as error:
        cause = without_secrets(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        if not kind or isinstance(error, PermissionError | FileNotFoundError | ConnectionError):
            raise InputError(f"Cannot read {file}: {cause}. Check the path and its permissions.") from None
        raise InputError(
            f"Cannot read {file} as {kind}: {cause.rstrip('.')}. It may be damaged or cut short; "
            "if it is in another format, give --format."
        ) from None


def is_visible_data(name: str) -> bool:
    return not (name.startswith(_HIDDEN) or _NOT_DATA.fullmatch(name))


def is_web(location: Location) -> bool:
    return location.url.startswith(("http://", "https://"))


def is_folder(location: Location) -> bool:
    if location.is_local:
        return os.path.isdir(location.url)
    # Over HTTP every page passes for a folder.
    return not is_web(location) and bool(location.filesystem.isdir(location.url))


def is_zarr(location: Location) -> bool:
    may_be = is_folder(location) or location.name.endswith(".zarr")
    return may_be and any((location / marker).exists() for marker in _ZARR_MARKERS)


def input_files(source: str) -> list[Location]:
    """The files and Zarr stores that a path, folder or glob names, with part-2 before part-10."""
    location = Location.of(source)
    with reading(location):
        if is_zarr(location):
            return [location]
        if is_folder(location):
            found = list(_files_under(location))
        elif location.exists():
            return [location]
        elif glob.has_magic(source):
            found = [file for match in _matches(location) for file in _files_of(match)]
        else:
            raise InputError(f"{location} does not exist. Check the path.")
    if not found:
        raise InputError(f"{location} matches no data files. Check the path.")
    return sorted(set(found), key=_natural_order)


def _natural_order(file: Location) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", file.url)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], file.url


def _matches(pattern: Location) -> Iterator[Location]:
    """Leaves out what the wildcards found inside hidden folders and stores."""
    parts = pattern.url.split("/")
    fixed = 1 if pattern.is_local else 3
    # A folder such as "run [2]" is itself, not a pattern.
    while fixed < len(parts) - 1 and Location("/".join(parts[: fixed + 1])).exists():
        fixed += 1
    root, rest = Location("/".join(parts[:fixed])), "/".join(parts[fixed:])
    if pattern.is_local:
        names = glob.glob(rest, root_dir=root.url or "/", recursive=True)
    else:
        prefix = pattern.filesystem._strip_protocol(root.url).rstrip("/") + "/"
        names = [path.removeprefix(prefix) for path in pattern.filesystem.glob(pattern.url)]
    is_excluded: dict[str, bool] = {}
    for name in names:
        *folders, _ = steps = name.rstrip("/").split("/")
        above = ["/".join(steps[: depth + 1]) for depth in range(len(folders))]
        for folder in above:
            if folder not in is_excluded:
                is_excluded[folder] = _is_passed_over(root / folder) or is_zarr(root / folder)
        if not any(is_excluded[folder] for folder in above):
            yield root / "/".join(steps)


def _is_passed_over(entry: Location) -> bool:
    return not is_visible_data(entry.name) or entry.name.endswith(workspace.SUFFIX)


def _files_of(entry: Location) -> Iterator[Location]:
    if _is_passed_over(entry):
        return
    if not is_folder(entry):
        yield entry
    elif not is_zarr(entry):
        yield from _files_under(entry)
    elif kind_of(entry) in (None, "dataset"):
        yield entry


def _files_under(folder: Location) -> Iterator[Location]:
    for name in folder.children():
        yield from _files_of(folder / name)


def size_of(file: Location) -> int:
    return os.path.getsize(file.url) if file.is_local else int(file.filesystem.size(file.url) or 0)


def fingerprint(source: str) -> str:
    """A digest of the name, size and version of every file in the input. No content is read."""
    digest = hashlib.sha256()
    for file in input_files(source):
        with reading(file):
            for version in _local_versions(file.url) if file.is_local else _remote_versions(file):
                digest.update(repr(version).encode())
    return digest.hexdigest()


def _local_versions(path: str) -> Iterator[tuple[Any, ...]]:
    if os.path.isdir(path):
        for name in sorted(os.listdir(path)):
            yield from _local_versions(os.path.join(path, name))
    else:
        status = os.stat(path)
        yield path, status.st_size, status.st_mtime_ns


def _remote_versions(file: Location) -> Iterator[tuple[Any, ...]]:
    filesystem = file.filesystem
    if is_folder(file):
        entries = filesystem.find(file.url, detail=True)
    else:
        entries = {str(file): filesystem.info(file.url)}
    for name, details in sorted(entries.items()):
        yield name, *(str(details.get(field)) for field in _VERSION_FIELDS)
