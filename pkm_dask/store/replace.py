"""Putting a complete store in the place of an earlier one, in a way that a crash cannot undo."""

import ctypes
import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pkm_dask.engine.executor import groups_of
from pkm_dask.store.location import Location
from pkm_dask.store.remote import TRIAL

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_HEADER = "zarr.json"
# Each sync waits for the disk or the server, which can answer many at once.
_SYNCS_AT_ONCE, _SYNCS_QUEUED = 16, 1024


def require_replaceable(output: Location) -> None:
    """Try the rights to delete and to write in an earlier store, while a refusal still costs nothing."""
    if not output.is_local and output.exists():
        output.filesystem.require_right_to_delete(output.url)
        (output / TRIAL).write_bytes(b"")
        (output / TRIAL).remove()


def replace_store(staged: Location, output: Location, journal: Location) -> None:
    """`journal` is a free path, from which `finish_replacement` carries on after a crash."""
    if output.is_local:
        # Workers that were killed leave these.
        for litter in Path(staged.url).rglob("*.partial"):
            litter.unlink(missing_ok=True)
        flush_to_disk(staged.url)
        if output.exists() and _exchange(staged.url, output.url):
            return
    journal.write_json({"replacing": True, "staged": staged.name})
    finish_replacement(Location(staged.url.rpartition("/")[0]), output, journal)


def finish_replacement(folder: Location, output: Location, journal: Location) -> None:
    """The staged store is in the folder. Version 0.1 staged the folder itself."""
    if not journal.exists():
        return
    name = (journal.read_json() or {}).get("staged")
    staged = folder / name if name else folder
    # After the swap, a late worker may have made the folder again, but never its header.
    is_staged = (staged / _HEADER).exists()
    if is_staged and not output.is_local:
        copy_objects(staged, output)
    elif is_staged:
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


def copy_objects(staged: Location, output: Location) -> None:
    """Objects cannot be renamed. The header goes first and comes back last, so nobody opens a mixture."""
    (output / _HEADER).remove()
    output.remove()
    storage = staged.filesystem
    sizes = storage.sizes(staged.url)
    header = {_HEADER: sizes.pop(_HEADER)}
    for batch in (sizes, header):
        storage.copy_files(staged.url, output.url, batch)


def flush_to_disk(path: str) -> None:
    """Zarr does not sync. Without this, a power cut just after the rename could leave empty chunks."""
    files = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names] or [path]
    files = [name for name in files if not name.endswith(".partial")]
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        for queued in groups_of(_SYNCS_QUEUED, files):
            list(pool.map(_flush_file, queued))


def _flush_file(path: str) -> None:
    """Windows and some network file systems sync only a file that is open for writing."""
    try:
        with open(path, "r+b") as file:
            os.fsync(file)
    except PermissionError:
        # A worker that runs as another user may have written it.
        try:
            with open(path, "rb") as file:
                os.fsync(file)
        except OSError as error:
            if error.errno not in (errno.EBADF, errno.EACCES, errno.EPERM):
                raise
