"""Which files a source names, and whether they have changed."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pkm_dask.errors import InputError, PKMError
from pkm_dask.readers.catalog import IMAGE_SUFFIXES
from pkm_dask.readers.columns import counted
from pkm_dask.readers.companions import without_companions
from pkm_dask.readers.faults import explained
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store import workspace
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location
from pkm_dask.store.urls import without_secrets

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
# Hidden files, the markers of Spark and Hadoop, and the lock files of office programs.
_HIDDEN = (".", "_", "~$")
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?|thumbs\.db|desktop\.ini"
    r"|.*\.(md|pdf|html?|json|ya?ml|log|names|png|jpe?g|py|ipynb|sh|md5|sha256|crc|lock|partial)",
    re.IGNORECASE,
)
_NO_OPTIONS = ReadOptions()
_SPARK_JSON = re.compile(r"part-.*\.json")


@contextmanager
def reading(file: Location, kind: str = "") -> Iterator[None]:
    """Put whatever a library raises on a file into words. Keep our own writes outside it."""
    try:
        yield
    except (PKMError, MemoryError):
        raise
    except Exception as error:
        raise explained(error, file, kind) from None


def is_hidden(name: str) -> bool:
    return name.startswith(_HIDDEN) and name not in (".", "..")


def is_visible_data(name: str) -> bool:
    return not (is_hidden(name) or _NOT_DATA.fullmatch(name))


def is_image(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


def is_visible_image(path: str) -> bool:
    return is_image(path) and not any(map(is_hidden, path.split("/")))


def images_and_others(paths: Sequence[str]) -> tuple[list[str], list[str]]:
    """The paths are those within a folder or an archive."""
    others = [path for path in paths if not is_image(path) and all(map(is_visible_data, path.split("/")))]
    return list(filter(is_visible_image, paths)), without_companions(others)


def takes_images(images: Sequence[str], others: Sequence[str], options: ReadOptions) -> bool:
    """Images come with notes, and tables with plots. PNG and JPEG files are never taken over a table."""
    if options.wants_images:
        return bool(images)
    are_plots = not any(is_visible_data(path.rpartition("/")[2]) for path in images)
    return len(images) > len(others) and not (others and are_plots)


def images_left_out(count: int, place: Location) -> str:
    return f"{counted(count, 'image')} in {place} were left out. To cluster those, give --format images."


def is_zarr(location: Location) -> bool:
    may_be = location.is_folder() or location.name.endswith(".zarr")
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


def list_input(source: str, options: ReadOptions = _NO_OPTIONS) -> Listing:
    """The files and Zarr stores that a path, folder or glob names, with part-2 before part-10."""
    location = Location.of(source)
    with reading(location):
        if location.is_folder() and not is_zarr(location):
            root, found = location, list(_files_under(location))
        elif location.exists() or is_zarr(location):
            return Listing(Location(location.url.rpartition("/")[0]), [location])
        elif glob.has_magic(source) and not location.is_web:
            root = _fixed_start(location)
            found = [file for match in _matches(location, root) for file in _files_of(*match)]
        else:
            raise InputError(f"{location} does not exist. Check the path.")
    files, others = _data_among(sorted(set(found), key=lambda file: natural_order(file.url)), options)
    if not files:
        raise InputError(f"{location} matches no data files. Check the path.")
    return Listing(root, files, others)


def input_files(source: str, options: ReadOptions = _NO_OPTIONS) -> list[Location]:
    return list_input(source, options).files


def _data_among(found: list[Location], options: ReadOptions) -> tuple[list[Location], list[Location]]:
    images, others = images_and_others(list(map(_last_name, found)))

    def named(names: Iterable[str]) -> list[Location]:
        wanted = set(names)
        return [file for file in found if _last_name(file) in wanted]

    if takes_images(images, others, options):
        return named(images), named(others)
    return named(others or filter(_SPARK_JSON.fullmatch, map(_last_name, found))), named(images)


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


def _matches(pattern: Location, root: Location) -> Iterator[tuple[Location, bool]]:
    """Each with whether it is a folder. What wildcards find in hidden folders and stores is left out."""
    rest = pattern.url[len(root.url) + 1 :]
    if pattern.is_local:
        found = glob.glob(rest, root_dir=root.url or "/", recursive=True)
        names = {name: (root / name).is_folder() for name in found}
    else:
        prefix = f"{pattern.filesystem.path_of(root.url)}/"
        details = pattern.filesystem.glob(glob.escape(prefix) + rest, detail=True)
        names = {path.removeprefix(prefix): each["type"] == "directory" for path, each in details.items()}
        names.pop("", None)
    is_excluded: dict[str, bool] = {}
    for name in names:
        *folders, _ = steps = name.rstrip("/").split("/")
        above = ["/".join(steps[: depth + 1]) for depth in range(len(folders))]
        for folder in above:
            if folder not in is_excluded:
                is_excluded[folder] = _is_passed_over(root / folder) or is_zarr(root / folder)
        if not any(is_excluded[folder] for folder in above):
            yield root / "/".join(steps), names[name]


def _is_passed_over(entry: Location) -> bool:
    return not is_visible_data(entry.name) or entry.name.endswith(workspace.SUFFIX)


def _files_of(entry: Location, is_a_folder: bool) -> Iterator[Location]:
    if not is_a_folder:
        yield entry
    elif _is_passed_over(entry):
        return
    elif not is_zarr(entry):
        yield from _files_under(entry)
    elif kind_of(entry) in (None, "dataset"):
        yield entry


def _files_under(folder: Location) -> Iterator[Location]:
    for name, is_a_folder in folder.entries().items():
        yield from _files_of(folder / name, is_a_folder)


def size_of(file: Location) -> int:
    return os.path.getsize(file.url) if file.is_local else int(file.filesystem.size(file.url) or 0)
