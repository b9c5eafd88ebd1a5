"""A local path or an fsspec URL, and the few file operations that stores need."""

import json
import os
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass
from json import JSONDecodeError
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import LocalStore

from pkm_dask.store.remote import Storage
from pkm_dask.store.urls import without_secrets

_REMOVALS = 5


@dataclass(frozen=True, repr=False)
class Location:
    """Absolute, so that it means the same on a worker. It prints without credentials."""

    url: str

    @classmethod
    def of(cls, path: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(path, Location):
            return path
        text = os.fspath(path).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"))
        # Windows takes "/" too, so one separator serves paths and URLs.
        return cls(os.path.abspath(os.path.expanduser(text)).replace(os.path.sep, "/"))

    def __repr__(self) -> str:
        return without_secrets(self.url)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def sibling(self, suffix: str) -> "Location":
        return Location(self.url + suffix)

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def filesystem(self) -> Storage:
        return Storage(self.url)

    def zarr_store(self, *, read_only: bool = False) -> Store:
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return self.filesystem.zarr_store(read_only)

    def exists(self) -> bool:
        return os.path.lexists(self.url) if self.is_local else self.filesystem.kind(self.url) is not None

    def is_folder(self) -> bool:
        if self.is_local:
            return os.path.isdir(self.url)
        # A web server lists nothing that can be relied on.
        return not self.is_web and self.filesystem.kind(self.url) == "directory"

    def entries(self) -> dict[str, bool]:
        """The names in this folder, each with whether it is a folder. None if this is absent or a file."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                with os.scandir(self.url) as found:
                    return {entry.name: entry.is_dir() for entry in found}
            storage = self.filesystem
            prefix, listed = f"{storage.path_of(self.url)}/", storage.ls(self.url, detail=True)
            # A file lists itself, and so does the marker that some tools make for a folder.
            return {
                name: each["type"] == "directory"
                for each in listed
                if each["name"].startswith(prefix) and (name := each["name"][len(prefix) :].rstrip("/"))
            }
        return {}

    def children(self) -> list[str]:
        return sorted(self.entries())

    def holds_nothing(self) -> bool:
        """Whether it is absent or an empty folder.

        In a bucket that keeps versions, MinIO goes on listing folders whose files were all deleted.
        """
        if not (entries := self.entries()):
            return self.is_folder() or not self.exists()
        are_folders = not self.is_local and all(entries.values())
        return are_folders and all((self / name).holds_nothing() for name in entries)

    def remove(self) -> None:
        if not self.is_local:
            self.filesystem.remove(self.url)
        elif os.path.isdir(self.url) and not os.path.islink(self.url):
            _remove_folder(self.url)
        elif self.exists():
            os.unlink(self.url)

    def read_bytes(self) -> bytes:
        return Path(self.url).read_bytes() if self.is_local else self.filesystem.cat_file(self.url)

    def write_bytes(self, *pieces: Any) -> None:
        """Write all or nothing. Each piece is bytes, or a buffer of them."""
        if not self.is_local:
            self.filesystem.write(self.url, b"".join(pieces))
            return
        partial = Path(f"{self.url}.{uuid.uuid4().hex}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.writelines(pieces)
            partial.replace(self.url)
        finally:
            partial.unlink(missing_ok=True)

    def read_json(self) -> Any:
        """The parsed file, or None if it is absent or not JSON."""
        try:
            return json.loads(self.read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, JSONDecodeError, UnicodeError):
            return None

    def write_json(self, content: Any) -> None:
        self.write_bytes(json.dumps(content, indent=2).encode())


def _remove_folder(path: str) -> None:
    """A worker that was given up for lost may still be writing in it."""
    for _ in range(_REMOVALS):
        shutil.rmtree(path, ignore_errors=True)
        if not os.path.lexists(path):
            return
    shutil.rmtree(path)
