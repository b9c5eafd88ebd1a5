"""Which files a source names, and whether they have changed."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pkm_dask.errors import InputError, PKMError
from pkm_dask.readers.catalog import IMAGE_SUFFIXES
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
_SPARK_JSON = re.compile(r"part-.*\.json")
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


def is_hidden(name: str) -> bool:
    return name.startswith(_HIDDEN) and name not in (".", "..")


def is_visible_data(name: str) -> bool:
    return not (is_hidden(name) or _NOT_DATA.fullmatch(name))


def is_image(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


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


@dataclass(frozen=True)
class Listing:
    root: Location
    """The folder that was given, the fixed start of a glob, or a lone file's folder."""
    files: list[Location]
    others: Sequence[Location] = ()
    """The images that were passed over for other files, or those files if the images were taken."""

    @property
    def are_images(self) -> bool:
        return len(self.files) > 1 and all(is_image(file.url) for file in self.files)


def relative(file: Location, root: Location) -> str:
    return printable(without_secrets(file.url.removeprefix(f"{root.url}/")))


def printable(path: str) -> str:
    """A file's name need not be valid UTF-8."""
    return path.encode(errors="surrogateescape").decode(errors="backslashreplace")


def list_input(source: str, file_format: str | None = None) -> Listing:
    """The files and Zarr stores that a path, folder or glob names, with part-2 before part-10."""
    location = Location.of(source)
    with reading(location):
        if is_folder(location) and not is_zarr(location):
            root, found = location, list(_files_under(location))
        elif location.exists() or is_zarr(location):
            return Listing(Location(location.url.rpartition("/")[0]), [location])
        elif glob.has_magic(source):
            root = _fixed_start(location)
            found = [file for match in _matches(location, root) for file in _files_of(match)]
        else:
            raise InputError(f"{location} does not exist. Check the path.")
    files, others = _data_among(sorted(set(found), key=lambda file: natural_order(file.url)), file_format)
    if not files:
        raise InputError(f"{location} matches no data files. Check the path.")
    return Listing(root, files, others)


def input_files(source: str, file_format: str | None = None) -> list[Location]:
    return list_input(source, file_format).files


def _data_among(found: list[Location], file_format: str | None) -> tuple[list[Location], list[Location]]:
    """Images come with notes, and tables with plots. PNG and JPEG files are never taken over a table."""
    images = [file for file in found if is_image(file.url)]
    others = [file for file in found if not is_image(file.url) and is_visible_data(_last_name(file))]
    are_plots = not any(is_visible_data(_last_name(file)) for file in images)
    if file_format == "images" or (len(images) > len(others) and not (others and are_plots)):
        return images, others
    spark_parts = [file for file in found if _SPARK_JSON.fullmatch(_last_name(file))]
    return others or spark_parts, images


def _last_name(file: Location) -> str:
    return file.url.rpartition("/")[2]


def natural_order(path: str) -> tuple[list[Any], str]:
    parts: list[Any] = re.split(r"([0-9]+)", path)
    parts[1::2] = map(int, parts[1::2])
    return parts, path


def _fixed_start(pattern: Location) -> Location:
    parts = pattern.url.split("/")
    fixed = 1 if pattern.is_local else 3
    # A folder such as "run [2]" is itself, not a pattern.
    while fixed < len(parts) - 1 and Location("/".join(parts[: fixed + 1])).exists():
        fixed += 1
    return Location("/".join(parts[:fixed]))


def _matches(pattern: Location, root: Location) -> Iterator[Location]:
    """Leaves out what the wildcards found inside hidden folders and stores."""
    rest = pattern.url[len(root.url) + 1 :]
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
    name = _last_name(entry)
    if not is_hidden(name) and (is_image(name) or _SPARK_JSON.fullmatch(name)):
        # It saves a request for each of many small files.
        yield entry
    elif _is_passed_over(entry):
        return
    elif not is_folder(entry):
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


def fingerprint(source: str, file_format: str | None = None) -> str:
    """A digest of the name, size and version of every file in the input. No content is read."""
    digest = hashlib.sha256()
    for file in input_files(source, file_format):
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
