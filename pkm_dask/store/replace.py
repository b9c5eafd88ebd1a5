"""Putting a complete store in the place of an earlier one, in a way that a crash cannot undo."""

import ctypes
import os
import sys
from contextlib import suppress

from pkm_dask.store.location import Location

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_HEADER = "zarr.json"


def replace_store(staged: Location, output: Location, journal: Location) -> None:
    """`journal` is a free path beside `staged`, from which `finish_replacement` carries on after a crash."""
    if output.is_local:
        flush_to_disk(staged.url)
        if output.exists() and _exchange(staged.url, output.url):
            return
    journal.write_json({"replacing": True})
    finish_replacement(staged, output, journal)


def finish_replacement(staged: Location, output: Location, journal: Location) -> None:
    if not journal.exists():
        return
    if not output.is_local:
        _copy_objects(staged, output)
    elif staged.exists():
        earlier = staged.sibling("-earlier")
        if output.exists():
            earlier.remove()
            os.rename(output.url, earlier.url)
        os.rename(staged.url, output.url)
        earlier.remove()
    journal.remove()


def _exchange(first: str, second: str) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return (
        rename is not None
        and rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0
    )


def _copy_objects(staged: Location, output: Location) -> None:
    """Objects cannot be renamed. The header goes first and comes back last, so nobody opens a mixture."""
    (output / _HEADER).remove()
    output.remove()
    filesystem = staged.filesystem
    source, target = (filesystem._strip_protocol(place.url) for place in (staged, output))
    names = [path.removeprefix(f"{source}/") for path in filesystem.find(source)]
    for batch in ([name for name in names if name != _HEADER], [_HEADER]):
        filesystem.copy([f"{source}/{name}" for name in batch], [f"{target}/{name}" for name in batch])


def flush_to_disk(path: str) -> None:
    """Zarr does not sync. Without this, a power cut just after the rename could leave empty chunks."""
    files = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names] or [path]
    for name in files:
        descriptor = os.open(name, os.O_RDONLY)
        try:
            # Some network file systems, and Windows, cannot sync a file that is open for reading.
            with suppress(PermissionError):
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
