"""The input's files as a firing finds them: which count, which must wait, and which are new. None is read."""

import os
import time
import uuid
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any

from pkm_dask.clusters.yaml_files import suggestion
from pkm_dask.errors import InputError
from pkm_dask.readers.files import Listing, is_zarr, list_input, reading, relative
from pkm_dask.readers.folders.delta_log import DeltaFile
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.location import Location
from pkm_dask.store.versions import digest, local_files, version_of

_TIME_FIELDS = ("LastModified", "last_modified", "mtime", "updated", "Last-Modified")
# Stores record the files that they were read from, so a longer list is given only if it leaves some out.
_MOST_LISTED = 10_000


@dataclass(frozen=True)
class Arrival:
    file: Location
    version: str
    modified: float | None
    """In seconds since 1970, if the storage tells."""
    shows_changes: bool = True
    """Otherwise its version never repeats."""


def _modified(details: Mapping[str, Any]) -> float | None:
    value: Any = next(filter(None, map(details.get, _TIME_FIELDS)), None)
    for parse in (float, datetime.fromisoformat, parsedate_to_datetime) if isinstance(value, str) else ():
        with suppress(ValueError):
            value = parse(value)
            break
    return (
        value.timestamp()
        if isinstance(value, datetime)
        else value
        if isinstance(value, int | float)
        else None
    )


def _arrival(file: Location, details: Mapping[str, Any] | None) -> Arrival:
    """A store is all the files within it. Paths do not count, so that a folder may be moved."""
    if file.is_local:
        found = [(path[len(file.url) :], status) for path, status in local_files(file.url)]
        versions: list[Any] = [(path, status.st_size, status.st_mtime_ns) for path, status in found]
        times = [status.st_mtime for _, status in found]
    else:
        details = details or file.filesystem.info(file.url)
        is_folder = details["type"] == "directory" and not file.is_web
        within = file.filesystem.find(file.url, detail=True) if is_folder else {"": details}
        versions = [version_of(each) for name, each in sorted(within.items()) if not name.endswith("/")]
        times = list(filter(None, map(_modified, within.values())))
        if any(version[-1] is None for version in versions) or (file.is_web and is_zarr(file)):
            return Arrival(file, uuid.uuid4().hex, max(times, default=None), shows_changes=False)
    # A table's new column changes its schema, but no row of an older file.
    versions += [repr(file.state[1:])] if isinstance(file, DeltaFile) else []
    return Arrival(file, digest(versions), max(times, default=None))


def _arrivals(files: Iterable[Location], root: Location, is_lone: bool) -> dict[str, Arrival]:
    """Remote storage is asked once for each folder. A file that has gone meanwhile is left out."""
    listed: dict[str, dict[str, Any]] = {}
    found = {}
    for file in files:
        folder, _, name = file.url.rpartition("/")
        with reading(file), suppress(FileNotFoundError):
            if not (file.is_local or is_lone or folder in listed):
                entries = file.filesystem.ls(folder, detail=True)
                listed[folder] = {each["name"].rstrip("/").rpartition("/")[2]: each for each in entries}
            found[relative(file, root)] = _arrival(file, listed.get(folder, {}).get(name))
    return found


@dataclass(frozen=True)
class Intake:
    listing: Listing
    is_lone: bool
    """Whether the input names one file or store."""
    arrivals: dict[str, Arrival]
    """By their paths within the input, in the order of their names."""
    waiting: tuple[str, ...] = ()
    aside: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: str, read: ReadOptions) -> "Intake":
        listing = list_input(source, read)
        is_lone = listing.files == [Location.of(source)]
        return cls(listing, is_lone, _arrivals(listing.files, listing.root, is_lone))

    def leaving_out(
        self, aside: Mapping[str, str], settle: float | None, unsteady: Collection[str]
    ) -> "Intake":
        """`aside` has versions, so a file counts again once it is rewritten."""
        now, named = time.time(), self.arrivals.items()
        kept_aside = {
            name
            for name, each in named
            if name in aside and (aside[name] == each.version or not each.shows_changes)
        }

        def is_fresh(arrival: Arrival) -> bool:
            # A time far ahead comes from a wrong clock, and not from a copy that is running.
            return bool(settle) and abs(now - self.modified(arrival, "runs.settle")) < (settle or 0)

        waiting = (
            name for name, each in named if name not in kept_aside and (name in unsteady or is_fresh(each))
        )
        return replace(self, waiting=tuple(waiting), aside=tuple(sorted(kept_aside)))

    @staticmethod
    def modified(arrival: Arrival, key: str) -> float:
        if arrival.modified is None:
            raise InputError(
                f"{key} needs the time of {arrival.file}, which its storage does not tell. Leave it out."
            )
        return arrival.modified

    @property
    def ready(self) -> dict[str, Arrival]:
        left_out = {*self.waiting, *self.aside}
        return {name: each for name, each in self.arrivals.items() if name not in left_out}

    def only(self, names: Collection[str], read: ReadOptions) -> ReadOptions:
        """Options that read these files, whatever arrives meanwhile."""
        is_all = len(names) == len(self.arrivals)
        is_needless = self.is_lone or (is_all and (self.listing.are_images or len(names) > _MOST_LISTED))
        return read if is_needless else replace(read, files=tuple(names))

    def changed(self, names: Collection[str]) -> list[str]:
        """Those of the files that are no longer as they were found."""
        telling = {name: self.arrivals[name] for name in names if self.arrivals[name].shows_changes}
        now = _arrivals([each.file for each in telling.values()], self.listing.root, self.is_lone)
        return [
            name for name, each in telling.items() if name not in now or now[name].version != each.version
        ]

    def named(self, path: str) -> str:
        """The file that a user means by its path within the input, or by any path that leads to it."""
        if path in self.arrivals:
            return path
        wanted = Location.of(path)
        for name, each in self.arrivals.items():
            is_same = wanted.is_local and os.path.realpath(wanted.url) == os.path.realpath(each.file.url)
            if is_same or each.file.url == wanted.url:
                return name
        hint = suggestion(path.rpartition("/")[2], list(self.arrivals)[-12:])
        raise InputError(f"--set-aside {wanted.name}: the input has no such file. {hint}")
