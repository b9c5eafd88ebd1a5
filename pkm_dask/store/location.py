"""A local path or an fsspec URL, and the few file operations that stores need."""

import json
import os
import re
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from pkm_dask.errors import InputError

_CREDENTIALS = re.compile(r"(?<=://)(?:[^/\s:]*:(?!\d+/)[^\s@]*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def without_secrets(text: str) -> str:
    """Strip the user, the password and any signed query from each URL in the text."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("", text))


@dataclass(frozen=True, repr=False)
class Location:
    """Absolute, so that it means the same on a worker. It prints without credentials."""

    url: str

    @classmethod
    def of(cls, path: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(path, Location):
            return path
        text = os.fspath(path).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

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
    def filesystem(self) -> Any:
        try:
            # Other processes change these stores, so a cached listing would mislead.
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)[0]
        except ImportError as error:
            fix = "install pkm-dask with its s3 extra" if self.url.startswith("s3") else error
            raise InputError(f"Cannot open {self}: {fix}.") from None
        except ValueError as error:
            raise InputError(f"Cannot open {self}: {error}. Check the start of the URL.") from None

    def zarr_store(self, *, read_only: bool = False) -> Store:
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, {"use_listings_cache": False}, read_only=read_only)

    def exists(self) -> bool:
        return os.path.lexists(self.url) if self.is_local else bool(self.filesystem.exists(self.url))

    def entries(self) -> dict[str, bool]:
        """The names in this folder, each with whether it is a folder. None if this is absent or a file."""
        if self.is_local:
            if not os.path.isdir(self.url):
                return {}
            with os.scandir(self.url) as found:
                return {entry.name: entry.is_dir() for entry in found}
        if not self.filesystem.isdir(self.url):
            return {}
        return {
            each["name"].rstrip("/").rsplit("/", 1)[-1]: each["type"] == "directory"
            for each in self.filesystem.ls(self.url, detail=True)
        }

    def children(self) -> list[str]:
        return sorted(self.entries())

    def remove(self) -> None:
        if not self.exists():
            return
        if not self.is_local:
            self.filesystem.rm(self.filesystem.find(self.url))
        elif os.path.isdir(self.url) and not os.path.islink(self.url):
            shutil.rmtree(self.url)
        else:
            os.unlink(self.url)

    def read_bytes(self) -> bytes:
        return Path(self.url).read_bytes() if self.is_local else self.filesystem.cat_file(self.url)

    def write_bytes(self, *pieces: Any) -> None:
        """Write all or nothing. Each piece is bytes, or a buffer of them."""
        if not self.is_local:
            self.filesystem.pipe_file(self.url, b"".join(pieces))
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
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None

    def write_json(self, content: Any) -> None:
        self.write_bytes(json.dumps(content, indent=2).encode())
