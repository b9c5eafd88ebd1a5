"""Which files a source names."""

import functools
import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pkm_dask.errors import InputError, PKMError
from pkm_dask.events import Listener, Notice
from pkm_dask.readers import sniffing
from pkm_dask.readers.columns import counted
from pkm_dask.readers.faults import explained
from pkm_dask.readers.folders.delta_log import DeltaFile, live_files
from pkm_dask.readers.folders.names import (
    SPARK_JSON,
    images_and_others,
    is_hidden,
    is_image,
    is_leftover,
    is_visible_data,
    is_visible_folder,
    without_leftovers,
)
from pkm_dask.readers.folders.table_formats import INNER_FOLDER, is_delta_table
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store import workspace
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location
from pkm_dask.store.urls import without_secrets

_JSON_LINES = re.compile(r"(?i).*\.(jsonl|ndjson|json)(\.\w+)?")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_NO_OPTIONS = ReadOptions()


@contextmanager
def reading(file: Location, kind: str = "") -> Iterator[None]:
    """Put whatever a library raises on a file into words. Keep our own writes outside it."""
    try:
        yield
    except (PKMError, MemoryError):
        raise
    except Exception as error:
        raise explained(error, file, kind) from None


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
    leftovers: Sequence[Location] = ()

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
    location, pattern = Location.of(source), "*"
    with reading(location):
        if location.is_folder() and not is_zarr(location):
            root, matches = location, {location: True}
        elif location.exists() or is_zarr(location):
            return Listing(_parent(location), [location])
        elif glob.has_magic(source) and not location.is_web:
            root, pattern = _fixed_start(location), _last_name(location)
            matches = dict(_matches(location, root))
        else:
            raise InputError(f"{location} does not exist. Check the path.")
        found = sorted(set(_files_in(root, matches)), key=lambda file: natural_order(file.url))
        urls = [file.url for file in found if not is_hidden(_last_name(file))]
        # A pattern such as *.bak asks for such files.
        is_asked = is_leftover(pattern) and not any(matches.values())
    passed_over = set() if is_asked else set(urls).difference(without_leftovers(urls))
    leftovers = [file for file in found if file.url in passed_over]
    files, others = _data_among([file for file in found if file.url not in passed_over], pattern, options)
    if options.files is not None:
        wanted = set(options.files)
        files = [file for file in files if relative(file, root) in wanted]
    if not files:
        hint = (
            f" {leftovers[0].name} is named like a temporary file; to read it, name it." if leftovers else ""
        )
        raise InputError(f"{location} matches no data files. Check the path.{hint}")
    return Listing(root, files, others, leftovers)


def input_files(source: str, options: ReadOptions = _NO_OPTIONS) -> list[Location]:
    return list_input(source, options).files


def warn_if_among_input(output: Location, source: str, options: ReadOptions, listener: Listener) -> None:
    """For a file that has just been written. An input that has gone since is no matter."""
    with suppress(InputError):
        folder = Location.of(source)
        if folder.is_web or folder.is_local != output.is_local:
            return
        folder = _fixed_start(folder) if glob.has_magic(source) else folder
        target = workspace.resolved(output)
        is_within = target.url.startswith(f"{workspace.resolved(folder).url}/")
        if is_within and target in map(workspace.resolved, input_files(source, options)):
            text = f"{output} lies among the files of the input, and will be read as one of them. Move it."
            listener(Notice(text, warning=True))


def _data_among(
    found: list[Location], pattern: str, options: ReadOptions
) -> tuple[list[Location], list[Location]]:
    names = [name for name in map(_last_name, found) if not is_hidden(name)]
    images, others = images_and_others(names)

    def named(some: Sequence[str]) -> list[Location]:
        wanted = set(some)
        return [file for file in found if _last_name(file) in wanted]

    if takes_images(images, others, options):
        return named(images), named(others)
    if others and (options.format == "jsonl" or all(map(_JSON_LINES.fullmatch, others))):
        rows = filter(_holds_json_lines, named([name for name in names if name.endswith(".json")]))
        wanted = {*named(others), *rows}
        return [file for file in found if file in wanted], named(images)
    # JSON is data if nothing else is, and so are the notes that a pattern such as *.log asks for.
    asked = [name for name in names if name.endswith(".json") or not is_visible_data(pattern)]
    return named(others or list(filter(SPARK_JSON.fullmatch, names)) or asked), named(images)


def _holds_json_lines(file: Location) -> bool:
    """Rather than a document, such as the notes that come with a data set."""
    with reading(file), open(file.url, "rb") if file.is_local else file.filesystem.open(file.url) as stream:
        return sniffing.is_json_lines(stream.read(sniffing.HEAD_BYTES))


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
        names = {name.replace(os.sep, "/"): (root / name).is_folder() for name in found}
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
    return not is_visible_folder(entry.name) or entry.name.endswith(workspace.SUFFIX)


def _files_of(entry: Location, is_a_folder: bool) -> Iterator[Location]:
    if not is_a_folder:
        yield entry
    elif _is_passed_over(entry):
        if is_leftover(entry.name):
            # So that it is reported.
            yield entry
    elif not is_zarr(entry):
        yield from _files_under(entry)
    elif kind_of(entry) in (None, "dataset"):
        yield entry


def _files_under(folder: Location) -> Iterator[Location]:
    if folder.is_local and os.path.islink(folder.url):
        # A link may lead to a partition of a table, whose log lies above it.
        real = Location.of(os.path.realpath(folder.url))
        files = list(_files_in(real, {real: True})) if INNER_FOLDER.fullmatch(real.name) else [real]
        if all(isinstance(file, DeltaFile) for file in files):
            yield from files
            return
    entries = folder.entries()
    if is_delta_table(folder, entries):
        yield from live_files(folder)
        return
    for name, is_a_folder in entries.items():
        yield from _files_of(folder / name, is_a_folder)


def _parent(entry: Location) -> Location:
    return Location(entry.url.rpartition("/")[0])


def _files_in(root: Location, matches: dict[Location, bool]) -> Iterator[Location]:
    """Those of the matches. Within a Delta Lake table, only the live ones."""

    def table_around(entry: Location) -> Location | None:
        is_outside = len(entry.url) <= len(root.url)
        if is_outside and not INNER_FOLDER.fullmatch(entry.name):
            return None
        return table_at(_parent(entry))

    @functools.cache
    def table_at(folder: Location) -> Location | None:
        # The user may have rights to nothing above the input.
        with suppress(PermissionError):
            if folder.url.rpartition("://")[2] and is_delta_table(folder, folder.entries()):
                return folder
        return table_around(folder)

    within: dict[Location, set[str]] = {}
    for entry, is_a_folder in matches.items():
        if table := table_around(entry):
            within.setdefault(table, set()).add(entry.url)
        else:
            yield from _files_under(entry) if entry == root else _files_of(entry, is_a_folder)
    for table, urls in within.items():
        for file in live_files(table):
            steps = file.url.split("/")
            if any("/".join(steps[:depth]) in urls for depth in range(1, len(steps) + 1)):
                yield file


def size_of(file: Location) -> int:
    return os.path.getsize(file.url) if file.is_local else int(file.filesystem.size(file.url) or 0)
